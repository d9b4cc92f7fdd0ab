//! The running service's own verification.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_audit_protocol::{Alert, Event, Outcome, Record};
use strongroom_common::{Failure, FailureKind, Result, text};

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

/// What is known of the log without verifying it again.
#[derive(Default)]
pub(crate) struct Soundness {
    /// The record of the last run, as it is stored.
    pub(crate) last_run: Option<Record>,
    /// Why that record cannot be read or proved, if it cannot.
    pub(crate) unproved: Option<Failure>,
    /// An open alert about the log itself.
    pub(crate) alert: Option<Alert>,
}

impl Soundness {
    pub(crate) fn of(log: &Log) -> Self {
        let (mut soundness, about_the_log) = (Self::of_last_run(log), |alert: &Alert| {
            alert.kind == alerts::INTEGRITY.id && alert.subject == alerts::THE_LOG
        });
        match log.read(|db| alerts::newest(db, false)) {
            Ok(open) => soundness.alert = open.into_iter().find(about_the_log),
            Err(failure) => drop(soundness.unproved.get_or_insert(failure)),
        }
        soundness
    }

    pub(crate) fn of_last_run(log: &Log) -> Self {
        let mut last_run = None;
        let proved = log.read(|db| {
            last_run = Selection::actions(&[actions::VERIFY.as_str()]).newest(db, 1)?.pop();
            let Some(last) = last_run.clone() else { return Ok(()) };
            let checkpoint = proofs::checkpoint(log, db)?;
            proofs::exhibit(db, last, None, &checkpoint)?.check(&checkpoint, &log.site)
        });
        Self { last_run, unproved: proved.err(), alert: None }
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.last_run.as_ref().is_some_and(|last| last.outcome != Outcome::Ok)
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.has_failed() || self.unproved.is_some() || self.alert.is_some()
    }
}
