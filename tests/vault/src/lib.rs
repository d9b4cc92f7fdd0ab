//! A vault with no service, for tests.

mod watched_disk;

use std::path::Path;
use std::sync::Arc;

use strongroom_common::{Hash, SiteId, VaultName};
use strongroom_engine::{Access, NewVault, OpenOptions, Trust};
use strongroom_keys::{Identity, Signer};
use strongroom_store::{Disk, LocalDisk, Reserve, VaultStore};
use strongroom_vault_format::Keyring;

pub use watched_disk::{Call, WatchedDisk};

/// A reserve with no ballast, which would cost every test 64 MiB.
pub fn no_reserve(folder: &Path) -> Arc<Reserve> {
    std::fs::create_dir(folder.join("ballast")).expect("the folder is new");
    Reserve::in_folder(folder).into()
}

/// A store in an empty folder.
pub fn local_disk(folder: &Path) -> Arc<dyn Disk> {
    Arc::new(LocalDisk::new(folder, no_reserve(folder)))
}

/// Makes Ada's empty vault on `disk`. The options open it for writing.
pub fn create(disk: Arc<dyn Disk>) -> (Arc<VaultStore>, OpenOptions) {
    let (site, identity) = (SiteId::generate(), Arc::new(Identity::generate()));
    let (owner, name) = ("ada".parse().expect("a valid name"), VaultName::home());
    let new = NewVault::generate(site, &owner, &name, identity.clone()).expect("a key in memory signs");
    let vault = Keyring::vault_id(site, &owner, &name);
    let store = Arc::new(VaultStore::new(disk, site, vault));
    store.create(&new.keyring, &new.first_commit).expect("the disk takes a new vault");
    let (trust, access) = (Trust::Owner(identity.signing.public_key()), Access::Write(Hash::ZERO));
    let (seen, budget) = Default::default();
    (
        store,
        OpenOptions {
            trust,
            site,
            vault,
            identity,
            access,
            delegation: None,
            seen,
            renewals_seen: 0,
            accept_rollback: false,
            budget,
            local_journal: None,
        },
    )
}
