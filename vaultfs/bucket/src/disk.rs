//! A store's folder in which any pack may be a ticket.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use strongroom_common::{Failure, FailureKind, Hash, RandomId, Result};
use strongroom_local::versioned::Format;
use strongroom_storage::Space;
use strongroom_store::{Disk, LocalDisk, Reserve};

use crate::area::no_bucket;
use crate::objects::Objects;
use crate::ticket::{self, Ticket, ticket_of, without_ticket};
use crate::{BucketSettings, PackLocation};

/// A ticket takes one block of 4 KiB, for a pack that mostly has a MiB or more.
const BYTES_FOR_EACH_LOCAL_BYTE: u64 = 256;

/// Where a pack has both a file and a ticket, as it may after a move was cut off, the file counts.
pub struct BucketDisk {
    pub(crate) local: LocalDisk,
    pub(crate) root: PathBuf,
    pub(crate) objects: Objects,
    pub(crate) place: PackLocation,
    pub(crate) confirmed: OnceLock<RandomId>,
}

/// A whole pack.
pub struct Download {
    /// What the bucket gave.
    pub bytes: Vec<u8>,
    /// Whether that is what was uploaded.
    pub is_sound: bool,
}

impl BucketDisk {
    /// The store at `root`, whose new packs go to `place`. It asks nothing of the bucket yet.
    pub fn new(
        root: &Path,
        reserve: Arc<Reserve>,
        settings: &BucketSettings,
        place: PackLocation,
    ) -> Result<Self> {
        let (local, objects) = (LocalDisk::new(root, reserve), Objects::new(settings)?);
        Ok(Self { local, root: root.to_owned(), objects, place, confirmed: OnceLock::new() })
    }

    /// The size of a pack that is only in the bucket, and when it went there.
    pub fn uploaded(&self, pack: &Path) -> Option<(u64, SystemTime)> {
        let time = self.root.join(ticket_of(pack)).metadata().and_then(|found| found.modified()).ok()?;
        (!self.root.join(pack).exists()).then_some((self.ticket(pack).ok()?.bytes, time))
    }

    /// Fetches a pack that has a ticket.
    pub fn download(&self, pack: &Path) -> Result<Download> {
        let ticket = self.ticket(pack)?;
        let bytes = self.fetch(&ticket, 0..ticket.bytes)?;
        Ok(Download { is_sound: Hash::of(&bytes) == ticket.hash, bytes })
    }

    pub(crate) fn ticket(&self, file: &Path) -> io::Result<Ticket> {
        Ticket::from_json(&self.local.read(&ticket_of(file), 0, ticket::MAX_BYTES)?).map_err(|failure| {
            io::Error::other(match failure.kind() {
                FailureKind::Invalid => {
                    FailureKind::Integrity.because(format!("its ticket is damaged: {failure}"))
                }
                _ => failure,
            })
        })
    }

    fn fetch(&self, ticket: &Ticket, range: Range<u64>) -> Result<Vec<u8>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        self.objects.get(&ticket.key(), range.clone()).or_else(|failure| match failure.kind() {
            FailureKind::NotFound => self
                .confirm(ticket.area)
                .and(Err(FailureKind::Integrity.because("it is missing from the bucket"))),
            // S3 refuses a range that starts past the end, where a file gives nothing.
            _ if self.objects.size(&ticket.key()).is_ok_and(|size| size <= range.start) => Ok(Vec::new()),
            _ => Err(failure),
        })
    }

    /// The ticket comes first, so that an upload that fails or is given up can be swept away.
    pub(crate) fn upload(&self, file: &Path, pack: &Path, bytes: &[u8]) -> Result<()> {
        let (area, upload, hash) = (self.area_for_uploads()?, RandomId::generate(), Hash::of(bytes));
        let ticket = Ticket { area, pack: pack.to_owned(), upload, bytes: bytes.len() as u64, hash };
        self.local.write(&ticket_of(file), 0, &ticket.to_json())?;
        self.objects.put(&ticket.key(), bytes).map_err(no_bucket)
    }

    fn remove_by(&self, file: &Path, remove: fn(&LocalDisk, &Path) -> io::Result<()>) -> io::Result<()> {
        let (had_ticket, removed) = (self.retire(file)?, remove(&self.local, file));
        if had_ticket { was_there(removed).map(drop) } else { removed }
    }
}

impl Disk for BucketDisk {
    fn read(&self, file: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let fetch = || {
            let ticket = self.ticket(file)?;
            let end = ticket.bytes.min(offset.saturating_add(length as u64));
            self.fetch(&ticket, offset..end).map_err(io::Error::other)
        };
        self.local
            .read(file, offset, length)
            .or_else(|error| if is_absent(&error) { fetch() } else { Err(error) })
    }

    fn length(&self, file: &Path) -> io::Result<u64> {
        self.local
            .length(file)
            .or_else(|error| if is_absent(&error) { Ok(self.ticket(file)?.bytes) } else { Err(error) })
    }

    fn write(&self, file: &Path, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.local.write(file, offset, bytes)
    }

    fn write_pack(&self, file: &Path, pack: &Path, bytes: &[u8]) -> io::Result<()> {
        match self.place {
            PackLocation::Folder => self.local.write(file, 0, bytes),
            PackLocation::Bucket => self.upload(file, pack, bytes).map_err(io::Error::other::<Failure>),
        }
    }

    fn truncate(&self, file: &Path, length: u64) -> io::Result<()> {
        self.local.truncate(file, length)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let replaced = self.ticket(to).ok();
        let had_file = was_there(self.local.rename(from, to))?;
        let had_ticket = was_there(self.local.rename(&ticket_of(from), &ticket_of(to)))?;
        match (had_file, had_ticket) {
            (false, false) => return Err(ErrorKind::NotFound.into()),
            (true, false) => return self.retire(to).map(drop),
            (false, true) => drop(was_there(self.local.remove(to))?),
            (true, true) => {}
        }
        replaced.map_or(Ok(()), |ticket| self.retire_replaced(&ticket))
    }

    fn remove(&self, file: &Path) -> io::Result<()> {
        self.remove_by(file, LocalDisk::remove)
    }

    fn lend(&self, file: &Path) -> Option<File> {
        self.local.lend(file)
    }

    fn recall(&self, file: &Path) -> io::Result<()> {
        self.remove_by(file, LocalDisk::recall)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let names = self.local.list(folder)?;
        let mut names: Vec<_> =
            names.iter().map(|name| without_ticket(name.as_ref()).display().to_string()).collect();
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        self.local.create_folder(folder)
    }

    fn flush_folder(&self, folder: &Path) -> io::Result<()> {
        self.local.flush_folder(folder)
    }

    /// A bucket does not tell its size. What is known is how many tickets the folder can take.
    fn space(&self) -> io::Result<Space> {
        let (local, times) = (
            self.local.space()?,
            if self.place == PackLocation::Bucket { BYTES_FOR_EACH_LOCAL_BYTE } else { 1 },
        );
        Ok(Space {
            total: local.total.saturating_mul(times),
            free: local.free.saturating_mul(times),
            ..local
        })
    }
}

fn is_absent(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound
}

pub(crate) fn was_there(outcome: io::Result<()>) -> io::Result<bool> {
    outcome.map(|()| true).or_else(|error| if is_absent(&error) { Ok(false) } else { Err(error) })
}
