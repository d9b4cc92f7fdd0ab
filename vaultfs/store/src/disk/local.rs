//! The [`Disk`] that is a folder on this machine.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use strongroom_storage::Space;

use super::Disk;
use super::reserve::Reserve;

/// For larger writes the kernel looks for huge pages, which can take several times as long.
const WRITE_BYTES: usize = 256 << 10;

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
