//! How mounts of one vault hear of each other, and queue for its lease.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use strongroom_common::Hash;

use crate::{Head, LEASE_TERM};

/// How long a waiter who has stopped asking keeps their place.
const PLACE_TERM: Duration = Duration::from_secs(3);
/// How long a mount that has stopped listening counts as company.
const COMPANY_TERM: Duration = Duration::from_secs(5);
const MAX_WAITING: usize = 1000;

/// A mount's question.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct NewsQuery {
    /// As in a [`LeaseRequest`](crate::LeaseRequest).
    pub holder: Hash,
    /// Whether it takes a place in the queue for the lease, or keeps the one that it has.
    pub wants: bool,
    /// The last answer. The storage may wait a second for a different one.
    pub known: Option<News>,
}

/// Where a vault stands. It is only a hint of what to fetch and verify.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct News {
    /// The newest commit, unless the asker is making them.
    pub head: Option<Head>,
    /// The keyring's digest.
    pub keyring: Hash,
    /// The lease.
    pub lease: LeaseNews,
    /// Whether another mount is listening.
    pub company: bool,
}

/// The lease, as one mount sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LeaseNews {
    /// It holds it.
    Held,
    /// It holds it, and someone waits.
    Wanted,
    /// It wants it, and its turn has come.
    Offered,
    /// None of those.
    Elsewhere,
}

/// It is not stored: after a restart everyone asks again within a second.
#[derive(Default)]
pub(crate) struct Queue {
    /// Each waiter, and when they last asked.
    waiting: VecDeque<(Hash, Instant)>,
    /// When a new roster, which goes before them all, was first and last offered.
    roster: Option<(Instant, Instant)>,
    /// The last two different listeners, the latest first.
    listeners: [Option<(Hash, Instant)>; 2],
}

impl Queue {
    pub(crate) fn drop_silent(&mut self) {
        self.waiting.retain(|(_, asked)| asked.elapsed() < PLACE_TERM);
        self.roster.take_if(|(_, offered)| offered.elapsed() >= PLACE_TERM);
    }

    /// Returns whether the asker has company.
    pub(crate) fn hear(&mut self, query: &NewsQuery) -> bool {
        let now = (query.holder, Instant::now());
        let has_room = self.waiting.len() < MAX_WAITING;
        match self.waiting.iter_mut().find(|(waiter, _)| *waiter == query.holder) {
            Some(place) if query.wants => *place = now,
            None if query.wants && has_room => self.waiting.push_back(now),
            _ => {}
        }
        let other = self.listeners.into_iter().flatten().find(|(listener, _)| *listener != query.holder);
        self.listeners = [Some(now), other];
        other.is_some_and(|(_, heard)| heard.elapsed() < COMPANY_TERM)
    }

    /// Whether anyone is ahead of `holder`, who need not be in the queue.
    pub(crate) fn has_one_before(&self, holder: Hash) -> bool {
        self.roster.is_some() || self.waiting.front().is_some_and(|(first, _)| *first != holder)
    }

    pub(crate) fn leave(&mut self, holder: Hash) {
        self.waiting.retain(|(waiter, _)| *waiter != holder);
    }

    /// Returns whether the roster has waited a whole term, so that a writer who will not yield cannot keep from being removed.
    pub(crate) fn roster_waits(&mut self) -> bool {
        let since = self.roster.map_or_else(Instant::now, |(since, _)| since);
        self.roster = Some((since, Instant::now()));
        since.elapsed() >= LEASE_TERM
    }

    pub(crate) fn roster_is_in(&mut self) {
        self.roster = None;
    }
}
