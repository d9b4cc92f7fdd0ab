//! A POSIX filesystem kept as rows of the map.
//!
//! It checks no permissions: the kernel does that before a request arrives.

mod acl;
mod attributes;
mod content;
mod directory;
mod examine;
mod extent;
mod form;
mod inode;
mod mend;
mod merge;
mod name;
mod namespace;
mod prune;
pub(crate) mod rows;
mod xattr;

pub use acl::{ACCESS_ACL, DEFAULT_ACL};
pub use attributes::AttributeChanges;
pub use directory::{DirectoryEntry, MAX_NAME_BYTES};
pub(crate) use examine::{Rooted, concerned_by};
pub(crate) use extent::Extent;
pub(crate) use form::check_form;
pub use inode::{Attributes, Ino, Kind, NewNode};
pub(crate) use mend::Faults;
pub use mend::Lost;
pub use merge::{Conflict, ConflictKind, Merged};
pub(crate) use merge::{MergeOutcome, Sides, merge};
pub use namespace::RenameMode;
pub use xattr::XattrMode;
