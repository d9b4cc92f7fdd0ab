//! Makes changes durable, in order.
//!
//! A commit appends the fresh changes to the journal. A checkpoint merges the journal's changes
//! into the tree and starts a new journal; only a repair changes what the vault holds that way.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use strongroom_common::bell::Bell;
use strongroom_common::{Context, Failure, FailureKind, RandomId, Result};
use strongroom_keys::Signed;
use strongroom_store::{Discard, Head, LEASE_TERM, PackCounts, PackId, Series, Storage};

use super::body::{Author, Body};
use super::replay::Position;
use crate::Notice;
use crate::fs::rows::{Row, VAULT};
use crate::packs::{Blank, BlobRef, Tail};
use crate::state::{State, Totals};
use crate::tree::{Delta, NODE_BYTES, merge};

/// Leaves three of the promised five seconds for the commit itself.
const COMMIT_INTERVAL: Duration = Duration::from_secs(2);
/// Other mounts are to see a change within two seconds, and their kernels cache for half of one.
const SHARED_COMMIT_INTERVAL: Duration = Duration::from_millis(400);
const SMALL_PACKS_BYTES: u64 = 16 << 10;
const RESTING_WEIGHT: usize = 1 << 20;

// At each of these sizes the background thread acts. At twice the size the caller does, and waits.
const FRESH_WEIGHT: usize = 4 << 20;
const JOURNAL_BYTES: usize = 16 << 20;
const JOURNAL_COMMITS: usize = 1024;

pub(crate) struct Committer {
    state: Arc<State>,
    storage: Arc<dyn Storage>,
    author: Author,
    /// None while other mounts have their turns. It changes only under the lock on `log`.
    lease: Mutex<Option<RandomId>>,
    /// Held for the whole of a commit, so callers that queue behind one share the next.
    log: Mutex<Log>,
    /// A copy that can be read during a commit.
    acknowledged: Mutex<Position>,
    /// Why the last attempt to commit failed, if it did.
    stalled: Mutex<Option<Failure>>,
    /// Why there will never be another commit: the vault is closed, or its lease was taken.
    ended: OnceLock<Failure>,
    /// How many commits have taken the fresh changes. It rises under the same lock.
    begun: AtomicU64,
    is_resting: AtomicBool,
    bell: Bell,
}

struct Log {
    position: Position,
    /// As the last commit that was signed has them.
    totals: Totals,
    /// Signed but not acknowledged. It is sent again as it is, so that no number is signed twice.
    unsent: Option<Unsent>,
    /// Why changes that had left `fresh` could not be signed. No later commit may skip them.
    lost: Option<Failure>,
}

struct Unsent {
    frame: Vec<u8>,
    head: Head,
    packs: PackCounts,
    /// If it is a checkpoint, the new tree and what stays on top of it.
    checkpoint: Option<(Option<BlobRef>, Arc<Delta>)>,
    /// The frame of its parent, if it is a checkpoint that stands in for a refused commit.
    refused: Option<Vec<u8>>,
}

/// Puts how far the last writer's term has come in this history.
fn note_term(changes: &mut Delta, Head { term, sequence, .. }: Head) {
    changes.put(Row::Term.key(VAULT, term.as_bytes()).into(), sequence.to_be_bytes().to_vec().into());
}

impl Committer {
    pub(crate) fn new(
        state: Arc<State>,
        storage: Arc<dyn Storage>,
        author: Author,
        lease: RandomId,
        position: Position,
    ) -> Self {
        let totals = state.totals();
        Self {
            state,
            storage,
            author,
            lease: Some(lease).into(),
            acknowledged: Mutex::new(position),
            log: Mutex::new(Log { position, totals, unsent: None, lost: None }),
            stalled: Mutex::default(),
            ended: OnceLock::new(),
            begun: AtomicU64::new(0),
            is_resting: AtomicBool::new(false),
            bell: Bell::default(),
        }
    }

    /// The newest commit that the storage has acknowledged.
    pub(crate) fn head(&self) -> Head {
        self.acknowledged.lock().head
    }

