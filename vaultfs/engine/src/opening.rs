//! Opening a vault: verifying what the storage has, and starting the work that its role needs.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use strongroom_common::{Context, Failure, FailureKind, Hash, RandomId, SiteId, SnapshotName, VaultId, text};
use strongroom_keys::Identity;
use strongroom_storage::{LeaseRequest, NewsQuery, Storage};
use strongroom_vault_format::{Head, HeldDelegation, Journal, PackSet};

use crate::codec::Decoder;
use crate::duplicates::TrustedKeyring;
use crate::epoch_keys::EpochKeys;
use crate::fs::rows::{self, Row};
use crate::locks::{Link, Locks};
use crate::log::{Author, Committer, Position, Replayed, check_extends, replay};
use crate::packs::{PackWriter, Packs};
use crate::read_lease::ReadLease;
use crate::sharing::{Follower, Handover};
use crate::state::State;
use crate::tree::successor;
use crate::upkeep::Upkeep;
use crate::vault::Role;
use crate::{Budget, Error, Ino, LocalJournal, Result, Trust, Vault};

const UPLOAD_THREADS: usize = 3;
const READ_AHEAD_THREADS: usize = 2;
/// A nameless file that has not changed for this long is not taken to be open in another mount.
const ABANDONED: Duration = Duration::from_hours(24);

/// What a vault is opened for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reading and writing, as this [`LeaseRequest::holder`], with no other writer until it is closed.
    Write(Hash),
    /// The same, taking turns with other writers and following their commits.
    Share(Hash),
    /// Reading it as it changes.
    Follow,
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
    /// Whose it must be.
    pub trust: Trust,
    /// Its owner's keys, or a member's. A reader needs only the age key to be theirs.
    pub identity: Arc<Identity>,
    /// With this, `identity` is its delegate's.
    pub delegation: Option<Arc<HeldDelegation>>,
    /// What for.
    pub access: Access,
    /// States that are known to have been committed. A store that does not extend them is refused.
    pub seen: Vec<Head>,
    /// The same for a personal vault's keyring: the highest renewal that it is known to have had.
    pub renewals_seen: u64,
    /// Goes on from the last sound commit all the same. A writer then numbers its commits past
    /// all of `seen`, so that the lost history cannot come back.
    pub accept_rollback: bool,
    /// How much memory it may use.
    pub budget: Budget,
    /// Where a vault that is opened to [share](Access::Share) keeps what it cannot save in time.
    pub local_journal: Option<LocalJournal>,
}

impl OpenOptions {
    pub(crate) fn absent_as(&self) -> Option<RandomId> {
        self.local_journal.as_ref().map(|journal| journal.absent_as)
    }
}

/// What is left to do once a vault has been put together.
struct Start {
    /// The last commit that an accepted rollback has lost.
    lost: Option<u64>,
    has_peers: bool,
}

/// The state that the storage's keyring and journal give.
struct Verified {
    trusted: TrustedKeyring,
    keys: Arc<EpochKeys>,
    state: Arc<State>,
    position: Position,
}

impl Verified {
    fn read(
        storage: &Arc<dyn Storage>,
        options: &OpenOptions,
        read_lease: Option<Arc<ReadLease>>,
    ) -> Result<Self, Failure> {
        let OpenOptions { site, vault, ref trust, accept_rollback, budget, .. } = *options;
        if accept_rollback {
            // Only a writer may mend the store.
            storage.salvage().or_else(|failure| {
                if failure.kind() == FailureKind::Denied { Ok(()) } else { Err(failure) }
            })?;
        }
        let trusted = TrustedKeyring::fetch(&**storage, site, vault, trust)?;
        if !accept_rollback {
            trusted.keyring.check_renewals(options.renewals_seen)?;
        }
        let keys = Arc::new(EpochKeys::open(&trusted.keyring, options)?);
        let file = storage.journal()?;
        let journal = match Journal::verify(&file, site, &trusted.keyring) {
            Err(_) if storage.keyring()?.digest() != trusted.keyring.digest() => {
                return Err(changed_meanwhile());
            }
            verified => verified?,
        };
        if journal.last().header.epoch > keys.epoch()
            && storage.keyring()?.digest() != trusted.keyring.digest()
        {
            return Err(changed_meanwhile());
        }
        let (Replayed { layers, open_data }, position) =
            (replay(journal.commits(), &keys, (0, 0))?, Position::of(&journal));
        let packs = Packs::new(
            storage.clone(),
            keys.clone(),
            PackWriter::new(position.packs, open_data, budget)?,
            read_lease,
            budget,
        );
        let state = Arc::new(State::new(layers, packs, budget));
        Ok(Self { trusted, keys, state, position })
    }
}

fn changed_meanwhile() -> Failure {
    FailureKind::Conflict.because("the vault's keyring changed while it was being opened; try again")
}

