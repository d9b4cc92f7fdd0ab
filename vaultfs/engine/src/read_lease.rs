//! A reader's claim on the packs.

use std::sync::Arc;

use parking_lot::Mutex;
use strongroom_common::bell::Bell;
use strongroom_common::{Failure, FailureKind, RandomId, Result};
use strongroom_storage::{READ_LEASE_DURATION, ReadLeaseRequest, Storage};
use strongroom_vault_format::{PackId, PackSet};

use crate::state::State;
use crate::upkeep::packs_in_use;

/// Keeps the writer from discarding packs that a reader's older state needs.
///
/// It starts with every pack, since the state is not known yet, and only ever narrows.
pub(crate) struct ReadLease {
    storage: Arc<dyn Storage>,
    id: RandomId,
    packs: Mutex<PackSet>,
    /// Whether the storage has ever been without it. Held during a renewal, to keep them in order.
    lapsed: Mutex<bool>,
    bell: Bell,
}

impl ReadLease {
    pub(crate) fn take(storage: Arc<dyn Storage>) -> Result<Arc<Self>> {
        let (id, packs) = (RandomId::generate(), PackSet::everything());
        storage.take_read_lease(id, &ReadLeaseRequest { packs: packs.clone(), renewal: false })?;
        Ok(Arc::new(Self { storage, id, packs: packs.into(), lapsed: false.into(), bell: Bell::default() }))
    }

    pub(crate) fn holds(&self, pack: PackId) -> bool {
        self.packs.lock().contains(pack)
    }

    pub(crate) fn narrow_to(&self, packs: PackSet) {
        *self.packs.lock() = packs;
        // The next renewal is the retry.
        let _ = self.renew();
    }

    /// Lets go of all but the packs that `state` points into. It reads the whole tree.
    pub(crate) fn narrow_to_use_by(&self, state: &State) {
        let proceed = || match self.bell.is_stopped() {
            true => Err(FailureKind::Failed.because("the vault is closed")),
            false => Ok(()),
        };
        loop {
            match packs_in_use(state, &proceed) {
                Ok(packs) => return self.narrow_to(packs),
                // What a damaged node points to is unknown, and is needed again if it is restored.
                Err(failure) if failure.kind() == FailureKind::Integrity => return,
                Err(_) if self.bell.pause(READ_LEASE_DURATION) => {}
                Err(_) => return,
            }
        }
    }

    pub(crate) fn renew_until_stopped(&self) {
        while self.bell.pause(READ_LEASE_DURATION / 6) {
            // The next renewal is the retry.
            let _ = self.renew();
        }
    }

    /// Why a pack could not be fetched. It is no damage if the writer was free to discard it.
    pub(crate) fn explain(&self, failure: Failure) -> Failure {
        if failure.kind() != FailureKind::Integrity {
            return failure;
        }
        match self.renew() {
            Ok(Renewal::Unbroken) => failure,
            Ok(Renewal::AfterLapse) => FailureKind::Failed.because(format!(
                "this reader was out of touch with the main service, and the space of what it shows may have been reclaimed since ({failure}); open the vault again"
            )),
            Err(obstacle) => obstacle,
        }
    }

    pub(crate) fn stop_renewing(&self) {
        self.bell.stop();
    }

    pub(crate) fn release(&self) {
        // One that stays runs out by itself.
        let _ = self.storage.end_read_lease(self.id);
    }

    fn renew(&self) -> Result<Renewal> {
        let mut lapsed = self.lapsed.lock();
        let request = ReadLeaseRequest { packs: self.packs.lock().clone(), renewal: !*lapsed };
        match self.storage.take_read_lease(self.id, &request) {
            Err(failure) if failure.kind() == FailureKind::NotFound => {
                *lapsed = true;
                self.storage.take_read_lease(self.id, &ReadLeaseRequest { renewal: false, ..request })?;
            }
            renewed => renewed?,
        }
        Ok(if *lapsed { Renewal::AfterLapse } else { Renewal::Unbroken })
    }
}

enum Renewal {
    Unbroken,
    AfterLapse,
}
