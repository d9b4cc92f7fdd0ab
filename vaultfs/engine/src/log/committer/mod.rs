//! Makes changes durable, in order.
//!
//! A commit appends the fresh changes to the journal. A checkpoint merges the journal's changes
//! into the tree and starts a new journal; only a repair changes what the vault holds that way.

mod backlog;
mod checkpoint;
mod keeping;
mod lease;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_common::bell::Bell;
use strongroom_common::{Context, Failure, FailureKind, RandomId, Result};
use strongroom_storage::Storage;
use strongroom_vault_format::{Head, PackCounts, Series};

pub use self::backlog::Backlog;
use super::body::{Author, Body};
use super::replay::Position;
use crate::Notice;
use crate::epoch_keys::EpochKeys;
use crate::fs::rows::{Row, VAULT};
use crate::layers::Totals;
use crate::local_journal::{JournalWriter, LocalJournal};
use crate::packs::BlobRef;
use crate::state::State;
use crate::tree::Delta;

/// Leaves three of the promised five seconds for the commit itself.
const COMMIT_INTERVAL: Duration = Duration::from_secs(2);
/// Other mounts are to see a change within two seconds, and their kernels cache for half of one.
const SHARED_COMMIT_INTERVAL: Duration = Duration::from_millis(400);

/// At this much the background thread commits. At twice as much the caller does, and waits.
const FRESH_WEIGHT: usize = 4 << 20;
/// More than this could be too large for a commit, and goes straight into a checkpoint.
const MAX_COMMIT_WEIGHT: usize = 3 * FRESH_WEIGHT;

pub(crate) struct Committer {
    state: Arc<State>,
    storage: Arc<dyn Storage>,
    author: Author,
    /// Held for the whole of a commit, so callers that queue behind one share the next.
    log: Mutex<Log>,
    /// A copy that can be read during a commit. It changes under the layers' lock.
    acknowledged: Mutex<Position>,
    journal: JournalWriter,
    /// Why the last attempt to commit failed, if it did.
    stalled: Mutex<Option<Failure>>,
    is_closed: AtomicBool,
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
    unsigned: Option<Failure>,
    /// If the changes that have left `fresh` are too many for a commit, how many data packs their checkpoint seals.
    oversize: Option<u64>,
    /// When a checkpoint last had too much to carry past damage. Each try wastes the packs that it wrote.
    overfull: Option<Instant>,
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

/// Puts how far a writer's term, or a local journal, has come in this history.
pub(crate) fn note_term(changes: &mut Delta, term: RandomId, reached: u64) {
    changes.put(Row::Term.key(VAULT, term.as_bytes()).into(), reached.to_be_bytes().to_vec().into());
}

impl Log {
    fn at(position: Position, totals: Totals) -> Self {
        Self { position, totals, unsent: None, unsigned: None, oversize: None, overfull: None }
    }
}

impl Committer {
    pub(crate) fn new(
        state: Arc<State>,
        storage: Arc<dyn Storage>,
        author: Author,
        position: Position,
        local_journal: Option<LocalJournal>,
    ) -> Self {
        let totals = state.totals();
        Self {
            journal: JournalWriter::new(state.clone(), author.keys.clone(), local_journal),
            state,
            storage,
            author,
            acknowledged: Mutex::new(position),
            log: Mutex::new(Log::at(position, totals)),
            stalled: Mutex::default(),
            is_closed: AtomicBool::new(false),
            begun: AtomicU64::new(0),
            is_resting: AtomicBool::new(false),
            bell: Bell::default(),
        }
    }

    /// The newest commit that the storage has acknowledged.
    pub(crate) fn head(&self) -> Head {
        self.acknowledged.lock().head
    }

    pub(crate) fn keys(&self) -> &Arc<EpochKeys> {
        &self.author.keys
    }

    pub(crate) fn sealed(&self) -> PackCounts {
        self.acknowledged.lock().packs
    }

    pub(crate) fn journal_bytes(&self) -> u64 {
        self.acknowledged.lock().bytes as u64
    }

    pub(crate) fn condition(&self) -> Result<()> {
        self.check_is_open()?;
        self.stalled.lock().clone().map_or(Ok(()), Err)
    }

    /// Holds a change back while too much is unsaved, and refuses it while nothing can be saved.
    pub(crate) fn admit(&self) -> Result<()> {
        self.check_is_open()?;
        if self.works_apart() {
            return self.admit_apart();
        }
        let waiting = self.state.layers.read().waiting_weight();
        if waiting >= 2 * FRESH_WEIGHT || self.condition().is_err() {
            return self.sync();
        }
        if waiting >= FRESH_WEIGHT || self.state.packs.writer.is_crowded() {
            self.bell.ring();
        }
        Ok(())
    }

    /// Returns once every change made before the call is durable.
    pub(crate) fn sync(&self) -> Result<()> {
        let begun = self.begun.load(Ordering::SeqCst);
        let Some(mut log) = self.log_if_writing()? else { return Ok(()) };
        let outcome = self.send(&mut log).and_then(|()| match self.needs_checkpoint(&log, 2) {
            true => self.checkpoint_locked(&mut log, None).map(drop),
            // One that began after this call has all its changes, and has been sent by now.
            false if self.begun.load(Ordering::SeqCst) > begun => Ok(()),
            false => self.commit(&mut log, false),
        });
        *self.stalled.lock() = outcome.clone().err();
        match &outcome {
            // With nothing to commit too, since the write that pinned some may have failed.
            Ok(()) => self.forget_committed_packs(&log),
            Err(failure) => self.state.packs.writer.fail_waiters(failure),
        }
        outcome
    }

