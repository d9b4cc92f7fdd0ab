//! How mounts of one vault hear of each other, and queue for its lease.

use serde::{Deserialize, Serialize};
use strongroom_common::Hash;
use strongroom_vault_format::Head;

/// A mount's question.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct NewsQuery {
    /// As in a [`LeaseRequest`](crate::LeaseRequest).
    pub holder: Hash,
    /// Whether it joins the queue for the lease, or stays in it.
    pub wants: bool,
    /// The last answer. The storage may wait a second for a different one.
    pub known: Option<News>,
    /// Asks the holder to commit all that it has accepted. It is 0 at first, and then the answer's `requested`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub awaits: Option<u64>,
    /// From a mount that takes such requests: the number of one that it has just carried out, or else 0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub committed: Option<u64>,
}

impl NewsQuery {
    /// A first question, which is answered at once.
    pub fn new(holder: Hash, wants: bool) -> Self {
        Self { holder, wants, known: None, awaits: None, committed: None }
    }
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
    #[serde(rename = "company")]
    pub has_peers: bool,
    /// The number of a request to commit that is open: the asker's own or, for the holder, the newest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub requested: Option<u64>,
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
