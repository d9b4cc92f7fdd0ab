//! Audit events that wait, sealed, in the same database as the changes that they tell of.

use std::ops::RangeInclusive;

use rusqlite::{Connection, Transaction, params};
use strongroom_audit_protocol::{
    Backlog, Delivery, Event, MAX_DELIVERY_BATCHES, SealedBatch, Sender, Verdict,
};
use strongroom_common::Result;
use strongroom_daemon::database::{Sql, parsed};
use strongroom_keys::{Signer, Site};

use super::Registry;

pub(crate) fn append(db: &Transaction, site: &Site, signer: &dyn Signer, events: &[Event]) -> Result<()> {
    let (stream, first) = db
        .query_row("SELECT audit_stream, next_event FROM service", [], |row| {
            Ok((parsed(row, 0)?, row.get(1)?))
        })
        .sql()?;
    let batches = (Sender { site, signer, grant: None, stream }).seal(first, events)?;
    insert(db, batches.iter().map(SealedBatch::as_bytes), events.len())
}

/// Takes over the batches that waited in a registry which is being replaced.
pub(crate) fn adopt(db: &Transaction, batches: &[Vec<u8>]) -> Result<()> {
    insert(db, batches.iter().map(Vec::as_slice), 0)
}

/// `own_events` of those in `batches` are numbered in this registry's stream.
fn insert<'a>(db: &Transaction, batches: impl Iterator<Item = &'a [u8]>, own_events: usize) -> Result<()> {
    let mut bytes = 0;
    for batch in batches {
        bytes += batch.len();
        db.execute("INSERT INTO outbox (batch) VALUES (?)", [batch]).sql()?;
    }
    let advance = "UPDATE service SET next_event = next_event + ?, outbox_bytes = outbox_bytes + ?";
    db.execute(advance, [own_events, bytes]).map(drop).sql()
}

/// The bytes that wait, and those that were refused: neither are in the log.
pub(crate) fn backlog(db: &Connection) -> Result<u64> {
    db.query_row("SELECT outbox_bytes FROM service", [], |row| row.get(0)).sql()
}

/// The number of the last batch that was added. No number comes back.
pub(crate) fn last(db: &Connection) -> Result<i64> {
    let query = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'outbox'";
    db.query_row(query, [], |row| row.get(0)).sql()
}

/// How many of these batches wait, and how many were refused. The audit log has the others.
pub(crate) fn unstored(db: &Connection, batches: &RangeInclusive<i64>) -> Result<(u64, u64)> {
    let query = "SELECT count(*) - count(refusal), count(refusal) FROM outbox WHERE id BETWEEN ? AND ?";
    db.prepare_cached(query).sql()?.query_row([batches.start(), batches.end()], |row| row.try_into()).sql()
}

pub(crate) fn refused(db: &Connection) -> Result<u64> {
    db.query_row("SELECT count(*) FROM outbox WHERE refusal IS NOT NULL", [], |row| row.get(0)).sql()
}

/// The cause of a refusal, such as an outdated `site.json`, may have been mended since.
pub(crate) fn offer_again(db: &Transaction) -> Result<()> {
    db.execute("UPDATE outbox SET refusal = NULL WHERE refusal IS NOT NULL", []).map(drop).sql()
}

/// The outbox as the thread that forwards it sees it.
pub(crate) struct Outbox<'a>(pub(crate) &'a Registry);

impl Backlog for Outbox<'_> {
    type Id = i64;

    fn oldest(&mut self) -> Result<(Vec<i64>, Delivery)> {
        self.0.read(|db| {
            let waiting = "SELECT id, batch FROM outbox WHERE refusal IS NULL ORDER BY id LIMIT ?";
            let (mut query, mut ids) = (db.prepare_cached(waiting).sql()?, Vec::new());
            let batches = query.query_map([MAX_DELIVERY_BATCHES], |row| {
                ids.push(row.get(0)?);
                Ok(SealedBatch::from_bytes(row.get(1)?))
            });
            let delivery = Delivery::gather(batches.sql()?.map(Sql::sql))?;
            Ok((ids, delivery))
        })
    }

    fn settle(&mut self, answered: &[(i64, Verdict)]) -> Result<()> {
        self.0.write(|db| answered.iter().try_for_each(|(id, verdict)| settle(db, *id, verdict)).sql())
    }
}

fn settle(db: &Transaction, id: i64, verdict: &Verdict) -> rusqlite::Result<()> {
    match verdict {
        Verdict::Stored => {
            let remove = "DELETE FROM outbox WHERE id = ? RETURNING length(batch)";
            let bytes: u64 = db.query_row(remove, [id], |row| row.get(0))?;
            db.execute("UPDATE service SET outbox_bytes = outbox_bytes - ?", [bytes])?
        }
        Verdict::Refused { reason } => {
            db.execute("UPDATE outbox SET refusal = ? WHERE id = ?", params![reason, id])?
        }
    };
    Ok(())
}
