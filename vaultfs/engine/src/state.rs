//! The vault's current contents, and the running of transactions on them.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use strongroom_common::{Failure, FailureKind};
use strongroom_store::PackId;

use crate::fs::{Ino, rows};
use crate::holds::Holds;
use crate::packs::{BlobRef, Packs};
use crate::sharing::Follower;
use crate::tree::{Delta, Node, NodeCache, Nodes};
use crate::txn::{Abort, Effects, Step, Txn};
use crate::{Budget, Error, Notice, Result};

/// After this many misses a transaction loads nodes under the lock, which ensures that it ends.
const MAX_RETRIES: usize = 8;
const MAX_NOTICES: usize = 20_000;

/// The map, in three layers.
pub(crate) struct Layers {
    /// Changes since the last commit was made.
    pub(crate) fresh: Delta,
    /// Changes in the journal, or in the commit on its way there.
    pub(crate) settled: Arc<Delta>,
    /// The tree as of the last checkpoint.
    pub(crate) root: Option<BlobRef>,
    pub(crate) totals: Totals,
    /// Set before the last commit, so that no change is accepted and then left out.
    pub(crate) closing: bool,
    /// While another mount may be writing: the nameless files that wait to be erased, with their bytes.
    pub(crate) put_off: Option<Vec<(Ino, u64)>>,
}

impl Layers {
    /// A state beside the vault's own, such as a snapshot's.
    pub(crate) fn apart(root: Option<BlobRef>, settled: Arc<Delta>, totals: Totals) -> Self {
        Self { fresh: Delta::default(), settled, root, totals, closing: true, put_off: None }
    }

    pub(crate) fn erase_orphan(&mut self, ino: Ino, bytes: u64) {
        match &mut self.put_off {
            Some(waiting) => waiting.push((ino, bytes)),
            None => {
                rows::erase_orphan(&mut self.fresh, ino);
                self.totals.add_garbage(bytes);
            }
        }
    }

    pub(crate) fn stop_putting_off(&mut self) {
        self.put_off.take().into_iter().flatten().for_each(|(ino, bytes)| self.erase_orphan(ino, bytes));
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

    pub(crate) fn presume_garbage(&mut self) {
        self.garbage = self.garbage.max(self.stored);
    }
}

pub(crate) struct State {
    pub(crate) layers: RwLock<Layers>,
    pub(crate) packs: Packs,
    /// Shared from appending data until an extent points to it. Compaction takes it alone for a
    /// moment, after which nothing is on its way into the packs that are sealed.
    pub(crate) appending: RwLock<()>,
    pub(crate) nodes: NodeCache,
    held: Mutex<Holds>,
    pub(crate) budget: Budget,
    /// Counts the times that packs were discarded.
    discards: AtomicU64,
    /// Tree packs that were read from their mirror, and that compaction should replace.
    damaged_tree_packs: Mutex<HashSet<PackId>>,
    notices: Mutex<Vec<Notice>>,
    /// Set for good once another mount may change the vault.
    pub(crate) shared: AtomicBool,
    /// Whether another mount may be writing right now.
    pub(crate) follows: AtomicBool,
    pub(crate) follower: OnceLock<Weak<Follower>>,
}

impl State {
    pub(crate) fn new(layers: Layers, packs: Packs, budget: Budget) -> Self {
        let (appending, held, discards, damaged_tree_packs, notices, shared, follows, follower) =
            Default::default();
        let (layers, nodes) = (RwLock::new(layers), NodeCache::new(budget.for_nodes()));
        Self {
            layers,
            packs,
            appending,
            nodes,
            held,
            budget,
            discards,
            damaged_tree_packs,
            notices,
            shared,
            follows,
            follower,
        }
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.shared.load(Ordering::SeqCst)
    }

    pub(crate) fn totals(&self) -> Totals {
        self.layers.read().totals
    }

    /// The tree, and the journal's changes to it.
    pub(crate) fn committed(&self) -> (Option<BlobRef>, Arc<Delta>) {
        let layers = self.layers.read();
        (layers.root, layers.settled.clone())
    }

    /// Runs `body` on the tree of a snapshot.
    pub(crate) fn read_at<T>(&self, root: BlobRef, body: impl Fn(&mut Txn) -> Step<T>) -> Result<T> {
        let layers = Layers::apart(Some(root), Arc::default(), Totals::default());
        self.retry(|_| body(&mut Txn::new(self, &layers, true)))
    }

    /// Runs `body` once, on layers that are not the vault's, and returns its changes unapplied.
    pub(crate) fn draft<T>(
        &self,
        layers: &Layers,
        body: impl FnOnce(&mut Txn) -> Step<T>,
    ) -> Result<(T, Effects)> {
        let mut txn = Txn::new(self, layers, true);
        match body(&mut txn) {
            Ok(value) => Ok((value, txn.effects)),
            Err(Abort::Failed(error)) => Err(error),
            Err(Abort::Miss(_)) => unreachable!("a patient transaction loads its own nodes"),
        }
    }

    /// Runs `body` on one consistent state. It may run more than once.
    pub(crate) fn read<T>(&self, body: impl Fn(&mut Txn) -> Step<T>) -> Result<T> {
        self.retry(|patient| {
            let layers = self.layers.read();
            let mut txn = Txn::new(self, &layers, patient);
            let value = body(&mut txn)?;
            self.hold(&txn.effects.held);
            Ok(value)
        })
    }

