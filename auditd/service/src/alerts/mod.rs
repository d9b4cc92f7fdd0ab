//! Alerts and their acknowledgements. Both are records, so neither can be changed or hidden.

mod causes;
pub(crate) mod detector;
pub(crate) mod disk;

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;

use rusqlite::Connection;
use strongroom_audit_protocol::auditor::{Acknowledge, ListAlerts};
use strongroom_audit_protocol::{Acknowledgement, Alert, Event, Record, Severity};
use strongroom_common::{FailureKind, Result, Timestamp};
use strongroom_daemon::Peer;

use crate::access::Caller;
use crate::actions;
use crate::index::keywords::Field;
use crate::log::row;
use crate::recorder::Recorder;
use crate::search::{Direction, Selection};

/// The most that are listed, or acknowledged, at once.
pub(crate) const MAX_ALERTS: usize = 1000;
/// The subject of an alert about the log itself.
pub(crate) const THE_LOG: &str = "audit log";
const MAX_NOTE_BYTES: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Kind {
    pub(crate) id: &'static str,
    pub(crate) title: &'static str,
}

pub(crate) const VIOLATION: Kind = Kind { id: "security-violation", title: "Security violation" };
pub(crate) const INTEGRITY: Kind = Kind { id: "integrity-failure", title: "Integrity failure" };
pub(crate) const GAP: Kind = Kind { id: "sender-gap", title: "Missing events" };
pub(crate) const RECOVERY: Kind = Kind { id: "recovery-begun", title: "Recovery begun" };
pub(crate) const BULK_READING: Kind = Kind { id: "bulk-reading", title: "Unusual bulk reading" };
pub(crate) const DISK_LOW: Kind = Kind { id: "disk-low", title: "Disk running low" };
pub(crate) const ROLE_CHANGE: Kind = Kind { id: "role-change", title: "Role change" };
pub(crate) const FAILED_LOGINS: Kind = Kind { id: "failed-logins", title: "Repeated failed logins" };
pub(crate) const KINDS: [Kind; 8] =
    [VIOLATION, INTEGRITY, GAP, RECOVERY, BULK_READING, DISK_LOW, ROLE_CHANGE, FAILED_LOGINS];

impl Kind {
    /// An alert of this kind that has no record yet.
    pub(crate) fn about(self, subject: &str, message: String, record: Option<u64>) -> Alert {
        let severity = match self {
            VIOLATION | INTEGRITY => Severity::Critical,
            ROLE_CHANGE | FAILED_LOGINS => Severity::Medium,
            _ => Severity::High,
        };
        let (kind, subject) = (self.id.to_owned(), format!("{subject:.200}"));
        Alert { id: 0, time: Timestamp::now(), kind, severity, subject, message, record, acknowledged: None }
    }
}

pub(crate) fn to_event(alert: &Alert) -> Event {
    let event = Event::now(actions::ALERT).on(&alert.subject).with("kind", &alert.kind);
    let event = event.with("severity", alert.severity.as_str()).with("message", &alert.message);
    alert.record.iter().fold(event, |event, seq| event.with("record", seq))
}

pub(crate) fn from_record(record: &Record) -> Alert {
    let detail = |key| record.details.get(key).cloned().unwrap_or_default();
    Alert {
        id: record.seq,
        time: record.time,
        kind: detail("kind"),
        severity: serde_json::from_value(detail("severity").into()).unwrap_or(Severity::Critical),
        subject: record.object.clone().unwrap_or_default(),
        message: detail("message"),
        record: detail("record").parse().ok(),
        acknowledged: None,
    }
}

/// Passes `take` the alerts raised since a time, newest first, until it says that it has enough.
///
/// Damage must not silence them, least of all the one that tells of it.
pub(crate) fn each(
    db: &Connection,
    since: Option<Timestamp>,
    mut take: impl FnMut(Alert) -> bool,
) -> Result<()> {
    let mut acknowledged = HashMap::new();
    let both = Selection::actions(&[actions::ALERT.as_str(), actions::ACKNOWLEDGE.as_str()]);
    let both = both.with_any([(Field::Outcome, "ok")]).between(since, None).skipping_damage();
    both.each(db, Direction::NewestFirst, |columns, hash| {
        let Ok(mut record) = row::record(columns, hash) else { return Ok(ControlFlow::Continue(())) };
        if record.action == actions::ALERT {
            let alert = Alert { acknowledged: acknowledged.remove(&record.seq), ..from_record(&record) };
            return Ok(if take(alert) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) });
        }
        let note = record.details.remove("note").unwrap_or_default();
        let id = record.object.and_then(|id| id.parse::<u64>().ok());
        acknowledged.extend(
            id.zip(record.actor).map(|(id, by)| (id, Acknowledgement { by, time: record.time, note })),
        );
        Ok(ControlFlow::Continue(()))
    })
    .map(drop)
}

/// The open ones, or with `all` the newest of any, newest first. Of too many open ones, the least severe are left out.
pub(crate) fn newest(db: &Connection, all: bool) -> Result<Vec<Alert>> {
    let mut by_severity = BTreeMap::<_, Vec<_>>::new();
    each(db, None, |alert| {
        let found = by_severity.entry(Some(alert.severity).filter(|_| !all)).or_default();
        if found.len() < MAX_ALERTS && (all || alert.acknowledged.is_none()) {
            found.push(alert);
        }
        !all || found.len() < MAX_ALERTS
    })?;
    let mut found: Vec<_> = by_severity.into_values().rev().flatten().take(MAX_ALERTS).collect();
    found.sort_by_key(|alert| std::cmp::Reverse(alert.id));
    Ok(found)
}

pub(crate) fn list(recorder: &Recorder, peer: Peer, request: ListAlerts) -> Result<Vec<Alert>> {
    let caller = Caller::authenticate(recorder, peer, &actions::VIEW, &request.session)?;
    recorder.record_reading(peer, caller.event(actions::VIEW).on("alerts"))?;
    recorder.log.read(|db| newest(db, request.all))
}

pub(crate) fn acknowledge(recorder: &Recorder, peer: Peer, request: Acknowledge) -> Result<()> {
    let caller = Caller::authenticate(recorder, peer, &actions::ACKNOWLEDGE, &request.session)?;
    caller.change(recorder, caller.event(actions::ACKNOWLEDGE), |event| {
        let (mut wanted, note) = (request.alerts, request.note.trim());
        wanted.sort_unstable();
        wanted.dedup();
        if !(1..=MAX_ALERTS).contains(&wanted.len()) || note.len() > MAX_NOTE_BYTES {
            let limits =
                format!("choose 1 to {MAX_ALERTS} alerts, with a note of at most {MAX_NOTE_BYTES} bytes");
            return Err(FailureKind::Invalid.because(limits));
        }
        let mut open = Vec::new();
        recorder.log.read(|db| {
            each(db, None, |alert| {
                open.extend(
                    Some(alert.id)
                        .filter(|id| alert.acknowledged.is_none() && wanted.binary_search(id).is_ok()),
                );
                alert.id > wanted[0]
            })
        })?;
        if let Some(id) = wanted.iter().find(|id| !open.contains(id)) {
            return Err(FailureKind::NotFound
                .because(format!("there is no open alert {id}; someone may have acknowledged it")));
        }
        recorder.log.write(|log| {
            wanted.iter().try_for_each(|id| log.record(event.clone().on(id).with("note", note)).map(drop))
        })
    })
}
