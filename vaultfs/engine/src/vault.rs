//! An open vault: saving it, and closing it. Its file operations are in `fs`.

use std::ops::Deref;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use strongroom_common::{Failure, Timestamp};
use strongroom_storage::{Duplicate, Space, Storage};
use strongroom_vault_format::{Head, PackCounts, SoundKeyring};

use crate::duplicates::TrustedKeyring;
use crate::locks::Locks;
use crate::log::{Backlog, Committer, check_extends};
use crate::read_lease::ReadLease;
use crate::sharing::Follower;
use crate::state::State;
use crate::txn::{Step, Txn};
use crate::upkeep::{Effort, Reclaim, Upkeep};
use crate::write_lease::{Turn, overtaken};
use crate::{Error, Ino, Notice, Outside, Result};

/// These let work go on where it left off, should the storage be away by then.
const RESTING_NODES: usize = 256;

/// An open vault. Any number of threads may use it at once.
///
/// Changes are committed within five seconds, in order. Dropping it without [`Vault::close`]
/// loses those that have reached neither the storage nor the local journal, as a crash would.
pub struct Vault {
    pub(crate) state: Arc<State>,
    pub(crate) storage: Arc<dyn Storage>,
    pub(crate) trusted: TrustedKeyring,
    /// The number of the checkpoint that it was opened from.
    pub(crate) checkpoint: u64,
    pub(crate) role: Role,
    pub(crate) follower: Option<Arc<Follower>>,
    /// If it has a follower.
    pub(crate) locks: Option<Arc<Locks>>,
    pub(crate) threads: Mutex<Vec<JoinHandle<()>>>,
}

pub(crate) enum Role {
    Writer(Arc<Committer>, Arc<Upkeep>),
    /// One that follows has no read lease.
    Reader {
        head: Head,
        sealed: PackCounts,
        read_lease: Option<Arc<ReadLease>>,
        checks: bool,
    },
}

/// The writer's slower work, during a turn.
pub(crate) struct UpkeepTurn<'a> {
    upkeep: &'a Upkeep,
    _turn: Option<Turn<'a>>,
}

impl Deref for UpkeepTurn<'_> {
    type Target = Upkeep;

    fn deref(&self) -> &Upkeep {
        self.upkeep
    }
}

impl Vault {
    /// The newest commit that is known to be durable.
    pub fn head(&self) -> Head {
        let own = match &self.role {
            Role::Writer(committer, _) => committer.head(),
            Role::Reader { head, .. } => *head,
        };
        self.follower
            .as_ref()
            .map(|follower| follower.head())
            .filter(|head| head.sequence > own.sequence)
            .unwrap_or(own)
    }

    /// Whether another mount may change it. Once that is so, it stays so.
    pub fn is_shared(&self) -> bool {
        self.state.is_shared()
    }

    /// Has `listener` told of other mounts' doings. It may read the vault only when told [`Outside::Expected`].
    pub fn on_outside_change(&self, listener: impl Fn(Outside) + Send + Sync + 'static) {
        self.follower.as_ref().map(|follower| follower.listener.get_or_init(|| Box::new(listener)));
    }

    /// Why it can never go on, once the storage has shown a history that proved false.
    pub fn broken_off(&self) -> Option<Failure> {
        self.follower.as_ref()?.ended.get().cloned()
    }

    /// Takes in every change that another mount has accepted by now, committed or not.
    ///
    /// It asks nothing while no other mount is heard of. If the storage fails, the vault stays as it was last known.
    pub fn catch_up(&self) {
        // The listener meets the same failure, and acts on it.
        let _ = self.follower.as_ref().map(|follower| follower.catch_up_with_holder());
    }

    /// Catches up, and refuses a history that still lacks `seen`.
    pub fn check_includes(&self, seen: Head) -> Result<(), Failure> {
        self.follower.as_ref().map_or(Ok(()), |follower| follower.catch_up_fully())?;
        check_extends(self.head(), seen, |key| self.state.read(|txn| txn.get(key)))
    }

    /// Why the last attempt to commit failed, if it did.
    pub fn condition(&self) -> Result<(), Failure> {
        self.committer().map_or(Ok(()), Committer::condition)
    }

    /// Why the local journal takes no more changes, if it is needed and does not.
    pub fn local_journal_condition(&self) -> Result<(), Failure> {
        self.committer().map_or(Ok(()), Committer::local_journal_condition)
    }

    /// Whether the storage has stopped answering a vault that is open for writing.
    pub fn is_out_of_touch(&self) -> bool {
        self.committer().is_some_and(Committer::is_away)
    }

    /// Whether it has found its lease taken, and is at its first attempt to merge what it had not saved.
    pub fn is_merging(&self) -> bool {
        self.state.lease.loss() == Some(overtaken())
    }

    /// Returns once the local journal has every change that is not saved. That also happens by itself.
    pub fn keep_locally(&self) -> Result<(), Failure> {
        self.committer().map_or(Ok(()), Committer::keep_locally)
    }

    /// Refuses every change from now on.
    pub fn refuse_changes(&self) {
        self.state.layers.write().closing = true;
    }

    /// Whether some change is not durable yet.
    pub fn has_unsaved_changes(&self) -> bool {
        self.committer().is_some_and(Committer::has_unsaved_changes)
    }

    /// How much is not durable yet.
    pub fn backlog(&self) -> Backlog {
        self.committer().map(Committer::backlog).unwrap_or_default()
    }

