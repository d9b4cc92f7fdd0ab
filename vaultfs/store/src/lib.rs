//! A vault's ciphertext on disk: packs, the journal of commits and the write lease.
//!
//! Nothing here decrypts, so the main service can link it. `docs/formats.md` has the layout.

mod commit;
mod disk;
mod journal;
mod keyring;
mod layout;
mod lease;
mod membership;
mod news;
mod pack;
mod pack_set;
mod readers;
mod reserve;
mod roster;
mod storage;
mod vault_store;

pub use commit::{Commit, CommitHeader, Head, MAX_COMMIT_BYTES};
pub use disk::{Disk, LocalDisk, Quota, Space};
pub use journal::{Journal, MAX_JOURNAL_BYTES};
pub use keyring::{FormerKey, GroupKeys, Keyring, MAX_KEYRING_BYTES, MemberKey, SoundKeyring};
pub use lease::{LEASE_TERM, LeaseRequest};
pub use membership::{Member, Membership};
pub use news::{LeaseNews, News, NewsQuery};
pub use pack::{Discard, MAX_DISCARD_PACKS, MAX_PACK_BYTES, PackCounts, PackFile, PackId, Series};
pub use pack_set::PackSet;
pub use readers::{PIN_TERM, PinRequest};
pub use reserve::Reserve;
pub use roster::{GroupRoster, Rights, RosterChange, RosterMark};
pub use storage::{Duplicate, Storage};
pub use vault_store::{Inventory, VaultStore, unreadable};
