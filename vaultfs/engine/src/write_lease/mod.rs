//! What one mount knows of the write lease, and which of its threads are using it.
//!
//! [`WriteLease`] decides, and does no I/O. The committer and `sharing` do the work, and report each step.
//!
//! Locks are taken in this order: the follower's, the committer's log, the layers, and last the one here,
//! which is never held across a call to anything else. Three rules keep changes from being lost:
//!
//! - The lease's id comes and goes only under the log's lock, so a commit has one id from start to end.
//! - Following starts and stops only under the follower's lock, so no other mount's commit is laid over
//!   this mount's own changes.
//! - The lease is yielded only when no [`Turn`] is left and everything is committed.
//!
//! A loss needs none of those locks, since nothing is stored or followed until the mount has rejoined.

mod phase;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex, MutexGuard};
use strongroom_common::{Failure, FailureKind, RandomId, Result};
use strongroom_storage::{LEASE_DURATION, LeaseNews};

use self::phase::{Event, Phase};

/// How long a writer waits for the lease. A holder that has died keeps it for a third of this.
pub(crate) const WAIT_LIMIT: Duration = Duration::from_secs(30);
/// A busy mount keeps the lease this long though another waits, since each handover costs several flushes.
const QUANTUM: Duration = Duration::from_millis(250);
/// It counts as busy for this long after a change, which covers the steps of one `open` or `close`.
const LINGER: Duration = Duration::from_millis(15);
/// A shared vault's idle holder lets go, so that its death would delay nobody. Upkeep comes first.
const IDLE: Duration = Duration::from_secs(6);
/// How long a change waits at least to hear whether a lease that may have been taken still holds.
const MIN_CONFIRMATION_WAIT: Duration = Duration::from_secs(1);
/// How often a long wait looks whether its caller is being ended.
pub(crate) const GIVE_UP_CHECK: Duration = Duration::from_millis(200);

/// The one owner of a mount's side of the write lease.
pub(crate) struct WriteLease {
    status: Mutex<Status>,
    changed: Condvar,
}

struct Status {
    phase: Phase,
    /// The threads that are changing the vault, and how many turns deep each is.
    users: HashMap<ThreadId, usize>,
    acquired: Instant,
    last_used: Instant,
    /// When the last question about the lease that was answered began.
    confirmed: Moment,
    /// The same, but it stays as it is while an outage is ridden out, and is gone once a question has failed.
    heard: Option<Moment>,
    /// Whether some thread is getting the lease.
    is_acquiring: bool,
    /// Why the last attempt to rejoin failed, if it did.
    obstacle: Option<Failure>,
}

/// What a mount that takes turns answers between finding its lease taken and rejoining. It passes, as an outage does.
pub(crate) fn overtaken() -> Failure {
    FailureKind::Unavailable
        .because("another mount has written meanwhile, and this one's changes are being merged")
}

/// A time by both clocks, since the steady one stands still while a laptop sleeps.
#[derive(Clone, Copy)]
pub(crate) struct Moment(Instant, SystemTime);

/// While it lasts, the lease is not yielded.
pub(crate) struct Turn<'a> {
    lease: &'a WriteLease,
    /// Upkeep does not keep an idle mount from letting go.
    is_use: bool,
}

/// Questions.
impl WriteLease {
    /// What to show the storage with a write.
    pub(crate) fn id(&self) -> Result<RandomId> {
        self.status.lock().id()
    }

    /// If not, there is nothing to commit.
    pub(crate) fn may_have_unsaved_changes(&self) -> bool {
        self.status.lock().phase.may_have_unsaved_changes()
    }

    /// Whether another mount may be writing, whose commits this one takes in.
    pub(crate) fn follows(&self) -> bool {
        self.status.lock().phase.follows()
    }

    /// Whether long work should end early, so that another mount can have its turn.
    pub(crate) fn is_yielding(&self) -> bool {
        self.status.lock().phase.is_yielding()
    }

    /// Why the lease was lost, if it was, or else what keeps the mount from rejoining.
    pub(crate) fn loss(&self) -> Option<Failure> {
        self.status.lock().loss()
    }

    /// Whether the storage has stopped answering.
    pub(crate) fn is_out_of_touch(&self) -> bool {
        self.status.lock().heard.is_none_or(|asked| asked.age() > LEASE_DURATION / 2)
    }

    /// Whether `news`, the answer to a question that began at `asked`, calls for [`WriteLease::hand_over`].
    pub(crate) fn must_yield(&self, news: LeaseNews, asked: Moment, is_shared: bool) -> bool {
        let status = self.status.lock();
        matches!(status.phase, Phase::Held(_))
            && match news {
                LeaseNews::Wanted => true,
                LeaseNews::Held => is_shared && status.users.is_empty() && status.last_used.elapsed() > IDLE,
                // It was taken, unless the answer is from before this mount got it.
                LeaseNews::Offered | LeaseNews::Elsewhere => status.acquired < asked.0,
            }
    }
}

