//! Reads a vault's current state from its journal.

use std::sync::Arc;

use strongroom_common::{Context, FailureKind, Result};
use strongroom_store::{Head, Journal, PackCounts};

use super::body::Body;
use crate::epoch_keys::EpochKeys;
use crate::state::Layers;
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

/// Replays `journal`, unless it is older than, or has branched from, a state seen before.
pub(crate) fn replay(journal: &Journal, keys: &EpochKeys, seen: Option<Head>) -> Result<Replayed> {
    seen.map_or(Ok(()), |seen| check_extends(journal, seen))?;
    let (mut settled, mut root, mut next_inode) = (Delta::default(), None, 0);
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
            (root, next_inode) = (body.root, body.next_inode);
            Ok(())
        };
        apply().context(|| format!("cannot read commit {}", commit.head.sequence))?;
    }
    let last = journal.last();
    Ok(Replayed {
        layers: Layers { fresh: Delta::default(), settled: Arc::new(settled), root, next_inode },
        open_data,
        position: Position {
            head: last.head,
            packs: last.header.packs,
            commits: journal.commits().len() - 1,
            bytes: journal.length(),
        },
    })
}

fn check_extends(journal: &Journal, seen: Head) -> Result<()> {
    let newest = journal.last().head.sequence;
    if newest < seen.sequence {
        return Err(FailureKind::Integrity.because(format!(
            "the vault has been rolled back: the store ends at commit {newest}, but there was a commit {}",
            seen.sequence
        )));
    }
    let known = journal.commits().iter().flat_map(|commit| {
        [commit.head, Head { sequence: commit.head.sequence.saturating_sub(1), commit: commit.header.parent }]
    });
    if known.filter(|head| head.sequence == seen.sequence).any(|head| head != seen) {
        return Err(FailureKind::Integrity.because(format!(
            "the vault's history has been replaced: commit {} is not the one seen before",
            seen.sequence
        )));
    }
    Ok(())
}
