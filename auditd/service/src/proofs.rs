//! Checkpoints, and proofs that lead to them.

use rusqlite::Connection;
use strongroom_audit_protocol::{Checkpoint, Exhibit, Extension, Record};
use strongroom_common::Result;

use crate::log::{self, Log, tree};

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
