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
