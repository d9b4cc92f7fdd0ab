//! Lets a mount wait to hear of the others, without holding a thread.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use strongroom_common::VaultId;
use strongroom_daemon::{Json, Path, Reply, blocking_unboxed};
use strongroom_storage::{News, NewsQuery, Storage};
use tokio::time::{Instant, timeout_at};

use super::access::{Access, DataPath, Need};
use super::call::Call;

/// Nothing wakes a waiter when a lease runs out, and asking again is what keeps their place.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub(super) async fn tell(
    call: Call,
    State(data_path): State<Arc<DataPath>>,
    Path(vault): Path<VaultId>,
    Json(query): Json<NewsQuery>,
) -> Reply<Json<News>> {
    let (store, waker) = Access::ask(call, data_path, vault, Need { write: query.wants, in_person: false })
        .await?
        .into_store_and_waker();
    let deadline = Instant::now() + LONGEST_WAIT;
    let mut is_first = true;
    loop {
        let holds = query.known.is_some_and(|known| known.head.is_none());
        let (woken, store) =
            (pin!(if holds { &waker.holder } else { &waker.followers }.notified()), Arc::clone(&store));
        let news = blocking_unboxed(move || store.news(&query)).await?;
        if std::mem::take(&mut is_first) {
            if query.wants
                || query.awaits.is_some() && news.requested.is_some_and(|number| query.awaits != Some(number))
            {
                waker.holder.notify_waiters();
            }
            if query.committed > Some(0) {
                waker.committed();
            }
        }
        if query.known != Some(news) || timeout_at(deadline, woken).await.is_err() {
            return Ok(Json(news));
        }
    }
}
