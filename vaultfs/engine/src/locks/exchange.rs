//! Keeps the storage's view of a mount's locks in step with the mount's own.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_common::bell::Bell;
use strongroom_common::{Failure, FailureKind, Hash, RandomId, Result};
use strongroom_storage::{LEASE_DURATION, Lock, LockAnswer, LockRequest, Storage, Wish};

use super::Locks;
use crate::log::Committer;
use crate::sharing::{Follower, Handover};
use crate::write_lease::{Moment, WAIT_LIMIT};

/// It also bounds how long the first lock of a second mount waits.
const RENEWAL: Duration = Duration::from_millis(500);
pub(super) const POLL: Duration = Duration::from_millis(25);
/// A mount that has had no lock for this long stops renewing, and lets another be alone.
const IDLE: Duration = Duration::from_mins(1);

/// The parts of a vault that locking needs.
#[derive(Clone, Copy)]
pub(crate) struct Link<'a> {
    pub(crate) follower: &'a Follower,
    pub(crate) committer: Option<&'a Committer>,
    pub(crate) handover: Option<&'a Handover>,
}

pub(super) struct Exchange {
    pub(super) holder: Hash,
    mount: RandomId,
    merges: bool,
    serial: AtomicU64,
    /// Held while a lock is settled or the list is sent, and taken before the table's lock.
    pub(super) standing: Mutex<Standing>,
    /// When the last request that was answered began, while the storage knows the mount.
    confirmed: Mutex<Option<Moment>>,
    /// When a mount that has met no other last went on without an answer.
    excused: Mutex<Option<Moment>>,
}

#[derive(PartialEq, Eq)]
pub(super) enum Standing {
    /// The storage does not know the mount, which has no locks.
    Absent,
    /// No other mount has any.
    Alone,
    /// The same, on the strength of the write lease, since the storage was away.
    PresumedAlone,
    /// The storage has these.
    Listed(Vec<Lock>),
    /// It may have any that the mount has held or asked for, since a request failed.
    InDoubt,
    /// The storage is of the first release, and keeps no locks.
    Unsupported,
}

impl Standing {
    /// Whether `wanted` can be had without asking.
    pub(super) fn allows(&self, wanted: &Lock) -> bool {
        let covers = |held: &Lock| {
            held.overlaps(wanted)
                && held.start <= wanted.start
                && wanted.end <= held.end
                && held.is_exclusive >= wanted.is_exclusive
        };
        match self {
            Self::Alone | Self::PresumedAlone | Self::Unsupported => true,
            Self::Listed(held) => held.iter().any(covers),
            Self::Absent | Self::InDoubt => false,
        }
    }
}

impl Exchange {
    pub(super) fn new(holder: Hash) -> Self {
        let (mount, standing) = (RandomId::generate(), Standing::Absent.into());
        Self {
            holder,
            mount,
            merges: false,
            serial: AtomicU64::new(1),
            standing,
            confirmed: Mutex::default(),
            excused: Mutex::default(),
        }
    }

    pub(super) fn of_a_merge(holder: Hash) -> Self {
        Self { merges: true, ..Self::new(holder) }
    }

    fn send(&self, link: Link, joins: bool, held: Option<Vec<Lock>>, wish: Wish) -> Result<LockAnswer> {
        self.send_to(&*link.follower.storage, joins, held, wish)
    }

    pub(super) fn send_to(
        &self,
        storage: &dyn Storage,
        joins: bool,
        held: Option<Vec<Lock>>,
        wish: Wish,
    ) -> Result<LockAnswer> {
        let (holder, mount, serial) = (self.holder, self.mount, self.serial.fetch_add(1, Ordering::SeqCst));
        storage.lock(&LockRequest { holder, mount, serial, joins, merges: self.merges, held, wish })
    }
}

impl Locks {
    /// Sends the mount's list with `wish`, until the answer settles it.
    pub(super) fn ask(&self, link: Link, standing: &mut Standing, wish: Wish) -> Result<LockAnswer> {
        let began = Instant::now();
        loop {
            let mut held = self.table.lock().list();
            // Whoever takes a lock that this list lacks must find all that was written under it.
            if !matches!(standing, Standing::Listed(known) if known.iter().all(|lock| held.contains(lock)))
                && !matches!(standing, Standing::Absent | Standing::Unsupported)
            {
                self.commit_in_touch(link)?;
            }
            let (asked, joins) = (
                Moment::now(),
                matches!(standing, Standing::Absent | Standing::PresumedAlone | Standing::Unsupported),
            );
            let answer = match self.exchange.send(link, joins, Some(held.clone()), wish) {
                Err(failure) => return Self::cope_with(failure, link, standing),
                Ok(answer) => answer,
            };
            match answer {
                LockAnswer::Unknown => {
                    self.table.lock().lose(|_| true);
                    *standing = Standing::Absent;
                    continue;
                }
                LockAnswer::Lost(files) => {
                    self.table.lock().lose(|file| files.contains(&file));
                    *standing = Standing::InDoubt;
                }
                _ => {
                    *self.exchange.confirmed.lock() = Some(asked);
                    *standing = Standing::InDoubt;
                    if answer == LockAnswer::TakenOver {
                        link.handover.map(Handover::turn).transpose()?;
                    }
                    let taken = match (wish, &answer) {
                        (Wish::Take(taken), LockAnswer::Granted | LockAnswer::TakenOver) => Some(taken),
                        _ => None,
                    };
                    if taken.is_some() || answer == LockAnswer::Alone {
                        link.follower.catch_up()?;
                    }
                    held.extend(taken);
                    *standing =
                        if answer == LockAnswer::Alone { Standing::Alone } else { Standing::Listed(held) };
                    if answer != LockAnswer::Unsettled {
                        return Ok(answer);
                    }
                    std::thread::sleep(POLL);
                }
            }
            if began.elapsed() > WAIT_LIMIT {
                return Err(
                    FailureKind::Unavailable.because("another mount has not said which locks it holds")
                );
            }
        }
    }

