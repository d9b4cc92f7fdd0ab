//! The ciphertext store. Only a permit gives a vault's contents.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use strongroom_bucket::BucketDisk;
use strongroom_common::{AccountName, Context, Failure, FailureKind, Result, SiteId, VaultId};
use strongroom_policy::{OwnVaults, Permit, VaultUse};
use strongroom_store::{Disk, Head, LocalDisk, Reserve, VaultStore};

use crate::config::Settings;
use crate::metering::{self, MeteredDisk};
use crate::quotas::Quotas;
use crate::registry::vaults::VaultRow;
use crate::routes::Waker;
use crate::{packs, store_lock};

pub(crate) struct Stores {
    pub(crate) quotas: Quotas,
    pub(crate) bucket: Option<Arc<BucketDisk>>,
    /// Why the last sweep of it failed.
    pub(crate) bucket_trouble: Mutex<Option<Failure>>,
    disk: Arc<dyn Disk>,
    reserve: Arc<Reserve>,
    folder: PathBuf,
    site: SiteId,
    /// One for each vault, so that its lock and its lease are the only ones.
    open: Mutex<HashMap<VaultId, Arc<VaultStore>>>,
    wakers: Mutex<HashMap<VaultId, Arc<Waker>>>,
}

/// `own_folder` is the service's. The ballast goes there if it is on the store's disk, so that the
/// store holds nothing but vaults.
pub(crate) fn reserve(folder: &Path, own_folder: &Path) -> Result<Arc<Reserve>> {
    // Not created here: a missing store is more likely a disk that is not mounted.
    let device = folder.read_dir().and_then(|_| folder.metadata());
    let device = device.context(|| format!("cannot use the store at {}", folder.display()))?.dev();
    let reserve =
        Reserve::in_folder(if own_folder.metadata()?.dev() == device { own_folder } else { folder });
    reserve.space()?;
    Ok(reserve.into())
}

impl Stores {
    pub(crate) fn new(settings: &Settings, own_folder: &Path, site: SiteId) -> Result<Self> {
        let (folder, reserve) = (&settings.store, reserve(&settings.store, own_folder)?);
        let bucket = packs::bucket(settings, reserve.clone())?;
        let disk: Arc<dyn Disk> = match &bucket {
            Some(bucket) => bucket.clone(),
            None => Arc::new(LocalDisk::new(folder, reserve.clone())),
        };
        Ok(Self {
            quotas: Quotas::default(),
            bucket,
            bucket_trouble: Mutex::default(),
            disk,
            reserve,
            folder: folder.to_owned(),
            site,
            open: Mutex::default(),
            wakers: Mutex::default(),
        })
    }

    /// The size of the store's disk, and how much of it is free.
    pub(crate) fn disk_space(&self) -> Result<(u64, u64)> {
        let space = self.reserve.space()?;
        Ok((space.total, space.free))
    }

    /// Gives up the ballast if the disk is full.
    pub(crate) fn make_way(&self) {
        self.reserve.make_way(0);
    }

    /// Counts a vault's bytes afresh, while nothing writes it: a crash or a restore leaves the count behind.
    pub(crate) fn measure(&self, vault: &VaultRow) {
        self.quotas.meter(&vault.name).set(metering::measure(
            &*self.disk,
            &self.folder,
            vault.id.to_string().as_ref(),
        ));
    }

    /// Runs `discard` unless a backup is copying packs.
    pub(crate) fn outside_backups(&self, discard: impl FnOnce() -> Result<()>) -> Result<()> {
        store_lock::share(&self.folder).and_then(|_held| discard())
    }

    pub(crate) fn get(&self, permit: &Permit<VaultUse>, vault: &VaultRow) -> Result<Arc<VaultStore>> {
        self.only_if(permit.vault == vault.name, vault)
    }

    pub(crate) fn for_its_keyring(
        &self,
        permit: &Permit<OwnVaults>,
        vault: &VaultRow,
    ) -> Result<Arc<VaultStore>> {
        self.only_if(permit.owner == vault.name.owner, vault)
    }

    /// A vault's newest commit and, in a group, its writer. That tells nothing of what the vault holds.
    pub(crate) fn head(&self, vault: &VaultRow) -> Result<(Head, Option<AccountName>)> {
        self.open(vault).head_and_writer()
    }

    pub(crate) fn waker(&self, vault: VaultId) -> Arc<Waker> {
        self.wakers.lock().entry(vault).or_default().clone()
    }

    fn only_if(&self, permitted: bool, vault: &VaultRow) -> Result<Arc<VaultStore>> {
        if !permitted {
            return Err(FailureKind::Denied.because("no role reads or changes another person's vault"));
        }
        Ok(self.open(vault))
    }

    fn open(&self, vault: &VaultRow) -> Arc<VaultStore> {
        let open = || {
            let disk = MeteredDisk { disk: self.disk.clone(), meter: self.quotas.meter(&vault.name) };
            Arc::new(VaultStore::new(Arc::new(disk), self.site, vault.id))
        };
        self.open.lock().entry(vault.id).or_insert_with(open).clone()
    }
}