impl Vault {
    /// Verifies the keyring and the journal, and takes the write lease if asked to.
    pub fn open(storage: Arc<dyn Storage>, options: OpenOptions) -> Result<Self, Failure> {
        // A follower needs its read lease only until it can catch up.
        let writes = matches!(options.access, Access::Write(_) | Access::Share(_));
        let read_lease = (!writes).then(|| ReadLease::take(storage.clone())).transpose()?;
        let opened = Self::assemble(
            storage,
            &options,
            read_lease.clone().filter(|_| options.access != Access::Follow),
        )
        .and_then(|(vault, start)| vault.start(&start).map(|()| vault));
        read_lease
            .filter(|_| opened.is_err() || options.access == Access::Follow)
            .inspect(|read_lease| read_lease.release());
        opened
    }

    /// Opens it for writing, and starts only what storing a checkpoint needs.
    pub(crate) fn open_for_merging(
        storage: Arc<dyn Storage>,
        options: &OpenOptions,
    ) -> Result<Self, Failure> {
        let (vault, Start { lost, .. }) = Self::assemble(storage, options, None)?;
        if let Role::Writer(committer, _) = &vault.role {
            vault.start_storing(committer, lost)?;
        }
        Ok(vault)
    }

    fn assemble(
        storage: Arc<dyn Storage>,
        options: &OpenOptions,
        read_lease: Option<Arc<ReadLease>>,
    ) -> Result<(Self, Start), Failure> {
        let OpenOptions { site, vault, trust, identity, access, accept_rollback, .. } = options.clone();
        let Verified { trusted, keys, state, position } =
            Verified::read(&storage, options, read_lease.clone())?;
        let lost = find_lost(&state, position.head, &trusted, options)?;
        if let Access::Snapshot(name) = &access {
            let root = state.snapshot(name)?.root;
            let mut layers = state.layers.write();
            (layers.root, layers.settled) = (Some(root), Arc::default());
        }

        let follow = |holder| {
            Follower::new(
                &state,
                storage.clone(),
                options.clone(),
                (trusted.clone(), keys.clone()),
                position,
                holder,
            )
        };
        let follower = match access {
            Access::Share(holder) => Some(follow(Some(holder))),
            Access::Follow => Some(follow(None)),
            _ => None,
        };
        let locks = follower.as_ref().map(|follower| Locks::new(follower.holder, &keys));
        let has_peers = match access {
            _ if trusted.keyring.group.is_some() => true,
            Access::Write(holder) | Access::Share(holder) => {
                storage.news(&NewsQuery::new(holder, false))?.has_peers
            }
            _ => access == Access::Follow,
        };
        state.shared.store(has_peers && follower.is_some(), Ordering::SeqCst);
        if access == Access::Follow {
            state.lease.open_to_follow();
        }
        let role = match (access, read_lease) {
            (Access::Write(holder) | Access::Share(holder), _) => {
                let (lease, keyring) = (RandomId::generate(), trusted.keyring.digest());
                storage.acquire(&LeaseRequest {
                    lease,
                    holder,
                    head: position.head,
                    keyring,
                    resumes: false,
                    keep_leftovers: accept_rollback,
                    listens: follower.is_some(),
                    absent_as: options.absent_as(),
                })?;
                state.lease.open_to_write(lease);
                let author = Author {
                    site,
                    vault,
                    member: trust.member().cloned(),
                    delegation: options.delegation.as_ref().map(|held| held.sealed().signed.clone()),
                    identity,
                    keys,
                    term: RandomId::generate(),
                    next_encryptor: Default::default(),
                };
                let local_journal = options.local_journal.clone().filter(|_| follower.is_some());
                let committer =
                    Arc::new(Committer::new(state.clone(), storage.clone(), author, position, local_journal));
                let handover = follower.clone().zip(locks.clone()).map(|(follower, locks)| {
                    state.packs.writer.retain_until_committed();
                    Arc::new(Handover::new(follower, committer.clone(), locks))
                });
                Role::Writer(
                    committer.clone(),
                    Arc::new(Upkeep::new(state.clone(), committer, storage.clone(), handover)),
                )
            }
            (access, read_lease) => Role::Reader {
                checks: access == Access::Check,
                head: position.head,
                sealed: position.packs,
                read_lease,
            },
        };
        let opened = Self {
            state,
            storage,
            trusted,
            checkpoint: position.first(),
            role,
            follower,
            locks,
            threads: Mutex::default(),
        };
        Ok((opened, Start { lost, has_peers }))
    }

