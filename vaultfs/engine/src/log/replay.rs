//! Reads a vault's current state from its journal.

use std::sync::Arc;

use strongroom_common::{Context, FailureKind, Result};
use strongroom_store::{Head, Journal, PackCounts};

use super::body::Body;
use crate::codec::Decoder;
use crate::epoch_keys::EpochKeys;
use crate::fs::rows::{Row, VAULT};
use crate::state::{Layers, State, Totals};
use crate::tree::Delta;

/// Where a journal leaves off.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub(crate) head: Head,
    pub(crate) packs: PackCounts,
    /// How many commits follow the checkpoint.
    pub(super) commits: usize,
    pub(super) bytes: usize,
}

pub(crate) struct Replayed {
    pub(crate) layers: Layers,
    /// The bytes of the data pack that is not sealed yet.
    pub(crate) open_data: Vec<u8>,
    pub(crate) position: Position,
}

pub(crate) fn replay(journal: &Journal, keys: &EpochKeys) -> Result<Replayed> {
    let (mut settled, mut root, mut totals) = (Delta::default(), None, Totals::default());
    let (mut open_pack, mut open_data) = (0, Vec::new());
    for commit in journal.commits() {
        let mut apply = || {
            let body = Body::decode(&keys.of_epoch(commit.header.epoch)?.decrypt(commit.body)?)?;
            if std::mem::replace(&mut open_pack, commit.header.packs.data) != open_pack {
                open_data.clear();
            }
            if body.tail.offset as usize != open_data.len() {
                return Err(
                    FailureKind::Integrity.because("its file data does not continue the last commit's")
                );
            }
            open_data.extend(body.tail.bytes);
            settled.absorb(Delta::decode(&body.changes)?);
            (root, totals) = (body.root, body.totals);
            Ok(())
        };
        apply().context(|| format!("cannot read commit {}", commit.head.sequence))?;
    }
    let last = journal.last();
    Ok(Replayed {
        layers: Layers { fresh: Delta::default(), settled: Arc::new(settled), root, totals, closing: false },
        open_data,
        position: Position {
            head: last.head,
            packs: last.header.packs,
            commits: journal.commits().len() - 1,
            bytes: journal.length(),
        },
    })
}

/// Refuses a vault at `head` that ends before a state seen earlier, or has branched off before it.
pub(crate) fn check_extends(state: &State, head: Head, seen: Head) -> Result<()> {
    if head.sequence < seen.sequence {
        return Err(FailureKind::Integrity.because(format!(
            "the vault has been rolled back: the store ends at commit {}, but there was a commit {}",
            head.sequence, seen.sequence
        )));
    }
    let term_end = match seen.term == head.term {
        true => Some(head.sequence),
        false => {
            let row = state.read(|txn| txn.get(&Row::Term.key(VAULT, seen.term.as_bytes())))?;
            row.map(|end| Decoder::new("a term", &end).u64()).transpose()?
        }
    };
    if term_end.is_none_or(|end| end < seen.sequence) {
        return Err(FailureKind::Integrity.because(format!(
            "the vault has been rolled back and written to since: its history lacks what was commit {}",
            seen.sequence
        )));
    }
    Ok(())
}
