//! Room that is kept back, so that a full disk can still record a deletion and so be emptied.

use std::io;
use std::path::Path;

use strongroom_local::ballast::{Ballast, Room};
use strongroom_storage::Space;

/// Two equal parts: a margin that vaults are not offered, and a ballast file that keeps as much
/// again from everything else on the disk.
pub struct Reserve(Ballast);

impl Reserve {
    /// Keeps a ballast file in `folder`, for the disk that it is on.
    pub fn in_folder(folder: &Path) -> Self {
        Self(Ballast::in_folder(folder))
    }

    /// Gives up the ballast if the disk could not otherwise take `bytes` more.
    pub fn make_way(&self, bytes: u64) {
        self.0.make_way(bytes);
    }

    /// The disk as vaults see it. Also puts the ballast back once there is room.
    pub fn space(&self) -> io::Result<Space> {
        let Room { total, free, ballast } = self.0.adjust()?;
        let offered = free.saturating_sub(2 * ballast);
        Ok(Space { total, free: offered, spare: free - offered, quota: None })
    }
}
