//! Turning a delivery into records and a receipt.

use std::sync::Arc;

use rusqlite::{Connection, params};
use serde::Deserialize;
use strongroom_audit_protocol::{
    Action, BatchHeader, Delivery, Event, MAX_BATCH_EVENTS, Origin, Outcome, Receipt, SealedBatch,
    SenderGrant, Verdict,
};
use strongroom_common::{Failure, FailureKind, Reason, Result};
use strongroom_daemon::Peer;
use strongroom_daemon::database::Sql;
use strongroom_keys::{Signed, Site};

use crate::actions;
use crate::backpressure::Backpressure;
use crate::batch::{Acceptable, Authentic, Span};
use crate::key_binding::KeyBinding;
use crate::log::group_commit::GroupCommit;
use crate::log::{Appender, Log, row};
use crate::recorder::Recorder;

pub(crate) struct Intake {
    recorder: Arc<Recorder>,
    backpressure: Arc<Backpressure>,
    deliveries: GroupCommit<(Peer, Vec<Judged>), Vec<Verdict>>,
}

enum Judged {
    /// With each event's details, as they are stored.
    Acceptable(Box<Acceptable>, Vec<Option<String>>),
    /// Signed by a known sender, and against the rules.
    Improper(Origin, Failure),
    /// Anyone could have sent it.
    Junk(Failure),
}

impl Intake {
    pub(crate) fn new(recorder: Arc<Recorder>, backpressure: Arc<Backpressure>) -> Self {
        Self { recorder, backpressure, deliveries: GroupCommit::new() }
    }

    pub(crate) fn deliver(&self, peer: Peer, delivery: &Delivery) -> Result<Signed<Receipt>> {
        let log = &self.recorder.log;
        // Before the transaction, so that one sender's cryptography does not hold up another's commit.
        let judged = delivery.batches.iter().map(|sealed| judge(log, sealed)).collect::<Result<Vec<_>>>()?;
        self.backpressure.wait_for_follower();
        let verdicts = self.deliveries.write(log, (peer, judged), |log, (peer, judged)| {
            judged.iter().map(|batch| settle(&self.recorder, log, *peer, batch)).collect()
        })?;
        let receipt =
            Receipt { delivery: delivery.digest(), verdicts, generation: log.site.certificate().generation };
        Signed::sign(&receipt, log.site.id(), &log.identity.signing)
    }
}

fn judge(log: &Log, sealed: &SealedBatch) -> Result<Judged> {
    match sealed.open(&log.identity.decryption).and_then(|batch| Authentic::check(batch, &log.site)) {
        Ok(authentic) => {
            let sender = authentic.sender().clone();
            Ok(match authentic.check_events() {
                Ok(batch) => {
                    let details = batch.batch().events.iter().map(row::details_text).collect();
                    Judged::Acceptable(Box::new(batch), details)
                }
                Err(failure) => Judged::Improper(sender, failure),
            })
        }
        // A refusal would make the sender set aside events that an upgraded service will take.
        Err(failure) => newer_version(log, sealed).map_or(Ok(Judged::Junk(failure)), Err),
    }
}

/// Looks at the envelopes alone, since a newer batch's events need not parse.
fn newer_version(log: &Log, sealed: &SealedBatch) -> Option<Failure> {
    #[derive(Deserialize)]
    struct Envelopes {
        header: Signed<BatchHeader>,
        grant: Option<Signed<SenderGrant>>,
    }
    let json = log.identity.decryption.decrypt(sealed.as_bytes()).ok()?;
    let Envelopes { header, grant } = serde_json::from_slice(&json).ok()?;
    let failures =
        header.unverified().err().into_iter().chain(grant.and_then(|grant| grant.unverified().err()));
    let mut newer = failures.filter(|failure| failure.reason() == Reason::NewerFormat);
    Some(
        FailureKind::Unavailable.because(format!("the audit service cannot take a batch: {}", newer.next()?)),
    )
}

