//! The vault's current contents.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{Mutex, RwLock};
use strongroom_common::{Failure, FailureKind};
use strongroom_vault_format::PackId;

use crate::appends::Appends;
use crate::fs::Ino;
use crate::holds::Holds;
use crate::layers::{Layers, Totals};
use crate::packs::{BlobRef, Packs};
use crate::sharing::Follower;
use crate::tree::{Delta, Node, NodeCache, Nodes};
use crate::txn::{Setting, Txn};
use crate::write_lease::WriteLease;
use crate::{Budget, Error, Notice, Result};

const MAX_NOTICES: usize = 20_000;

pub(crate) struct State {
    pub(crate) layers: RwLock<Layers>,
    pub(crate) packs: Packs,
    /// Once compaction has waited for these, nothing is on its way into the packs that are sealed.
    pub(crate) appends: Appends,
    pub(crate) nodes: NodeCache,
    pub(crate) held: Mutex<Holds>,
    pub(crate) budget: Budget,
    /// Counts the times that packs were discarded.
    discards: AtomicU64,
    /// Tree packs that were read from their mirror, and that compaction should replace.
    damaged_tree_packs: Mutex<HashSet<PackId>>,
    notices: Mutex<Vec<Notice>>,
    /// Set for good once another mount may change the vault.
    pub(crate) shared: AtomicBool,
    pub(crate) lease: WriteLease,
    pub(crate) follower: OnceLock<Weak<Follower>>,
}

impl State {
    pub(crate) fn new(layers: Layers, packs: Packs, budget: Budget) -> Self {
        let (appends, held, discards, damaged_tree_packs, notices, shared, lease, follower) =
            Default::default();
        let (layers, nodes) = (RwLock::new(layers), NodeCache::new(budget.for_nodes()));
        Self {
            layers,
            packs,
            appends,
            nodes,
            held,
            budget,
            discards,
            damaged_tree_packs,
            notices,
            shared,
            lease,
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

    pub(crate) fn release(&self, ino: Ino, count: u64) {
        let unheld = self.held.lock().release(ino, count);
        if let Some(bytes) = unheld {
            let mut layers = self.layers.write();
            // A merge keeps it among the nameless until here, since its number may go to another's file.
            self.held.lock().forget_nameless(ino);
            // It may have grown since it lost its name, as a temporary file does. The count is only an estimate, so nothing is fetched for it.
            let txn = Txn::new(self, &layers, Setting::locked());
            let grown = txn.inode(txn.unalias(ino)).map_or(0, |inode| inode.stored);
            drop(txn);
            layers.erase_orphan(ino, bytes.max(grown));
        }
    }

    /// Whether it lost its last name in this mount, which keeps it for as long as it is held.
    pub(crate) fn keeps_nameless(&self, ino: Ino) -> bool {
        self.held.lock().keeps_nameless(ino)
    }

    /// Runs `read` again if compaction may have moved what it was about to fetch.
    pub(crate) fn despite_compaction<T>(&self, read: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            let before = self.discards.load(Ordering::SeqCst);
            let outcome = read();
            if !outcome.as_ref().is_err_and(Error::is_damage) {
                return outcome;
            }
            // A mount that follows has no read lease, so another's compaction may be ahead of it.
            if let Some(follower) = self.follower.get().and_then(Weak::upgrade) {
                follower.check_not_overtaken().and_then(|()| follower.catch_up())?;
            }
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
                // Such as a missing pack after a read lease has lapsed. It proves no damage,
                // whatever has become of the mirror.
                FailureKind::Failed => return self.packs.read(&pointer.mirrored()).map_err(|_| failure),
                _ => return Err(failure),
            }
            let bytes = self.packs.read(&pointer.mirrored())?;
            // Another mount's compaction may just have discarded the first copy.
            if discards == self.discards.load(Ordering::SeqCst)
                && !self.lease.follows()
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
