//! Opening, saving and closing a vault. Its file operations are in `fs`.

use std::sync::Arc;
use std::thread::{Builder, JoinHandle};

use parking_lot::Mutex;
use strongroom_common::{Context, Failure, FailureKind, Hash, RandomId, SiteId, SnapshotName, VaultId};
use strongroom_keys::{Identity, PublicKey};
use strongroom_store::{Duplicate, Head, Journal, LeaseRequest, PackCounts, PackSet, Space, Storage};

use crate::codec::Decoder;
use crate::duplicates::Anchor;
use crate::epoch_keys::EpochKeys;
use crate::fs::rows::{self, Row};
use crate::log::{Author, Committer, Replayed, check_extends, replay};
use crate::packs::{PackWriter, Packs};
use crate::pin::Pin;
use crate::state::State;
use crate::txn::{Step, Txn};
use crate::upkeep::{Effort, Reclaim, Upkeep};
use crate::{Error, Ino, Notice, Result};

const UPLOAD_THREADS: usize = 3;
const READ_AHEAD_THREADS: usize = 2;

/// What a vault is opened for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reading and writing, as this [`LeaseRequest::holder`].
    Write(Hash),
    /// Reading it as it was when opened.
    Read,
    /// The same, and [`Vault::check`]. It holds back every pack that there was, not only those in use.
    Check,
    /// Reading one of its snapshots.
    Snapshot(SnapshotName),
}

/// Which vault to open, and how.
#[derive(Clone)]
pub struct OpenOptions {
    /// The site.
    pub site: SiteId,
    /// The vault.
    pub vault: VaultId,
    /// The key that must have signed its keyring.
    pub owner: PublicKey,
    /// Its owner's keys. A reader needs only the age key to be the owner's.
    pub identity: Arc<Identity>,
    /// What for.
    pub access: Access,
    /// States that are known to have been committed. A store that does not extend them is refused.
    pub seen: Vec<Head>,
    /// Goes on from the last sound commit all the same. A writer then numbers its commits past
    /// all of `seen`, so that the lost history cannot come back.
    pub accept_rollback: bool,
}

/// An open vault. Any number of threads may use it at once.
///
/// Changes are committed within five seconds, in order. Dropping it without [`Vault::close`]
/// loses the rest, as a crash would.
pub struct Vault {
    state: Arc<State>,
    storage: Arc<dyn Storage>,
    anchor: Anchor,
    /// The number of the checkpoint that it was opened from.
    checkpoint: u64,
    role: Role,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

enum Role {
    Writer(Arc<Committer>, Arc<Upkeep>),
    Reader { head: Head, sealed: PackCounts, pin: Arc<Pin>, checks: bool },
}

impl Vault {
    /// Verifies the keyring and the journal, and takes the write lease if asked to.
    pub fn open(storage: Arc<dyn Storage>, options: OpenOptions) -> Result<Self, Failure> {
        let pin =
            (!matches!(options.access, Access::Write(_))).then(|| Pin::take(storage.clone())).transpose()?;
        Self::open_pinned(storage, options, pin.clone())
            .inspect_err(|_| pin.iter().for_each(|pin| pin.release()))
    }

