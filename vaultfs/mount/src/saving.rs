//! What a mount says of the work that it has not saved, or had no room for.

use std::fmt::{self, Display};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_common::{Failure, Timestamp, size};
use strongroom_researcher::front_end::OpenVault;

use crate::conflicts::{Conflicts, ListedConflict};

/// How long a refusal for want of room is worth telling. Only the next write finds out whether there is room again.
pub(crate) const SHORTAGE_LASTS: Duration = Duration::from_mins(10);

/// How a mount's saving goes.
#[derive(Debug, Serialize, Deserialize)]
pub struct Saving {
    /// What is not durable yet, if anything.
    pub unsaved: Option<Unsaved>,
    /// The last change that there was no room for, if that was recent.
    pub shortage: Option<Shortage>,
    /// The first of the changes that have met someone else's.
    pub conflicts: Vec<ListedConflict>,
    /// How many more of those there may be.
    pub more_conflicts: usize,
}

/// Changes that the main service does not have yet.
#[derive(Debug, Serialize, Deserialize)]
pub struct Unsaved {
    entries: u64,
    bytes: u64,
    /// Whether the local journal has them all, so that they would outlast the mount.
    pub is_kept: bool,
}

/// A change that was refused because the quota or the store's disk is full.
#[derive(Debug, Serialize, Deserialize)]
pub struct Shortage {
    /// When it was refused.
    pub time: Timestamp,
    /// Why.
    pub cause: Failure,
}

impl Saving {
    pub(crate) fn of(opened: &OpenVault, conflicts: &Conflicts) -> Self {
        let (conflicts, more_conflicts) = conflicts.list(opened.vault());
        Self { unsaved: Unsaved::of(opened), shortage: Shortage::of(opened), conflicts, more_conflicts }
    }
}

impl Unsaved {
    pub(crate) fn of(opened: &OpenVault) -> Option<Self> {
        let backlog = opened.vault().backlog();
        (backlog.entries() > 0).then(|| Self {
            entries: backlog.entries(),
            bytes: backlog.bytes(),
            is_kept: backlog.is_kept(),
        })
    }
}

impl Shortage {
    pub(crate) fn of(opened: &OpenVault) -> Option<Self> {
        let (time, cause) = opened.vault().last_shortage()?;
        (Timestamp::now() < time.plus(SHORTAGE_LASTS)).then_some(Self { time, cause })
    }
}

impl Display for Unsaved {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.entries {
            1 => write!(f, "changes to 1 file or folder"),
            entries => write!(f, "changes to {entries} files and folders"),
        }?;
        match self.bytes {
            0 => Ok(()),
            bytes => write!(f, ", with {} of data", size::show(bytes)),
        }
    }
}
