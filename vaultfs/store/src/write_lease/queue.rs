//! Who waits for a vault's lease, and who listens for its news.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use strongroom_common::Hash;
use strongroom_storage::{LEASE_DURATION, NewsQuery};

/// How long a waiter who has stopped asking stays in the queue.
pub(super) const WAITER_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a mount that has stopped listening still counts as being there.
const LISTENER_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_WAITING: usize = 1000;

/// It is not stored: after a restart everyone asks again within a second.
#[derive(Default)]
pub(super) struct Queue {
    /// Each waiter, and when they last asked.
    waiting: VecDeque<(Hash, Instant)>,
    /// When a new keyring, which goes before them all, was first and last offered.
    keyring: Option<(Instant, Instant)>,
    /// The last two different listeners, the latest first.
    listeners: [Option<(Hash, Instant)>; 2],
}

impl Queue {
    /// Returns whether another mount is listening.
    pub(super) fn hear(&mut self, query: &NewsQuery, now: Instant) -> bool {
        self.drop_silent(now);
        let (heard, has_room) = ((query.holder, now), self.waiting.len() < MAX_WAITING);
        match self.waiting.iter_mut().find(|(waiter, _)| *waiter == query.holder) {
            Some(entry) if query.wants => *entry = heard,
            None if query.wants && has_room => self.waiting.push_back(heard),
            _ => {}
        }
        let other = self.listeners.into_iter().flatten().find(|(listener, _)| *listener != query.holder);
        self.listeners = [Some(heard), other];
        other.is_some_and(|(_, asked)| now - asked < LISTENER_TIMEOUT)
    }

    /// Whether anyone is ahead of `holder`, who need not be in the queue.
    pub(super) fn has_one_before(&mut self, holder: Hash, now: Instant) -> bool {
        self.drop_silent(now);
        self.keyring.is_some() || self.waiting.front().is_some_and(|(first, _)| *first != holder)
    }

    pub(super) fn leave(&mut self, holder: Hash) {
        self.waiting.retain(|(waiter, _)| *waiter != holder);
    }

    /// Returns whether the keyring has waited as long as a lease lasts.
    pub(super) fn add_keyring(&mut self, now: Instant) -> bool {
        self.drop_silent(now);
        let since = self.keyring.map_or(now, |(since, _)| since);
        self.keyring = Some((since, now));
        now - since >= LEASE_DURATION
    }

    pub(super) fn remove_keyring(&mut self) {
        self.keyring = None;
    }

    fn drop_silent(&mut self, now: Instant) {
        self.waiting.retain(|(_, asked)| now - *asked < WAITER_TIMEOUT);
        self.keyring.take_if(|(_, offered)| now - *offered >= WAITER_TIMEOUT);
    }
}
