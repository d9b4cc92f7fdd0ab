//! How mounts of one vault keep each other's file locks.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use strongroom_common::{Hash, RandomId};

/// The most locks that one mount may hold at a time.
pub const MAX_LOCKS: usize = 4096;

/// A lock on a range of one file's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lock {
    /// Stands for the file, and tells the storage nothing of it.
    pub file: u64,
    /// Whether it is of `flock`'s kind, which meets none of `fcntl`'s.
    pub is_flock: bool,
    /// Its first byte.
    pub start: u64,
    /// Its last byte.
    pub end: u64,
    /// Whether it keeps out shared locks too.
    pub is_exclusive: bool,
}

impl Lock {
    /// Whether both are of one kind, and have a byte in common.
    pub fn overlaps(&self, other: &Self) -> bool {
        (self.file, self.is_flock) == (other.file, other.is_flock)
            && self.start <= other.end
            && other.start <= self.end
    }

    /// Whether two owners cannot have both.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        self.overlaps(other) && (self.is_exclusive || other.is_exclusive)
    }
}

/// What a mount says of its locks. Each request also shows that the mount is alive.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LockRequest {
    /// As in a [`LeaseRequest`](crate::LeaseRequest). A new mount takes the place of a dead one with the same value.
    pub holder: Hash,
    /// Tells it from that dead one.
    pub mount: RandomId,
    /// Rises with each request, so that one which was held up undoes no later one.
    pub serial: u64,
    /// Whether the storage may not know the mount yet.
    pub joins: bool,
    /// Whether the locks are a merge's own, which no program holds. They end when the next merge begins.
    #[serde(default)]
    pub merges: bool,
    /// All that it holds, unless that is as the storage last heard it.
    pub held: Option<Vec<Lock>>,
    /// What it wants.
    pub wish: Wish,
}

/// What a [`LockRequest`] wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Wish {
    /// To keep what it has.
    Keep,
    /// To take this as well.
    Take(Lock),
    /// To learn whether it could.
    Test(Lock),
    /// To be forgotten.
    Leave,
}

/// The answer to a [`LockRequest`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LockAnswer {
    /// It is as the mount wished.
    Granted,
    /// It is granted at the cost of a silent mount, which holds the write lease. Take that first, or it may yet commit.
    TakenOver,
    /// No other mount uses locks. This one may take any without asking, until it gets [`LockAnswer::ListWanted`].
    Alone,
    /// Another mount holds this.
    Conflict(Lock),
    /// Another mount must first say what it holds. Ask again.
    Unsettled,
    /// Send `held`, and ask for each lock from then on.
    ListWanted,
    /// While the mount was silent, others took locks on these files. It is told so until it sends a list without them.
    Lost(BTreeSet<u64>),
    /// The storage does not know the mount, which so has no locks.
    Unknown,
}
