//! Gets the lease when this mount has something to write, and yields it when another has.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex, MutexGuard};
use strongroom_common::{FailureKind, Result};
use strongroom_store::{LEASE_TERM, LeaseNews, News};

use super::{Follower, PATIENCE, queue_for};
use crate::log::Committer;

/// A busy mount keeps the lease this long though another waits, since each handover costs several flushes.
const QUANTUM: Duration = Duration::from_millis(250);
/// It counts as busy for this long after a change, which covers the steps of one `open` or `close`.
const LINGER: Duration = Duration::from_millis(15);
/// A shared vault's idle holder lets go, so that its death would delay nobody. Upkeep comes first.
const IDLE: Duration = Duration::from_secs(6);
/// How long a change waits at least to hear whether a lease that may have been taken still holds.
const DOUBT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Following,
    Acquiring,
    Holding,
    Yielding,
}

pub(crate) struct Tenure {
    follower: Arc<Follower>,
    committer: Arc<Committer>,
    standing: Mutex<Standing>,
    changed: Condvar,
}

struct Standing {
    phase: Phase,
    /// The threads that are changing the vault, and how many turns deep each is.
    users: HashMap<ThreadId, usize>,
    /// When it got the lease.
    since: Instant,
    last_used: Instant,
    /// When the last question about the lease that was answered began.
    asked: Moment,
    wanted: bool,
}

/// By both clocks, since the steady one stands still while a laptop sleeps.
#[derive(Clone, Copy)]
struct Moment(Instant, SystemTime);

impl Moment {
    fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    fn age(self) -> Duration {
        self.0.elapsed().max(self.1.elapsed().unwrap_or_default())
    }
}

impl Standing {
    fn is_in_doubt(&self) -> bool {
        self.phase == Phase::Holding && self.asked.age() > LEASE_TERM / 2
    }
}

/// While it lasts, the lease is not yielded.
pub(crate) struct Turn<'a> {
    tenure: &'a Tenure,
    /// Upkeep does not keep an idle mount from letting go.
    is_use: bool,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let (mut standing, thread) = (self.tenure.standing.lock(), thread::current().id());
        standing.users.entry(thread).and_modify(|depth| *depth -= 1);
        standing.users.retain(|_, depth| *depth > 0);
        if self.is_use {
            standing.last_used = Instant::now();
        }
        if standing.phase == Phase::Yielding {
            self.tenure.changed.notify_all();
        }
    }
}

impl Tenure {
    /// It starts with the lease.
    pub(crate) fn new(follower: Arc<Follower>, committer: Arc<Committer>) -> Self {
        let now = Instant::now();
        let standing = Standing {
            phase: Phase::Holding,
            users: HashMap::new(),
            since: now,
            last_used: now,
            asked: Moment::now(),
            wanted: false,
        };
        Self { follower, committer, standing: standing.into(), changed: Condvar::new() }
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.standing.lock().wanted
    }

