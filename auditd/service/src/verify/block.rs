//! Checks one block of records: their hashes, their senders' signatures, their subtrees and their index.

use rusqlite::{Connection, OptionalExtension, Row, Rows};
use strongroom_audit_protocol::{Batch, Chain, Event, MAX_BATCH_EVENTS, Origin};
use strongroom_common::{Context, Failure, FailureKind, Hash, RandomId, Result};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_keys::{Signed, Site};

use crate::actions;
use crate::batch::{Authentic, Span};
use crate::index::{BLOCK, Builder};
use crate::key_binding::{self, KeyBinding};
use crate::log::{self, row, tree};

/// How much the log held when the check began.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub(super) records: u64,
    pub(super) indexed_blocks: u64,
}

/// Returns how many batches start in the block. One that ends in the next is followed there.
pub(super) fn check(db: &Connection, site: &Site, block: u64, extent: Extent) -> Result<u64> {
    let (before, last) = (block * BLOCK, extent.records.min((block + 1) * BLOCK));
    let mut select =
        db.prepare_cached("SELECT * FROM records WHERE seq > ? AND seq <= ? ORDER BY seq").sql()?;
    let mut walk = Walk {
        rows: select.query([before, extent.records]).sql()?,
        chain: Chain::of(site.id()),
        seq: before,
        hash: log::hash_of(db, before)?,
        last,
        hashes: Vec::new(),
        index: (block < extent.indexed_blocks).then(|| Builder::as_stored(db, block)),
    };
    let mut batches = 0;
    while walk.seq < last {
        let record = walk.next()?;
        match record.batch {
            // The check of the block before covers the rest of this batch.
            Some(start) if start <= before && walk.seq == before + 1 => {
                let end = filed(db, start)?.2;
                if end < walk.seq {
                    return Err(damaged(walk.seq, format!("is not of the batch that starts at {start}")));
                }
                (walk.seq..end).try_for_each(|_| walk.next().map(drop))?;
            }
            _ if record.sender == Origin::AuditService => check_own(walk.seq, &record)?,
            _ => {
                check_batch(db, site, record, &mut walk)?;
                batches += 1;
            }
        }
    }
    tree::check_lowest_nodes(db, before, &walk.hashes)?;
    walk.index.map_or(Ok(()), |index| index.finish().check_stored(db)).map(|()| batches)
}

struct Walked {
    sender: Origin,
    batch: Option<u64>,
    event: Event,
}

/// Yields the records in order, for as long as their numbers and hashes hold.
struct Walk<'a> {
    rows: Rows<'a>,
    chain: Chain,
    seq: u64,
    hash: Hash,
    /// The block's last record. The two fields below cover none after it.
    last: u64,
    hashes: Vec<Hash>,
    index: Option<Builder>,
}

impl Walk<'_> {
    fn next(&mut self) -> Result<Walked> {
        self.seq += 1;
        let seq = self.seq;
        let found = self.rows.next().sql().context(|| format!("record {seq} cannot be read"))?;
        let found =
            found.filter(|found| found.get(0) == Ok(seq)).ok_or_else(|| damaged(seq, "has been removed"))?;
        let linked =
            row::columns(found).ok().filter(|(columns, hash)| self.chain.link(self.hash, columns) == *hash);
        let (columns, hash) = linked.ok_or_else(|| {
            damaged(seq, "does not match its hash: it was edited or moved, or the one before was rewritten")
        })?;
        self.hash = hash;
        if seq <= self.last {
            self.hashes.push(hash);
            self.index.iter_mut().for_each(|index| index.add(&columns));
        }
        let (sender, event) = row::parse(&columns)?;
        Ok(Walked { sender, batch: columns.batch.map(i64::cast_unsigned), event })
    }
}

/// The service's own records have no sender's signature, so they must not pass for a sender's.
fn check_own(seq: u64, record: &Walked) -> Result<()> {
    if record.batch.is_some() || !actions::may_report(&Origin::AuditService, &record.event.action) {
        return Err(damaged(seq, "is not one that the audit service makes itself"));
    }
    Ok(())
}

/// The batch that is filed under `start`, with no events yet, and the number of its last record.
fn filed(db: &Connection, start: u64) -> Result<(Span, Batch, u64)> {
    let mut select = db.prepare_cached("SELECT * FROM batches WHERE seq = ?").sql()?;
    let found = select.query_row([start], |row| Ok(read_batch(row).ok())).optional().sql()?;
    let (span, batch) = found.flatten().ok_or_else(|| damaged(start, "has no signature from its sender"))?;
    let more = span.last.checked_sub(span.first).filter(|&more| more < MAX_BATCH_EVENTS as u64);
    Ok((
        span,
        batch,
        start + more.ok_or_else(|| damaged(start, "starts a batch whose numbers are impossible"))?,
    ))
}

/// Rebuilds the batch that starts at `first` from its records, and checks it as intake did.
fn check_batch(db: &Connection, site: &Site, first: Walked, walk: &mut Walk) -> Result<()> {
    let (start, mut first) = (walk.seq, Some(first));
    let (span, mut batch, end) = filed(db, start)?;
    for seq in start..=end {
        let record = first.take().map_or_else(|| walk.next(), Ok)?;
        if record.batch != Some(start) || record.sender != span.sender {
            return Err(damaged(seq, format!("is not of the batch that starts at {start}")));
        }
        batch.events.push(record.event);
    }

    let check = || {
        let acceptable = Authentic::check(batch, site)?.check_events()?;
        if *acceptable.span() != span {
            return Err(FailureKind::Integrity.because("it is filed differently from how it was signed"));
        }
        match KeyBinding::of(&acceptable, db, site, Some(start))? {
            KeyBinding::Broken => Err(FailureKind::Integrity.because(
                "its sender's batches are not all under one key, and no recovery accounts for that",
            )),
            binding if (binding == KeyBinding::Retired) != key_binding::is_marked_retired(db, start)? => {
                Err(FailureKind::Integrity.because("the log misstates whether its key had been retired"))
            }
            _ => Ok(()),
        }
    };
    check()
        .map_err(|cause| damaged(start, format!("starts a batch, ending at {end}, that is false: {cause}")))
}

/// Reads a row of `SELECT * FROM batches`.
fn read_batch(row: &Row) -> Result<(Span, Batch), Box<dyn std::error::Error>> {
    let span = Span {
        sender: parsed(row, 1)?,
        stream: RandomId::from_bytes(row.get(2)?),
        first: row.get(3)?,
        last: row.get(4)?,
        digest: Hash::from_bytes(row.get(5)?),
    };
    if row.get_ref(1)?.as_str()? != span.sender.to_string() {
        return Err("another spelling of the sender would escape the key binding".into());
    }
    let header = Signed::from_json(row.get_ref(6)?.as_bytes()?)?;
    let grant = row.get_ref(7)?.as_bytes_or_null()?.map(Signed::from_json).transpose()?;
    Ok((span, Batch { header, grant, events: Vec::new() }))
}

pub(super) fn damaged(seq: impl std::fmt::Display, how: impl std::fmt::Display) -> Failure {
    FailureKind::Integrity.because(format!("record {seq} {how}"))
}
