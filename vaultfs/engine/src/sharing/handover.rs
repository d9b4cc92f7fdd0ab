//! Gets the lease when this mount has something to write, and yields it when another has.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use strongroom_common::{FailureKind, Result};
use strongroom_storage::{LeaseNews, News, NewsQuery};

use super::{Follower, Rejoiner, queue_for};
use crate::locks::Locks;
use crate::log::Committer;
use crate::write_lease::{Moment, Turn, WriteLease};

/// Moves a mount between following and committing, when its [`WriteLease`] says so.
pub(crate) struct Handover {
    follower: Arc<Follower>,
    committer: Arc<Committer>,
    rejoiner: Rejoiner,
}

impl Handover {
    pub(crate) fn new(follower: Arc<Follower>, committer: Arc<Committer>, locks: Arc<Locks>) -> Self {
        Self { rejoiner: Rejoiner::new(follower.clone(), committer.clone(), locks), follower, committer }
    }

    /// Waits for the lease. The state then has every commit that anyone has made.
    pub(crate) fn turn(&self) -> Result<Turn<'_>> {
        self.lease()
            .await_confirmation(self.follower.state.is_shared(), || self.follower.storage.is_given_up())?;
        self.lease().turn(|| self.acquire())
    }

    /// Listens for other mounts until the follower's bell is stopped.
    pub(crate) fn run(&self) {
        let (requests, requested) = mpsc::channel();
        std::thread::scope(|scope| {
            scope.spawn(move || self.commit_on_request(&requested));
            self.follower.listen(Moment::now, move |asked, news| self.act_on(asked, news, &requests));
        });
    }

    /// It has a thread of its own, so that a slow commit does not pass for silence.
    fn commit_on_request(&self, requested: &Receiver<u64>) {
        while let Ok(first) = requested.recv() {
            let committed = requested.try_iter().last().or(Some(first));
            // The committer tells of a failure, which must not keep the others from reading.
            let _ = self.committer.sync();
            // A request that stays open comes again with the next news.
            let _ = self
                .follower
                .storage
                .news(&NewsQuery { committed, ..NewsQuery::new(self.follower.holder, false) });
        }
    }

    fn act_on(&self, asked: Moment, news: &Result<News>, requests: &Sender<u64>) {
        match news {
            Err(failure) if failure.kind() == FailureKind::Unavailable => {
                return self.lease().note_silence(failure, self.follower.state.is_shared());
            }
            Err(_) => {}
            Ok(news) => {
                let must_yield = self.lease().must_yield(news.lease, asked, self.follower.state.is_shared());
                if must_yield || news.has_peers {
                    self.follower.expect_peers();
                }
                if must_yield {
                    self.lease().hand_over(|| self.release());
                } else if let Some(number) = news.requested {
                    // The other end lasts for as long as this one.
                    let _ = requests.send(number);
                }
                let was_taken = must_yield && matches!(news.lease, LeaseNews::Offered | LeaseNews::Elsewhere);
                self.rejoiner.recover(was_taken);
            }
        }
        self.lease().confirm(asked);
    }

    fn acquire(&self) -> Result<()> {
        let Follower { storage, holder, state, .. } = &*self.follower;
        let take = || self.follower.acquire(|lease, position| self.committer.resume(lease, position));
        queue_for(&**storage, *holder, |news| self.follower.follow(news), take).map_err(|failure| {
            match failure.kind() {
                // Another writer's long turn, such as for a merge, passes as an outage does.
                FailureKind::Conflict => FailureKind::Unavailable.because(failure.to_string()),
                _ => failure,
            }
        })?;
        state.layers.write().erase_deferred_orphans();
        Ok(())
    }

    fn release(&self) -> Result<()> {
        let Follower { storage, state, .. } = &*self.follower;
        state.layers.write().defer_orphans();
        // What cannot be saved yet keeps the lease. The committer tells of it, and keeps trying.
        let (lease, position) =
            self.committer.suspend().inspect_err(|_| state.layers.write().erase_deferred_orphans())?;
        self.follower.resume(position);
        // One that stays runs out by itself.
        let _ = storage.release(lease);
        Ok(())
    }

    fn lease(&self) -> &WriteLease {
        &self.follower.state.lease
    }
}
