//! Limits on how often one caller may do one thing.

use std::hash::Hash;
use std::num::NonZeroU32;

use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use strongroom_common::{FailureKind, Result};

/// Past this many callers, those that have gone quiet are forgotten.
const TRACKED_CALLERS: usize = 10_000;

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
        self.limiter.check_key(key).map_err(|_| {
            FailureKind::Unavailable.because(format!("too many {}; wait and try again", self.what))
        })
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