/// Transitions.
impl WriteLease {
    pub(crate) fn open_to_follow(&self) {
        self.advance(&mut self.status.lock(), Event::OpenToFollow);
    }

    pub(crate) fn open_to_write(&self, id: RandomId) {
        let mut status = self.status.lock();
        self.begin_holding(&mut status, Event::OpenToWrite(id));
        status.last_used = Instant::now();
    }

    /// Waits for the lease. If the mount lacks it, one caller runs `acquire`, which must call
    /// [`WriteLease::grant`] if and only if it succeeds.
    pub(crate) fn turn(&self, acquire: impl FnOnce() -> Result<()>) -> Result<Turn<'_>> {
        let mut status = self.status.lock();
        self.await_handover(&mut status);
        while status.loss().is_some() && !status.is_used_by_this_thread() {
            self.await_rejoining_with(&mut status)?;
            self.await_handover(&mut status);
        }
        if status.phase == Phase::Following {
            self.advance(&mut status, Event::Request);
            status.is_acquiring = true;
            let acquired = MutexGuard::unlocked(&mut status, acquire);
            status.is_acquiring = false;
            acquired.inspect_err(|_| self.advance(&mut status, Event::GiveUp))?;
            self.begin_holding(&mut status, Event::Ready);
        }
        Ok(self.enter(&mut status, true))
    }

    /// A turn, if that takes the lease from nobody.
    pub(crate) fn turn_if_held(&self) -> Option<Turn<'_>> {
        let mut status = self.status.lock();
        self.await_handover(&mut status);
        status.phase.id().is_some().then(|| self.enter(&mut status, false))
    }

    /// The storage has granted the lease. The caller holds the follower's lock and the log's.
    pub(crate) fn grant(&self, id: RandomId) {
        self.advance(&mut self.status.lock(), Event::Grant(id));
    }

    /// Waits for the turns under way to end, and runs `release`. That either calls [`WriteLease::suspend`]
    /// and [`WriteLease::follow`], or fails, and the mount then keeps the lease.
    pub(crate) fn hand_over(&self, release: impl FnOnce() -> Result<()>) {
        let mut status = self.status.lock();
        self.advance(&mut status, Event::AskToYield);
        while status.acquired.elapsed() < QUANTUM
            && (!status.users.is_empty() || status.last_used.elapsed() < LINGER)
        {
            self.changed.wait_for(&mut status, LINGER / 3);
        }
        self.advance(&mut status, Event::Drain);
        self.changed.wait_while(&mut status, |status| {
            matches!(status.phase, Phase::Draining(_)) && !status.users.is_empty()
        });
        if matches!(status.phase, Phase::Draining(_)) {
            let released = MutexGuard::unlocked(&mut status, release);
            self.advance(&mut status, if released.is_ok() { Event::Release } else { Event::Keep });
        }
    }

    /// Everything is committed. Gives up the lease's id. The caller holds the log's lock.
    pub(crate) fn suspend(&self) -> Result<RandomId> {
        let mut status = self.status.lock();
        status.id().inspect(|_| self.advance(&mut status, Event::Suspend))
    }

    /// The follower knows this mount's last commit. The caller holds the follower's lock.
    pub(crate) fn follow(&self) {
        self.advance(&mut self.status.lock(), Event::Follow);
    }

    /// The storage has refused the lease `id`. That is old news if the mount has had another since.
    pub(crate) fn lose(&self, id: RandomId, why: Failure) {
        let mut status = self.status.lock();
        if status.phase.id() == Some(id) {
            self.advance(&mut status, Event::Lose(why));
        }
    }

    /// After a loss, waits until no change is under way. None begins until the mount has rejoined.
    pub(crate) fn await_standstill(&self) {
        self.changed
            .wait_while(&mut self.status.lock(), |status| status.is_acquiring || !status.users.is_empty());
    }

    /// The mount follows again after a loss. The caller holds the follower's lock.
    pub(crate) fn rejoin(&self) {
        let mut status = self.status.lock();
        status.obstacle = None;
        self.advance(&mut status, Event::Rejoin);
    }

    pub(crate) fn note_obstacle(&self, why: Failure) {
        self.status.lock().obstacle = Some(why);
        self.changed.notify_all();
    }

    /// Returns once the mount has rejoined, if it had lost the lease. It fails as soon as an attempt at that has.
    pub(crate) fn await_rejoining(&self) -> Result<()> {
        self.await_rejoining_with(&mut self.status.lock())
    }

    /// The storage has answered a question that began at `asked`, and the answer has been acted on.
    pub(crate) fn confirm(&self, asked: Moment) {
        let mut status = self.status.lock();
        if asked.0 > status.confirmed.0 {
            status.confirmed = asked;
        }
        status.heard = Some(status.confirmed);
        self.changed.notify_all();
    }

    /// A question has gone unanswered. With no other mount in sight, the outage is ridden out.
    pub(crate) fn note_silence(&self, why: &Failure, is_shared: bool) {
        let mut status = self.status.lock();
        (status.heard, status.obstacle) = (None, status.loss().map(|_| why.clone()));
        if !is_shared {
            status.confirmed = Moment::now();
        }
        self.changed.notify_all();
    }

    fn await_rejoining_with(&self, status: &mut MutexGuard<Status>) -> Result<()> {
        if !status.is_used_by_this_thread() {
            let is_first_attempt = |status: &mut Status| status.loss().is_some() && status.obstacle.is_none();
            self.changed.wait_while_for(status, is_first_attempt, WAIT_LIMIT);
        }
        status.loss().map_or(Ok(()), Err)
    }

    fn advance(&self, status: &mut Status, event: Event) {
        match status.phase.after(event.clone()) {
            Some(next) => status.phase = next,
            None => unreachable!("the write lease cannot {event:?} while it is {:?}", status.phase),
        }
        self.changed.notify_all();
    }

    fn begin_holding(&self, status: &mut Status, event: Event) {
        (status.acquired, status.confirmed) = (Instant::now(), Moment::now());
        status.heard = Some(status.confirmed);
        self.advance(status, event);
    }

    fn enter(&self, status: &mut Status, is_use: bool) -> Turn<'_> {
        *status.users.entry(thread::current().id()).or_default() += 1;
        Turn { lease: self, is_use }
    }

    /// Comes before a turn. A mount that was frozen, or is out of touch, must not accept a change that it may never commit.
    pub(crate) fn await_confirmation(&self, is_shared: bool, is_given_up: impl Fn() -> bool) -> Result<()> {
        let mut status = self.status.lock();
        if !status.is_in_doubt() || status.is_used_by_this_thread() {
            return Ok(());
        }
        let deadline = Instant::now()
            + match is_shared {
                true => WAIT_LIMIT.saturating_sub(status.confirmed.age()).max(MIN_CONFIRMATION_WAIT),
                false => MIN_CONFIRMATION_WAIT,
            };
        while self
            .changed
            .wait_while_for(&mut status, |status| status.is_in_doubt(), GIVE_UP_CHECK)
            .timed_out()
        {
            match is_shared {
                true if Instant::now() >= deadline || MutexGuard::unlocked(&mut status, &is_given_up) => {
                    return Err(FailureKind::Unavailable
                        .because("the main service is silent, and another mount may be writing"));
                }
                // With no other mount in sight, an outage is ridden out.
                false if Instant::now() >= deadline => status.confirmed = Moment::now(),
                _ => {}
            }
        }
        Ok(())
    }

    /// Waits out a handover, unless this thread is what that waits for.
    fn await_handover(&self, status: &mut MutexGuard<Status>) {
        if !status.is_used_by_this_thread() {
            self.changed.wait_while(status, |status| status.phase.is_changing_hands());
        }
    }
}

