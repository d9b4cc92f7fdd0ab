//! Notices a database that is deleted or replaced while it is open, to which SQLite would go on writing.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use strongroom_common::{Failure, FailureKind, Result};

use super::seal::Head;

pub(super) struct Guard {
    /// The database and its write-ahead log, each with its device and inode.
    files: Vec<(PathBuf, (u64, u64))>,
    /// The database never shrinks, unless another is copied over it.
    length: u64,
    head: Head,
}

impl Guard {
    pub(super) fn over(database: &Path) -> Result<Self> {
        let mut wal = database.as_os_str().to_owned();
        wal.push("-wal");
        let identify = |path: PathBuf| Ok((path.metadata().map(|found| (found.dev(), found.ino()))?, path));
        let files = [database.to_owned(), wal.into()]
            .map(identify)
            .into_iter()
            .map(|found: Result<_>| found.map(|(id, path)| (path, id)));
        Ok(Self { files: files.collect::<Result<_>>()?, length: 0, head: Head::EMPTY })
    }

    pub(super) fn check_files(&mut self) -> Result<()> {
        for (index, (path, identity)) in self.files.iter().enumerate() {
            let found = path.metadata().ok().filter(|found| (found.dev(), found.ino()) == *identity);
            match found.map(|found| found.len()) {
                Some(length) if index == 0 && length >= self.length => self.length = length,
                Some(_) if index > 0 => {}
                _ => return Err(replaced(path)),
            }
        }
        Ok(())
    }

    /// Refuses a head that is behind the last one seen.
    pub(super) fn follow(&mut self, head: &Head) -> Result<()> {
        if head.records <= self.head.records && *head != self.head {
            return Err(replaced(&self.files[0].0));
        }
        self.head.clone_from(head);
        Ok(())
    }
}

fn replaced(file: &Path) -> Failure {
    FailureKind::Integrity.because(format!(
        "{} has been deleted or replaced under the running audit service, which takes no records until it is back",
        file.display()
    ))
}
