//! After a restore, and before anyone is let in, goes through what the audit log has of later changes.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use strongroom_audit_protocol::{
    AskLaterChanges, AuditorLink, Backlog, ChangesQuestion, Event, Intake, LaterChanges, Record,
};
use strongroom_common::bell::Bell;
use strongroom_common::{FailureKind, RandomId, Reason, Result, Timestamp, text};
use strongroom_daemon::{Refusal, ServiceFolder};
use strongroom_keys::{Identity, Signed, Site};
use strongroom_local::files::{self, Readers};
use strongroom_policy::Replay;
use strongroom_transport::Address;

use super::generation;
use super::lost_keys::LostKeys;
use super::review_report::Report;
use crate::config::Settings;
use crate::escrow::{after_restore, shut_out};
use crate::registry::{Registry, copies, delegations, outbox};
use crate::{actions, differences};

/// Starts the name of each report in the service's folder.
const REPORT: &str = "lost-changes-";
const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Reviewer<'a> {
    pub(crate) registry: &'a Registry,
    pub(crate) site: &'a Site,
    pub(crate) identity: &'a Identity,
    pub(crate) audit_service: &'a Address,
    pub(crate) folder: &'a Path,
}

impl Reviewer<'_> {
    /// Returns the report's lines, which are none unless a restore was waiting for this.
    pub(crate) fn review(&self) -> Result<Vec<String>> {
        let Some((stream, next_event)) = self.registry.read(copies::unreviewed)? else {
            return Ok(Vec::new());
        };
        // The replaced registry's last events are among them.
        outbox::Outbox(self.registry).drain(&Intake::new(self.audit_service, self.site.clone()))?;
        let restored = self.registry.directory();
        let (mut replay, mut report) = (Replay::onto(&restored), Report::default());
        let (mut lost_keys, mut cancelled) = (LostKeys::default(), BTreeSet::new());
        let mut lost_grants = Vec::new();
        let reaches_backup = self.each_later_change(stream, next_event, |record| {
            if record.action == actions::GRANT {
                return lost_grants.push(record.clone());
            }
            report.note(record);
            lost_keys.note(record);
            let (detail, name) =
                (|key| record.details.get(key).map(String::as_str), record.object.as_deref());
            if record.action == actions::ORDER_CANCEL {
                cancelled.extend(name.and_then(|id| id.parse::<RandomId>().ok()));
            }
            if let (Some((kind, field)), Some(name), Some(after)) =
                (record.action.as_str().split_once('.'), name, detail("after"))
            {
                replay.apply(kind, name, field, detail("key"), after);
            }
        })?;
        let review = replay.review();
        let mut lost_keys = lost_keys.still_lost(&review);
        lost_keys.retain(|account, _| restored.standing(account).is_ok());
        let revived = self.registry.read(|db| after_restore::revived(db, &cancelled))?;
        let overtaken = &self.registry.read(|db| after_restore::overtaken(db, &lost_keys))? - &revived;
        let ended = &revived | &overtaken;
        let mut lines = report.lines(&review, &lost_keys, &ended, reaches_backup);
        if lines.is_empty() {
            lines
                .push("The audit log has no change to accounts, rights or tags after the backup.".to_owned());
        } else {
            // First, so that no crash lets users in with the list untold.
            let file = self.folder.join(format!("{REPORT}{}.txt", generation::name(Timestamp::now())));
            let contents: String = lines.iter().map(|line| format!("{}\n", text::inert(line))).collect();
            files::replace(&file, contents.as_bytes(), Readers::Owner)?;
            lines.push(format!("This list is in {}. Remove it once it has been dealt with.", file.display()));
        }
        self.registry.write(|db| {
            self.registry.amend(db, &review.amendment)?;
            copies::mark_reviewed(db)?;
            let mut remade = differences::of_all(db, &review.amendment)?;
            for (account, order) in &lost_keys {
                remade.extend(shut_out::impose(db, account, *order)?);
                remade.push(Event::now(actions::RECOVERY_SHUT_OUT).on(account).with("order", order));
            }
            for grant in &lost_grants {
                remade.extend(delegations::note_lost(db, grant)?);
            }
            ended.iter().try_for_each(|order| after_restore::cancel(db, *order))?;
            // The others are on record already, with the name of whoever cancelled them.
            remade.extend(overtaken.iter().map(|order| Event::now(actions::ORDER_CANCEL).on(order)));
            let summary = Event::now(actions::REVIEW).with("made-again", remade.len());
            let summary = summary.with("lost", review.lost.len()).with("complete", reaches_backup);
            let remade = remade.into_iter().map(|event| event.with("made-again", true));
            outbox::append(
                db,
                self.site,
                &self.identity.signing,
                &Vec::from_iter([summary].into_iter().chain(remade)),
            )
        })?;
        Ok(lines)
    }

    /// Returns whether the log reaches the backup.
    fn each_later_change(
        &self,
        stream: RandomId,
        next_event: u64,
        mut take: impl FnMut(&Record),
    ) -> Result<bool> {
        let (link, mut after) = (AuditorLink::new(self.audit_service, self.site), None);
        loop {
            let question = ChangesQuestion { stream, next_event, after };
            let signed = Signed::sign(&question, self.site.id(), &self.identity.signing)?;
            let LaterChanges { reaches_backup, page } = link.ask(&AskLaterChanges(signed))?;
            page.records.iter().for_each(&mut take);
            match page.resume_after {
                None => return Ok(reaches_backup),
                next if next > after => after = next,
                _ => return Err(FailureKind::Failed.because("the audit service's pages do not move on")),
            }
        }
    }
}

