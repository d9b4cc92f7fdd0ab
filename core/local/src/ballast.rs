//! A file that holds room on a disk, for a daemon to give up when something else has filled the rest.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate};

const MAX_BALLAST_BYTES: u64 = 64 << 20;
/// The ballast goes when a write would leave less than this.
const LOW_BYTES: u64 = 512 << 10;

/// A disk with less than this share free is running low.
pub const LOW_PERCENT: u8 = 5;

/// Whether less than `percent` of a disk is free.
pub fn is_low(total: u64, free: u64, percent: u8) -> bool {
    u128::from(free) * 100 < u128::from(total) * u128::from(percent)
}

/// The file `ballast` in a folder.
pub struct Ballast {
    folder: PathBuf,
    file: PathBuf,
    changing: Mutex<()>,
}

/// A disk's measurements, in bytes.
pub struct Room {
    /// Its size.
    pub total: u64,
    /// What would be free without the ballast.
    pub free: u64,
    /// The size of a whole ballast on it.
    pub ballast: u64,
}

impl Room {
    /// Whether less than `percent` of the disk is free.
    pub fn is_below(&self, percent: u8) -> bool {
        is_low(self.total, self.free, percent)
    }
}

impl Ballast {
    /// The ballast in `folder`, for the disk that it is on.
    pub fn in_folder(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), file: folder.join("ballast"), changing: Mutex::new(()) }
    }

    /// Gives it up if the disk could not otherwise take `bytes` more.
    pub fn make_way(&self, bytes: u64) {
        if self.measure().is_ok_and(|(_, free)| free < bytes + LOW_BYTES) {
            let _changing = self.changing.lock();
            // If it stays, the write that follows reports the full disk.
            let _ = fs::remove_file(&self.file);
        }
    }

    /// Gives it up if the disk is full, and puts it back once there is room.
    pub fn adjust(&self) -> io::Result<Room> {
        self.make_way(0);
        let _changing = self.changing.lock();
        let (total, free) = self.measure()?;
        let ballast = (total / 16).min(MAX_BALLAST_BYTES);
        let held = self.file.metadata().map_or(0, |found| found.blocks() * 512);
        if held < ballast && free >= 2 * ballast {
            let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(&self.file);
            // A filesystem that cannot reserve space goes without.
            let _ = file.map(|file| fallocate(file, FallocateFlags::empty(), 0, ballast));
        }
        Ok(Room { total, free: free + held, ballast })
    }

    fn measure(&self) -> io::Result<(u64, u64)> {
        let found = rustix::fs::statvfs(&self.folder)?;
        Ok((found.f_blocks.saturating_mul(found.f_frsize), found.f_bavail.saturating_mul(found.f_frsize)))
    }
}
