//! Slows intake while the follower is far behind, since searches and alerts would be the slower for it.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::index::BLOCK;

const LONGEST_WAIT: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Backpressure {
    /// How many records the follower has yet to read.
    lag: Mutex<u64>,
    changed: Condvar,
}

impl Backpressure {
    pub(crate) fn set_lag(&self, records: u64) {
        *self.lag.lock() = records;
        self.changed.notify_all();
    }

    /// It waits only so long, so that rebuilding the index stops nobody.
    pub(crate) fn wait_for_follower(&self) {
        self.changed.wait_while_for(&mut self.lag.lock(), |records| *records > 4 * BLOCK, LONGEST_WAIT);
    }
}
