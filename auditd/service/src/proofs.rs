//! Checkpoints, and proofs that lead to them.

use std::ops::ControlFlow;

use rusqlite::Connection;
use strongroom_audit_protocol::auditor::MakeEvidence;
use strongroom_audit_protocol::{Checkpoint, Evidence, Exhibit, Extension, Filter, Record};
use strongroom_common::{FailureKind, Result};
use strongroom_daemon::Peer;

use crate::access::Caller;
use crate::actions;
use crate::log::{self, Log, row, tree};
use crate::query::Query;
use crate::search::Direction;
use crate::service::Service;

const MAX_EXHIBITS: usize = 5000;
/// Of their text. With the proofs, and as JSON, a bundle still fits in an answer.
const MAX_EXHIBIT_BYTES: usize = 3 << 20;

/// It is of the sealed head, so the audit key never signs what someone else has put in the database.
pub(crate) fn checkpoint(log: &Log, db: &Connection) -> Result<Checkpoint> {
    let head = log.head(db)?;
    Checkpoint::sign(head.records, head.root(), &log.site, &log.identity.signing)
}

pub(crate) fn extension(log: &Log, from: u64) -> Result<Extension> {
    log.read(|db| {
        let checkpoint = checkpoint(log, db)?;
        let is_prefix = (1..=checkpoint.size()).contains(&from);
        let proof = if is_prefix {
            tree::prove_consistency(db, from, checkpoint.size(), checkpoint.root())?
        } else {
            Vec::new()
        };
        Ok(Extension { checkpoint: checkpoint.as_str().to_owned(), proof })
    })
}

pub(crate) fn exhibit(
    db: &Connection,
    record: Record,
    batch: Option<u64>,
    checkpoint: &Checkpoint,
) -> Result<Exhibit> {
    let proof = tree::prove_inclusion(db, record.seq, checkpoint.size())?;
    Ok(Exhibit { previous: log::hash_of(db, record.seq - 1)?, record, batch, proof })
}

pub(crate) fn evidence(service: &Service, peer: Peer, request: MakeEvidence) -> Result<Evidence> {
    bundle(service, &Caller::authenticate(service, peer, &actions::EXPORT, &request.session)?, request.filter)
}

pub(crate) fn bundle(service: &Service, caller: &Caller, filter: Filter) -> Result<Evidence> {
    let (query, log) = (Query::start(service, caller, actions::EXPORT, filter, "evidence")?, &service.log);
    log.read(|db| {
        let (checkpoint, mut found, mut bytes) = (checkpoint(log, db)?, Vec::new(), 0);
        query.selection(db)?.each(db, Direction::OldestFirst, |columns, hash| {
            if columns.seq.cast_unsigned() >= query.seq {
                return Ok(ControlFlow::Break(()));
            }
            found.push((row::record(columns, hash)?, columns.batch.map(i64::cast_unsigned)));
            bytes += row::text_bytes(columns);
            if found.len() > MAX_EXHIBITS || bytes > MAX_EXHIBIT_BYTES {
                return Err(FailureKind::Invalid.because(format!(
                    "a bundle has at most {MAX_EXHIBITS} records, and 3 MiB of their text; narrow the search"
                )));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        if found.is_empty() {
            return Err(FailureKind::NotFound.because("no record matches"));
        }
        let prove = |(record, batch)| {
            let exhibit = exhibit(db, record, batch, &checkpoint)?;
            exhibit.check(&checkpoint, &log.site).map(|()| exhibit)
        };
        Ok(Evidence::new(&log.site, &checkpoint, found.into_iter().map(prove).collect::<Result<_>>()?))
    })
}
