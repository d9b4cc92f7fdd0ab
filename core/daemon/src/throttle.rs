//! Limits on what one caller may ask.

use std::collections::HashMap;
use std::hash::Hash;
use std::num::NonZeroU32;
use std::sync::Arc;

use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use parking_lot::Mutex;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{Failure, Reason, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Peer;

/// Past this many callers, those that have gone quiet are forgotten.
pub(crate) const TRACKED_CALLERS: usize = 10_000;

pub(crate) fn too_many(what: &str) -> Failure {
    Reason::RateLimited.because(format!("too many {what}; wait and try again"))
}

/// A rate limit with a separate allowance for each key.
pub struct Throttle<K: Hash + Eq + Clone> {
    limiter: DefaultKeyedRateLimiter<K>,
    what: &'static str,
}

impl<K: Hash + Eq + Clone> Throttle<K> {
    /// Allows `burst` at once and `per_minute` over time. Refusals call the thing counted `what`.
    pub fn new(what: &'static str, per_minute: u32, burst: u32) -> Self {
        let at_least_one = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
        let quota = Quota::per_minute(at_least_one(per_minute)).allow_burst(at_least_one(burst));
        Self { limiter: RateLimiter::keyed(quota), what }
    }

    /// Counts one use by `key`, or refuses it.
    pub fn admit(&self, key: &K) -> Result<()> {
        if self.limiter.len() > TRACKED_CALLERS {
            self.limiter.retain_recent();
        }
        self.limiter.check_key(key).map_err(|_| too_many(self.what))
    }
}

/// Bounds the bodies that one caller can make a service hold, and the threads that work on them.
pub struct Turns<K> {
    at_once: usize,
    callers: Mutex<HashMap<K, Arc<Semaphore>>>,
}

impl<K: Hash + Eq> Turns<K> {
    /// Allows each key `at_once` turns.
    pub fn new(at_once: usize) -> Self {
        Self { at_once, callers: Mutex::default() }
    }

    /// Waits for a turn, which lasts until the result is dropped.
    pub async fn wait(&self, key: K) -> OwnedSemaphorePermit {
        self.of(key).acquire_owned().await.expect("the semaphore is never closed")
    }

    /// A turn, if one is free now.
    pub fn take(&self, key: K) -> Option<OwnedSemaphorePermit> {
        self.of(key).try_acquire_owned().ok()
    }

    fn of(&self, key: K) -> Arc<Semaphore> {
        let mut callers = self.callers.lock();
        if callers.len() > TRACKED_CALLERS {
            callers.retain(|_, turns| Arc::strong_count(turns) > 1);
        }
        callers.entry(key).or_insert_with(|| Semaphore::new(self.at_once).into()).clone()
    }
}

/// Keeps refusals that anyone can provoke from flooding the audit log. Those left out are counted.
pub struct Noise {
    throttle: Throttle<(Peer, Action)>,
    unrecorded: Mutex<HashMap<(Peer, Action), u64>>,
}

impl Noise {
    /// Lets through `burst` at once and `per_minute` over time, for each peer and action.
    pub fn new(per_minute: u32, burst: u32) -> Self {
        Self { throttle: Throttle::new("records", per_minute, burst), unrecorded: Mutex::default() }
    }

    /// `event`, with the number like it that were left out before; or nothing if it is left out too.
    pub fn admit(&self, peer: Peer, event: Event) -> Option<Event> {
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
    pub fn unrecorded(&self) -> u64 {
        self.unrecorded.lock().values().sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_callers_burst_does_not_use_up_anothers() {
        let throttle = Throttle::new("tries", 1, 2);
        assert!(throttle.admit(&1).is_ok() && throttle.admit(&1).is_ok());
        assert_eq!(throttle.admit(&1).unwrap_err().to_string(), "too many tries; wait and try again");
        assert!(throttle.admit(&2).is_ok());
    }
}
