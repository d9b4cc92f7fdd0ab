//! Whether a mount is in use.

use std::time::{Duration, Instant};

use fuser::FileHandle;
use parking_lot::Mutex;

pub(crate) struct Usage(Mutex<Counts>);

struct Counts {
    opened: u64,
    closed: u64,
    last_used: Instant,
}

impl Usage {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(Counts { opened: 0, closed: 0, last_used: Instant::now() }))
    }

    pub(crate) fn touch(&self) {
        self.0.lock().last_used = Instant::now();
    }

    pub(crate) fn open(&self) -> FileHandle {
        let mut counts = self.0.lock();
        counts.opened += 1;
        FileHandle(counts.opened)
    }

    pub(crate) fn close(&self) {
        let mut counts = self.0.lock();
        (counts.closed, counts.last_used) = (counts.closed + 1, Instant::now());
    }

    /// An open file counts as use, since reads from the kernel's cache never arrive here.
    pub(crate) fn idle_for(&self) -> Duration {
        let counts = self.0.lock();
        if counts.opened > counts.closed { Duration::ZERO } else { counts.last_used.elapsed() }
    }
}
