//! Gets the lease when this mount has something to write, and yields it when another has.

use std::sync::Arc;

use strongroom_common::{FailureKind, Result};
use strongroom_storage::News;

use super::{Follower, queue_for};
use crate::log::Committer;
use crate::write_lease::{Moment, Turn, WriteLease};

/// Moves a mount between following and committing, when its [`WriteLease`] says so. It keeps no state.
pub(crate) struct Handover {
    follower: Arc<Follower>,
    committer: Arc<Committer>,
}

impl Handover {
    pub(crate) fn new(follower: Arc<Follower>, committer: Arc<Committer>) -> Self {
        Self { follower, committer }
    }

    /// Waits for the lease. The state then has every commit that anyone has made.
    pub(crate) fn turn(&self) -> Result<Turn<'_>> {
        self.lease().turn(self.follower.state.is_shared(), || self.acquire())
    }

    /// Listens for other mounts until the follower's bell is stopped.
    pub(crate) fn run(&self) {
        self.follower.listen(Moment::now, |asked, news| self.act_on(asked, news));
    }

    fn act_on(&self, asked: Moment, news: &Result<News>) {
        match news {
            Err(failure) if failure.kind() == FailureKind::Unavailable => return,
            Err(_) => {}
            Ok(news) => {
                let must_yield = self.lease().must_yield(news.lease, asked, self.follower.state.is_shared());
                if must_yield || news.has_peers {
                    self.follower.expect_peers();
                }
                if must_yield {
                    self.lease().hand_over(|| self.release());
                } else if news.requested.is_some() {
                    // The committer tells of a failure, which must not keep the others from reading.
                    let _ = self.committer.sync();
                }
            }
        }
        self.lease().confirm(asked);
    }

    fn acquire(&self) -> Result<()> {
        let Follower { storage, holder, state, .. } = &*self.follower;
        let take = || self.follower.acquire(|lease, position| self.committer.resume(lease, position));
        queue_for(&**storage, *holder, |news| self.follower.follow(news), take)?;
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
