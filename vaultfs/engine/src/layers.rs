//! The map as a stack of layers: the tree, the journal's changes, and those that are not durable yet.

use std::sync::Arc;

use strongroom_common::RandomId;

use crate::aliases::Aliases;
use crate::batch::Batch;
use crate::fs::{Ino, rows};
use crate::packs::BlobRef;
use crate::running::Watches;
use crate::tree::Delta;

/// The first five fields are the layers, newest first.
#[derive(Default)]
pub(crate) struct Layers {
    /// Changes that are in memory alone.
    pub(crate) fresh: Batch,
    /// Changes that wait for a commit, and have gone to the local journal.
    pub(crate) kept: Arc<Batch>,
    /// The changes of the commit that is on its way.
    pub(crate) sent: Arc<Batch>,
    /// Changes in the journal.
    pub(crate) settled: Arc<Delta>,
    /// The tree as of the last checkpoint.
    pub(crate) root: Option<BlobRef>,
    pub(crate) totals: Totals,
    /// The local journal, and its newest generation, until a commit says that it has all of that.
    pub(crate) journalled: Option<(RandomId, u64)>,
    pub(crate) aliases: Arc<Aliases>,
    /// Set before the last commit, so that no change is accepted and then left out.
    pub(crate) closing: bool,
    /// While another mount may be writing: the aliases of the nameless files that wait to be erased, with their bytes.
    deferred_orphans: Option<Vec<(Ino, u64)>>,
    pub(crate) watches: Watches,
}

impl Layers {
    /// A state beside the vault's own, such as a snapshot's.
    pub(crate) fn apart(root: Option<BlobRef>, settled: Arc<Delta>, totals: Totals) -> Self {
        Self { settled, root, totals, closing: true, ..Self::default() }
    }

    /// The same state, to be read without the lock. It costs as much as the fresh changes, which are bounded.
    pub(crate) fn copy(&self) -> Self {
        Self {
            // What is new now may have been committed by the time that a change to the copy takes effect.
            fresh: Batch {
                changes: self.fresh.changes.clone(),
                first_inode: Some(u64::MAX),
                ..Batch::default()
            },
            kept: self.kept.clone(),
            sent: self.sent.clone(),
            aliases: self.aliases.clone(),
            closing: self.closing,
            ..Self::apart(self.root, self.settled.clone(), self.totals)
        }
    }

    /// The changes that are not durable yet, oldest first.
    pub(crate) fn unsaved(&self) -> [&Batch; 3] {
        [&self.sent, &self.kept, &self.fresh]
    }

    pub(crate) fn is_saved(&self) -> bool {
        self.unsaved().iter().all(|batch| batch.is_empty())
    }

    /// The weight of the changes that no commit has taken yet.
    pub(crate) fn waiting_weight(&self) -> usize {
        self.kept.weight() + self.fresh.weight()
    }

    pub(crate) fn take_waiting(&mut self) -> Batch {
        let mut waiting = Arc::unwrap_or_clone(std::mem::take(&mut self.kept));
        waiting.absorb(std::mem::take(&mut self.fresh));
        waiting
    }

    pub(crate) fn keep_fresh(&mut self) {
        if !self.fresh.is_empty() {
            Arc::make_mut(&mut self.kept).absorb(std::mem::take(&mut self.fresh));
        }
    }

    /// Drops every change, and goes on from a state that is durable.
    pub(crate) fn replace_with(&mut self, Self { settled, root, totals, .. }: Self) {
        (self.fresh, self.kept, self.sent, self.journalled) = Default::default();
        (self.settled, self.root, self.totals) = (settled, root, totals);
    }

    pub(crate) fn erase_orphan(&mut self, alias: Ino, bytes: u64) {
        match &mut self.deferred_orphans {
            Some(waiting) => waiting.push((alias, bytes)),
            None => {
                let ino = self.aliases.unalias(alias);
                self.watches.tell(|| [ino]);
                rows::erase_orphan(&mut self.fresh.changes, ino);
                self.totals.add_garbage(bytes);
            }
        }
    }

    /// Erasing is a change, so from now on it waits until the mount has the lease again.
    pub(crate) fn defer_orphans(&mut self) {
        self.deferred_orphans = Some(Vec::new());
    }

    pub(crate) fn has_deferred_orphans(&self) -> bool {
        self.deferred_orphans.as_ref().is_some_and(|waiting| !waiting.is_empty())
    }

    pub(crate) fn erase_deferred_orphans(&mut self) {
        self.deferred_orphans
            .take()
            .into_iter()
            .flatten()
            .for_each(|(alias, bytes)| self.erase_orphan(alias, bytes));
    }
}

/// The counters that every commit carries.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    /// Inode numbers are never used twice.
    pub(crate) next_inode: u64,
    /// How many operations have changed a file.
    pub(crate) changes: u64,
    /// About how many bytes the packs take. This and `garbage` only decide when to compact.
    pub(crate) stored: u64,
    /// About how many of them have fallen out of use since the last compaction.
    pub(crate) garbage: u64,
}

impl Totals {
    /// Another writer may have put any number in a row, and no sum of them may overflow.
    pub(crate) const MAX_ESTIMATE: u64 = 1 << 60;

    pub(crate) fn add_garbage(&mut self, bytes: u64) {
        self.garbage = self.garbage.saturating_add(bytes).min(Self::MAX_ESTIMATE);
    }

    /// These, with what a transaction has added to `from`. Gives nothing if both have given out inode numbers.
    pub(crate) fn after(self, from: Self, to: Self) -> Option<Self> {
        let add = |field: fn(Self) -> u64| field(self) + field(to).saturating_sub(field(from));
        [self, to].iter().any(|totals| totals.next_inode == from.next_inode).then(|| Self {
            next_inode: add(|totals| totals.next_inode),
            changes: add(|totals| totals.changes),
            stored: add(|totals| totals.stored),
            garbage: add(|totals| totals.garbage).min(Self::MAX_ESTIMATE),
        })
    }

    pub(crate) fn presume_garbage(&mut self) {
        self.garbage = self.garbage.max(self.stored);
    }
}