    pub(crate) fn sealed(&self) -> PackCounts {
        self.acknowledged.lock().packs
    }

    pub(crate) fn journal_bytes(&self) -> u64 {
        self.acknowledged.lock().bytes as u64
    }

    pub(crate) fn condition(&self) -> Result<()> {
        self.ended.get().cloned().or_else(|| self.stalled.lock().clone()).map_or(Ok(()), Err)
    }

    /// Holds a change back while too much is unsaved, and refuses it while nothing can be saved.
    pub(crate) fn admit(&self) -> Result<()> {
        self.ended.get().cloned().map_or(Ok(()), Err)?;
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
        let begun = self.begun.load(Ordering::SeqCst);
        let Some(mut log) = self.log_if_leased() else { return Ok(()) };
        let outcome = self.send(&mut log).and_then(|()| match self.needs_checkpoint(&log, 2) {
            true => self.checkpoint_locked(&mut log, None).map(drop),
            // One that began after this call has all its changes, and has been sent by now.
            false if self.begun.load(Ordering::SeqCst) > begun => Ok(()),
            false => self.commit(&mut log, false),
        });
        *self.stalled.lock() = outcome.clone().err();
        outcome
    }

    /// Commits, then moves everything from the journal into packs.
    /// With `lost`, the checkpoint is numbered past that commit, which a restore has lost.
    pub(crate) fn checkpoint(&self, lost: Option<u64>) -> Result<()> {
        let Some(mut log) = self.log_if_leased() else { return Ok(()) };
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

    /// Commits everything, and then nothing until [`Committer::resume`]. Nothing may be changing the vault.
    pub(crate) fn suspend(&self) -> Result<(RandomId, Position)> {
        self.sync()?;
        let mut log = self.log.lock();
        // The background thread may have begun a checkpoint in between.
        self.send(&mut log)?;
        // A change that failed has left bytes behind, and the next writer's must follow the committed ones.
        if !self.state.packs.writer.is_at(log.position.packs) {
            self.state.layers.write().totals.garbage += 1;
            self.checkpoint_locked(&mut log, None)?;
        }
        let lease = self.lease()?;
        *self.lease.lock() = None;
        Ok((lease, log.position))
    }

    /// Goes on from other mounts' commits, which the state has followed.
    pub(crate) fn resume(&self, lease: RandomId, position: Position) {
        let mut log = self.log.lock();
        (log.position, log.totals) = (position, self.state.totals());
        (*self.acknowledged.lock(), *self.lease.lock()) = (position, Some(lease));
    }

    /// Why it has ended, if that is because its lease was taken with changes unsaved.
    pub(crate) fn overtaken(&self) -> Option<Failure> {
        self.ended.get().filter(|why| why.kind() == FailureKind::Conflict).cloned()
    }

    fn lease(&self) -> Result<RandomId> {
        self.lease.lock().ok_or_else(|| FailureKind::Failed.because("it is another mount's turn to write"))
    }

    fn log_if_leased(&self) -> Option<MutexGuard<'_, Log>> {
        Some(self.log.lock()).filter(|_| self.lease.lock().is_some())
    }

