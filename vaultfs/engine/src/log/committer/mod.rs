//! Makes changes durable, in order.
//!
//! A commit appends the fresh changes to the journal. A checkpoint merges the journal's changes
//! into the tree and starts a new journal; only a repair changes what the vault holds that way.

mod backlog;
mod checkpoint;
mod lease;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_common::bell::Bell;
use strongroom_common::{Context, Failure, FailureKind, Result};
use strongroom_storage::Storage;
use strongroom_vault_format::{Head, PackCounts};

pub use self::backlog::Backlog;
use super::body::{Author, Body};
use super::replay::Position;
use crate::Notice;
use crate::fs::rows::{Row, VAULT};
use crate::packs::BlobRef;
use crate::state::{State, Totals};
use crate::tree::Delta;

/// Leaves three of the promised five seconds for the commit itself.
const COMMIT_INTERVAL: Duration = Duration::from_secs(2);
/// Other mounts are to see a change within two seconds, and their kernels cache for half of one.
const SHARED_COMMIT_INTERVAL: Duration = Duration::from_millis(400);

/// At this much the background thread commits. At twice as much the caller does, and waits.
const FRESH_WEIGHT: usize = 4 << 20;

pub(crate) struct Committer {
    state: Arc<State>,
    storage: Arc<dyn Storage>,
    author: Author,
    /// Held for the whole of a commit, so callers that queue behind one share the next.
    log: Mutex<Log>,
    /// A copy that can be read during a commit.
    acknowledged: Mutex<Position>,
    /// What the commit on its way holds. It can be read during the commit.
    in_flight: Mutex<Backlog>,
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

/// Puts how far the last writer's term has come in this history.
fn note_term(changes: &mut Delta, Head { term, sequence, .. }: Head) {
    changes.put(Row::Term.key(VAULT, term.as_bytes()).into(), sequence.to_be_bytes().to_vec().into());
}

impl Committer {
    pub(crate) fn new(
        state: Arc<State>,
        storage: Arc<dyn Storage>,
        author: Author,
        position: Position,
    ) -> Self {
        let totals = state.totals();
        Self {
            state,
            storage,
            author,
            acknowledged: Mutex::new(position),
            log: Mutex::new(Log { position, totals, unsent: None, unsigned: None, overfull: None }),
            in_flight: Mutex::default(),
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
        let Some(mut log) = self.log_if_writing() else { return Ok(()) };
        let outcome = self.send(&mut log).and_then(|()| match self.needs_checkpoint(&log, 2) {
            true => self.checkpoint_locked(&mut log, None).map(drop),
            // One that began after this call has all its changes, and has been sent by now.
            false if self.begun.load(Ordering::SeqCst) > begun => Ok(()),
            false => self.commit(&mut log, false),
        });
        *self.stalled.lock() = outcome.clone().err();
        outcome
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
                return self.lose_lease(taken);
            }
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

    /// Fails if there will never be another commit.
    fn check_is_open(&self) -> Result<()> {
        self.state.lease.loss().map_or(Ok(()), Err)?;
        match self.is_closed.load(Ordering::SeqCst) {
            true => Err(FailureKind::Failed.because("the vault is closed")),
            false => Ok(()),
        }
    }

    fn stop_threads(&self) {
        self.bell.stop();
        self.author.next_encryptor.bell.stop();
    }

    /// While the log is locked, a commit is on its way.
    pub(crate) fn has_unsaved_changes(&self) -> bool {
        let is_waiting = !self.state.layers.read().fresh.is_empty();
        is_waiting || self.log.try_lock().is_none_or(|log| log.unsent.is_some() || log.unsigned.is_some())
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let layers = self.state.layers.read();
        let in_flight = self.in_flight.lock().clone();
        in_flight.with(&layers.fresh)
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
        *self.in_flight.lock() = Backlog::default().with(&fresh);
        fresh.encode(&mut body.changes);
        Arc::make_mut(&mut layers.settled).absorb(fresh);
        drop(layers);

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
        let Some(unsent) = &log.unsent else { return Ok(()) };
        self.check_is_open()?;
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
        *self.in_flight.lock() = Backlog::default();
        *self.acknowledged.lock() = log.position;
        Ok(())
    }
}
