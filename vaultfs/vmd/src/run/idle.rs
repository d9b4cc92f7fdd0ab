//! Tells when nobody has used a VM, and it has done no work, for a set time.

use std::time::{Duration, Instant};

/// Of one CPU. An idle desktop takes less, even under emulation.
const BUSY_PERCENT: u128 = 10;

pub(super) struct Idleness {
    after: Duration,
    active: Instant,
    looked: Instant,
    busy_millis: u64,
}

impl Idleness {
    pub(super) fn new(after: Duration, now: Instant) -> Self {
        Self { after, active: now, looked: now, busy_millis: 0 }
    }

    pub(super) fn interval(&self) -> Duration {
        (self.after / 4).clamp(Duration::from_secs(1), Duration::from_secs(60))
    }

    /// Whether it is time to stop. `busy_millis` is the guest's own figure, and one that gives none counts as idle.
    /// A guest that lies gains no more than by working.
    pub(super) fn look(&mut self, now: Instant, was_used: bool, busy_millis: Option<u64>) -> bool {
        let busy_millis = busy_millis.unwrap_or(self.busy_millis);
        let worked = u128::from(busy_millis.saturating_sub(self.busy_millis));
        if was_used || worked * 100 > (now - self.looked).as_millis() * BUSY_PERCENT {
            self.active = now;
        }
        (self.looked, self.busy_millis) = (now, busy_millis);
        now - self.active >= self.after
    }
}

#[test]
fn use_or_work_starts_the_wait_afresh_and_a_trickle_or_silence_does_not() {
    let (start, minute) = (Instant::now(), Duration::from_secs(60));
    let stops_at = |looks: &[(bool, Option<u64>)]| {
        let mut idleness = Idleness::new(2 * minute, start);
        (1..)
            .zip(looks)
            .find(|(at, (used, busy))| idleness.look(start + *at * minute, *used, *busy))
            .map(|(at, _)| at)
    };
    assert_eq!(stops_at(&[(false, Some(5_000)), (false, Some(10_000))]), Some(2));
    assert_eq!(stops_at(&[(false, None), (true, None), (false, None), (false, None)]), Some(4));
    assert_eq!(
        stops_at(&[(false, Some(0)), (false, Some(7_000)), (false, Some(1)), (false, Some(2))]),
        Some(4)
    );
    assert_eq!(stops_at(&[(false, Some(u64::MAX)), (false, Some(u64::MAX))]), None);
}
