//! Checking a whole log, with public keys alone and one batch in memory at a time.

use std::path::Path;

use rusqlite::{Connection, OptionalExtension, Row, Rows};
use strongroom_audit_protocol::{Batch, MAX_BATCH_EVENTS, Origin};
use strongroom_common::{Context, Failure, FailureKind, Hash, RandomId, Result};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_keys::{Signed, Site};

use crate::actions;
use crate::batch::{Authentic, Pin, Span};
use crate::log::{self, Chain, Head, Stored};

/// Returns the head of an intact log, or a failure that names the first record that is wrong.
pub(crate) fn verify(database: &Path, site: &Site) -> Result<Head> {
    let mut connection = log::open_read_only(database)?;
    // One snapshot, whatever the service appends meanwhile.
    let db = connection.transaction().sql()?;
    let mut select = db.prepare("SELECT * FROM records ORDER BY seq").sql()?;
    let mut walk = Walk { rows: select.query([]).sql()?, chain: Chain::of(site.id()), head: Head::EMPTY };

    let mut batches = 0;
    while let Some(record) = walk.next()? {
        if record.stamp.sender == Origin::AuditService {
            check_own(&record)?;
        } else {
            check_batch(&db, site, record, &mut walk)?;
            batches += 1;
        }
    }
    walk.head.check_seal(&db, site)?;
    check_storage(&db, batches)?;
    Ok(walk.head)
}

/// Yields the records in order, for as long as their numbers and hashes hold.
struct Walk<'a> {
    rows: Rows<'a>,
    chain: Chain,
    head: Head,
}

impl Walk<'_> {
    fn next(&mut self) -> Result<Option<Stored>> {
        let expected = self.head.records + 1;
        let row = self.rows.next().sql().context(|| format!("record {expected} cannot be read"))?;
        let Some(row) = row else { return Ok(None) };
        let seq: i64 = row.get(0).sql()?;
        if seq < expected.cast_signed() {
            return Err(damaged(seq, "has been inserted"));
        }
        if seq > expected.cast_signed() {
            return Err(damaged(expected, "has been removed"));
        }
        let hash = self.chain.follow(self.head.hash, row).ok_or_else(|| {
            damaged(seq, "does not match its hash: it was edited or moved, or the one before was rewritten")
        })?;
        self.head = Head { records: expected, hash };
        Stored::read(row).map(Some)
    }
}

/// The service's own records have no sender's signature, so they must not pass for a sender's.
fn check_own(record: &Stored) -> Result<()> {
    if record.stamp.batch.is_some() || !actions::may_report(&Origin::AuditService, &record.event.action) {
        return Err(damaged(record.stamp.seq, "is not one that the audit service makes itself"));
    }
    Ok(())
}

/// Rebuilds the batch that starts at `first` from its records, and checks it as intake did.
fn check_batch(db: &Connection, site: &Site, first: Stored, walk: &mut Walk) -> Result<()> {
    let start = first.stamp.seq;
    let mut select = db.prepare_cached("SELECT * FROM batches WHERE seq = ?").sql()?;
    let found = select.query_row([start], |row| Ok(read_batch(row).ok())).optional().sql()?;
    let (span, mut batch) =
        found.flatten().ok_or_else(|| damaged(start, "has no signature from its sender"))?;
    let count = span.last.checked_sub(span.first).filter(|&more| more < MAX_BATCH_EVENTS as u64);
    let end = start + count.ok_or_else(|| damaged(start, "starts a batch whose numbers are impossible"))?;

    let mut first = Some(first);
    for seq in start..=end {
        let record = match first.take() {
            Some(record) => record,
            None => walk.next()?.ok_or_else(|| damaged(seq, "has been removed"))?,
        };
        if record.stamp.batch != Some(start) || record.stamp.sender != span.sender {
            return Err(damaged(seq, format!("is not of the batch that starts at {start}")));
        }
        batch.events.push(record.event);
    }

    let check = || {
        let acceptable = Authentic::check(batch, site)?.check_events()?;
        if *acceptable.span() != span {
            return Err(FailureKind::Integrity.because("it is filed differently from how it was signed"));
        }
        match acceptable.pin(db, site, Some(start))? {
            Pin::Broken => Err(FailureKind::Integrity.because(
                "its sender's batches are not all under one key, and no recovery accounts for that",
            )),
            _ => Ok(()),
        }
    };
    check()
        .map_err(|cause| damaged(start, format!("starts a batch, ending at {end}, that is false: {cause}")))
}

/// Reads a row of `SELECT * FROM batches`. The batch has no events yet.
fn read_batch(row: &Row) -> Result<(Span, Batch), Box<dyn std::error::Error>> {
    let span = Span {
        sender: parsed(row, 1)?,
        stream: RandomId::from_bytes(row.get(2)?),
        first: row.get(3)?,
        last: row.get(4)?,
        digest: Hash::from_bytes(row.get(5)?),
    };
    if row.get_ref(1)?.as_str()? != span.sender.to_string() {
        return Err("another spelling of the sender would escape the pin".into());
    }
    let header = Signed::from_json(row.get_ref(6)?.as_bytes()?)?;
    let grant = row.get_ref(7)?.as_bytes_or_null()?.map(Signed::from_json).transpose()?;
    Ok((span, Batch { header, grant, events: Vec::new() }))
}

/// Checks what a walk in order does not show: an index or a b-tree that misleads a look-up, and a
/// batch with no records, which would make intake drop the real one as a retry.
fn check_storage(db: &Connection, batches_seen: u64) -> Result<()> {
    let report: String = db.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0)).sql()?;
    if report != "ok" {
        return Err(FailureKind::Integrity.because(format!("the database is damaged: {report}")));
    }
    let batches: u64 = db.query_row("SELECT count(*) FROM batches", [], |row| row.get(0)).sql()?;
    if batches != batches_seen {
        let message = format!("the log lists {batches} batches but has the records of {batches_seen}");
        return Err(FailureKind::Integrity.because(message));
    }
    Ok(())
}

fn damaged(seq: impl std::fmt::Display, how: impl std::fmt::Display) -> Failure {
    FailureKind::Integrity.because(format!("record {seq} {how}"))
}
