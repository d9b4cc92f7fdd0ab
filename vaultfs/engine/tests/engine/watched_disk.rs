//! A disk that a test can listen to, hold up, or have answer falsely.

use std::io;
use std::path::Path;
use std::sync::Arc;

use strongroom_storage::Space;
use strongroom_store::Disk;

/// What a [`WatchedDisk`] is about to do with a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Call {
    Read,
    Write,
}

type Watcher = Box<dyn Fn(Call, &str) -> io::Result<()> + Send + Sync>;

pub(crate) struct WatchedDisk {
    pub(crate) disk: Arc<dyn Disk>,
    /// Its error is the call's.
    pub(crate) watcher: Watcher,
    /// What every pack is said to measure.
    pub(crate) pack_length: Option<u64>,
}

impl WatchedDisk {
    pub(crate) fn new(
        disk: Arc<dyn Disk>,
        watcher: impl Fn(Call, &str) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self { disk, watcher: Box::new(watcher), pack_length: None }
    }
}

impl Disk for WatchedDisk {
    fn read(&self, file: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        (self.watcher)(Call::Read, file.to_str().unwrap())?;
        self.disk.read(file, offset, length)
    }

    fn length(&self, file: &Path) -> io::Result<u64> {
        let is_pack = file.extension().is_some_and(|extension| extension == "age");
        self.pack_length.filter(|_| is_pack).map_or_else(|| self.disk.length(file), Ok)
    }

    fn write(&self, file: &Path, offset: u64, bytes: &[u8]) -> io::Result<()> {
        (self.watcher)(Call::Write, file.to_str().unwrap())?;
        self.disk.write(file, offset, bytes)
    }

    fn truncate(&self, file: &Path, length: u64) -> io::Result<()> {
        self.disk.truncate(file, length)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.disk.rename(from, to)
    }

    fn remove(&self, file: &Path) -> io::Result<()> {
        self.disk.remove(file)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        self.disk.list(folder)
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        self.disk.create_folder(folder)
    }

    fn flush_folder(&self, folder: &Path) -> io::Result<()> {
        self.disk.flush_folder(folder)
    }

    fn space(&self) -> io::Result<Space> {
        self.disk.space()
    }
}
