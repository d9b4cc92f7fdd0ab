//! Answers the kernel's requests.
//!
//! `requests` takes each one. `names` and `files` have those whose answer depends on what the kernel has cached.

mod files;
mod freshness;
mod locks;
mod names;
mod requests;

use std::sync::Arc;
use std::time::Duration;

use strongroom_access::AuditedVault;

use self::freshness::Retries;
use self::locks::Waiting;
use crate::ancestry::Ancestry;
use crate::caches::{self, Caches};
use crate::convert::Mounter;
use crate::workers::WorkerPool;

pub(crate) struct Handler {
    vault: Arc<AuditedVault>,
    mounter: Mounter,
    caches: Arc<Caches>,
    ancestry: Ancestry,
    workers: Arc<WorkerPool>,
    retries: Retries,
    waiting: Arc<Waiting>,
    /// Whether the kernel can list directories without opening them, which saves two trips.
    skips_opendir: bool,
}

impl Handler {
    pub(crate) fn new(vault: Arc<AuditedVault>, caches: Arc<Caches>, workers: Arc<WorkerPool>) -> Self {
        let (mounter, ancestry) = (Mounter(vault.ids()), Ancestry::default());
        Self {
            vault,
            mounter,
            caches,
            ancestry,
            workers,
            retries: Retries::default(),
            waiting: Arc::default(),
            skips_opendir: false,
        }
    }

    /// How attributes are shown to the kernel, and for how long it may keep them.
    fn shown(&self) -> (Mounter, Duration) {
        (self.mounter, caches::lifetime(&self.vault))
    }
}
