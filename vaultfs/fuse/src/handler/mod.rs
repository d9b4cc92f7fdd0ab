//! Answers the kernel's requests.
//!
//! `requests` takes each one. `names` and `files` have those whose answer depends on what the kernel has cached.

mod files;
mod names;
mod requests;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_access::AuditedVault;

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
    /// The threads whose opening has just been answered with `ESTALE`, and when.
    retrying: Mutex<HashMap<u32, Instant>>,
    /// Whether the kernel can list directories without opening them, which saves two trips.
    skips_opendir: bool,
}

impl Handler {
    pub(crate) fn new(vault: Arc<AuditedVault>, caches: Arc<Caches>, workers: Arc<WorkerPool>) -> Self {
        let (mounter, ancestry) = (Mounter(vault.ids()), Ancestry::default());
        Self { vault, mounter, caches, ancestry, workers, retrying: Mutex::default(), skips_opendir: false }
    }

    /// How attributes are shown to the kernel, and for how long it may keep them.
    fn shown(&self) -> (Mounter, Duration) {
        (self.mounter, caches::lifetime(&self.vault))
    }
}
