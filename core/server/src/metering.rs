//! How many bytes a vault's files take, kept up to date as they change.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use strongroom_storage::Space;
use strongroom_store::Disk;

/// Even an empty file takes room.
const SMALLEST_CHARGE: u64 = 4096;

#[derive(Default)]
pub(crate) struct Meter(AtomicU64);

impl Meter {
    pub(crate) fn bytes(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub(crate) fn set(&self, bytes: u64) {
        self.0.store(bytes, Ordering::Relaxed);
    }
}

/// The bytes in all files under `folder` of the disk at `root`. What cannot be read counts as nothing.
pub(crate) fn measure(disk: &dyn Disk, root: &Path, folder: &Path) -> u64 {
    let size = |name: String| match root.join(folder).join(&name).symlink_metadata() {
        Ok(found) if found.is_dir() => measure(disk, root, &folder.join(name)),
        Ok(found) => found.len().max(SMALLEST_CHARGE),
        Err(_) => charge(disk, &folder.join(name)),
    };
    disk.list(folder).unwrap_or_default().into_iter().map(size).sum()
}

fn charge(disk: &dyn Disk, file: &Path) -> u64 {
    disk.length(file).map_or(0, |length| length.max(SMALLEST_CHARGE))
}

/// A disk through which only one vault is changed.
pub(crate) struct MeteredDisk {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) meter: Arc<Meter>,
}

impl MeteredDisk {
    /// Counts what `change` does to the length of `files`, even if it fails halfway.
    fn counting(&self, files: &[&Path], change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let length = || files.iter().map(|file| charge(&*self.disk, file)).sum::<u64>();
        let (before, outcome) = (length(), change());
        let after = length();
        let adjust = |bytes: u64| bytes.saturating_add(after).saturating_sub(before);
        self.meter.0.update(Ordering::Relaxed, Ordering::Relaxed, adjust);
        outcome
    }
}

impl Disk for MeteredDisk {
    fn read(&self, file: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.disk.read(file, offset, length)
    }

    fn length(&self, file: &Path) -> io::Result<u64> {
        self.disk.length(file)
    }

    fn write(&self, file: &Path, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.counting(&[file], || self.disk.write(file, offset, bytes))
    }

    fn write_pack(&self, file: &Path, pack: &Path, bytes: &[u8]) -> io::Result<()> {
        self.counting(&[file], || self.disk.write_pack(file, pack, bytes))
    }

    fn truncate(&self, file: &Path, length: u64) -> io::Result<()> {
        self.counting(&[file], || self.disk.truncate(file, length))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.counting(&[from, to], || self.disk.rename(from, to))
    }

    fn remove(&self, file: &Path) -> io::Result<()> {
        self.counting(&[file], || self.disk.remove(file))
    }

    fn lend(&self, file: &Path) -> Option<std::fs::File> {
        self.disk.lend(file)
    }

    fn recall(&self, file: &Path) -> io::Result<()> {
        self.counting(&[file], || self.disk.recall(file))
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
