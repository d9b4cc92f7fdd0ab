//! Waits out an outage of the main service, so that no call fails for it.

use std::time::{Duration, Instant};

use strongroom_common::{Failure, FailureKind};
use strongroom_engine as engine;

use crate::AuditedVault;

const PAUSE: Duration = Duration::from_millis(200);

/// How long an operation is tried again while the service is away.
#[derive(Clone, Copy)]
pub struct Patience {
    /// The longest that it waits.
    pub limit: Duration,
    /// Says whether the program for which this thread works is being ended, and so waits no more.
    pub is_given_up: fn() -> bool,
}

impl AuditedVault {
    /// An operation that fails has changed nothing, so it can be tried any number of times.
    pub(crate) fn patiently<T>(&self, mut act: impl FnMut() -> engine::Result<T>) -> engine::Result<T> {
        let mut began = None;
        let outcome = loop {
            let failure = match act() {
                Err(engine::Error::Storage(failure)) if failure.kind() == FailureKind::Unavailable => failure,
                outcome => break outcome,
            };
            let may_wait = |patience: Patience| {
                began.as_ref().map_or(Duration::ZERO, Instant::elapsed) < patience.limit
                    && self.usage.admit().is_ok()
                    && !(patience.is_given_up)()
            };
            if !{ *self.patience.lock() }.is_some_and(may_wait) {
                break Err(engine::Error::Storage(failure));
            }
            began.get_or_insert_with(|| {
                self.awaited.lock().push(failure);
                Instant::now()
            });
            std::thread::sleep(PAUSE);
        };
        if began.is_some() {
            self.awaited.lock().pop();
        }
        outcome
    }

    /// The outage that some operation is waiting out, if one is.
    pub fn awaited_outage(&self) -> Option<Failure> {
        self.awaited.lock().last().cloned()
    }

    /// With none, which is how it starts, an operation fails once the storage has given up. Returns what it had.
    pub fn set_patience(&self, patience: Option<Patience>) -> Option<Patience> {
        std::mem::replace(&mut self.patience.lock(), patience)
    }
}