    fn open_pinned(
        storage: Arc<dyn Storage>,
        options: OpenOptions,
        pin: Option<Arc<Pin>>,
    ) -> Result<Self, Failure> {
        let OpenOptions { site, vault, owner, identity, access, seen, accept_rollback } = options;
        if accept_rollback {
            storage.salvage()?;
        }
        let anchor = Anchor::fetch(&*storage, site, vault, &owner)?;
        let keys = Arc::new(EpochKeys::unwrap(&anchor.keyring.epoch_keys, &identity.decryption)?);
        let file = storage.journal()?;
        let journal = Journal::verify(&file, site, &anchor.keyring)?;
        let Replayed { layers, open_data, position } = replay(&journal, &keys)?;
        let packs = Packs::new(
            storage.clone(),
            keys.clone(),
            PackWriter::new(position.packs, open_data)?,
            pin.clone(),
        );
        let state = Arc::new(State::new(layers, packs));

        let lost = match seen.iter().try_for_each(|&seen| check_extends(&state, position.head, seen)) {
            Err(failure) if accept_rollback && failure.kind() == FailureKind::Integrity => {
                seen.iter().map(|head| head.sequence).max()
            }
            extends => extends.map(|()| None)?,
        };
        if let Access::Snapshot(name) = &access {
            let root = state.snapshot(name)?.root;
            let mut layers = state.layers.write();
            (layers.root, layers.settled) = (Some(root), Arc::default());
        }
        let role = match (access, pin) {
            (Access::Write(holder), _) => {
                let lease = RandomId::generate();
                storage.acquire(&LeaseRequest {
                    lease,
                    holder,
                    head: position.head,
                    keep_leftovers: accept_rollback,
                })?;
                let author = Author { site, vault, identity, keys, term: RandomId::generate() };
                let committer =
                    Arc::new(Committer::new(state.clone(), storage.clone(), author, lease, position));
                Role::Writer(
                    committer.clone(),
                    Arc::new(Upkeep::new(state.clone(), committer, storage.clone())),
                )
            }
            (access, pin) => Role::Reader {
                checks: access == Access::Check,
                head: position.head,
                sealed: position.packs,
                pin: pin.expect("a reader has a pin"),
            },
        };
        let checkpoint = journal.first().head.sequence;
        let opened = Self { state, storage, anchor, checkpoint, role, threads: Mutex::default() };
        opened.start(lost).map(|()| opened)
    }

    /// The newest commit that is known to be durable.
    pub fn head(&self) -> Head {
        match &self.role {
            Role::Writer(committer, _) => committer.head(),
            Role::Reader { head, .. } => *head,
        }
    }

    /// Why the last attempt to commit failed, if it did. Until one succeeds, changes are refused.
    pub fn condition(&self) -> Result<(), Failure> {
        self.committer().map_or(Ok(()), Committer::condition)
    }

    /// What has happened since the last call that no operation has reported.
    pub fn take_notices(&self) -> Vec<Notice> {
        self.state.take_notices()
    }

    /// The inodes that have been looked up and not released.
    pub fn held(&self) -> Vec<Ino> {
        self.state.held()
    }

    /// How much room the storage has.
    pub fn space(&self) -> Result<Space> {
        Ok(self.storage.space()?)
    }

    /// Returns once every change made before the call is durable.
    pub fn sync(&self) -> Result<(), Failure> {
        self.committer().map_or(Ok(()), Committer::sync)
    }

    /// Commits, then empties the journal into packs. This also happens by itself.
    pub fn checkpoint(&self) -> Result<(), Failure> {
        self.committer().map_or(Ok(()), |committer| committer.checkpoint(None))
    }

    /// Reclaims space now, and returns how many bytes. This also happens by itself.
    pub fn compact(&self) -> Result<u64> {
        Ok(self.upkeep()?.compact(Effort::Thorough)?)
    }

    /// Refuses further changes, commits everything and gives up the lease. After an error, try again.
    pub fn close(&self) -> Result<(), Failure> {
        self.state.layers.write().closing = true;
        self.sync()?;
        match &self.role {
            Role::Reader { pin, .. } => {
                self.stop();
                pin.release();
            }
            // Everything is durable. The rest only spares the next mount some work and a wait.
            Role::Writer(committer, upkeep) => {
                upkeep.stop();
                let tidy = || {
                    committer.checkpoint(None)?;
                    if upkeep.compaction_is_due(true) {
                        upkeep.compact(Effort::Brief)?;
                    }
                    committer.checkpoint(None)
                };
                let tidied = tidy();
                self.stop();
                if let Err(failure) = tidied.and(committer.release_lease()) {
                    tracing::warn!(
                        "saved, but could not tidy up: {}",
                        strongroom_common::text::inert(&failure.to_string())
                    );
                }
            }
        }
        Ok(())
    }

    pub(crate) fn state(&self) -> &State {
        &self.state
    }

    pub(crate) fn storage(&self) -> &dyn Storage {
        &*self.storage
    }

    /// The packs that a check is to verify, if the vault is open for one.
    pub(crate) fn packs_to_check(&self) -> Option<PackCounts> {
        match self.role {
            Role::Reader { sealed, checks: true, .. } => Some(sealed),
            _ => None,
        }
    }

