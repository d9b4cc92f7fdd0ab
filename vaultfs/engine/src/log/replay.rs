//! Reads a vault's current state from its journal.

use std::sync::Arc;

use bytes::Bytes;
use strongroom_common::{Context, FailureKind, RandomId, Reason, Result};
use strongroom_vault_format::{Commit, Head, Journal, PackCounts};

use super::body::Body;
use crate::codec::Decoder;
use crate::epoch_keys::EpochKeys;
use crate::fs::rows::{Row, VAULT};
use crate::layers::{Layers, Totals};
use crate::packs::Tail;
use crate::tree::Delta;

/// Where a journal leaves off.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub(crate) head: Head,
    pub(crate) packs: PackCounts,
    /// How many commits follow the checkpoint.
    pub(crate) commits: usize,
    pub(crate) bytes: usize,
}

impl Position {
    pub(crate) fn of(journal: &Journal) -> Self {
        let last = journal.last();
        Self {
            head: last.head,
            packs: last.header.packs,
            commits: journal.commits().len() - 1,
            bytes: journal.length(),
        }
    }

    /// The checkpoint's number.
    pub(crate) fn first(&self) -> u64 {
        self.head.sequence - self.commits as u64
    }
}

/// What a run of commits comes to.
pub(crate) struct Replayed {
    pub(crate) layers: Layers,
    /// The bytes that they add to the data pack that is not sealed yet.
    pub(crate) open_data: Tail,
}

/// Before `commits`, the data pack numbered `open_pack` had `open_bytes`.
pub(crate) fn replay(
    commits: &[Commit],
    keys: &EpochKeys,
    (mut open_pack, open_bytes): (u64, u32),
) -> Result<Replayed> {
    let (mut settled, mut root, mut totals) = (Delta::default(), None, Totals::default());
    let mut open_data = Tail { offset: open_bytes, bytes: Vec::new() };
    for commit in commits {
        let mut apply = || {
            let body = Body::decode(&keys.of_epoch(commit.header.epoch)?.decrypt(commit.body)?)?;
            if std::mem::replace(&mut open_pack, commit.header.packs.data) != open_pack {
                open_data = Tail::default();
            }
            if body.tail.offset as usize != open_data.offset as usize + open_data.bytes.len() {
                return Err(
                    FailureKind::Integrity.because("its file data does not continue the last commit's")
                );
            }
            open_data.bytes.extend(body.tail.bytes);
            settled.absorb(Delta::decode(&body.changes)?);
            (root, totals) = (body.root, body.totals);
            Ok(())
        };
        apply().context(|| format!("cannot read commit {}", commit.head.sequence))?;
    }
    let mut layers = Layers::apart(root, Arc::new(settled), totals);
    layers.closing = false;
    Ok(Replayed { layers, open_data })
}

/// Refuses a vault at `head` that ends before a state seen earlier, or has branched off before it. `row` reads from it.
pub(crate) fn check_extends(
    head: Head,
    seen: Head,
    row: impl FnOnce(&[u8]) -> crate::Result<Option<Bytes>>,
) -> Result<()> {
    if head.sequence < seen.sequence {
        return Err(Reason::RolledBack.because(format!(
            "the vault has been rolled back: the store ends at commit {}, but there was a commit {}",
            head.sequence, seen.sequence
        )));
    }
    let term_end = match seen.term == head.term {
        true => Some(head.sequence),
        false => term_end(seen.term, row)?,
    };
    if term_end.is_none_or(|end| end < seen.sequence) {
        return Err(Reason::RolledBack.because(format!(
            "the vault has been rolled back and written to since: its history lacks what was commit {}",
            seen.sequence
        )));
    }
    Ok(())
}

/// How far an earlier term, or a local journal, has come in the history that `row` reads from.
pub(crate) fn term_end(
    term: RandomId,
    row: impl FnOnce(&[u8]) -> crate::Result<Option<Bytes>>,
) -> Result<Option<u64>> {
    row(&Row::Term.key(VAULT, term.as_bytes()))?.map(|end| Decoder::new("a term", &end).u64()).transpose()
}
