//! Lets a mount wait to hear of the others, without holding a thread.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use strongroom_common::VaultId;
use strongroom_daemon::{Json, Path, Reply, blocking};
use strongroom_store::{News, NewsQuery, Storage};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::Call;
use super::access::Access;

/// Nothing wakes a waiter when a lease runs out, and asking again is what keeps their place.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// Wakes those who wait for one vault's news.
#[derive(Default)]
pub(crate) struct Waker {
    followers: Notify,
    /// Apart, so that its own commits do not wake it.
    holder: Notify,
}

impl Waker {
    pub(super) fn committed(&self) {
        self.followers.notify_waiters();
    }

    pub(super) fn lease_changed(&self) {
        self.followers.notify_waiters();
        self.holder.notify_waiters();
    }
}

pub(super) async fn tell(
    call: Call,
    Path(vault): Path<VaultId>,
    Json(query): Json<NewsQuery>,
) -> Reply<Json<News>> {
    let Access { service, store, .. } = Access::ask(call, vault, query.wants).await?;
    let (waker, deadline) = (service.stores.waker(vault), Instant::now() + LONGEST_WAIT);
    let mut is_first = true;
    loop {
        let holds = query.known.is_some_and(|known| known.head.is_none());
        let (woken, store) =
            (pin!(if holds { &waker.holder } else { &waker.followers }.notified()), Arc::clone(&store));
        let news = blocking(move || store.news(&query)).await?;
        if std::mem::take(&mut is_first) && query.wants {
            waker.holder.notify_waiters();
        }
        if query.known != Some(news) || timeout_at(deadline, woken).await.is_err() {
            return Ok(Json(news));
        }
    }
}
