//! A POSIX filesystem kept as rows of the map.
//!
//! It checks no permissions: the kernel does that before a request arrives.

mod attributes;
mod content;
mod directory;
mod extent;
mod inode;
mod mend;
mod namespace;
pub(crate) mod rows;
mod xattr;

pub use attributes::AttributeChanges;
pub use directory::{DirectoryEntry, MAX_NAME_BYTES};
pub(crate) use extent::Extent;
pub use inode::{Attributes, Ino, Kind, NewNode};
pub use mend::Lost;
pub(crate) use mend::Wounds;
pub use namespace::RenameMode;
pub use xattr::XattrMode;
