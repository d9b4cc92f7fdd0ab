//! Reads from a disk that may have lost a file, or some of its sectors.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::Path;

use rustix::io::Errno;
use strongroom_common::{Failure, FailureKind, Result};

use super::VaultStore;

/// The least that a failed read costs, since the kernel reads whole pages.
const PAGE_BYTES: usize = 4096;

impl VaultStore {
    /// Errors call the file `what`.
    pub(super) fn read(
        &self,
        file: &Path,
        offset: u64,
        length: usize,
        what: impl Display,
    ) -> Result<Vec<u8>> {
        self.layout.disk.read(file, offset, length).map_err(|error| unreadable(what, error))
    }

    /// The file with zeros for the pages that the disk cannot read, and where those are.
    pub(super) fn read_around_faults(
        &self,
        file: &Path,
        limit: usize,
        what: &str,
    ) -> Result<(Vec<u8>, Vec<Range<usize>>)> {
        let disk = &self.layout.disk;
        let read = || {
            match disk.read(file, 0, limit) {
                Err(error) if is_fault(&error) => {}
                whole => return Ok((whole?, Vec::new())),
            }
            let length = usize::try_from(disk.length(file)?).map_or(limit, |length| length.min(limit));
            let (mut bytes, mut gaps) = (Vec::with_capacity(length), Vec::new());
            for page in (0..length).step_by(PAGE_BYTES).map(|start| start..length.min(start + PAGE_BYTES)) {
                match disk.read(file, page.start as u64, page.len()) {
                    Err(error) if is_fault(&error) => gaps.push(page.clone()),
                    found => bytes.extend(found?),
                }
                bytes.resize(page.end, 0);
            }
            Ok((bytes, gaps))
        };
        read().map_err(|error| unreadable(what, error))
    }
}

pub(super) fn bad_sectors(what: &str, gap: &Range<usize>) -> Failure {
    FailureKind::Integrity
        .because(format!("{what} is unreadable: the disk fails from byte {} to {}", gap.start, gap.end))
}

fn is_fault(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN))
}

/// A disk that cannot give a file back has damaged it as surely as one that gives other bytes.
pub fn unreadable(what: impl Display, error: io::Error) -> Failure {
    if error.kind() == ErrorKind::NotFound {
        FailureKind::Integrity.because(format!("{what} is missing"))
    } else if is_fault(&error) {
        FailureKind::Integrity.because(format!("{what} is unreadable: {error}"))
    } else {
        let cause = Failure::from(error);
        cause.kind().because(format!("cannot read {what}: {cause}"))
    }
}
