//! A vault's ciphertext on disk: packs, the journal of commits and the write lease.
//!
//! From the bottom up: `disk` is the file operations; `layout` names a vault's files; `write_lease` and
//! `read_leases` say who may write and what must be kept; and `vault_store` makes a [`Storage`](strongroom_storage::Storage) of them.
//!
//! Nothing here decrypts, so the main service can link it. `docs/developers/formats.md` has the layout.

mod disk;
mod layout;
mod locks;
mod read_leases;
mod vault_store;
mod write_lease;

pub use disk::{Disk, LocalDisk, Reserve};
pub use vault_store::{Inventory, VaultStore, Writer, unreadable};
