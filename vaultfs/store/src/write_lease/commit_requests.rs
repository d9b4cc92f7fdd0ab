//! Other mounts' requests that the lease's holder commit what it has accepted.

use strongroom_common::Timestamp;

/// The numbers start from the clock, so that an answer from before a restart settles no request after it.
#[derive(Default)]
pub(super) struct CommitRequests {
    newest: u64,
    /// Every request up to this one has been carried out.
    settled: u64,
}

impl CommitRequests {
    /// The number of the request that is `awaited`, unless it has been carried out. An unknown number makes a new one.
    pub(super) fn ask(&mut self, awaited: u64) -> Option<u64> {
        if !(1..=self.newest).contains(&awaited) {
            self.newest = (self.newest + 1).max(Timestamp::now().micros().unsigned_abs());
            return Some(self.newest);
        }
        (awaited > self.settled).then_some(awaited)
    }

    /// The holder has carried out those up to `committed`. Returns the newest, if that is still open.
    pub(super) fn answer(&mut self, committed: u64) -> Option<u64> {
        self.settled = self.settled.max(committed.min(self.newest));
        (self.newest > self.settled).then_some(self.newest)
    }
}