    /// When a change was last refused for want of room, and why.
    pub fn last_shortage(&self) -> Option<(Timestamp, Failure)> {
        match &self.role {
            Role::Writer(_, upkeep) => upkeep.last_shortage(),
            Role::Reader { .. } => None,
        }
    }

    /// What has happened since the last call that no operation has reported.
    pub fn take_notices(&self) -> Vec<Notice> {
        self.state.take_notices()
    }

    /// The inodes that have been looked up and not released, in the order of their rows.
    pub fn held(&self) -> Vec<Ino> {
        let mut held = self.state.held.lock().all();
        held.sort_unstable();
        held
    }

    /// Whether it is one of those.
    pub fn holds(&self, ino: Ino) -> bool {
        self.state.held.lock().includes(ino)
    }

    /// How much room the storage has.
    pub fn space(&self) -> Result<Space> {
        Ok(match &self.role {
            Role::Writer(_, upkeep) => upkeep.space(),
            Role::Reader { .. } => self.storage.space(),
        }?)
    }

    /// Returns once every change made before the call is durable.
    pub fn sync(&self) -> Result<(), Failure> {
        let outcome = self.committer().map_or(Ok(()), Committer::sync);
        match &outcome {
            // The merge saves them, and may be over already.
            Err(failure)
                if self.follower.is_some()
                    && (*failure == overtaken() || self.state.lease.loss().is_some()) =>
            {
                self.state.lease.await_rejoining().and_then(|()| self.sync())
            }
            _ => outcome,
        }
    }

    /// Commits, then empties the journal into packs. This also happens by itself.
    pub fn checkpoint(&self) -> Result<(), Failure> {
        let _turn = self.turn()?;
        self.committer().map_or(Ok(()), |committer| committer.checkpoint(None))
    }

    /// Gives back the memory that it can, since it is not in use.
    pub fn rest(&self) {
        if let Role::Writer(committer, _) = &self.role {
            committer.checkpoint_soon();
        }
        // What it drops now could not be fetched again.
        if self.is_out_of_touch() {
            return;
        }
        self.state.packs.empty_caches();
        self.state.nodes.keep_last(RESTING_NODES);
        self.storage.rest();
    }

    /// Reclaims space now, and returns how many bytes. This also happens by itself.
    pub fn compact(&self) -> Result<u64> {
        Ok(self.upkeep()?.compact(Effort::Thorough)?)
    }

    /// Refuses further changes, commits everything and gives up the lease. After an error, try again.
    pub fn close(&self) -> Result<(), Failure> {
        self.refuse_changes();
        self.sync()?;
        self.locks.iter().for_each(|locks| locks.leave(self.lock_link()));
        match &self.role {
            Role::Reader { read_lease, .. } => {
                self.stop();
                read_lease.iter().for_each(|read_lease| read_lease.release());
            }
            // Everything is durable. The rest only spares the next mount some work and a wait.
            Role::Writer(committer, upkeep) => {
                upkeep.stop();
                let tidy = || {
                    let has_orphans = self.state.layers.read().has_deferred_orphans();
                    let _turn = match &upkeep.handover {
                        Some(handover) if has_orphans => Some(handover.turn()?),
                        Some(_) => match self.state.lease.turn_if_held() {
                            None => return Ok(()),
                            turn => turn,
                        },
                        None => None,
                    };
                    committer.checkpoint(None)?;
                    if upkeep.compaction_is_due(true) {
                        upkeep.compact(Effort::Brief)?;
                    }
                    committer.checkpoint(None)
                };
                let tidied = tidy();
                self.stop();
                committer.finish_local_journal();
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

    /// Its keyring, as it was when the vault was opened.
    pub fn keyring(&self) -> &SoundKeyring {
        &self.trusted.keyring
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
        self.trusted.check(&*self.storage, which, self.checkpoint)
    }

    pub(crate) fn upkeep(&self) -> Result<UpkeepTurn<'_>> {
        match &self.role {
            Role::Writer(_, upkeep) => Ok(UpkeepTurn { upkeep, _turn: self.turn()? }),
            Role::Reader { .. } => Err(Error::ReadOnly),
        }
    }

    /// Every change is made during one of these, which is nothing unless the vault takes turns.
    pub(crate) fn turn(&self) -> Result<Option<Turn<'_>>, Failure> {
        match &self.role {
            Role::Writer(_, upkeep) => upkeep.handover.as_ref().map(|handover| handover.turn()).transpose(),
            Role::Reader { .. } => Ok(None),
        }
    }

    pub(crate) fn claim_room(&self, bytes: u64, reclaim: Reclaim) -> Result<()> {
        Ok(self.upkeep()?.claim_room_for_user(bytes, reclaim)?)
    }

    pub(crate) fn admit_change(&self) -> Result<()> {
        Ok(self.committer().ok_or(Error::ReadOnly)?.admit()?)
    }

    pub(crate) fn change<T>(&self, body: impl Fn(&mut Txn) -> Step<T>) -> Result<T> {
        let _turn = self.turn()?;
        self.admit_change()?;
        self.state.change(|txn| {
            txn.count_change()?;
            body(txn)
        })
    }

    pub(crate) fn committer(&self) -> Option<&Committer> {
        match &self.role {
            Role::Writer(committer, _) => Some(committer),
            Role::Reader { .. } => None,
        }
    }

    fn stop(&self) {
        self.follower.iter().for_each(|follower| follower.bell.stop());
        match &self.role {
            Role::Writer(committer, upkeep) => {
                upkeep.stop();
                committer.stop();
            }
            Role::Reader { read_lease, .. } => {
                read_lease.iter().for_each(|read_lease| read_lease.stop_renewing())
            }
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
