//! Polling, for what happens in another process.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// Only a hang reaches it, even on a loaded machine.
pub(crate) const DEADLINE: Duration = Duration::from_secs(90);
/// An expiry that a test waits for, and before which its first steps fit even on a loaded machine.
pub const SOON: &str = "20s";
/// Keeps a polled query under the audit service's rate limit.
const PAUSE: Duration = Duration::from_millis(50);

/// Calls `probe` until it returns something. `what` completes "gave up waiting for …".
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    let Some(found) = poll(probe) else { panic!("gave up waiting for {what}") };
    found
}

/// Calls `holds` until it is true.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

pub(crate) fn poll<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let began = Instant::now();
    loop {
        match probe() {
            None if began.elapsed() < DEADLINE => sleep(PAUSE),
            found => return found,
        }
    }
}

/// Stops a test's background load even if the test fails, since a scope waits for its threads.
pub struct StopOnDrop<'a>(pub &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}
