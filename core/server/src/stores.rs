//! The ciphertext store. Only a permit gives a vault's contents.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::Transaction;
use strongroom_bucket::BucketDisk;
use strongroom_common::bell::Bell;
use strongroom_common::{Context, Failure, FailureKind, Result, SiteId, VaultId};
use strongroom_policy::{OwnVaults, Permit, VaultUse};
use strongroom_store::{Disk, LocalDisk, Reserve, VaultStore, Writer};
use strongroom_vault_format::Head;

use crate::config::Settings;
use crate::metering::{self, MeteredDisk};
use crate::quotas::Quotas;
use crate::registry::vaults::{self, VaultRow};
use crate::store_lock;
use crate::waker::Waker;

/// A vault leaves the memory after between one and two of these with no request.
const IDLE_INTERVAL: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Stores {
    pub(crate) quotas: Quotas,
    bucket: Option<Arc<BucketDisk>>,
    /// Why the last sweep of it failed.
    pub(crate) bucket_trouble: Mutex<Option<Failure>>,
    disk: Arc<dyn Disk>,
    pub(crate) reserve: Arc<Reserve>,
    folder: PathBuf,
    site: SiteId,
    /// One for each vault, so that its lock and its lease are the only ones.
    open: Mutex<Open>,
    wakers: Mutex<HashMap<VaultId, Arc<Waker>>>,
}

#[derive(Default)]
struct Open {
    stores: HashMap<VaultId, Arc<VaultStore>>,
    /// Those that have been asked for in this [`IDLE_INTERVAL`].
    used: HashSet<VaultId>,
}

/// `own_folder` is the service's. The file that reserves space goes there if it is on the store's disk, so that the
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

/// The store with its bucket, if the config names one.
pub(crate) fn bucket(settings: &Settings, reserve: Arc<Reserve>) -> Result<Option<Arc<BucketDisk>>> {
    match &settings.bucket {
        Some(bucket) => Ok(Some(BucketDisk::new(&settings.store, reserve, bucket, settings.packs)?.into())),
        // Going on would look like the loss of those packs.
        None if strongroom_bucket::is_in_use(&settings.store) => Err(FailureKind::Invalid.because(
            "the store has packs in a bucket, and the config names none; put [bucket] back until `strongroomd packs move` has emptied it",
        )),
        None => Ok(None),
    }
}

/// The same, for a command beside the service, which leaves the service's reserved space alone.
pub(crate) fn bucket_beside(settings: &Settings) -> Result<Option<Arc<BucketDisk>>> {
    bucket(settings, Reserve::in_folder(&settings.store).into())
}

impl Stores {
    pub(crate) fn new(settings: &Settings, own_folder: &Path, site: SiteId) -> Result<Self> {
        let (folder, reserve) = (&settings.store, reserve(&settings.store, own_folder)?);
        let bucket = bucket(settings, reserve.clone())?;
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

    /// Frees the space that is kept in reserve, if the disk is full.
    pub(crate) fn free_reserve_if_full(&self) {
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

    /// Stores the count of a vault's bytes, from which the next start goes on.
    pub(crate) fn note_size(&self, db: &Transaction, vault: &VaultRow) -> Result<()> {
        vaults::set_stored(db, vault.id, self.quotas.meter(&vault.name).bytes())
    }

    /// Has the vaults that nobody asks for give up their memory, until `bell` stops.
    pub(crate) fn unload_idle_vaults(&self, bell: &Bell) {
        let mut loaded = HashSet::new();
        while bell.pause(IDLE_INTERVAL) {
            let used = std::mem::take(&mut self.open.lock().used);
            loaded.retain(|vault| {
                let store = self.open.lock().stores.get(vault).cloned();
                used.contains(vault) || store.is_some_and(|store| !store.rest_if_idle())
            });
            loaded.extend(used);
        }
    }

    /// Deletes discarded packs from the bucket, and notes whether it answers, until `bell` stops.
    pub(crate) fn sweep_bucket(&self, bell: &Bell) {
        let Some(bucket) = &self.bucket else { return };
        loop {
            let swept = bucket.sweep();
            let trouble = swept.clone().err();
            if std::mem::replace(&mut *self.bucket_trouble.lock(), trouble.clone()) != trouble {
                trouble.map_or_else(
                    || tracing::info!("the bucket answers again"),
                    |failure| tracing::warn!("{failure}"),
                );
            }
            if !bell.pause(if swept == Ok(true) { Duration::ZERO } else { SWEEP_INTERVAL }) {
                return;
            }
        }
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

    /// A vault's newest commit and its writer. That tells nothing of what the vault holds.
    pub(crate) fn head(&self, vault: &VaultRow) -> Result<(Head, Writer)> {
        self.open(vault).head_and_writer()
    }

    pub(crate) fn waker(&self, vault: VaultId) -> Arc<Waker> {
        self.wakers.lock().entry(vault).or_default().clone()
    }

    fn only_if(&self, permitted: bool, vault: &VaultRow) -> Result<Arc<VaultStore>> {
        if !permitted {
            return Err(vaults::not_yours(vault.id));
        }
        Ok(self.open(vault))
    }

    fn open(&self, vault: &VaultRow) -> Arc<VaultStore> {
        let open = || {
            let disk = MeteredDisk { disk: self.disk.clone(), meter: self.quotas.meter(&vault.name) };
            Arc::new(VaultStore::new(Arc::new(disk), self.site, vault.id))
        };
        let mut all = self.open.lock();
        all.used.insert(vault.id);
        all.stores.entry(vault.id).or_insert_with(open).clone()
    }
}
