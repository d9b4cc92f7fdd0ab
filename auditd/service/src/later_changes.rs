//! Tells the main service which changes it had reported after a backup of its own.

use rusqlite::Connection;
use strongroom_audit_protocol::{AskLaterChanges, ChangesQuestion, Event, LaterChanges, Origin, Outcome};
use strongroom_common::{FailureKind, Result};
use strongroom_daemon::Peer;
use strongroom_daemon::database::Sql;
use strongroom_keys::Service;

use crate::index::keywords::Field;
use crate::recorder::Recorder;
use crate::search::{Direction, PAGE_RECORDS, Selection};
use crate::{actions, log};

/// The one action among these that changes nothing, and would tell who works with whom.
const LOOK_UP: &str = "account.keys";
/// The actions and families that change the registry.
const CHANGES: [&str; 30] = [
    "account",
    "team",
    "project",
    "level",
    "requirement",
    "profile",
    "settings",
    "host",
    "image",
    "size",
    "vm.create",
    "vm.delete",
    "vm.users",
    "vm.managers",
    "vm.drives",
    "vm.image",
    "vm.size",
    "vm.team",
    "vault.create",
    "vault.project",
    "vault.team",
    "vault.owner",
    "vault.members",
    "delegation.grant",
    "order.cancel",
    "escrow.roster",
    "escrow.remove",
    "recovery.begin",
    "recovery.readmit",
    "recovery.complete",
];

pub(crate) fn answer(recorder: &Recorder, peer: Peer, request: AskLaterChanges) -> Result<LaterChanges> {
    let (site, event) = (&recorder.log.site, Event::now(actions::LATER_CHANGES).with("peer", peer));
    let question = request
        .0
        .verify(site.id(), &site.service(Service::Main).signing_key)
        .map_err(|failure| recorder.refuse(peer, event.clone(), failure.with_kind(FailureKind::Denied)))?;
    let (backup, reaches_backup) = recorder.log.read(|db| place_of_backup(db, &question))?;
    let after = question.after.unwrap_or(backup);
    // Not rationed as auditors' readings are, or a long review could never reach its end.
    recorder.log.record(event.with("after", after))?;
    let selection = Selection::actions(&CHANGES)
        .with_any([(Field::Sender, Origin::MainService.to_string())])
        .with_any([(Field::Outcome, Outcome::Ok.as_str())]);
    let later = after.saturating_add(1)..=u64::MAX;
    let mut page = recorder.log.read(|db| selection.page(db, later, Direction::OldestFirst, PAGE_RECORDS))?;
    page.records.retain(|record| record.action.as_str() != LOOK_UP);
    Ok(LaterChanges { reaches_backup, page })
}

/// The last record before any that the backup lacks, and whether the log has all that the backup had sent.
///
/// It goes by the events' numbers, since a clock can step back.
fn place_of_backup(db: &Connection, question: &ChangesQuestion) -> Result<(u64, bool)> {
    let query = "SELECT min(seq - 1) FILTER (WHERE last >= ?2), max(seq + last - first) FILTER (WHERE last < ?2), max(last)
                 FROM batches WHERE sender = 'main-service' AND stream = ?1";
    let values = (question.stream.as_bytes(), question.next_event);
    let (before_later, last_earlier, newest): (Option<u64>, Option<u64>, Option<u64>) =
        db.query_row(query, values, |row| row.try_into()).sql()?;
    let place = before_later.into_iter().chain(last_earlier).min().map_or_else(|| log::length(db), Ok)?;
    Ok((place, newest.unwrap_or(0).saturating_add(1) >= question.next_event))
}
