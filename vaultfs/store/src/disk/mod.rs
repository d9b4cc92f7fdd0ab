//! The file operations that the store relies on, as a trait so that tests can cut the power.

mod local;
mod reserve;

use std::fs::File;
use std::io;
use std::path::Path;

use strongroom_storage::Space;

pub use self::local::LocalDisk;
pub use self::reserve::Reserve;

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
