//! Bounds how many of the service's threads one kind of request may take.

use strongroom_common::Result;
use strongroom_daemon::{Peer, Reply, Turns, blocking};

pub(crate) struct ConcurrencyLimit {
    of_each: Turns<Peer>,
    /// For all hosts together, and for all Unix users, so that the network cannot take every thread.
    of_all: Turns<bool>,
}

impl ConcurrencyLimit {
    /// Lets each peer have `at_once` requests in progress. Twice as many are worked on.
    pub(crate) fn new(at_once: usize) -> Self {
        Self { of_each: Turns::new(at_once), of_all: Turns::new(2 * at_once) }
    }

    /// Runs `work` on a thread, once the peer has a turn.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        peer: Peer,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Reply<T> {
        self.run_with_body(peer, std::future::ready(Ok(())), |()| work()).await
    }

    /// Awaits `body` in the peer's own turn, so that a slow one holds nothing that is shared.
    pub(crate) async fn run_with_body<B: Send + 'static, T: Send + 'static>(
        &self,
        peer: Peer,
        body: impl Future<Output = Reply<B>>,
        work: impl FnOnce(B) -> Result<T> + Send + 'static,
    ) -> Reply<T> {
        let own = self.of_each.wait(peer).await;
        let body = body.await?;
        let shared = self.of_all.wait(matches!(peer, Peer::User(_))).await;
        blocking(move || {
            // Held by the work itself, which goes on if the caller hangs up.
            let _turns = (own, shared);
            work(body)
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};
    use std::sync::mpsc;

    use futures_util::FutureExt;

    use super::*;

    fn host(number: u8) -> Peer {
        Peer::Host([192, 0, 2, number].into())
    }

    /// Sends a request and hangs up. If its work was started, that lasts until the result is dropped.
    fn start(limit: &ConcurrencyLimit, peer: Peer) -> Option<mpsc::Sender<()>> {
        let (holder, held) = mpsc::channel();
        let _ = limit.run_with_body(peer, ready(Ok(())), move |()| Ok(held.iter().count())).now_or_never();
        holder.send(()).is_ok().then_some(holder)
    }

    #[tokio::test]
    async fn hosts_get_two_peers_share_between_them_and_leave_unix_users_theirs() {
        let limit = ConcurrencyLimit::new(2);
        let peers = [host(1), host(1), host(1), host(2), host(3), host(4), Peer::User(7)];
        let held = peers.map(|peer| start(&limit, peer));
        assert_eq!(held.each_ref().map(Option::is_some), [true, true, false, true, true, false, true]);
        drop(held);
        assert!(limit.run_with_body(host(4), ready(Ok(())), Ok).await.is_ok());
    }

    #[tokio::test]
    async fn bodies_that_never_arrive_hold_up_only_their_sender() {
        let limit = ConcurrencyLimit::new(1);
        let mut slow =
            [1, 2, 3].map(|number| Box::pin(limit.run_with_body(host(number), pending::<Reply<()>>(), Ok)));
        assert!(slow.iter_mut().all(|request| request.now_or_never().is_none()));
        assert!(start(&limit, host(1)).is_none() && start(&limit, host(4)).is_some());
    }
}