    /// Data is appended before the change that points to it, so a later change may need a pack that is committed.
    fn forget_committed_packs(&self, log: &Log) {
        let layers = self.state.layers.read();
        let needed = layers.unsaved().into_iter().filter_map(|batch| batch.first_pack);
        self.state.packs.writer.forget_before(needed.fold(log.position.packs.data, u64::min));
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
        }
    }

    /// Runs until [`Committer::stop`].
    pub(crate) fn prepare_encryptors(&self) {
        self.author.next_encryptor.run(&self.author.keys);
    }

    /// Ends the background work, and refuses every later change.
    pub(crate) fn stop(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
        self.stop_threads();
    }

    /// Fails if nothing can be committed as things are.
    fn check_is_open(&self) -> Result<()> {
        self.state.lease.loss().map_or(Ok(()), Err)?;
        match self.is_closed.load(Ordering::SeqCst) {
            true => Err(FailureKind::Failed.because("the vault is closed")),
            false => Ok(()),
        }
    }

    fn stop_threads(&self) {
        self.bell.stop();
        self.journal.bell.stop();
        self.author.next_encryptor.bell.stop();
    }

    /// While the log is locked, a commit is on its way.
    pub(crate) fn has_unsaved_changes(&self) -> bool {
        let is_waiting = !self.state.layers.read().is_saved();
        is_waiting || self.log.try_lock().is_none_or(|log| log.unsent.is_some() || log.unsigned.is_some())
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let layers = self.state.layers.read();
        let is_kept = self.journal.is_in_use() && layers.journalled.is_some() && layers.fresh.is_empty();
        Backlog::of(layers.unsaved().map(|batch| &batch.changes), is_kept)
    }

    /// With `seal`, leaves no file data in the journal alone.
    fn commit(&self, log: &mut Log, seal: bool) -> Result<()> {
        let mut layers = self.state.layers.write();
        let (weight, head) =
            (layers.kept.changes.weight() + layers.fresh.changes.weight(), log.position.head);
        // Packs that only failed writes have filled must go too, since they take the room of others.
        let unchanged = weight == 0 && layers.totals == log.totals && !self.state.packs.writer.is_crowded();
        let (opens_term, is_oversize) = (head.term != self.author.term, weight > MAX_COMMIT_WEIGHT);
        if unchanged && !seal {
            return Ok(());
        }
        self.check_is_open()?;
        // Data is appended before the change that points to it, so this covers all of `fresh`.
        let (data, tail) = self.state.packs.writer.cut(seal || is_oversize);
        if unchanged && !opens_term && data == log.position.packs.data {
            return Ok(());
        }
        let mut batch = layers.take_waiting();
        for (term, reached) in
            opens_term.then_some((head.term, head.sequence)).into_iter().chain(layers.journalled.take())
        {
            note_term(&mut batch.changes, term, reached);
        }
        log.totals = layers.totals;
        let (mut body, batch) =
            (Body { totals: layers.totals, root: layers.root, tail, changes: Vec::new() }, Arc::new(batch));
        layers.sent = batch.clone();
        self.begun.fetch_add(1, Ordering::SeqCst);
        drop(layers);

        if is_oversize {
            log.oversize = Some(data);
            return self.send(log);
        }
        batch.changes.encode(&mut body.changes);
        drop(batch);
        let packs = PackCounts { data, ..log.position.packs };
        let (frame, head) = self
            .author
            .sign(log.position.head, false, packs, &body)
            .inspect_err(|failure| log.unsigned = Some(failure.clone()))?;
        log.unsent = Some(Unsent { frame, head, packs, checkpoint: None, refused: None });
        self.send(log)
    }

    fn send(&self, log: &mut Log) -> Result<()> {
        log.unsigned.clone().map_or(Ok(()), Err)?;
        let Some(unsent) = &log.unsent else {
            return log.oversize.map_or(Ok(()), |data| self.checkpoint_sent(log, data));
        };
        self.check_is_open()?;
        self.state.packs.writer.wait_stored(unsent.packs)?;
        // A storage that has restarted knows nothing of the refused commit, so it is shown it again.
        let store =
            |frame: &Vec<u8>| self.under_lease(self.lease()?, |lease| self.storage.commit(lease, frame));
        let refusal = match unsent.refused.as_ref().map(store) {
            Some(Err(failure)) if failure.kind() != FailureKind::Integrity => return Err(failure),
            shown => shown.and_then(Result::err),
        };
        match (store(&unsent.frame), refusal) {
            (Err(failure), _) if failure.kind() == FailureKind::Integrity && unsent.checkpoint.is_none() => {
                // The checkpoint follows the refused commit, so the history is the same whether or not that was stored.
                return self.checkpoint_sent(log, self.state.packs.writer.seal(Series::Data));
            }
            (stored, Some(refusal)) => {
                stored.context(|| format!("{refusal}; and a checkpoint in its place failed"))?;
                self.state.notify(Notice::Damage(refusal));
            }
            (stored, None) => stored?,
        }

        let mut layers = self.state.layers.write();
        let sent = std::mem::take(&mut layers.sent);
        let (commits, bytes, merged) = match unsent.checkpoint.clone() {
            Some((root, carried)) => {
                layers.root = root;
                (0, 0, Some((sent, std::mem::replace(&mut layers.settled, carried))))
            }
            None => {
                Arc::make_mut(&mut layers.settled).absorb(Arc::unwrap_or_clone(sent).changes);
                (log.position.commits + 1, log.position.bytes, None)
            }
        };
        log.position =
            Position { head: unsent.head, packs: unsent.packs, commits, bytes: bytes + unsent.frame.len() };
        (log.unsent, *self.acknowledged.lock()) = (None, log.position);
        // Freeing what was merged takes a while, so the lock goes first.
        drop((layers, merged));
        self.forget_committed_packs(log);
        Ok(())
    }
}
