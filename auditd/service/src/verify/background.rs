//! The running service's own verification.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_audit_protocol::{Event, Outcome, Record};
use strongroom_common::{FailureKind, Result, text};

use crate::log::{Head, Log};
use crate::search::Selection;
use crate::{actions, alerts, proofs};

const EVERY: Duration = Duration::from_hours(24);

/// Its state is not stored, so nobody who can write the database can put off the next run.
pub(crate) struct Verifier {
    log: Arc<Log>,
    is_running: AtomicBool,
    finished: Mutex<Option<Instant>>,
}

impl Verifier {
    pub(crate) fn new(log: Arc<Log>) -> Self {
        Self { log, is_running: AtomicBool::new(false), finished: Mutex::default() }
    }

    pub(crate) fn is_running(&self) -> bool {
        self.is_running.load(Ordering::SeqCst)
    }

    pub(crate) fn is_due(&self) -> bool {
        self.finished.lock().is_none_or(|finished| finished.elapsed() >= EVERY)
    }

    /// Verifies the whole log, unless that is under way, and records the result as `event`.
    pub(crate) fn start(self: &Arc<Self>, event: Event) {
        if self.is_running.swap(true, Ordering::SeqCst) {
            return;
        }
        // It must not keep the service from stopping.
        let (verifier, path, site) = (Arc::downgrade(self), self.log.path.clone(), self.log.site.clone());
        std::thread::spawn(move || {
            let result = super::verify(&path, &site, &[]);
            if let Some(verifier) = verifier.upgrade().filter(|verifier| !verifier.log.grown.is_stopped()) {
                // If the log takes no records, the forwarders tell of that.
                let _ = verifier.record(event, &result);
                verifier.is_running.store(false, Ordering::SeqCst);
            }
        });
    }

    fn record(&self, event: Event, result: &Result<Head>) -> Result<u64> {
        let failure = match result {
            Ok(head) => {
                *self.finished.lock() = Some(Instant::now());
                return self.log.record(event.with("records", head.records));
            }
            Err(failure) => failure,
        };
        tracing::error!("the log does not verify: {}", text::inert(&failure.to_string()));
        // Such as a lack of memory. It says nothing of the log, and the run stays due.
        if failure.kind() != FailureKind::Integrity {
            return self.log.record(Event { action: actions::UNVERIFIED, ..event.ended_by(failure) });
        }
        *self.finished.lock() = Some(Instant::now());
        self.log.write(|log| {
            let seq = log.record(Event { outcome: Outcome::Failed, ..event.ended_by(failure) })?;
            let message = "The audit log failed its verification.".to_owned();
            log.record(alerts::to_event(&alerts::INTEGRITY.about(alerts::THE_LOG, message, Some(seq))))
        })
    }
}

/// The record of the last run. If that record is itself false, it is returned as a failure.
pub(crate) fn last_run(log: &Log) -> Result<Option<Record>> {
    log.read(|db| {
        let Some(mut last) = Selection::actions(&[actions::VERIFY.as_str()]).newest(db, 1)?.pop() else {
            return Ok(None);
        };
        let checkpoint = proofs::checkpoint(log, db)?;
        let exhibit = proofs::exhibit(db, last.clone(), None, &checkpoint);
        if let Err(failure) = exhibit.and_then(|exhibit| exhibit.check(&checkpoint, &log.site)) {
            last.outcome = Outcome::Failed;
            last.details.insert("reason".to_owned(), failure.to_string());
        }
        Ok(Some(last))
    })
}
