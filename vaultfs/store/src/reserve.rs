//! Room that is kept back, so that a full disk can still record a deletion and so be emptied.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate};

use crate::Space;

const MAX_RESERVE_BYTES: u64 = 64 << 20;
/// The ballast goes when a write would leave less than this.
const LOW_BYTES: u64 = 512 << 10;

/// Two equal parts: a margin that vaults are not offered, and a ballast file that keeps as much
/// again from everything else on the disk.
pub struct Reserve {
    folder: PathBuf,
    ballast: PathBuf,
    changing: Mutex<()>,
}

impl Reserve {
    /// Keeps a ballast file in `folder`, for the disk that it is on.
    pub fn in_folder(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), ballast: folder.join("ballast"), changing: Mutex::new(()) }
    }

    /// Gives up the ballast if the disk could not otherwise take `bytes` more.
    pub fn make_way(&self, bytes: u64) {
        if self.measure().is_ok_and(|(_, free)| free < bytes + LOW_BYTES) {
            let _changing = self.changing.lock();
            // If it stays, the write that follows reports the full disk.
            let _ = fs::remove_file(&self.ballast);
        }
    }

    /// The disk as vaults see it. Also puts the ballast back once there is room.
    pub fn space(&self) -> io::Result<Space> {
        self.make_way(0);
        let _changing = self.changing.lock();
        let (total, free) = self.measure()?;
        let part = (total / 16).min(MAX_RESERVE_BYTES);
        let held = self.ballast.metadata().map_or(0, |found| found.blocks() * 512);
        if held < part && free >= 2 * part {
            let file =
                File::options().write(true).create(true).truncate(false).mode(0o600).open(&self.ballast);
            // A filesystem that cannot reserve space has only the margin.
            let _ = file.map(|file| fallocate(file, FallocateFlags::empty(), 0, part));
        }
        let offered = (free + held).saturating_sub(2 * part);
        Ok(Space { total, free: offered, spare: free + held - offered })
    }

    fn measure(&self) -> io::Result<(u64, u64)> {
        let found = rustix::fs::statvfs(&self.folder)?;
        Ok((found.f_blocks.saturating_mul(found.f_frsize), found.f_bavail.saturating_mul(found.f_frsize)))
    }
}