    /// Makes a checkpoint. Returns its tree, the packs into which nothing else will ever point
    /// unless the tree does, and the garbage counted by then.
    pub(crate) fn settle(&self) -> Result<(Option<BlobRef>, PackCounts, u64)> {
        let data = self.state.packs.writer.seal(Series::Data);
        drop(self.state.appending.write());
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
    pub(crate) fn rewrite(&self, draft: impl FnOnce() -> Result<(Delta, Totals)>) -> Result<()> {
        let mut log = self.log.lock();
        self.send(&mut log)?;
        self.commit(&mut log, true)?;
        let (changes, totals) = draft()?;
        (log.totals, self.state.layers.write().totals) = (totals, totals);
        let (root, data) = (self.state.committed().0, self.state.packs.writer.seal(Series::Data));
        self.write_checkpoint(&mut log, root, Arc::new(changes), data, None).map(drop)
    }

    pub(crate) fn discard(&self, packs: Vec<PackId>) -> Result<()> {
        let Author { site, vault, identity, .. } = &self.author;
        self.storage.discard(&Signed::sign(
            &Discard { vault: *vault, lease: self.lease()?, packs },
            *site,
            &identity.signing,
        )?)
    }

    /// Renews the lease until [`Committer::stop`]. It has a thread of its own, so that a slow commit does not pass for death.
    ///
    /// A writer that `takes_turns` outlives the loss of its lease, unless it had changes to save.
    pub(crate) fn keep_lease(&self, takes_turns: bool) {
        while self.bell.pause(LEASE_TERM / 4) {
            // After any other failure, the next renewal is the retry.
            let renewal = self.lease().and_then(|lease| self.storage.renew(lease));
            if let Some(taken) =
                renewal.err().filter(|failure| !takes_turns && failure.kind() == FailureKind::Conflict)
            {
                self.end(taken);
            }
        }
    }

    /// Commits and makes checkpoints until [`Committer::stop`].
    pub(crate) fn run(&self) {
        let mut last_failure = None;
        while self.bell.wait_at_most(if self.state.is_shared() {
            SHARED_COMMIT_INTERVAL
        } else {
            COMMIT_INTERVAL
        }) {
            let is_due = || {
                self.is_resting.swap(false, Ordering::Relaxed) || self.needs_checkpoint(&self.log.lock(), 1)
            };
            let outcome = self.sync().and_then(|()| if is_due() { self.checkpoint(None) } else { Ok(()) });
            if let Err(failure) = &outcome
                && last_failure.as_ref() != Some(failure)
            {
                tracing::warn!("cannot save: {}", strongroom_common::text::inert(&failure.to_string()));
            }
            last_failure = outcome.err();
            if let Some(taken) = last_failure.take_if(|failure| failure.kind() == FailureKind::Conflict) {
                return self.end(taken);
            }
        }
    }

    /// Runs until [`Committer::stop`].
    pub(crate) fn prepare_blanks(&self) {
        self.author.blanks.run(&self.author.keys);
    }

    pub(crate) fn upload(&self, pack: PackId, plaintext: &[u8]) -> Result<()> {
        let file = Blank::new(&self.author.keys.current())?.fill(plaintext)?;
        if pack.series == Series::Tree {
            self.storage.write_pack(self.lease()?, PackId { series: Series::Mirror, ..pack }, &file)?;
        }
        self.storage.write_pack(self.lease()?, pack, &file)
    }

    pub(crate) fn release_lease(&self) -> Result<()> {
        self.lease().map_or(Ok(()), |lease| self.storage.release(lease))
    }

    /// Ends the background work, and refuses every later change.
    pub(crate) fn stop(&self) {
        self.end(FailureKind::Failed.because("the vault is closed"));
    }

    fn end(&self, why: Failure) {
        self.ended.get_or_init(|| why);
        self.bell.stop();
        self.author.blanks.bell.stop();
    }

    fn needs_checkpoint(&self, log: &Log, times_over: usize) -> bool {
        log.position.bytes >= times_over * JOURNAL_BYTES
            || log.position.commits >= times_over * JOURNAL_COMMITS
            || self.state.layers.read().settled.weight() >= times_over * self.state.budget.for_changes()
    }

    /// With `seal`, leaves no file data in the journal alone.
    fn commit(&self, log: &mut Log, seal: bool) -> Result<()> {
        let mut layers = self.state.layers.write();
        let unchanged = layers.fresh.is_empty() && layers.totals == log.totals;
        let opens_term = log.position.head.term != self.author.term;
        if unchanged && !seal {
            return Ok(());
        }
        // Data is appended before the change that points to it, so this covers all of `fresh`.
        let (data, tail) = self.state.packs.writer.cut(seal);
        if unchanged && !opens_term && data == log.position.packs.data {
            return Ok(());
        }
        if opens_term {
            note_term(&mut layers.fresh, log.position.head);
        }
        log.totals = layers.totals;
        let mut body = Body { totals: layers.totals, root: layers.root, tail, changes: Vec::new() };
        let fresh = std::mem::take(&mut layers.fresh);
        self.begun.fetch_add(1, Ordering::SeqCst);
        fresh.encode(&mut body.changes);
        Arc::make_mut(&mut layers.settled).absorb(fresh);
        drop(layers);

        let packs = PackCounts { data, ..log.position.packs };
        let (frame, head) = self
            .author
            .sign(log.position.head, false, packs, &body)
            .inspect_err(|failure| log.lost = Some(failure.clone()))?;
        log.unsent = Some(Unsent { frame, head, packs, checkpoint: None, refused: None });
        self.send(log)
    }

    /// Returns how much it adds to the count of garbage.
    fn checkpoint_locked(&self, log: &mut Log, lost: Option<u64>) -> Result<u64> {
        let is_settled = {
            let layers = self.state.layers.read();
            layers.root.is_some()
                && layers.fresh.is_empty()
                && layers.totals == log.totals
                && log.position.commits == 0
        };
        if lost.is_some() {
            // No commit goes first, since its number may belong to an earlier roster's time.
            note_term(Arc::make_mut(&mut self.state.layers.write().settled), log.position.head);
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

    /// Makes a checkpoint of `root` with `settled` merged in, which seals `data` data packs.
    fn write_checkpoint(
        &self,
        log: &mut Log,
        root: Option<BlobRef>,
        settled: Arc<Delta>,
        data: u64,
        lost: Option<u64>,
    ) -> Result<u64> {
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
        let (frame, head) = self.author.sign(Head { sequence, ..parent }, true, packs, &body)?;
        let refused = log.unsent.take().map(|refused| refused.frame);
        log.unsent =
            Some(Unsent { frame, head, packs, checkpoint: Some((root, Arc::new(carried))), refused });
        self.send(log).map(|()| garbage)
    }

    /// Saves the unsent commit's changes in a new journal, since the old one cannot take them. The
    /// checkpoint follows that commit, so the history is the same whether or not it was stored.
    fn replace_journal(&self, log: &mut Log) -> Result<()> {
        let ((root, settled), data) = (self.state.committed(), self.state.packs.writer.seal(Series::Data));
        self.write_checkpoint(log, root, settled, data, None).map(drop)
    }

    fn send(&self, log: &mut Log) -> Result<()> {
        log.lost.clone().map_or(Ok(()), Err)?;
        let Some(unsent) = &log.unsent else { return Ok(()) };
        self.ended.get().cloned().map_or(Ok(()), Err)?;
        self.state.packs.writer.wait_stored(unsent.packs)?;
        // A storage that has restarted knows nothing of the refused commit, so it is shown it again.
        let refusal = match unsent.refused.as_ref().map(|frame| self.storage.commit(self.lease()?, frame)) {
            Some(Err(failure)) if failure.kind() != FailureKind::Integrity => return Err(failure),
            shown => shown.and_then(Result::err),
        };
        match (self.storage.commit(self.lease()?, &unsent.frame), refusal) {
            (Err(failure), _) if failure.kind() == FailureKind::Integrity && unsent.checkpoint.is_none() => {
                return self.replace_journal(log);
            }
            (stored, Some(refusal)) => {
                stored.context(|| format!("{refusal}; and a checkpoint in its place failed"))?;
                self.state.notify(Notice::Damage(refusal));
            }
            (stored, None) => stored?,
        }

        let (commits, bytes) = match unsent.checkpoint.clone() {
            Some((root, carried)) => {
                let mut layers = self.state.layers.write();
                layers.root = root;
                let merged = std::mem::replace(&mut layers.settled, carried);
                // Freeing it takes a while, so the lock goes first.
                drop((layers, merged));
                (0, 0)
            }
            None => (log.position.commits + 1, log.position.bytes),
        };
        log.position =
            Position { head: unsent.head, packs: unsent.packs, commits, bytes: bytes + unsent.frame.len() };
        log.unsent = None;
        *self.acknowledged.lock() = log.position;
        Ok(())
    }
}