fn settle(recorder: &Recorder, log: &mut Appender, peer: Peer, judged: &Judged) -> Result<Verdict> {
    let (sender, failure) = match judged {
        Judged::Acceptable(batch, details) => match store(log, &recorder.log.site, batch, details)? {
            Ok(()) => return Ok(Verdict::Stored),
            Err(refusal) => (Some(&batch.span().sender), refusal),
        },
        Judged::Improper(sender, failure) => (Some(sender), failure.clone()),
        Judged::Junk(failure) => (None, failure.clone()),
    };
    let event = Event { outcome: Outcome::Denied, ..Event::now(actions::BATCH) };
    let event = event.with("reason", &failure).with("peer", peer);
    let event = match sender {
        Some(sender) => Some(event.on(sender)),
        None => recorder.noise.admit(peer, event),
    };
    event.map(|event| log.record(event)).transpose()?;
    Ok(Verdict::Refused { reason: format!("{:.300}", failure.to_string()) })
}

/// The inner error refuses this batch. The outer one fails the delivery.
fn store(
    log: &mut Appender,
    site: &Site,
    acceptable: &Acceptable,
    details: &[Option<String>],
) -> Result<Result<()>> {
    let (batch, span, key) = (acceptable.batch(), acceptable.span(), acceptable.key());
    if is_stored(log.db, span)? {
        return Ok(Ok(()));
    }
    let binding = KeyBinding::of(acceptable, log.db, site, None)?;
    match binding {
        KeyBinding::Holds | KeyBinding::Retired => {}
        KeyBinding::FirstUse | KeyBinding::Moved => {
            log.record(Event::now(actions::KEY_BINDING).on(&span.sender).with("key", key))?;
        }
        KeyBinding::Broken => {
            let message = format!("{} is bound to another key than {key}", span.sender);
            return Ok(Err(FailureKind::Denied.because(message)));
        }
    }
    if let Some(event) = irregularity(log.db, span)? {
        log.record(event)?;
    }
    // Last, since the batch is known by having this record just before it.
    if binding == KeyBinding::Retired {
        let mark = Event::now(actions::RETIRED_KEY).on(&span.sender);
        log.record(mark.with("key", key).with("events", batch.events.len()))?;
    }
    let seq = log.append(&span.sender, batch.events.iter().zip(details.iter().map(Option::as_deref)))?;
    let row = params![
        seq,
        span.sender.to_string(),
        span.stream.as_bytes(),
        span.first,
        span.last,
        span.digest.as_bytes(),
        batch.header.to_json(),
        batch.grant.as_ref().map(Signed::to_json),
    ];
    log.db.prepare_cached("INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?, ?, ?)").sql()?.execute(row).sql()?;
    Ok(Ok(()))
}

fn is_stored(db: &Connection, span: &Span) -> Result<bool> {
    let query = "SELECT 1 FROM batches WHERE sender = ? AND stream = ? AND last = ? AND digest = ?";
    let wanted = (span.sender.to_string(), span.stream.as_bytes(), span.last, span.digest.as_bytes());
    db.prepare_cached(query).sql()?.exists(wanted).sql()
}

/// What to record if a new batch does not continue its stream.
fn irregularity(db: &Connection, span: &Span) -> Result<Option<Event>> {
    let (sender, stream) = (span.sender.to_string(), span.stream.as_bytes());
    let event = |action: Action, first: u64, last: u64| {
        Event::now(action).on(&sender).with("stream", span.stream).with("first", first).with("last", last)
    };
    let query = "SELECT coalesce(max(last), 0) FROM batches WHERE sender = ? AND stream = ?";
    let highest: u64 =
        db.prepare_cached(query).sql()?.query_row((&sender, stream), |row| row.get(0)).sql()?;
    let expected = highest + 1;
    if span.first >= expected {
        return Ok((span.first > expected).then(|| event(actions::STREAM_GAP, expected, span.first - 1)));
    }
    // A batch that ends any later starts after this one, so the search stops there.
    let query = "SELECT 1 FROM batches WHERE sender = ?1 AND stream = ?2
                 AND last >= ?3 AND last < ?4 + ?5 AND first <= ?4";
    let wanted = (&sender, stream, span.first, span.last, MAX_BATCH_EVENTS);
    let overlaps = db.prepare_cached(query).sql()?.exists(wanted).sql()?;
    let action = if overlaps { actions::STREAM_REPEAT } else { actions::STREAM_LATE };
    Ok(Some(event(action, span.first, span.last)))
}
