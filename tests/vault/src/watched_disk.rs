//! A disk that a test can listen to, hold up, or have answer falsely.

use std::io;
use std::path::Path;
use std::sync::Arc;

use strongroom_storage::Space;
use strongroom_store::Disk;

/// What a [`WatchedDisk`] is about to do with a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    /// Read from it.
    Read,
    /// Write to it.
    Write,
}

type Watcher = Box<dyn Fn(Call, &str) -> io::Result<()> + Send + Sync>;

/// Tells a watcher of each read and write before it passes that on.
pub struct WatchedDisk {
    disk: Arc<dyn Disk>,
    watcher: Watcher,
    pack_length: Option<u64>,
}

impl WatchedDisk {
    /// An error of the `watcher` is the call's.
    pub fn new(
        disk: Arc<dyn Disk>,
        watcher: impl Fn(Call, &str) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self { disk, watcher: Box::new(watcher), pack_length: None }
    }

    /// Has it say that every pack is this long.
    #[must_use]
    pub fn with_packs_of(self, length: u64) -> Self {
        Self { pack_length: Some(length), ..self }
    }
}

impl Disk for WatchedDisk {
    fn read(&self, file: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        (self.watcher)(Call::Read, &file.to_string_lossy())?;
        self.disk.read(file, offset, length)
    }

    fn length(&self, file: &Path) -> io::Result<u64> {
        let is_pack = file.extension().is_some_and(|extension| extension == "age");
        self.pack_length.filter(|_| is_pack).map_or_else(|| self.disk.length(file), Ok)
    }

    fn write(&self, file: &Path, offset: u64, bytes: &[u8]) -> io::Result<()> {
        (self.watcher)(Call::Write, &file.to_string_lossy())?;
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
