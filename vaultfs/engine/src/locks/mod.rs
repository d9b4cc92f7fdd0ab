//! File locks that hold across mounts.
//!
//! A mount settles its own programs' locks, and the storage settles between mounts. Taking a lock catches the mount up.
//! The storage hears that a lock is free only once everything is committed.

mod claims;
mod exchange;
mod table;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use strongroom_common::Hash;
use strongroom_storage::{LockAnswer, MAX_LOCKS, Wish};

pub(crate) use self::claims::Claims;
use self::exchange::Exchange;
pub(crate) use self::exchange::Link;
use self::table::{Shown, Table};
use crate::aliases::Aliases;
use crate::epoch_keys::EpochKeys;
use crate::fs::MergeOutcome;
use crate::vault::Role;
use crate::{Error, Ino, Result, Vault};

/// SQLite adds this to a database's name for the file that it maps in WAL mode.
const SHARED_MEMORY: &[u8] = b"-shm";

/// One owner's lock on a range of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileLock {
    /// A process or an open file, as the front end tells them apart.
    pub owner: u64,
    /// Whether it is of `flock`'s kind, which meets none of `fcntl`'s.
    pub is_flock: bool,
    /// Its first byte.
    pub start: u64,
    /// Its last byte.
    pub end: u64,
    /// Whether it keeps out shared locks too.
    pub is_exclusive: bool,
    /// The opening through which it was taken, and which it does not outlast.
    pub handle: u64,
    /// The process that took it, or 0 for another mount's.
    pub process: u32,
}

impl FileLock {
    /// An exclusive one on all of a file.
    pub fn whole(owner: u64, is_flock: bool) -> Self {
        Self {
            owner,
            is_flock,
            start: 0,
            end: i64::MAX.unsigned_abs(),
            is_exclusive: true,
            handle: 0,
            process: 0,
        }
    }
}

/// One mount's locks.
pub(crate) struct Locks {
    /// Never held across a call to the storage, so that closing or writing an unlocked file waits for none.
    table: Mutex<Table>,
    freed: Condvar,
    exchange: Exchange,
    ids: FileIds,
}

/// What the storage knows files by. Only those who have the vault's keys can work an id out.
#[derive(Clone, Copy)]
struct FileIds(Hash);

impl FileIds {
    fn new(keys: &EpochKeys) -> Self {
        Self(keys.derive("strongroom file locks 1"))
    }

    fn of(self, stored: Ino) -> u64 {
        let hash = Hash::of(&[&self.0.as_bytes()[..], &stored.0.to_be_bytes()].concat());
        u64::from_be_bytes(*hash.as_bytes().first_chunk().expect("a hash is longer than that"))
    }
}

impl Locks {
    pub(crate) fn new(holder: Hash, keys: &EpochKeys) -> Arc<Self> {
        Arc::new(Self {
            table: Mutex::default(),
            freed: Condvar::new(),
            exchange: Exchange::new(holder),
            ids: FileIds::new(keys),
        })
    }

    /// Moves its locks with the files that a merge has renumbered, and loses those on files that others have changed.
    ///
    /// Returns the withdrawn inodes that no program has locked. The others go once their last lock has.
    pub(crate) fn follow_merge(&self, outcome: &MergeOutcome, before: &Aliases) -> Vec<(Ino, Ino)> {
        let mut table = self.table.lock();
        let contested = HashSet::<_>::from_iter(outcome.contested.iter().map(|&ino| self.ids.of(ino)));
        table.lose(|file| contested.contains(&file));
        table.renumber(
            &outcome.redirected.iter().map(|&(old, new)| (self.ids.of(old), self.ids.of(new))).collect(),
        );
        let (locked, free): (Vec<_>, _) =
            outcome.withdrawn.iter().partition(|(old, _)| table.files.contains_key(&before.alias(*old)));
        table.withdrawn.extend(locked.into_iter().map(|(old, unused)| (before.alias(old), unused)));
        free
    }
}

impl Vault {
    /// Whether its locks meet those of other mounts. One that shows a fixed state leaves locks to its front end.
    pub fn keeps_locks(&self) -> bool {
        self.locks.is_some()
    }

    /// Whether any of a file is locked in this mount.
    pub fn has_locks_on(&self, ino: Ino) -> bool {
        self.locks.as_ref().is_some_and(|locks| locks.table.lock().files.contains_key(&ino))
    }

    /// Takes a lock, in place of what its owner had in its range. If another is in the way, it returns that instead.
    pub fn try_lock(&self, ino: Ino, wanted: FileLock) -> Result<Option<FileLock>> {
        self.settle_lock(ino, wanted, true)
    }

    /// A lock that is in the way of `wanted`, if there is one.
    pub fn lock_in_the_way(&self, ino: Ino, wanted: FileLock) -> Result<Option<FileLock>> {
        self.settle_lock(ino, wanted, false)
    }

    /// Lets go of what the owner of `range` has in it.
    pub fn unlock(&self, ino: Ino, range: &FileLock) -> Result<()> {
        let mut is_refused = false;
        self.free(|table| {
            is_refused = table.would_split(ino, range) && table.count() >= MAX_LOCKS;
            !is_refused && table.cut(ino, range)
        });
        if is_refused { Err(Error::TooManyLocks) } else { Ok(()) }
    }

    /// Lets go of every lock that was taken through one opening.
    pub fn unlock_handle(&self, ino: Ino, handle: u64) {
        self.free(|table| table.replace(ino, |held| held.handle == handle, Vec::new()));
    }

