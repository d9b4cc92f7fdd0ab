//! How much room a storage has.

use serde::{Deserialize, Serialize};

/// How much a vault may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// Bytes in all.
    pub total: u64,
    /// Bytes that can still be added.
    pub free: u64,
    /// Bytes beyond those, for recording deletions and for compaction.
    pub spare: u64,
    /// The quota, if there is one. `free` is within it.
    pub quota: Option<Quota>,
}

impl Space {
    /// The same disk, under `quota`.
    #[must_use]
    pub fn within(self, quota: Quota) -> Self {
        Self { free: self.free.min(quota.left()), quota: Some(quota), ..self }
    }

    /// Whether it is the quota, and not the disk, that bounds `free`.
    pub fn is_bound_by_quota(&self) -> bool {
        self.quota.is_some_and(|quota| quota.left() <= self.free)
    }
}

/// A limit that several vaults share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    /// The limit.
    pub bytes: u64,
    /// What they take now, which may be more.
    pub used: u64,
}

impl Quota {
    /// What can still be added.
    pub fn left(&self) -> u64 {
        self.bytes.saturating_sub(self.used)
    }
}