    /// A slow commit must not pass for silence, and the thread that renews may be this one.
    fn commit_in_touch(&self, link: Link) -> Result<()> {
        let Some(committer) = link.committer.filter(|committer| committer.has_unsaved_changes()) else {
            return Ok(());
        };
        let done = Bell::default();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while done.pause(RENEWAL) {
                    // The request that follows gets the same answer.
                    let _ = self.exchange.send(link, false, None, Wish::Keep);
                }
            });
            let committed = committer.sync();
            done.stop();
            committed
        })
    }

    fn cope_with(failure: Failure, link: Link, standing: &mut Standing) -> Result<LockAnswer> {
        let is_lone = !link.follower.state.is_shared();
        match (&*standing, failure.kind()) {
            (Standing::Absent, FailureKind::NotFound) => *standing = Standing::Unsupported,
            (Standing::Absent, FailureKind::Unavailable) if is_lone => *standing = Standing::PresumedAlone,
            (Standing::Absent | Standing::PresumedAlone | Standing::Unsupported, _) => return Err(failure),
            _ => {
                *standing = Standing::InDoubt;
                return Err(failure);
            }
        }
        Ok(LockAnswer::Alone)
    }

    /// Tells the storage if it has other locks than the table. The next renewal is the retry.
    pub(super) fn publish(&self, link: Link, standing: &mut Standing) {
        let is_outdated = match &*standing {
            Standing::Listed(known) => {
                let held = self.table.lock().list();
                known.iter().any(|lock| !held.contains(lock)) || held.iter().any(|lock| !known.contains(lock))
            }
            _ => false,
        };
        if is_outdated {
            let _ = self.ask(link, standing, Wish::Keep);
        }
    }

    /// A mount that was frozen, or is out of touch, must not act on a lock that it may have lost.
    pub(super) fn confirm(&self, link: Link) -> Result<()> {
        let confirmed = *self.exchange.confirmed.lock();
        let is_shared = link.follower.state.is_shared();
        if confirmed.is_none() && is_shared {
            self.end_presumption()?;
        }
        let is_recent = |moment: Moment| moment.age() < LEASE_DURATION / 2;
        if confirmed.is_none_or(is_recent)
            || !is_shared && self.exchange.excused.lock().is_some_and(is_recent)
        {
            return Ok(());
        }
        match self.renew(link) {
            // Any other mount would have taken the write lease, and this one would know before it saved anything.
            Err(failure) if failure.kind() == FailureKind::Unavailable && !is_shared => {
                *self.exchange.excused.lock() = Some(Moment::now());
                Ok(())
            }
            renewed => renewed,
        }
    }

    fn end_presumption(&self) -> Result<()> {
        let mut standing = self.standing_soon()?;
        if *standing == Standing::PresumedAlone {
            self.table.lock().lose(|_| true);
            *standing = Standing::Absent;
        }
        Ok(())
    }

    /// Whoever has it is asking already, and may need this thread's renewals or its turn meanwhile.
    fn standing_soon(&self) -> Result<parking_lot::MutexGuard<'_, Standing>> {
        let standing = self.exchange.standing.try_lock_for(RENEWAL);
        standing.ok_or_else(|| FailureKind::Unavailable.because("the mount's locks are being settled"))
    }

    fn renew(&self, link: Link) -> Result<()> {
        let asked = Moment::now();
        if self.exchange.send(link, false, None, Wish::Keep)? == LockAnswer::Granted {
            self.exchange.confirmed.lock().iter_mut().for_each(|confirmed| *confirmed = asked);
            return Ok(());
        }
        self.ask(link, &mut *self.standing_soon()?, Wish::Keep).map(drop)
    }

    /// Renews the mount's locks until the follower's bell is stopped.
    pub(crate) fn keep(&self, link: Link) {
        let (mut last_used, mut last_probe) = (Instant::now(), Instant::now());
        while link.follower.bell.pause(RENEWAL) {
            if link.committer.is_none_or(|committer| !committer.has_unsaved_changes()) {
                self.table.lock().lost.clear();
            }
            // The next round is the retry of all of this.
            if self.exchange.confirmed.lock().is_some() {
                let _ = self.renew(link);
            } else if link.follower.state.is_shared() {
                let _ = self.end_presumption();
            }
            let Some(mut standing) = self.exchange.standing.try_lock() else { continue };
            // The service may have been upgraded.
            let looks_again = *standing == Standing::Unsupported && last_probe.elapsed() > LEASE_DURATION;
            if looks_again || matches!(*standing, Standing::InDoubt | Standing::PresumedAlone) {
                last_probe = Instant::now();
                let _ = self.ask(link, &mut standing, Wish::Keep);
            }
            self.publish(link, &mut standing);
            if *standing == Standing::Absent || !self.table.lock().files.is_empty() {
                last_used = Instant::now();
            } else if last_used.elapsed() > IDLE {
                self.leave_as(link, &mut standing);
            }
        }
    }

    /// Has the storage forget the mount, once everything is committed.
    pub(crate) fn leave(&self, link: Link) {
        self.leave_as(link, &mut self.exchange.standing.lock());
    }

    fn leave_as(&self, link: Link, standing: &mut Standing) {
        if self.exchange.confirmed.lock().is_some() && link.committer.map_or(Ok(()), Committer::sync).is_ok()
        {
            (*standing, *self.exchange.confirmed.lock()) = (Standing::Absent, None);
            // One that stays falls silent.
            let _ = self.exchange.send(link, false, None, Wish::Leave);
        }
    }
}
