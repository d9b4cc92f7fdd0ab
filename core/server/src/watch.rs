//! Holds the audit log to the last checkpoint seen here, and tells it when the store's disk runs low.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use strongroom_audit_protocol::{Event, Sighting};
use strongroom_common::ballast::{self, LOW_PERCENT};
use strongroom_common::{Failure, FailureKind, Result, size, text};

use crate::actions;
use crate::service::Service;

const INTERVAL: Duration = Duration::from_secs(5);
/// Not answering would otherwise be a way to hide a rewrite.
const PATIENCE: Duration = Duration::from_mins(5);

/// Runs until the service stops.
pub(crate) fn run(service: &Service) {
    let (mut proved, mut was_low) = (Instant::now(), false);
    loop {
        let seen = look(service);
        let answers = !seen.as_ref().is_err_and(|failure| failure.kind() == FailureKind::Unavailable);
        service.audit_answers.store(answers, Ordering::Relaxed);
        match seen {
            Ok(()) => (proved, *service.unproved.lock()) = (Instant::now(), None),
            Err(failure) if failure.kind() == FailureKind::Unavailable && proved.elapsed() < PATIENCE => {}
            Err(failure) => complain(service, failure),
        }
        was_low = check_disk(service, was_low).unwrap_or(was_low);
        if !service.activity_bell.pause(INTERVAL) {
            return;
        }
    }
}

fn complain(service: &Service, failure: Failure) {
    let event = Event::now(actions::UNPROVED).with("silent", failure.kind() == FailureKind::Unavailable);
    let event = event.ended_by(&failure);
    let is_news =
        service.unproved.lock().replace(failure.clone()).is_none_or(|told| told.kind() != failure.kind());
    if is_news {
        tracing::error!("cannot check the audit log's checkpoint: {}", text::inert(&failure.to_string()));
        // If that fails, the notice at login still tells of it.
        let _ = service.write(|_| Ok(((), vec![event])));
    }
}

fn look(service: &Service) -> Result<()> {
    let sighting = service.witness.look(&service.site, |from| service.intake.extension(from))?;
    let Sighting::Contradiction(newest, failure) = sighting else { return Ok(()) };
    tracing::error!("ALARM: {failure}");
    let event = Event::now(actions::CONTRADICTED).with("records", newest.size()).ended_by(&failure);
    service.write(|_| Ok(((), vec![event])))?;
    let evidence = service.witness.start_afresh(&newest)?;
    tracing::error!("the checkpoint that proves it is in {}", evidence.display());
    Ok(())
}

/// Returns whether the disk is low now.
fn check_disk(service: &Service, was_low: bool) -> Result<bool> {
    let (total, free) = service.stores.disk_space()?;
    // It must recover by a margin, or a disk at the mark would be reported again and again.
    let is_low = ballast::is_low(total, free, LOW_PERCENT + u8::from(was_low));
    if is_low && !was_low {
        service.write(|_| Ok(((), vec![Event::now(actions::DISK_LOW).with("free", size::show(free))])))?;
    }
    Ok(is_low)
}

/// What super-admins are told at login, since the audit service's owner could hide the alert.
pub(crate) fn notice(service: &Service) -> Option<String> {
    let unproved = service.unproved.lock().clone();
    let unproved =
        unproved.map(|failure| format!("The audit log cannot be checked: {failure}. Tell the auditors."));
    let contradicted = service.witness.has_evidence().then(|| {
        format!(
            "The audit log has contradicted a checkpoint that the main service saw. Tell the auditors. The operator finds the evidence beside {}.",
            service.witness.file().display()
        )
    });
    contradicted.or(unproved)
}
