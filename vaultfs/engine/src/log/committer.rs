//! Makes changes durable, in order.
//!
//! A commit appends the fresh changes to the journal. A checkpoint merges the journal's changes
//! into the tree and starts a new journal; it never changes what the vault holds.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_common::bell::Bell;
use strongroom_common::{Failure, FailureKind, RandomId, Result};
use strongroom_store::{Head, LEASE_TERM, PackCounts, PackId, Series, Storage};

use super::body::{Author, Body};
use super::replay::Position;
use crate::packs::{BlobRef, Tail};
use crate::state::State;
use crate::tree::merge;

/// Leaves three of the promised five seconds for the commit itself.
const COMMIT_INTERVAL: Duration = Duration::from_secs(2);
const NODE_BYTES: usize = 8 << 10;

// At each of these sizes the background thread acts. At twice the size the caller does, and waits.
const FRESH_WEIGHT: usize = 4 << 20;
const SETTLED_WEIGHT: usize = 24 << 20;
const JOURNAL_BYTES: usize = 16 << 20;
const JOURNAL_COMMITS: usize = 1024;

pub(crate) struct Committer {
    state: Arc<State>,
    storage: Arc<dyn Storage>,
    author: Author,
    lease: RandomId,
    /// Held for the whole of a commit, so callers that queue behind one share the next.
    log: Mutex<Log>,
    head: Mutex<Head>,
    /// Why the last attempt to commit failed, if it did.
    stalled: Mutex<Option<Failure>>,
    bell: Bell,
}

struct Log {
    position: Position,
    /// Signed but not acknowledged. It is sent again as it is, so that no number is signed twice.
    unsent: Option<Unsent>,
}

struct Unsent {
    frame: Vec<u8>,
    head: Head,
    packs: PackCounts,
    /// The new tree, if it is a checkpoint.
    checkpoint: Option<Option<BlobRef>>,
}

impl Committer {
    pub(crate) fn new(
        state: Arc<State>,
        storage: Arc<dyn Storage>,
        author: Author,
        lease: RandomId,
        position: Position,
    ) -> Self {
        Self {
            state,
            storage,
            author,
            lease,
            head: Mutex::new(position.head),
            log: Mutex::new(Log { position, unsent: None }),
            stalled: Mutex::default(),
            bell: Bell::default(),
        }
    }

    /// The newest commit that the storage has acknowledged.
    pub(crate) fn head(&self) -> Head {
        *self.head.lock()
    }

    pub(crate) fn condition(&self) -> Result<()> {
        self.stalled.lock().clone().map_or(Ok(()), Err)
    }

    /// Holds a change back while too much is unsaved, and refuses it while nothing can be saved.
    pub(crate) fn admit(&self) -> Result<()> {
        let unsaved = self.state.layers.read().fresh.weight();
        if unsaved >= 2 * FRESH_WEIGHT || self.condition().is_err() {
            return self.sync();
        }
        if unsaved >= FRESH_WEIGHT {
            self.bell.ring();
        }
        Ok(())
    }

    /// Returns once every change made before the call is durable.
    pub(crate) fn sync(&self) -> Result<()> {
        let mut log = self.log.lock();
        let outcome = self.send(&mut log).and_then(|()| match self.needs_checkpoint(&log, 2) {
            true => self.checkpoint_locked(&mut log),
            false => self.commit(&mut log, false),
        });
        *self.stalled.lock() = outcome.clone().err();
        outcome
    }