    /// Waits for the lease. The state then has every commit that anyone has made.
    pub(crate) fn turn(&self) -> Result<Turn<'_>> {
        self.await_certainty()?;
        let mut standing = self.settled();
        if standing.phase == Phase::Following {
            standing.phase = Phase::Acquiring;
            let acquired = MutexGuard::unlocked(&mut standing, || self.acquire());
            standing.phase = if acquired.is_ok() { Phase::Holding } else { Phase::Following };
            (standing.since, standing.asked) = (Instant::now(), Moment::now());
            self.changed.notify_all();
            acquired?;
        }
        Ok(self.enter(&mut standing, true))
    }

    /// A turn, if that takes the lease from nobody.
    pub(crate) fn turn_if_held(&self) -> Option<Turn<'_>> {
        let mut standing = self.settled();
        (standing.phase != Phase::Following).then(|| self.enter(&mut standing, false))
    }

    fn enter(&self, standing: &mut Standing, is_use: bool) -> Turn<'_> {
        *standing.users.entry(thread::current().id()).or_default() += 1;
        Turn { tenure: self, is_use }
    }

    /// A mount that was frozen, or is out of touch, must not accept a change that it may never commit.
    fn await_certainty(&self) -> Result<()> {
        let (mut standing, is_shared) = (self.standing.lock(), self.follower.state.is_shared());
        if !standing.is_in_doubt() || standing.users.contains_key(&thread::current().id()) {
            return Ok(());
        }
        let patience =
            if is_shared { PATIENCE.saturating_sub(standing.asked.age()).max(DOUBT) } else { DOUBT };
        match self
            .changed
            .wait_while_for(&mut standing, |standing| standing.is_in_doubt(), patience)
            .timed_out()
        {
            true if is_shared => Err(FailureKind::Unavailable
                .because("the main service is silent, and another mount may be writing")),
            // With no other mount in sight, an outage is ridden out.
            true => {
                standing.asked = Moment::now();
                Ok(())
            }
            false => Ok(()),
        }
    }

    /// Waits out a handover, unless this thread is what that waits for.
    fn settled(&self) -> MutexGuard<'_, Standing> {
        let mut standing = self.standing.lock();
        if !standing.users.contains_key(&thread::current().id()) {
            self.changed.wait_while(&mut standing, |standing| {
                matches!(standing.phase, Phase::Acquiring | Phase::Yielding)
            });
        }
        standing
    }

    fn acquire(&self) -> Result<()> {
        let Follower { storage, holder, state, .. } = &*self.follower;
        let take = || self.follower.acquire(|lease, position| self.committer.resume(lease, position));
        queue_for(&**storage, *holder, |news| self.follower.follow(news), take)?;
        state.layers.write().stop_putting_off();
        Ok(())
    }

    /// Listens for other mounts until the follower's bell is stopped.
    pub(crate) fn run(&self) {
        self.follower.listen(Moment::now, |asked, news| self.act_on(asked, news));
    }

    fn act_on(&self, asked: Moment, news: &Result<News>) {
        if news.as_ref().is_err_and(|failure| failure.kind() == FailureKind::Unavailable) {
            return;
        }
        let news = news.as_ref().ok();
        let mut standing = self.standing.lock();
        let must_yield = standing.phase == Phase::Holding
            && match news.map(|news| news.lease) {
                Some(LeaseNews::Wanted) => true,
                Some(LeaseNews::Held) => {
                    self.follower.state.is_shared()
                        && standing.users.is_empty()
                        && standing.last_used.elapsed() > IDLE
                }
                // It was taken, unless the answer is from before this mount got it.
                Some(_) => standing.since < asked.0,
                None => false,
            };
        if must_yield || news.is_some_and(|news| news.company) {
            MutexGuard::unlocked(&mut standing, || self.follower.expect_company());
        }
        if must_yield {
            self.hand_over(&mut standing);
        }
        if asked.0 > standing.asked.0 {
            standing.asked = asked;
        }
        self.changed.notify_all();
    }

    fn hand_over(&self, standing: &mut MutexGuard<Standing>) {
        standing.wanted = true;
        while standing.since.elapsed() < QUANTUM
            && (!standing.users.is_empty() || standing.last_used.elapsed() < LINGER)
        {
            self.changed.wait_for(standing, LINGER / 3);
        }
        standing.phase = Phase::Yielding;
        self.changed.wait_while(standing, |standing| !standing.users.is_empty());
        let Follower { storage, state, .. } = &*self.follower;
        standing.phase = MutexGuard::unlocked(standing, || {
            state.layers.write().put_off = Some(Vec::new());
            // What cannot be saved yet keeps the lease. The committer tells of it, and keeps trying.
            let Ok((lease, position)) = self.committer.suspend() else {
                state.layers.write().stop_putting_off();
                return Phase::Holding;
            };
            self.follower.resume(position);
            // One that stays runs out by itself.
            let _ = storage.release(lease);
            Phase::Following
        });
        standing.wanted = false;
    }
}