    pub(crate) fn check_duplicate(&self, which: Duplicate) -> Result<(), Failure> {
        self.anchor.check(&*self.storage, which, self.checkpoint)
    }

    pub(crate) fn upkeep(&self) -> Result<&Upkeep> {
        match &self.role {
            Role::Writer(_, upkeep) => Ok(upkeep),
            Role::Reader { .. } => Err(Error::ReadOnly),
        }
    }

    pub(crate) fn claim_room(&self, bytes: u64, reclaim: Reclaim) -> Result<()> {
        Ok(self.upkeep()?.claim_room(bytes, reclaim)?)
    }

    pub(crate) fn admit_change(&self) -> Result<()> {
        Ok(self.committer().ok_or(Error::ReadOnly)?.admit()?)
    }

    pub(crate) fn change<T>(&self, body: impl Fn(&mut Txn) -> Step<T>) -> Result<T> {
        self.admit_change()?;
        self.state.change(|txn| {
            txn.count_change()?;
            body(txn)
        })
    }

    fn committer(&self) -> Option<&Committer> {
        match &self.role {
            Role::Writer(committer, _) => Some(committer),
            Role::Reader { .. } => None,
        }
    }

    fn start(&self, lost: Option<u64>) -> Result<(), Failure> {
        for state in std::iter::repeat_n(self.state.clone(), READ_AHEAD_THREADS) {
            self.spawn("read-ahead", move || state.packs.run_read_ahead())?;
        }
        let (committer, upkeep) = match &self.role {
            Role::Writer(committer, upkeep) => (committer.clone(), upkeep.clone()),
            Role::Reader { pin, sealed, checks, .. } => {
                pin.narrow_to(PackSet::counted_by(*sealed));
                if !checks {
                    let (pin, state) = (pin.clone(), self.state.clone());
                    self.spawn("census", move || pin.narrow_to_use_by(&state))?;
                }
                let pin = pin.clone();
                return self.spawn("pin", move || pin.renew_until_stopped());
            }
        };
        for (state, committer) in std::iter::repeat_n((self.state.clone(), committer.clone()), UPLOAD_THREADS)
        {
            self.spawn("upload", move || {
                state.packs.writer.run_uploads(|pack, bytes| committer.upload(pack, bytes))
            })?;
        }
        if lost.is_some() {
            committer.checkpoint(lost)?;
        }
        self.spawn("commit", move || committer.run())?;
        // They take up space but harm nothing, so a vault whose list is damaged still opens.
        if let Err(error) = self.erase_orphans() {
            tracing::warn!("cannot remove files that were open at a crash: {error}");
        }
        self.spawn("upkeep", move || upkeep.run())
    }

    /// Removes files that had no name, but were open, when the last writer stopped.
    fn erase_orphans(&self) -> Result<()> {
        let (start, end) = (Row::Orphan.start(rows::VAULT), Row::Orphan.end(rows::VAULT));
        while let Some((key, _)) = self.state.read(|txn| txn.first(&start, &end))? {
            self.admit_change()?;
            let mut suffix = Decoder::new("an orphan", rows::suffix(&key));
            let ino = Ino(suffix.u64()?);
            suffix.finish()?;
            let bytes = self.attributes(ino).map_or(0, |inode| inode.stored);
            let mut layers = self.state.layers.write();
            rows::erase_orphan(&mut layers.fresh, ino);
            layers.totals.garbage += bytes;
        }
        Ok(())
    }

    fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), Failure> {
        let thread = Builder::new().name(name.to_owned()).spawn(work).context(|| "cannot start a thread")?;
        self.threads.lock().push(thread);
        Ok(())
    }

    fn stop(&self) {
        match &self.role {
            Role::Writer(committer, upkeep) => {
                upkeep.stop();
                committer.stop();
            }
            Role::Reader { pin, .. } => pin.stop_renewing(),
        }
        self.state.packs.stop();
        for thread in self.threads.lock().drain(..) {
            // A thread that panicked has already said so.
            let _ = thread.join();
        }
    }
}

impl Drop for Vault {
    fn drop(&mut self) {
        self.stop();
    }
}
