//! Several mounts of one vault. One at a time holds the lease and writes; the others follow its commits.

mod follower;
mod handover;
mod rejoin;

use std::time::{Duration, Instant};

use strongroom_common::{FailureKind, Hash, Result};
use strongroom_storage::{LeaseNews, News, NewsQuery, Storage};

pub(crate) use self::follower::Follower;
pub use self::follower::Outside;
pub(crate) use self::handover::Handover;
use self::rejoin::Rejoiner;
use crate::write_lease::WAIT_LIMIT;

/// How long a writer waits for the lease while the holder keeps committing, as in a long restore.
const WAIT_LIMIT_WITH_PROGRESS: Duration = Duration::from_mins(10);
/// The least time between two questions that get the same answer.
const POLL: Duration = Duration::from_millis(20);

/// Asks for news until it differs from the last, or the storage has waited as long as it will.
fn hear(storage: &dyn Storage, query: &mut NewsQuery) -> Result<News> {
    let (began, asked) = (Instant::now(), *query);
    query.known = None;
    let news = storage.news(&asked)?;
    if asked.known == Some(news) {
        std::thread::sleep(POLL.saturating_sub(began.elapsed()));
    }
    query.known = Some(news);
    Ok(news)
}

/// Queues for the lease, and runs `take` whenever it is offered, until that ends in anything but a conflict.
fn queue_for<T>(
    storage: &dyn Storage,
    holder: Hash,
    mut on_news: impl FnMut(&News) -> Result<()>,
    mut take: impl FnMut() -> Result<T>,
) -> Result<T> {
    let (began, mut query) = (Instant::now(), NewsQuery::new(holder, true));
    let mut moved = (None, began);
    while moved.1.elapsed() < WAIT_LIMIT && began.elapsed() < WAIT_LIMIT_WITH_PROGRESS {
        let news = hear(storage, &mut query)?;
        if news.head != moved.0 {
            moved = (news.head, Instant::now());
        }
        on_news(&news)?;
        match (news.lease == LeaseNews::Offered).then(&mut take) {
            Some(Err(failure)) if failure.kind() == FailureKind::Conflict => {}
            Some(taken) => return taken,
            None => {}
        }
    }
    Err(FailureKind::Conflict.because(format!(
        "another writer has kept the vault for {} seconds; try again",
        began.elapsed().as_secs()
    )))
}

/// Runs `open` as `holder`, once the mount that holds the lease has yielded it or died.
pub fn in_turn<T>(storage: &dyn Storage, holder: Hash, open: impl Fn() -> Result<T>) -> Result<T> {
    let mut tried = false;
    let outcome = queue_for(
        storage,
        holder,
        |_| Ok(()),
        || {
            tried = true;
            open()
        },
    );
    match outcome {
        // A damaged vault has no news. Opening it tells more, and may mend it.
        Err(failure) if !tried && failure.kind() == FailureKind::Integrity => open(),
        other => other,
    }
}