    /// Commits, then moves everything from the journal into packs.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        let mut log = self.log.lock();
        self.send(&mut log)?;
        self.checkpoint_locked(&mut log)
    }

    /// Commits, makes checkpoints and renews the lease until [`Committer::stop`].
    pub(crate) fn run(&self) {
        let (mut renewed, mut last_failure) = (Instant::now(), None);
        while self.bell.wait_at_most(COMMIT_INTERVAL) {
            let outcome = self.sync().and_then(|()| {
                if self.needs_checkpoint(&self.log.lock(), 1) {
                    self.checkpoint()?;
                }
                if renewed.elapsed() >= LEASE_TERM / 4 {
                    renewed = Instant::now();
                    self.storage.renew(self.lease)?;
                }
                Ok(())
            });
            if let Err(failure) = &outcome
                && last_failure.as_ref() != Some(failure)
            {
                tracing::warn!("cannot save: {}", strongroom_common::text::inert(&failure.to_string()));
            }
            last_failure = outcome.err();
        }
    }

    pub(crate) fn upload(&self, pack: PackId, plaintext: &[u8]) -> Result<()> {
        self.storage.write_pack(self.lease, pack, &self.author.keys.current().encrypt(plaintext)?)
    }

    pub(crate) fn release_lease(&self) -> Result<()> {
        self.storage.release(self.lease)
    }

    /// Ends the background work, and refuses every later change.
    pub(crate) fn stop(&self) {
        self.bell.stop();
        *self.stalled.lock() = Some(closed());
    }

    fn needs_checkpoint(&self, log: &Log, times_over: usize) -> bool {
        log.position.bytes >= times_over * JOURNAL_BYTES
            || log.position.commits >= times_over * JOURNAL_COMMITS
            || self.state.layers.read().settled.weight() >= times_over * SETTLED_WEIGHT
    }

    /// With `seal`, leaves no file data in the journal alone.
    fn commit(&self, log: &mut Log, seal: bool) -> Result<()> {
        let mut layers = self.state.layers.write();
        if layers.fresh.is_empty() && !seal {
            return Ok(());
        }
        // Data is appended before the change that points to it, so this covers all of `fresh`.
        let (data, tail) = self.state.packs.writer.cut(seal);
        if layers.fresh.is_empty() && data == log.position.packs.data {
            return Ok(());
        }
        let mut body = Body { next_inode: layers.next_inode, root: layers.root, tail, changes: Vec::new() };
        let fresh = std::mem::take(&mut layers.fresh);
        fresh.encode(&mut body.changes);
        Arc::make_mut(&mut layers.settled).absorb(fresh);
        drop(layers);

        let packs = PackCounts { data, ..log.position.packs };
        // These changes have left `fresh`. If they cannot be signed, no later commit may skip them.
        let (frame, head) =
            self.author.sign(log.position.head, false, packs, &body).inspect_err(|_| self.stop())?;
        log.unsent = Some(Unsent { frame, head, packs, checkpoint: None });
        self.send(log)
    }

    fn checkpoint_locked(&self, log: &mut Log) -> Result<()> {
        self.commit(log, true)?;
        if log.position.commits == 0 {
            return Ok(());
        }
        let (settled, root, next_inode) = {
            let layers = self.state.layers.read();
            (layers.settled.clone(), layers.root, layers.next_inode)
        };
        let root = merge(root, &settled, &*self.state, NODE_BYTES, |node| self.state.save_node(node))?;
        drop(settled);
        let packs = PackCounts { tree: self.state.packs.writer.seal(Series::Tree), ..log.position.packs };
        let body = Body { next_inode, root, tail: Tail::default(), changes: Vec::new() };
        let (frame, head) = self.author.sign(log.position.head, true, packs, &body)?;
        log.unsent = Some(Unsent { frame, head, packs, checkpoint: Some(root) });
        self.send(log)
    }

    fn send(&self, log: &mut Log) -> Result<()> {
        if self.bell.is_stopped() {
            return Err(closed());
        }
        let Some(unsent) = &log.unsent else { return Ok(()) };
        self.state.packs.writer.wait_stored(unsent.packs)?;
        self.storage.commit(self.lease, &unsent.frame)?;

        let (commits, bytes) = match unsent.checkpoint {
            Some(root) => {
                let mut layers = self.state.layers.write();
                layers.root = root;
                let merged = std::mem::take(&mut layers.settled);
                // Freeing it takes a while, so the lock goes first.
                drop((layers, merged));
                (0, 0)
            }
            None => (log.position.commits + 1, log.position.bytes),
        };
        log.position =
            Position { head: unsent.head, packs: unsent.packs, commits, bytes: bytes + unsent.frame.len() };
        log.unsent = None;
        *self.head.lock() = log.position.head;
        Ok(())
    }
}

fn closed() -> Failure {
    FailureKind::Failed.because("the vault is closed")
}
