//! Keeps, on the user's own disk and encrypted, the changes that the storage has not taken in time.
//!
//! One file has the changes, and each sealed data pack that they need has another. A *generation* of the first file
//! starts with all that was unsaved at one moment, and grows by a record whenever there is more. Once a commit begins
//! or ends, the next generation replaces it. The commit that takes a generation's changes notes that in the vault, so
//! they are never saved twice.

mod format;
mod packs;
mod unsaved;
mod writer;

use std::sync::Arc;

use strongroom_common::{RandomId, Result};

pub(crate) use self::format::{Loaded, load};
pub(crate) use self::packs::LocalPacks;
pub(crate) use self::unsaved::{MERGED, Unsaved};
pub(crate) use self::writer::JournalWriter;

/// The file that has the changes. Without it, the others mean nothing.
pub const CHANGES_FILE: &str = "changes";

/// The files of one local journal. A change is durable once its call has returned.
pub trait JournalFiles: Send + Sync {
    /// Up to `length` bytes of a file; fewer only at its end.
    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>>;
    /// Writes a file in place of any that is there. A crash leaves one or the other.
    fn replace(&self, name: &str, contents: &[u8]) -> Result<()>;
    /// Adds to the end of a file. A crash may leave any part of that.
    fn append(&self, name: &str, contents: &[u8]) -> Result<()>;
    /// Removes a file.
    fn remove(&self, name: &str) -> Result<()>;
    /// Removes all of them, [`CHANGES_FILE`] first.
    fn clear(&self) -> Result<()>;
}

/// Where a mount keeps what it cannot save.
#[derive(Clone)]
pub struct LocalJournal {
    /// Its files, of which there are none yet.
    pub files: Arc<dyn JournalFiles>,
    /// Once it takes this many bytes, writers wait for the storage.
    pub limit: u64,
    /// As in [`LeaseRequest`](strongroom_storage::LeaseRequest). It is the same for each mount from one place.
    pub absent_as: RandomId,
}