    /// Waits until a program in this mount lets go of a lock, and at most for `limit`.
    pub fn await_unlocking(&self, limit: Duration) {
        self.locks.as_ref().map(|locks| locks.freed.wait_for(&mut locks.table.lock(), limit));
    }

    /// Makes a change, unless this mount has lost its lock on the file or on one that it goes with, as `NAME-journal` does.
    ///
    /// The file is `ino`, or what has `name` in it.
    pub fn unless_lock_is_lost<T>(
        &self,
        ino: Ino,
        name: Option<&[u8]>,
        change: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let Some(locks) = self.locks.as_ref().filter(|locks| !locks.table.lock().files.is_empty()) else {
            return change();
        };
        // First, since the lock may be lost while the mount waits for its turn.
        let _turn = self.turn()?;
        self.check_lock_is_kept(locks, ino, name).and_then(|()| change())
    }

    /// Fails if this mount has lost its lock on a file, so that what was written under that lock is not in the file.
    pub fn check_holds_no_lost_lock(&self, ino: Ino) -> Result<()> {
        let has_lost = |locks: &&Arc<Locks>| locks.table.lock().files.values().any(|file| file.is_lost);
        self.locks.as_ref().filter(has_lost).map_or(Ok(()), |locks| self.check_lock_is_kept(locks, ino, None))
    }

    fn check_lock_is_kept(&self, locks: &Locks, ino: Ino, name: Option<&[u8]>) -> Result<()> {
        locks.confirm(self.lock_link())?;
        let lost = Vec::from_iter(
            locks.table.lock().files.iter().filter(|(_, file)| file.is_lost).map(|(ino, _)| *ino),
        );
        if lost.is_empty() {
            return Ok(());
        }
        let names = name.map_or_else(|| self.names(ino), |name| Ok(vec![(ino, name.to_vec())]))?;
        for lost in lost {
            let goes_with = |(folder, stem): &(Ino, Vec<u8>)| {
                let rests = names
                    .iter()
                    .filter(|(parent, _)| parent == folder)
                    .filter_map(|(_, name)| name.strip_prefix(&stem[..]));
                rests.into_iter().any(|rest| matches!(rest, [] | [b'-', ..]))
            };
            if name.is_none() && ino == lost || self.names(lost)?.iter().any(goes_with) {
                return Err(Error::LockLost);
            }
        }
        Ok(())
    }

    fn settle_lock(&self, ino: Ino, wanted: FileLock, takes: bool) -> Result<Option<FileLock>> {
        let locks = self.locks.as_ref().ok_or(Error::Invalid)?;
        let known = locks.table.lock().files.get(&ino).map(|file| file.shown);
        let shown = known.map_or_else(|| self.shown_as(locks, ino), Ok)?;
        locks.confirm(self.lock_link())?;
        let mut standing = locks.exchange.standing.lock();
        let check = || {
            let table = locks.table.lock();
            match table.files.get(&ino) {
                Some(file) if file.is_lost => Err(Error::LockLost),
                _ if takes && table.count() >= MAX_LOCKS => Err(Error::TooManyLocks),
                _ => Ok(table.conflict(ino, &wanted)),
            }
        };
        if let Some(other) = check()? {
            return Ok(Some(other));
        }
        let needed = shown.lock(&wanted);
        if !standing.allows(&needed) {
            let wish = if takes { Wish::Take(needed) } else { Wish::Test(needed) };
            if let LockAnswer::Conflict(other) = locks.ask(self.lock_link(), &mut standing, wish)? {
                let (start, end) = (other.start, other.end.min(FileLock::whole(0, false).end));
                return Ok(Some(FileLock {
                    start,
                    end,
                    is_exclusive: other.is_exclusive,
                    ..FileLock::whole(0, other.is_flock)
                }));
            }
            check()?;
        }
        if takes {
            locks.table.lock().put(ino, shown, wanted);
            // It may have made an exclusive lock a shared one.
            locks.freed.notify_all();
            locks.publish(self.lock_link(), &mut standing);
        }
        Ok(None)
    }

    fn shown_as(&self, locks: &Locks, ino: Ino) -> Result<Shown> {
        self.state().read(|txn| {
            let ino = txn.unalias(ino);
            let names = txn.names(ino)?;
            let mut stems =
                names.iter().filter_map(|(parent, name)| Some((*parent, name.strip_suffix(SHARED_MEMORY)?)));
            let database = stems
                .find(|(_, stem)| !matches!(*stem, b"" | b"." | b".."))
                .map_or(Ok(None), |(parent, stem)| txn.entry(parent, stem))?;
            Ok(Shown { file: locks.ids.of(ino), database: database.map(|entry| locks.ids.of(entry.ino)) })
        })
    }

    fn free(&self, cut: impl FnOnce(&mut Table) -> bool) {
        if let Some(locks) = self.locks.as_ref().filter(|locks| cut(&mut locks.table.lock())) {
            let withdrawn = locks.table.lock().take_withdrawn();
            for (alias, unused) in withdrawn {
                let aliases = &mut self.state().layers.write().aliases;
                let mut changed = (**aliases).clone();
                changed.redirect(alias, unused);
                *aliases = changed.into();
                self.follower.iter().for_each(|follower| follower.tell(crate::Outside::Changed));
            }
            locks.freed.notify_all();
            locks.publish(self.lock_link(), &mut locks.exchange.standing.lock());
        }
    }

    pub(crate) fn lock_link(&self) -> Link<'_> {
        Link {
            follower: self.follower.as_deref().expect("only a vault that follows keeps locks"),
            committer: self.committer(),
            handover: if let Role::Writer(_, upkeep) = &self.role {
                upkeep.handover.as_deref()
            } else {
                None
            },
        }
    }
}
