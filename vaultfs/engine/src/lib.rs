//! A copy-on-write filesystem in age files, under one hash tree and signed commits.
//!
//! From the bottom up: `packs` stores blobs and checks each against its hash; `tree` is a sorted
//! map made of blobs, with unsaved changes laid over it; `fs` keeps a filesystem in that map;
//! `write_lease` says when this mount may change it; `log` commits it; `sharing` takes turns with other
//! mounts; `local_journal` keeps what cannot be committed, and `merging` saves that later; and `upkeep`
//! reclaims space and keeps snapshots.
//!
//! The engine knows nothing of FUSE or HTTP: it sees only a
//! [`Storage`](strongroom_storage::Storage), and trusts none of it.

mod aliases;
mod appends;
mod batch;
mod budget;
mod check;
mod codec;
mod duplicates;
mod epoch_keys;
mod error;
mod frozen;
mod fs;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod holds;
mod keyring_signer;
mod layers;
mod local_journal;
mod locks;
mod log;
mod merging;
mod opening;
mod packs;
mod read_lease;
mod recovery;
mod running;
mod sharing;
mod state;
mod tree;
mod trust;
mod txn;
mod upkeep;
mod vault;
mod write_lease;

pub use budget::Budget;
pub use check::{Damage, Diagnosis};
pub use error::{Error, Result};
pub use frozen::Frozen;
pub use fs::{
    ACCESS_ACL, AttributeChanges, Attributes, Conflict, ConflictKind, DEFAULT_ACL, DirectoryEntry, Ino, Kind,
    Lost, MAX_NAME_BYTES, Merged, NewNode, RenameMode, XattrMode,
};
pub use keyring_signer::{DelegationTerms, KeyringSigner, NextKeyring};
pub use local_journal::{CHANGES_FILE, JournalFiles, LocalJournal};
pub use locks::FileLock;
pub use log::{Backlog, NewVault};
pub use merging::merge_local_journal;
pub use opening::{Access, OpenOptions};
pub use recovery::keyring_after_recovery;
pub use sharing::{Outside, in_turn};
pub use trust::Trust;
pub use upkeep::{Loss, Notice, Schedule, Snapshot};
pub use vault::Vault;
