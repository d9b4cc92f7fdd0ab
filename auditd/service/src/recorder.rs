//! Records refusals and readings, at rates that keep anyone from flooding the log.

use std::sync::Arc;

use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, Failure, Result};
use strongroom_daemon::{Noise, Peer, Throttle};

use crate::log::Log;

pub(crate) struct Recorder {
    pub(crate) log: Arc<Log>,
    pub(crate) noise: Noise,
    queries: Throttle<(Peer, Option<AccountName>)>,
}

impl Recorder {
    pub(crate) fn new(log: Arc<Log>) -> Self {
        Self { log, noise: Noise::new(2, 20), queries: Throttle::new("queries", 1200, 600) }
    }

    /// Records, at a limited rate, that `failure` ended `event`. Returns what to tell the caller.
    pub(crate) fn refuse(&self, peer: Peer, event: Event, failure: Failure) -> Failure {
        let event = self.noise.admit(peer, event.with("peer", peer).ended_by(&failure));
        event.and_then(|event| self.log.record(event).err()).unwrap_or(failure)
    }

    /// Records a look at the log, which must come before the look. Returns the record's number.
    pub(crate) fn record_reading(&self, peer: Peer, event: Event) -> Result<u64> {
        self.admit_query(peer, event.actor.as_ref())
            .map_err(|failure| self.refuse(peer, event.clone(), failure))?;
        self.log.record(event)
    }

    /// Counts a search, a page or a report against whoever asks, so that auditors can share a host.
    pub(crate) fn admit_query(&self, peer: Peer, asker: Option<&AccountName>) -> Result<()> {
        self.queries.admit(&(peer.origin(), asker.cloned()))
    }
}
