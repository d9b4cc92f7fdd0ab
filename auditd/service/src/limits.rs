//! What one Unix user may ask of the service.
//!
//! No allowance is shared between users, and each refills, so nobody can lock another out.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{AccountName, FailureKind, Result};
use strongroom_daemon::{Peer, Throttle};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const REQUESTS_AT_ONCE: usize = 4;
const MAX_AGE_HEADER_BYTES: usize = 4 << 10;

pub(crate) struct Limits {
    pub(crate) deliveries: Turns,
    /// Apart from deliveries, so that queries do not stall intake.
    pub(crate) auditor_requests: Turns,
    pub(crate) passwords: Throttle<Peer>,
    pub(crate) passwords_per_name: Throttle<(Peer, AccountName)>,
    pub(crate) queries: Throttle<Peer>,
    pub(crate) noise: Noise,
}

impl Limits {
    pub(crate) fn new() -> Self {
        Self {
            deliveries: Turns::default(),
            auditor_requests: Turns::default(),
            passwords: Throttle::new("logins and enrolments", 30, 30),
            passwords_per_name: Throttle::new("tries for this auditor", 6, 12),
            queries: Throttle::new("queries", 1200, 600),
            noise: Noise { throttle: Throttle::new("records", 2, 20), unrecorded: Mutex::default() },
        }
    }
}

/// `age` sets no limit on a header, and parses one in time that grows with the square of its length.
pub(crate) fn check_age_header(file: &[u8]) -> Result<()> {
    const LAST_LINE: &[u8] = b"\n--- ";
    if !file.windows(LAST_LINE.len()).take(MAX_AGE_HEADER_BYTES).any(|found| found == LAST_LINE) {
        let message = format!("it is not an age file with a header of at most {MAX_AGE_HEADER_BYTES} bytes");
        return Err(FailureKind::Invalid.because(message));
    }
    Ok(())
}

/// Bounds the bodies that one user can make the service hold, and the threads that work on them.
#[derive(Default)]
pub(crate) struct Turns(Mutex<HashMap<Peer, Arc<Semaphore>>>);

impl Turns {
    pub(crate) async fn wait(&self, peer: Peer) -> OwnedSemaphorePermit {
        let turns =
            self.0.lock().entry(peer).or_insert_with(|| Semaphore::new(REQUESTS_AT_ONCE).into()).clone();
        turns.acquire_owned().await.expect("the semaphore is never closed")
    }
}

/// Keeps refusals that anyone can provoke from flooding the log. Those left out are counted.
pub(crate) struct Noise {
    throttle: Throttle<(Peer, Action)>,
    unrecorded: Mutex<HashMap<(Peer, Action), u64>>,
}

impl Noise {
    /// `event`, with the number like it that were left out before; or nothing if it is left out too.
    pub(crate) fn admit(&self, peer: Peer, event: Event) -> Option<Event> {
        let key = (peer, event.action.clone());
        let mut unrecorded = self.unrecorded.lock();
        if self.throttle.admit(&key).is_err() {
            *unrecorded.entry(key).or_default() += 1;
            return None;
        }
        Some(match unrecorded.remove(&key) {
            Some(count) => event.with("unrecorded", count),
            None => event,
        })
    }

    /// How many were left out and have not been counted in a record.
    pub(crate) fn unrecorded(&self) -> u64 {
        self.unrecorded.lock().values().sum()
    }
}
