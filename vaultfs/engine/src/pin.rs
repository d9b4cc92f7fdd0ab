//! A reader's claim on the packs.

use std::sync::Arc;

use strongroom_common::bell::Bell;
use strongroom_common::{Failure, RandomId};
use strongroom_store::{PIN_TERM, Storage};

/// Keeps the writer from discarding packs that a reader's older state needs.
pub(crate) struct Pin {
    storage: Arc<dyn Storage>,
    id: RandomId,
    bell: Bell,
}

impl Pin {
    pub(crate) fn take(storage: Arc<dyn Storage>) -> Result<Arc<Self>, Failure> {
        let id = RandomId::generate();
        storage.pin(id, true).map(|()| Arc::new(Self { storage, id, bell: Bell::default() }))
    }

    pub(crate) fn renew_until_stopped(&self) {
        while self.bell.pause(PIN_TERM / 6) {
            // The next renewal is the retry.
            let _ = self.storage.pin(self.id, true);
        }
    }

    pub(crate) fn stop_renewing(&self) {
        self.bell.stop();
    }

    pub(crate) fn release(&self) {
        // One that stays runs out by itself.
        let _ = self.storage.pin(self.id, false);
    }
}