/// Keeps everyone from a running service until its restore has been reviewed.
pub(crate) struct Gate<'a> {
    reviewer: Reviewer<'a>,
    is_open: Arc<AtomicBool>,
}

impl<'a> Gate<'a> {
    /// It is open at once, unless a restore waits and the audit service cannot be asked.
    pub(crate) fn new(reviewer: Reviewer<'a>) -> Self {
        let gate = Self { reviewer, is_open: Arc::default() };
        if let Err(failure) = gate.try_to_open() {
            tracing::error!("{}: {}", WAITING, text::inert(&failure.to_string()));
        }
        gate
    }

    fn try_to_open(&self) -> Result<()> {
        self.reviewer.review()?.iter().for_each(|line| tracing::warn!("{}", text::inert(line)));
        self.is_open.store(true, Ordering::SeqCst);
        Ok(())
    }

    /// Returns once it is open, or `bell` has stopped.
    pub(crate) fn keep_trying(&self, bell: &Bell) {
        while !self.is_open.load(Ordering::SeqCst) && bell.pause(RETRY_PAUSE) {
            // Why it fails is in the log already.
            let _ = self.try_to_open();
        }
    }

    pub(crate) fn guard(&self, routes: Router) -> Router {
        if self.is_open.load(Ordering::SeqCst) {
            return routes;
        }
        let is_open = self.is_open.clone();
        routes.layer(from_fn(move |request: Request, next: Next| {
            let is_open = is_open.load(Ordering::SeqCst);
            async move {
                match is_open {
                    true => Ok(next.run(request).await),
                    false => Err(Refusal::from(Reason::RestoreUnreviewed.because(WAITING))),
                }
            }
        }))
    }
}

const WAITING: &str = "the site has been restored from a backup, and lets nobody in until the audit service \
                       has said whose access ended since";

/// After a restore, lets users in without asking the audit log whose access had ended since the backup.
///
/// The service must be stopped.
pub fn waive_review(folder: &ServiceFolder) -> Result<()> {
    let _claim = folder.claim()?;
    let (site, identity) = folder.certified_identity(&Settings::load(&folder.config())?.issuer)?;
    Registry::open(folder.database(), site.id())?.write(|db| {
        copies::unreviewed(db)?
            .ok_or_else(|| FailureKind::NotFound.because("no restore waits for its review"))?;
        copies::mark_reviewed(db)?;
        outbox::append(db, &site, &identity.signing, &[Event::now(actions::REVIEW).with("waived", true)])
    })
}

/// A report that the operator has not removed yet.
pub(crate) fn open_report(folder: &Path) -> Option<PathBuf> {
    let mut entries = folder.read_dir().ok()?.flatten();
    entries.find(|entry| entry.file_name().to_string_lossy().starts_with(REPORT)).map(|entry| entry.path())
}
