//! Holds the audit log to the last checkpoint seen here, and tells it when the store's disk runs low.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_audit_protocol::{Event, Intake, Sighting, Witness};
use strongroom_common::bell::Bell;
use strongroom_common::{Failure, FailureKind, Result, size, text};
use strongroom_keys::Site;
use strongroom_local::ballast::{self, LOW_PERCENT};

use crate::actions;
use crate::backup::review;
use crate::recorder::Recorder;
use crate::stores::Stores;

const INTERVAL: Duration = Duration::from_secs(5);
/// Not answering would otherwise be a way to hide a rewrite.
const PATIENCE: Duration = Duration::from_mins(5);

/// What the service knows of the audit log's soundness.
pub(crate) struct AuditStatus {
    witness: Witness,
    /// Why the witness has no sound checkpoint, if it has none.
    unproved: Mutex<Option<Failure>>,
    answers: AtomicBool,
}

impl AuditStatus {
    pub(crate) fn in_folder(folder: &Path) -> Self {
        let witness = Witness::at(folder.join("audit-checkpoint"));
        Self { witness, unproved: Mutex::default(), answers: AtomicBool::new(true) }
    }

    /// Whether the audit service answered the last look at its checkpoint.
    pub(crate) fn answers(&self) -> bool {
        self.answers.load(Ordering::Relaxed)
    }

    /// What super-admins are told at login, since the audit service's owner could hide the alert.
    pub(crate) fn notices(&self) -> impl Iterator<Item = String> + use<> {
        let unproved = self.unproved.lock().clone();
        let unproved =
            unproved.map(|failure| format!("The audit log cannot be checked: {failure}. Tell the auditors."));
        let contradicted = self.witness.has_evidence().then(|| {
        format!(
            "The audit log has contradicted a checkpoint that the main service saw. Tell the auditors. The operator finds the evidence beside {}.",
            self.witness.file().display()
        )
    });
        let restored = self.witness.file().parent().and_then(review::open_report).map(|report| {
            format!(
                "A restore has lost changes to accounts, rights or tags. The operator has the list, in {}.",
                report.display()
            )
        });
        [contradicted, unproved, restored].into_iter().flatten()
    }
}

/// The background job that keeps an [`AuditStatus`] up to date, and checks the disk.
pub(crate) struct Watcher<'a> {
    pub(crate) status: &'a AuditStatus,
    pub(crate) site: &'a Site,
    pub(crate) intake: &'a Intake,
    pub(crate) recorder: &'a Recorder,
    pub(crate) stores: &'a Stores,
}

impl Watcher<'_> {
    /// Runs until `bell` stops.
    pub(crate) fn run(&self, bell: &Bell) {
        let (mut proved, mut was_low) = (Instant::now(), false);
        loop {
            let seen = self.look();
            let answers = !seen.as_ref().is_err_and(|failure| failure.kind() == FailureKind::Unavailable);
            self.status.answers.store(answers, Ordering::Relaxed);
            match seen {
                Ok(()) => (proved, *self.status.unproved.lock()) = (Instant::now(), None),
                Err(failure) if failure.kind() == FailureKind::Unavailable && proved.elapsed() < PATIENCE => {
                }
                Err(failure) => self.complain(failure),
            }
            was_low = self.check_disk(was_low).unwrap_or(was_low);
            if !bell.pause(INTERVAL) {
                return;
            }
        }
    }

    fn complain(&self, failure: Failure) {
        let event = Event::now(actions::UNPROVED).with("silent", failure.kind() == FailureKind::Unavailable);
        let event = event.ended_by(&failure);
        let is_news = self
            .status
            .unproved
            .lock()
            .replace(failure.clone())
            .is_none_or(|told| told.kind() != failure.kind());
        if is_news {
            tracing::error!("cannot check the audit log's checkpoint: {}", text::inert(&failure.to_string()));
            // If that fails, the notice at login still tells of it.
            let _ = self.recorder.record(event);
        }
    }

    fn look(&self) -> Result<()> {
        let sighting = self.status.witness.look(self.site, |from| self.intake.extension(from))?;
        let Sighting::Contradiction(newest, failure) = sighting else { return Ok(()) };
        tracing::error!("ALARM: {failure}");
        let event = Event::now(actions::CONTRADICTED).with("records", newest.size()).ended_by(&failure);
        self.recorder.record(event)?;
        let evidence = self.status.witness.start_afresh(&newest)?;
        tracing::error!("the checkpoint that proves it is in {}", evidence.display());
        Ok(())
    }

    /// Returns whether the disk is low now.
    fn check_disk(&self, was_low: bool) -> Result<bool> {
        let (total, free) = self.stores.disk_space()?;
        // It must recover by a margin, or a disk at the mark would be reported again and again.
        let is_low = ballast::is_low(total, free, LOW_PERCENT + u8::from(was_low));
        if is_low && !was_low {
            self.recorder.record(Event::now(actions::DISK_LOW).with("free", size::show(free)))?;
        }
        Ok(is_low)
    }
}
