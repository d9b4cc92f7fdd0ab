//! What a generation says that it holds, and the check that it does.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use strongroom_common::{Context, FailureKind, Hash, Result, SiteId, Timestamp, VaultId};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_store::{Inventory, LocalDisk, Reserve, VaultStore};
use strongroom_vault_format::Head;
use zeroize::Zeroizing;

use super::{CONFIG, CREDENTIALS, MAX_SERVICE_FILE_BYTES, REGISTRY, STORE};

pub(super) const MANIFEST: &str = "manifest.json";

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    pub(super) site: SiteId,
    pub(super) time: Timestamp,
    /// The hashes of the service's own files, by name.
    pub(super) service: BTreeMap<String, Hash>,
    pub(super) vaults: Vec<SavedVault>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedVault {
    pub(super) id: VaultId,
    /// As `OWNER/NAME`.
    pub(super) name: String,
    /// Absent if the keyring or the journal was damaged.
    pub(super) head: Option<Head>,
    /// What was wrong with the vault in the store.
    pub(super) damage: Vec<String>,
    /// Sizes, by path from the store's root.
    pub(super) files: BTreeMap<PathBuf, u64>,
}

impl Format for Manifest {
    const NAME: &'static str = "strongroom-backup";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
    /// A line for each pack outgrows the usual limit at about 60 GB of vaults.
    const MAX_BYTES: usize = 1 << 30;
}

impl Manifest {
    /// Reads the manifest of `generation`. Every path in the result stays inside its vault's folder.
    pub(super) fn of(generation: &Path) -> Result<Self> {
        let path = generation.join(MANIFEST);
        let manifest = Self::load(&path)?;
        for vault in &manifest.vaults {
            let is_inside = |file: &Path| {
                file.starts_with(vault.id.to_string())
                    && file.components().all(|part| matches!(part, Component::Normal(_)))
            };
            if let Some(file) = vault.files.keys().find(|file| !is_inside(file)) {
                let message =
                    format!("{} names {}, which is outside its vault", path.display(), file.display());
                return Err(FailureKind::Integrity.because(message));
            }
        }
        Ok(manifest)
    }

    pub(super) fn check_service_files(&self, generation: &Path) -> Result<()> {
        let found = hash_service_files(generation).map_err(|failure| match failure.kind() {
            FailureKind::NotFound => failure.with_kind(FailureKind::Integrity),
            _ => failure,
        })?;
        match found.iter().find(|&(name, hash)| self.service.get(name) != Some(hash)) {
            None => Ok(()),
            Some((name, _)) => Err(FailureKind::Integrity.because(format!(
                "{} has changed since it was backed up; restore another generation",
                generation.join(name).display()
            ))),
        }
    }
}

pub(super) fn hash_service_files(generation: &Path) -> Result<BTreeMap<String, Hash>> {
    let hash = |name: &str| {
        let path = generation.join(name);
        let hash = match name {
            REGISTRY => Hash::of_file(&path)?,
            _ => Hash::of(&Zeroizing::new(files::read(&path, MAX_SERVICE_FILE_BYTES)?)),
        };
        Ok((name.to_owned(), hash))
    };
    CREDENTIALS.into_iter().chain([CONFIG, REGISTRY]).map(hash).collect()
}

impl SavedVault {
    /// The vault as it is in `store`, which this only reads.
    pub(super) fn inventory(&self, store: &Path, site: SiteId) -> Result<Inventory> {
        let disk = LocalDisk::new(store, Arc::new(Reserve::in_folder(store)));
        VaultStore::new(Arc::new(disk), site, self.id).inventory()
    }

    /// Checks the size of each file in `generation`, and that the signed journal ends where it did.
    pub(super) fn check(&self, generation: &Path, site: SiteId) -> Result<()> {
        let store = generation.join(STORE);
        for (file, &size) in &self.files {
            let path = store.join(file);
            let found = path.metadata().context(|| format!("cannot read {}", path.display()))?.len();
            if found != size {
                let message = format!("{} has {found} bytes instead of {size}", path.display());
                return Err(FailureKind::Integrity.because(message));
            }
        }
        match self.head {
            Some(head) if self.inventory(&store, site)?.head != head => Err(FailureKind::Integrity
                .because(format!("its journal no longer ends at commit {}", head.sequence))),
            _ => Ok(()),
        }
    }
}
