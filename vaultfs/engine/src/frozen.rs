//! The names that a vault had at one moment, to be read at leisure while it changes.

use std::sync::Arc;

use strongroom_common::text;

use crate::layers::Layers;
use crate::opening::start_thread;
use crate::read_lease::ReadLease;
use crate::state::State;
use crate::{Ino, Result, Vault};

/// A vault as it was. No space is reclaimed until this is dropped.
pub struct Frozen {
    state: Arc<State>,
    layers: Layers,
    read_lease: Option<Arc<ReadLease>>,
}

impl Vault {
    /// Keeps the vault's present state. It reads none of it, so its cost does not grow with the vault.
    pub fn freeze(&self) -> Frozen {
        let read_lease = ReadLease::take(self.storage.clone()).and_then(|read_lease| {
            let renewed = read_lease.clone();
            start_thread("read-lease", move || renewed.renew_until_stopped()).map(|_| read_lease)
        });
        // The state can be read all the same, unless it is compacted away first.
        let read_lease = read_lease.inspect_err(|failure| {
            tracing::warn!("cannot take a read lease: {}", text::inert(&failure.to_string()))
        });
        Frozen {
            state: self.state.clone(),
            layers: self.state.layers.read().copy(),
            read_lease: read_lease.ok(),
        }
    }
}

impl Frozen {
    /// What [`Vault::names`] gave then.
    pub fn names(&self, ino: Ino) -> Result<Vec<(Ino, Vec<u8>)>> {
        Ok(self.state.draft(&self.layers, |txn| txn.aliased_names(ino))?.0)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        if let Some(read_lease) = &self.read_lease {
            read_lease.stop_renewing();
            read_lease.release();
        }
    }
}
