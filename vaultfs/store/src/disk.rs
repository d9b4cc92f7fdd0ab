//! The file operations that the store relies on, as a trait so that tests can cut the power.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Reserve;

/// For larger writes the kernel looks for huge pages, which can take several times as long.
const WRITE_BYTES: usize = 256 << 10;

/// How much a vault may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// Bytes in all.
    pub total: u64,
    /// Bytes that can still be added.
    pub free: u64,
    /// Bytes beyond those, for recording deletions and for compaction.
    pub spare: u64,
    /// The quota, if there is one. `free` is within it.
    pub quota: Option<Quota>,
}

impl Space {
    /// The same disk, under `quota`.
    #[must_use]
    pub fn within(self, quota: Quota) -> Self {
        Self { free: self.free.min(quota.left()), quota: Some(quota), ..self }
    }

    /// Whether it is the quota, and not the disk, that bounds `free`.
    pub fn is_bound_by_quota(&self) -> bool {
        self.quota.is_some_and(|quota| quota.left() <= self.free)
    }
}

/// A limit that several vaults share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    /// The limit.
    pub bytes: u64,
    /// What they take now, which may be more.
    pub used: u64,
}

impl Quota {
    /// What can still be added.
    pub fn left(&self) -> u64 {
        self.bytes.saturating_sub(self.used)
    }
}

/// A tree of files under one root.
///
/// A change to a file's contents is durable when its call returns. A new, renamed or removed name
/// is durable only after [`Disk::flush_folder`]. A crash may keep any part of what is not durable.
pub trait Disk: Send + Sync {
    /// Reads up to `length` bytes; fewer only at the end of the file.
    fn read(&self, file: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    /// A file's length.
    fn length(&self, file: &Path) -> io::Result<u64>;
    /// Writes to a file, creating it if need be, and flushes it.
    fn write(&self, file: &Path, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Writes a new file that is to be renamed to `pack`, and is never changed.
    fn write_pack(&self, file: &Path, _pack: &Path, bytes: &[u8]) -> io::Result<()> {
        self.write(file, 0, bytes)
    }
    /// Sets a file's length, and flushes it.
    fn truncate(&self, file: &Path, length: u64) -> io::Result<()>;
    /// Renames a file in one step, in place of any at `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file.
    fn remove(&self, file: &Path) -> io::Result<()>;
    /// A file, open for reading, for another process to use. Not every disk has those.
    fn lend(&self, _file: &Path) -> Option<File> {
        None
    }
    /// Removes a file, and frees its space even if it has been lent.
    fn recall(&self, file: &Path) -> io::Result<()> {
        self.remove(file)
    }
    /// The names in a folder, in any order; none if there is no such folder.
    fn list(&self, folder: &Path) -> io::Result<Vec<String>>;
    /// Makes a folder, unless it exists.
    fn create_folder(&self, folder: &Path) -> io::Result<()>;
    /// Makes the names in a folder durable.
    fn flush_folder(&self, folder: &Path) -> io::Result<()>;
    /// The size of the disk.
    fn space(&self) -> io::Result<Space>;
}

/// A folder on a local filesystem, private to this Unix user.
pub struct LocalDisk {
    root: PathBuf,
    reserve: Arc<Reserve>,
}

impl LocalDisk {
    /// The files under `root`, which must exist, on the disk that `reserve` is for.
    pub fn new(root: &Path, reserve: Arc<Reserve>) -> Self {
        Self { root: root.to_owned(), reserve }
    }
}

impl Disk for LocalDisk {
    fn read(&self, file: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut file = File::open(self.root.join(file))?;
        let available = file.metadata()?.len().saturating_sub(offset);
        let length = usize::try_from(available).map_or(length, |available| available.min(length));
        let mut bytes = Vec::with_capacity(length);
        if length > 0 {
            file.seek(SeekFrom::Start(offset))?;
            file.take(length as u64).read_to_end(&mut bytes)?;
        }
        Ok(bytes)
    }

    fn length(&self, file: &Path) -> io::Result<u64> {
        Ok(self.root.join(file).metadata()?.len())
    }

    fn write(&self, file: &Path, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.reserve.make_way(bytes.len() as u64);
        // Creating only from the start keeps an append to a deleted file from passing unnoticed.
        let file = File::options().write(true).create(offset == 0).mode(0o600).open(self.root.join(file))?;
        for (at, piece) in (offset..).step_by(WRITE_BYTES).zip(bytes.chunks(WRITE_BYTES)) {
            file.write_all_at(piece, at)?;
        }
        file.sync_data()
    }

    fn truncate(&self, file: &Path, length: u64) -> io::Result<()> {
        let file = File::options().write(true).open(self.root.join(file))?;
        file.set_len(length)?;
        file.sync_data()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn remove(&self, file: &Path) -> io::Result<()> {
        fs::remove_file(self.root.join(file))
    }

    fn lend(&self, file: &Path) -> Option<File> {
        // A borrower can open it afresh through `/proc`, where only its own mode stands in the way.
        let is_private = |found: fs::Metadata| {
            found.is_file()
                && found.mode() & 0o777 == 0o600
                && found.uid() == rustix::process::geteuid().as_raw()
        };
        File::open(self.root.join(file)).ok().filter(|file| file.metadata().is_ok_and(is_private))
    }

    fn recall(&self, file: &Path) -> io::Result<()> {
        let opened = File::options().write(true).open(self.root.join(file));
        self.remove(file)?;
        // Another name for it may be someone's backup.
        match opened.ok().filter(|file| file.metadata().is_ok_and(|found| found.nlink() == 0)) {
            Some(nameless) => nameless.set_len(0),
            None => Ok(()),
        }
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        match fs::read_dir(self.root.join(folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect(),
        }
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        match DirBuilder::new().mode(0o700).create(self.root.join(folder)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            other => other,
        }
    }

    fn flush_folder(&self, folder: &Path) -> io::Result<()> {
        File::open(self.root.join(folder))?.sync_all()
    }

    fn space(&self) -> io::Result<Space> {
        self.reserve.space()
    }
}