impl Default for WriteLease {
    fn default() -> Self {
        let (phase, users, now) = (Phase::Unused, HashMap::new(), Moment::now());
        let status = Status {
            phase,
            users,
            acquired: now.0,
            last_used: now.0,
            confirmed: now,
            heard: Some(now),
            is_acquiring: false,
            obstacle: None,
        };
        Self { status: status.into(), changed: Condvar::new() }
    }
}

impl Status {
    fn id(&self) -> Result<RandomId> {
        let not_held = || FailureKind::Failed.because("it is another mount's turn to write");
        self.phase.id().ok_or_else(|| self.loss().unwrap_or_else(not_held))
    }

    fn loss(&self) -> Option<Failure> {
        let Phase::Lost(why) = &self.phase else { return None };
        Some(self.obstacle.as_ref().unwrap_or(why).clone())
    }

    fn is_in_doubt(&self) -> bool {
        self.phase.accepts_changes() && self.confirmed.age() > LEASE_DURATION / 2
    }

    fn is_used_by_this_thread(&self) -> bool {
        self.users.contains_key(&thread::current().id())
    }
}

impl Moment {
    pub(crate) fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    pub(crate) fn age(self) -> Duration {
        self.0.elapsed().max(self.1.elapsed().unwrap_or_default())
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let (mut status, thread) = (self.lease.status.lock(), thread::current().id());
        status.users.entry(thread).and_modify(|depth| *depth -= 1);
        status.users.retain(|_, depth| *depth > 0);
        if self.is_use {
            status.last_used = Instant::now();
        }
        if matches!(status.phase, Phase::Draining(_) | Phase::Lost(_)) {
            self.lease.changed.notify_all();
        }
    }
}