    /// Runs `body` and applies all of its changes, or none. It may run more than once.
    pub(crate) fn change<T>(&self, body: impl Fn(&mut Txn) -> Step<T>) -> Result<T> {
        self.retry(|patient| {
            let mut layers = self.layers.write();
            let mut txn = Txn::new(self, &layers, patient);
            let value = body(&mut txn)?;
            let Effects { changes, totals, held, nameless } = txn.effects;
            layers.fresh.absorb(changes);
            layers.totals = totals;
            self.hold(&held);
            if let Some((ino, bytes)) = nameless {
                if self.held.lock().keep_nameless(ino, bytes) {
                    layers.fresh.put(rows::orphan(ino).into(), Bytes::new());
                } else {
                    rows::erase(&mut layers.fresh, ino);
                    layers.totals.add_garbage(bytes);
                }
            }
            Ok(value)
        })
    }

    pub(crate) fn release(&self, ino: Ino, count: u64) {
        let unheld = self.held.lock().release(ino, count);
        if let Some(bytes) = unheld {
            self.layers.write().erase_orphan(ino, bytes);
        }
    }

    /// Whether it lost its last name in this mount, which keeps it for as long as it is held.
    pub(crate) fn keeps_nameless(&self, ino: Ino) -> bool {
        self.held.lock().keeps_nameless(ino)
    }

    pub(crate) fn held(&self) -> Vec<Ino> {
        self.held.lock().all()
    }

    /// Runs `read` again if compaction may have moved what it was about to fetch.
    pub(crate) fn despite_compaction<T>(&self, read: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            let before = self.discards.load(Ordering::SeqCst);
            let outcome = read();
            if !outcome.as_ref().is_err_and(Error::is_damage) {
                return outcome;
            }
            // A mount that follows pins nothing, so another's compaction may be ahead of it.
            self.follower.get().and_then(Weak::upgrade).map_or(Ok(()), |follower| follower.catch_up())?;
            if self.discards.load(Ordering::SeqCst) == before {
                return outcome;
            }
        }
    }

    pub(crate) fn note_discarding(&self) {
        self.discards.fetch_add(1, Ordering::SeqCst);
    }

    /// Sets the totals right after a census, which has dealt with `garbage` of the garbage but for
    /// `held_back`.
    pub(crate) fn recount(&self, stored: u64, garbage: u64, held_back: u64) {
        let totals = &mut self.layers.write().totals;
        // The storage reported the sizes, so they are kept to where sums cannot overflow.
        totals.stored = stored.min(Totals::MAX_ESTIMATE);
        totals.garbage = totals.garbage.saturating_sub(garbage).max(held_back.min(Totals::MAX_ESTIMATE));
    }

    pub(crate) fn has_damaged_tree_packs(&self) -> bool {
        !self.damaged_tree_packs.lock().is_empty()
    }

    pub(crate) fn take_damaged_tree_packs(&self) -> HashSet<PackId> {
        std::mem::take(&mut self.damaged_tree_packs.lock())
    }

    pub(crate) fn notify(&self, notice: Notice) {
        let mut notices = self.notices.lock();
        if notices.len() < MAX_NOTICES {
            notices.push(notice);
        }
    }

    pub(crate) fn take_notices(&self) -> Vec<Notice> {
        std::mem::take(&mut self.notices.lock())
    }

    pub(crate) fn save_node(&self, bytes: &[u8]) -> Result<BlobRef, Failure> {
        let pointer = self.packs.writer.append_node(bytes)?;
        self.nodes.insert(pointer.hash, Arc::new(Node::decode(bytes)?));
        Ok(pointer)
    }

    fn hold(&self, inodes: &[Ino]) {
        if !inodes.is_empty() {
            let mut held = self.held.lock();
            inodes.iter().for_each(|&ino| held.add(ino));
        }
    }

    /// Loads missing nodes between attempts, so that a slow read stalls no other operation.
    fn retry<T>(&self, attempt: impl Fn(bool) -> Step<T>) -> Result<T> {
        self.despite_compaction(|| {
            let mut misses = 0;
            loop {
                match attempt(misses >= MAX_RETRIES) {
                    Ok(value) => return Ok(value),
                    Err(Abort::Failed(error)) => return Err(error),
                    Err(Abort::Miss(node)) => self.load(&node)?,
                };
                misses += 1;
            }
        })
    }
}

impl Nodes for State {
    type Error = Failure;

    fn load(&self, pointer: &BlobRef) -> Result<Arc<Node>, Failure> {
        if let Some(node) = self.nodes.get(&pointer.hash) {
            return Ok(node);
        }
        let discards = self.discards.load(Ordering::SeqCst);
        let bytes = self.packs.read(pointer).or_else(|failure| {
            match failure.kind() {
                FailureKind::Integrity => {}
                // Such as a missing pack after a reader's pin has lapsed. It proves no damage,
                // whatever has become of the mirror.
                FailureKind::Failed => return self.packs.read(&pointer.mirrored()).map_err(|_| failure),
                _ => return Err(failure),
            }
            let bytes = self.packs.read(&pointer.mirrored())?;
            // Another mount's compaction may just have discarded the first copy.
            if discards == self.discards.load(Ordering::SeqCst)
                && !self.follows.load(Ordering::SeqCst)
                && self.damaged_tree_packs.lock().insert(pointer.pack)
            {
                self.notify(Notice::Damage(failure));
            }
            Ok(bytes)
        })?;
        let node = Arc::new(Node::decode(&bytes)?);
        self.nodes.insert(pointer.hash, node.clone());
        Ok(node)
    }
}
