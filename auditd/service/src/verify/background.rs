//! The running service's own verification.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_audit_protocol::{Event, Outcome, Record};
use strongroom_common::{FailureKind, Result, text};

use crate::log::Head;
use crate::search::Selection;
use crate::service::Service;
use crate::{actions, alerts, proofs};

const EVERY: Duration = Duration::from_hours(24);

/// It is not stored, so nobody who can write the database can put off the next run.
#[derive(Default)]
pub(crate) struct Verification {
    is_running: AtomicBool,
    finished: Mutex<Option<Instant>>,
}

impl Service {
    pub(crate) fn is_verifying(&self) -> bool {
        self.verification.is_running.load(Ordering::SeqCst)
    }

    pub(crate) fn is_due_for_verification(&self) -> bool {
        self.verification.finished.lock().is_none_or(|finished| finished.elapsed() >= EVERY)
    }

    /// The record of the last run. If that record is itself false, it is returned as a failure.
    pub(crate) fn last_verification(&self) -> Result<Option<Record>> {
        self.log.read(|db| {
            let Some(mut last) = Selection::actions(&[actions::VERIFY.as_str()]).newest(db, 1)?.pop() else {
                return Ok(None);
            };
            let checkpoint = proofs::checkpoint(&self.log, db)?;
            let exhibit = proofs::exhibit(db, last.clone(), None, &checkpoint);
            if let Err(failure) = exhibit.and_then(|exhibit| exhibit.check(&checkpoint, &self.log.site)) {
                last.outcome = Outcome::Failed;
                last.details.insert("reason".to_owned(), failure.to_string());
            }
            Ok(Some(last))
        })
    }

    /// Verifies the whole log, unless that is under way, and records the result as `event`.
    pub(crate) fn verify_in_background(self: &Arc<Self>, event: Event) {
        if self.verification.is_running.swap(true, Ordering::SeqCst) {
            return;
        }
        // It must not keep the service from stopping.
        let (service, path, site) = (Arc::downgrade(self), self.log.path.clone(), self.log.site.clone());
        std::thread::spawn(move || {
            let result = super::verify(&path, &site, &[]);
            if let Some(service) = service.upgrade().filter(|service| !service.log.grown.is_stopped()) {
                // If the log takes no records, the outlets tell of that.
                let _ = service.record_verification(event, &result);
                service.verification.is_running.store(false, Ordering::SeqCst);
            }
        });
    }

    fn record_verification(&self, event: Event, result: &Result<Head>) -> Result<u64> {
        let failure = match result {
            Ok(head) => {
                *self.verification.finished.lock() = Some(Instant::now());
                return self.log.record(event.with("records", head.records));
            }
            Err(failure) => failure,
        };
        tracing::error!("the log does not verify: {}", text::inert(&failure.to_string()));
        // Such as a lack of memory. It says nothing of the log, and the run stays due.
        if failure.kind() != FailureKind::Integrity {
            return self.log.record(Event { action: actions::UNVERIFIED, ..event.ended_by(failure) });
        }
        *self.verification.finished.lock() = Some(Instant::now());
        self.log.write(|log| {
            let seq = log.record(Event { outcome: Outcome::Failed, ..event.ended_by(failure) })?;
            let message = "The audit log failed its verification.".to_owned();
            log.record(alerts::to_event(&alerts::INTEGRITY.about(alerts::THE_LOG, message, Some(seq))))
        })
    }
}
