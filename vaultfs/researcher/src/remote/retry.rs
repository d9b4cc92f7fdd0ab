//! Waits out a short outage of the main service, and no longer.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use backon::{BlockingRetryable, ConstantBuilder};
use parking_lot::Mutex;
use strongroom_common::{Failure, FailureKind, Result};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Once an outage has lasted for the limit, each call tries once, so that nothing hangs.
pub(super) struct OutageRetry {
    limit: Duration,
    /// When the first and the latest of the calls that have gone unanswered began.
    outage: Mutex<Option<(Instant, Instant)>>,
    has_stopped: AtomicBool,
    /// Says whether the program for which this thread works is being ended.
    pub(super) is_caller_ending: OnceLock<fn() -> bool>,
}

impl OutageRetry {
    pub(super) fn new(limit: Duration) -> Self {
        Self { limit, outage: Mutex::default(), has_stopped: false.into(), is_caller_ending: OnceLock::new() }
    }

    /// No call is tried again from now on.
    pub(super) fn stop(&self) {
        self.has_stopped.store(true, Ordering::SeqCst);
    }

    pub(super) fn is_given_up(&self) -> bool {
        self.has_stopped.load(Ordering::SeqCst)
            || self.is_caller_ending.get().is_some_and(|is_ending| is_ending())
    }

    pub(super) fn call<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let noted = || {
            let began = Instant::now();
            let outcome = attempt();
            let mut outage = self.outage.lock();
            *outage = outcome.as_ref().is_err_and(is_unavailable).then(|| match *outage {
                // After a long silence it is a new outage: the last may have ended unseen.
                Some((first, latest)) if began.duration_since(latest) < 2 * self.limit => (first, began),
                _ => (began, began),
            });
            outcome
        };
        let began = Instant::now();
        let worth_waiting = |failure: &Failure| {
            // Its own start bounds a call that keeps failing while others succeed.
            let first = self.outage.lock().map_or(began, |(first, _)| first.min(began));
            is_unavailable(failure) && first.elapsed() < self.limit && !self.is_given_up()
        };
        noted
            .retry(ConstantBuilder::new().with_delay(RETRY_PAUSE).without_max_times())
            .when(worth_waiting)
            .call()
    }
}

fn is_unavailable(failure: &Failure) -> bool {
    failure.kind() == FailureKind::Unavailable
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_mins(1);

    /// Makes a call whose first `failures` tries fail. Returns whether it succeeded, and how often it tried.
    fn outcome(retry: &OutageRetry, kind: FailureKind, failures: u32, meanwhile: impl Fn()) -> (bool, u32) {
        let mut tries = 0;
        let called = retry.call(|| {
            meanwhile();
            tries += 1;
            if tries > failures { Ok(()) } else { Err(kind.because("no")) }
        });
        (called.is_ok(), tries)
    }

    #[test]
    fn an_outage_is_waited_out_and_a_refusal_is_not() {
        let retry = OutageRetry::new(MINUTE);
        assert_eq!(outcome(&retry, FailureKind::Unavailable, 2, || ()), (true, 3));
        assert_eq!(outcome(&retry, FailureKind::Denied, 2, || ()), (false, 1));
    }

    #[test]
    fn in_a_long_outage_a_call_tries_once_but_after_a_long_silence_it_waits_again() {
        let (retry, now) = (OutageRetry::new(MINUTE / 10), Instant::now());
        *retry.outage.lock() = Some((now - MINUTE / 10, now));
        assert_eq!(outcome(&retry, FailureKind::Unavailable, 1, || ()), (false, 1));
        *retry.outage.lock() = Some((now - MINUTE / 5, now - MINUTE / 5));
        assert_eq!(outcome(&retry, FailureKind::Unavailable, 1, || ()), (true, 2));
    }

    #[test]
    fn nothing_is_waited_for_once_the_caller_is_being_ended_or_the_vault_has_finished() {
        let [ending, finished] = [(); 2].map(|()| OutageRetry::new(MINUTE));
        ending.is_caller_ending.get_or_init(|| || true);
        finished.stop();
        assert_eq!(
            [ending, finished].map(|retry| outcome(&retry, FailureKind::Unavailable, 1, || ())),
            [(false, 1); 2]
        );
    }

    #[test]
    fn a_call_that_keeps_failing_ends_although_others_succeed() {
        let retry = OutageRetry::new(2 * RETRY_PAUSE);
        let another_succeeds = || retry.call(|| Ok(())).unwrap();
        assert!(!outcome(&retry, FailureKind::Unavailable, 20, another_succeeds).0);
    }
}