    fn start(&self, &Start { lost, has_peers }: &Start) -> Result<(), Failure> {
        for state in std::iter::repeat_n(self.state.clone(), READ_AHEAD_THREADS) {
            self.spawn("read-ahead", move || state.packs.run_read_ahead())?;
        }
        if let Some((locks, follower)) = self.locks.clone().zip(self.follower.clone()) {
            let (committer, handover) = match &self.role {
                Role::Writer(committer, upkeep) => (Some(committer.clone()), upkeep.handover.clone()),
                Role::Reader { .. } => (None, None),
            };
            // Closing does not wait for it, since it may be waiting for a silent service.
            start_thread("locks", move || {
                locks.keep(Link {
                    follower: &follower,
                    committer: committer.as_deref(),
                    handover: handover.as_deref(),
                })
            })?;
        }
        let (committer, upkeep) = match &self.role {
            Role::Writer(committer, upkeep) => (committer.clone(), upkeep.clone()),
            Role::Reader { read_lease: None, .. } => {
                return self
                    .follower
                    .clone()
                    .map_or(Ok(()), |follower| listen(move || follower.listen(|| (), |(), _| ())));
            }
            Role::Reader { read_lease: Some(read_lease), sealed, checks, .. } => {
                read_lease.narrow_to(PackSet::counted_by(*sealed));
                if !checks {
                    let (read_lease, state) = (read_lease.clone(), self.state.clone());
                    self.spawn("census", move || read_lease.narrow_to_use_by(&state))?;
                }
                let read_lease = read_lease.clone();
                return self.spawn("read-lease", move || read_lease.renew_until_stopped());
            }
        };
        self.start_storing(&committer, lost)?;
        let handover = upkeep.handover.clone();
        if committer.has_local_journal() {
            let keeper = committer.clone();
            self.spawn("local-journal", move || keeper.run_local_journal())?;
            // So that some room is known should an outage come before the first write. If not, that write asks.
            let _ = upkeep.space();
        }
        let preparer = committer.clone();
        self.spawn("key-agreement", move || preparer.prepare_encryptors())?;
        self.spawn("commit", move || committer.run())?;
        // They take up space but harm nothing, so a vault whose list is damaged still opens.
        if let Err(error) = self.erase_orphans(has_peers) {
            tracing::warn!(
                "cannot remove files that were open at a crash: {}",
                text::inert(&error.to_string())
            );
        }
        self.spawn("upkeep", move || upkeep.run())?;
        handover.map_or(Ok(()), |handover| listen(move || handover.run()))
    }

    fn start_storing(&self, committer: &Arc<Committer>, lost: Option<u64>) -> Result<(), Failure> {
        for committer in std::iter::repeat_n(committer.clone(), UPLOAD_THREADS) {
            self.spawn("upload", move || committer.run_uploads())?;
        }
        if lost.is_some() {
            committer.checkpoint(lost)?;
        }
        let renewer = committer.clone();
        self.spawn("lease", move || renewer.keep_lease())
    }

    /// Removes files that had no name, but were open, when a writer stopped.
    fn erase_orphans(&self, has_peers: bool) -> Result<()> {
        let (mut start, end) = (Row::Orphan.start(rows::VAULT), Row::Orphan.end(rows::VAULT));
        if self.state.read(|txn| txn.first(&start, &end))?.is_none() {
            return Ok(());
        }
        // A mount that is asleep may have some open too.
        let has_peers = has_peers || self.storage.leased_packs(true)? != self.storage.leased_packs(false)?;
        while let Some((key, _)) = self.state.read(|txn| txn.first(&start, &end))? {
            self.admit_change()?;
            let mut suffix = Decoder::new("an orphan", rows::suffix(&key));
            let ino = Ino(suffix.u64()?);
            suffix.finish()?;
            let inode = match self.attributes(ino) {
                Err(error) if error.is_damage() || error == Error::NotFound => None,
                found => Some(found?),
            };
            // A false row must not cost a file that has a name.
            if inode.as_ref().is_none_or(|inode| {
                inode.links == 0 && (!has_peers || inode.changed.elapsed().is_ok_and(|age| age > ABANDONED))
            }) {
                self.state.layers.write().erase_orphan(ino, inode.map_or(0, |inode| inode.stored));
            }
            start = successor(&key);
        }
        Ok(())
    }

    fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), Failure> {
        start_thread(name, work).map(|thread| self.threads.lock().push(thread))
    }
}

/// Closing does not wait for this thread, since its question may stay open for a second.
fn listen(work: impl FnOnce() + Send + 'static) -> Result<(), Failure> {
    start_thread("news", work).map(drop)
}

pub(crate) fn start_thread(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>, Failure> {
    Builder::new().name(name.to_owned()).spawn(work).context(|| "cannot start a thread")
}

/// Checks the vault against all that is known of its past. If a rollback is accepted, gives the last number that was lost.
fn find_lost(
    state: &State,
    head: Head,
    trusted: &TrustedKeyring,
    options: &OpenOptions,
) -> Result<Option<u64>, Failure> {
    let seen =
        options.seen.iter().copied().chain(trusted.keyring.membership().and_then(|group| group.after()));
    let extends =
        seen.clone().try_for_each(|seen| check_extends(head, seen, |key| state.read(|txn| txn.get(key))));
    match extends.and_then(|()| trusted.check_reaches_renewal(head)) {
        Err(failure) if options.accept_rollback && failure.kind() == FailureKind::Integrity => Ok(seen
            .chain(trusted.keyring.renewal.map(|renewal| renewal.after))
            .map(|head| head.sequence)
            .max()),
        extends => extends.map(|()| None),
    }
}
