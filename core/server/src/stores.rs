//! The ciphertext store, reached only with a permit.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::Connection;
use strongroom_common::{Context, FailureKind, Result, SiteId, VaultId};
use strongroom_policy::{Permit, UseVault};
use strongroom_store::{Head, LocalDisk, VaultStore};

use crate::registry::accounts;
use crate::registry::vaults::VaultRow;

pub(crate) struct Stores {
    disk: Arc<LocalDisk>,
    site: SiteId,
    /// One for each vault, so that its lock and its lease are the only ones.
    open: Mutex<HashMap<VaultId, Arc<VaultStore>>>,
}

impl Stores {
    pub(crate) fn new(folder: &Path, site: SiteId) -> Result<Self> {
        // Not created here: a missing store is more likely a disk that is not mounted.
        folder.read_dir().context(|| format!("cannot use the store at {}", folder.display()))?;
        Ok(Self { disk: Arc::new(LocalDisk::new(folder)), site, open: Mutex::default() })
    }

    pub(crate) fn get(
        &self,
        db: &Connection,
        permit: &Permit<UseVault>,
        vault: &VaultRow,
    ) -> Result<Arc<VaultStore>> {
        if permit.owner != vault.owner {
            return Err(FailureKind::Denied.because("the permit is for another owner's vault"));
        }
        self.unchecked(db, vault)
    }

    /// Reads a vault's newest commit, which tells nothing of what the vault holds.
    pub(crate) fn head_reader(
        &self,
        db: &Connection,
        vault: &VaultRow,
    ) -> Result<impl FnOnce() -> Result<Head> + use<>> {
        self.unchecked(db, vault).map(|store| move || store.head())
    }

    fn unchecked(&self, db: &Connection, vault: &VaultRow) -> Result<Arc<VaultStore>> {
        let mut open = self.open.lock();
        if let Some(store) = open.get(&vault.id) {
            return Ok(store.clone());
        }
        let owner = accounts::get(db, &vault.owner)?.identity.signing_key;
        let store = Arc::new(VaultStore::new(self.disk.clone(), self.site, vault.id, owner));
        open.insert(vault.id, store.clone());
        Ok(store)
    }
}
