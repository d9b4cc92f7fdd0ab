//! Judges from the recent requests how the next ones are best served.

use std::time::{Duration, Instant};

/// While requests follow each other this closely, looking out for the next is cheaper than being woken.
pub(crate) const LINGER: Duration = Duration::from_micros(150);
/// A thread that lingered this long lost its core to other work, and would have done better to sleep.
const STALL: Duration = Duration::from_millis(1);
/// The least and the most that lingering is then given up for.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(1));
/// A change of caller counts as much as this many requests without one.
const CHANGE_OF_CALLER: u32 = 16;

pub(crate) struct Pace {
    caller: u32,
    crowding: u32,
    /// When the last request was done with.
    freed: Instant,
    is_brisk: bool,
    /// When lingering may resume, and how long it was given up for.
    backed_off: (Instant, Duration),
}

impl Pace {
    pub(crate) fn new(now: Instant) -> Self {
        Self { caller: 0, crowding: 0, freed: now, is_brisk: false, backed_off: (now, Duration::ZERO) }
    }

    /// The kernel's own requests have caller 0.
    pub(crate) fn begin(&mut self, caller: u32, now: Instant) {
        self.is_brisk = now.duration_since(self.freed) < LINGER && now >= self.backed_off.0;
        self.crowding = match caller != 0 && std::mem::replace(&mut self.caller, caller) != caller {
            true => (self.crowding + CHANGE_OF_CALLER).min(16 * CHANGE_OF_CALLER),
            false => self.crowding.saturating_sub(1),
        };
    }

    pub(crate) fn end(&mut self, now: Instant) {
        self.freed = now;
    }

    /// Whether several programs are making requests at once.
    pub(crate) fn is_crowded(&self) -> bool {
        self.crowding >= 4 * CHANGE_OF_CALLER
    }

    pub(crate) fn favours_lingering(&self) -> bool {
        self.is_brisk && !self.is_crowded()
    }

    /// Notes a wait that went on for longer than [`LINGER`].
    pub(crate) fn overstayed(&mut self, began: Instant, now: Instant) {
        self.is_brisk = false;
        if now.duration_since(began) >= STALL {
            let (resumed, span) = self.backed_off;
            let span = if began.duration_since(resumed) < span { 2 * span } else { Duration::ZERO };
            let span = span.clamp(BACK_OFF.0, BACK_OFF.1);
            self.backed_off = (now + span, span);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn serve(pace: &mut Pace, caller: u32, at: Instant) -> bool {
        pace.end(at);
        pace.begin(caller, at);
        pace.favours_lingering()
    }

    #[test]
    fn only_one_brisk_caller_on_a_free_core_is_lingered_for() {
        let start = Instant::now();
        let (mut pace, at) = (Pace::new(start), |millis| start + Duration::from_millis(millis));
        assert!([7, 0, 7, 0, 7, 0, 7, 0, 7].into_iter().all(|caller| serve(&mut pace, caller, at(0))));
        pace.begin(7, at(1));
        assert!(!pace.favours_lingering());

        pace.overstayed(at(1), at(4));
        assert_eq!([13, 14].map(|millis| serve(&mut pace, 7, at(millis))), [false, true]);
        pace.overstayed(at(14), at(17));
        assert_eq!([36, 37].map(|millis| serve(&mut pace, 7, at(millis))), [false, true]);

        assert!(![8, 7, 8, 7, 8].map(|caller| serve(&mut pace, caller, at(40)))[4] && pace.is_crowded());
        assert!([8; 100].map(|caller| serve(&mut pace, caller, at(40)))[99]);
    }
}
