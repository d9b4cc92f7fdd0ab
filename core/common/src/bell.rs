//! Wakes a background thread, and tells it when to stop.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A ring is remembered until the thread hears it, so none is lost.
#[derive(Default)]
pub struct Bell {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    rung: bool,
    stopped: bool,
}

impl Bell {
    /// Says that there is work.
    pub fn ring(&self) {
        if !std::mem::replace(&mut self.state.lock().rung, true) {
            self.changed.notify_all();
        }
    }

    /// Ends every wait, now and later.
    pub fn stop(&self) {
        self.state.lock().stopped = true;
        self.changed.notify_all();
    }

    /// Whether [`Bell::stop`] has been called.
    pub fn is_stopped(&self) -> bool {
        self.state.lock().stopped
    }

    /// Waits for a ring. Returns false once stopped.
    pub fn wait(&self) -> bool {
        self.wait_at_most(Duration::MAX)
    }

    /// Waits for a ring, or until `limit` has passed. Returns false once stopped.
    pub fn wait_at_most(&self, limit: Duration) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| !state.rung && !state.stopped, limit);
        state.rung = false;
        !state.stopped
    }

    /// Waits for `span` to pass, whatever rings. Returns false once stopped.
    pub fn pause(&self, span: Duration) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| !state.stopped, span);
        !state.stopped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ring_before_the_wait_is_heard_and_a_stop_ends_every_wait() {
        let bell = Bell::default();
        bell.ring();
        assert!(bell.wait());
        std::thread::scope(|scope| {
            scope.spawn(|| bell.stop());
            assert!(!bell.wait() && !bell.pause(Duration::MAX));
        });
    }
}
