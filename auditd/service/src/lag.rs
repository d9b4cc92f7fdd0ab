//! Slows intake while the keeper is far behind, since searches and alerts would be the slower for it.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::index::BLOCK;

const LONGEST_WAIT: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Lag {
    records: Mutex<u64>,
    changed: Condvar,
}

impl Lag {
    pub(crate) fn set(&self, records: u64) {
        *self.records.lock() = records;
        self.changed.notify_all();
    }

    /// It waits only so long, so that rebuilding the index stops nobody.
    pub(crate) fn wait_until_small(&self) {
        self.changed.wait_while_for(&mut self.records.lock(), |records| *records > 4 * BLOCK, LONGEST_WAIT);
    }
}
