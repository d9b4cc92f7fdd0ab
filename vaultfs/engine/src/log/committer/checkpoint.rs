//! Merges the journal's changes into the tree, and starts a new journal.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use strongroom_common::{Failure, FailureKind, Result};
use strongroom_vault_format::{Head, PackCounts, Series};

use super::{Committer, Log, Unsent, note_term};
use crate::layers::Totals;
use crate::log::body::Body;
use crate::packs::{BlobRef, Tail};
use crate::tree::{Delta, NODE_BYTES, merge};

const SMALL_PACKS_BYTES: u64 = 16 << 10;
const RESTING_WEIGHT: usize = 1 << 20;
const OVERFULL_PAUSE: Duration = Duration::from_mins(10);

// At each of these sizes the background thread acts. At twice the size the caller does, and waits.
const JOURNAL_BYTES: usize = 16 << 20;
const JOURNAL_COMMITS: usize = 1024;

fn overfull() -> Failure {
    FailureKind::Integrity.because(
        "too many changes fall in a damaged part of the vault's tree; see `strongroom vault check --discard-damaged`",
    )
}

impl Committer {
    /// Commits, then moves everything from the journal into packs.
    /// With `lost`, the checkpoint is numbered past that commit, which a restore has lost.
    pub(crate) fn checkpoint(&self, lost: Option<u64>) -> Result<()> {
        let Some(mut log) = self.log_if_writing()? else { return Ok(()) };
        self.send(&mut log)?;
        self.checkpoint_locked(&mut log, lost).map(drop)
    }

    /// Has the background thread make a checkpoint, if that would free much memory.
    pub(crate) fn checkpoint_soon(&self) {
        if self.state.layers.read().settled.weight() >= RESTING_WEIGHT {
            self.is_resting.store(true, Ordering::Relaxed);
            self.bell.ring();
        }
    }

    /// Makes a checkpoint. Returns its tree, the packs into which nothing else will ever point
    /// unless the tree does, and the garbage counted by then.
    pub(crate) fn settle(&self) -> Result<(Option<BlobRef>, PackCounts, u64)> {
        let data = self.state.packs.writer.seal(Series::Data);
        self.state.appends.wait_for_earlier();
        let mut log = self.log.lock();
        self.send(&mut log)?;
        let garbage = self.state.totals().garbage;
        let overhead = self.checkpoint_locked(&mut log, None)?;
        let layers = self.state.layers.read();
        if !layers.settled.is_empty() {
            return Err(FailureKind::Integrity.because(
                "both copies of part of the vault's tree are damaged; see `strongroom vault check`",
            ));
        }
        let packs = log.position.packs;
        Ok((layers.root, PackCounts { data: data.min(packs.data), ..packs }, garbage + overhead))
    }

    /// Makes a checkpoint with what `draft` returns in place of the journal's changes. However large
    /// they are, a crash leaves all of them or none. Nothing else may be changing the vault.
    pub(crate) fn checkpoint_instead(&self, draft: impl FnOnce() -> Result<(Delta, Totals)>) -> Result<()> {
        let mut log = self.log.lock();
        self.send(&mut log)?;
        self.commit(&mut log, true)?;
        let (changes, totals) = draft()?;
        (log.totals, self.state.layers.write().totals, log.overfull) = (totals, totals, None);
        let (root, data) = (self.state.committed().0, self.state.packs.writer.seal(Series::Data));
        self.write_checkpoint(&mut log, root, Arc::new(changes), data, None).map(drop)
    }

    pub(super) fn needs_checkpoint(&self, log: &Log, times_over: usize) -> bool {
        log.position.bytes >= times_over * JOURNAL_BYTES
            || log.position.commits >= times_over * JOURNAL_COMMITS
            || self.state.layers.read().settled.weight() >= times_over * self.state.budget.for_changes()
    }

    /// Returns how much it adds to the count of garbage.
    pub(super) fn checkpoint_locked(&self, log: &mut Log, lost: Option<u64>) -> Result<u64> {
        let is_settled = {
            let layers = self.state.layers.read();
            layers.root.is_some()
                && layers.is_saved()
                && layers.totals == log.totals
                && log.position.commits == 0
        };
        if lost.is_some() {
            // No commit goes first, since its number may belong to an earlier member list's time.
            let Head { term, sequence, .. } = log.position.head;
            note_term(Arc::make_mut(&mut self.state.layers.write().settled), term, sequence);
            let ((root, settled), data) =
                (self.state.committed(), self.state.packs.writer.seal(Series::Data));
            return self.write_checkpoint(log, root, settled, data, lost);
        }
        if is_settled {
            return Ok(0);
        }
        self.commit(log, true)?;
        let (root, settled) = self.state.committed();
        self.write_checkpoint(log, root, settled, log.position.packs.data, None)
    }

    /// Saves the changes that are on their way in a new journal, since the old one cannot take them.
    pub(super) fn checkpoint_sent(&self, log: &mut Log, data: u64) -> Result<()> {
        let ((root, mut changes), sent) = (self.state.committed(), self.state.layers.read().sent.clone());
        Arc::make_mut(&mut changes).absorb(sent.changes.clone());
        self.write_checkpoint(log, root, changes, data, None).map(drop)
    }

    /// Makes a checkpoint of `root` with `settled` merged in, which seals `data` data packs.
    fn write_checkpoint(
        &self,
        log: &mut Log,
        root: Option<BlobRef>,
        settled: Arc<Delta>,
        data: u64,
        lost: Option<u64>,
    ) -> Result<u64> {
        self.check_is_open()?;
        if log.overfull.is_some_and(|since| since.elapsed() < OVERFULL_PAUSE) {
            return Err(overfull());
        }
        let mut written = 0;
        let (root, carried) = merge(root, &settled, &*self.state, NODE_BYTES, |node| {
            written += 2 * node.len() as u64;
            self.state.save_node(node)
        })?;
        drop(settled);
        // New nodes mostly replace old ones, and the packs that a checkpoint seals are small.
        let garbage = if written == 0 { 0 } else { written + SMALL_PACKS_BYTES };
        for totals in [&mut log.totals, &mut self.state.layers.write().totals] {
            (totals.stored, totals.garbage) = (totals.stored + written, totals.garbage + garbage);
        }
        let packs = PackCounts { data, tree: self.state.packs.writer.seal(Series::Tree) };
        let mut body = Body { totals: log.totals, root, tail: Tail::default(), changes: Vec::new() };
        carried.encode(&mut body.changes);
        let parent = log.unsent.as_ref().map_or(log.position.head, |refused| refused.head);
        let sequence = lost.unwrap_or(0).max(parent.sequence);
        let (frame, head) = match self.author.sign(Head { sequence, ..parent }, true, packs, &body) {
            // It is larger than a commit may be.
            Err(failure) if failure.kind() == FailureKind::Invalid => {
                log.overfull = Some(Instant::now());
                return Err(overfull());
            }
            signed => signed?,
        };
        log.oversize = None;
        let refused = log.unsent.take().map(|refused| refused.frame);
        log.unsent =
            Some(Unsent { frame, head, packs, checkpoint: Some((root, Arc::new(carried))), refused });
        self.send(log).map(|()| garbage)
    }
}
