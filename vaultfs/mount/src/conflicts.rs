//! The conflicts that a mount's merges have met. They name files, so they are kept in memory alone.

use std::fmt::{self, Display};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use strongroom_common::text;
use strongroom_engine::{Conflict, ConflictKind, Merged, Vault};

/// The audit log has them all.
const MAX_LISTED: usize = 200;
/// A copy is listed until it is moved or removed. The other kinds leave nothing that must be dealt with.
const OTHERS_LAST: Duration = Duration::from_hours(24);

#[derive(Default)]
pub(crate) struct Conflicts(Vec<(Conflict, Instant)>);

/// A change of the user's that met someone else's.
#[derive(Debug, Serialize, Deserialize)]
pub struct ListedConflict {
    /// Where it is in the vault.
    pub path: String,
    /// What has happened, as the rest of a sentence about it.
    pub result: String,
}

impl Conflicts {
    pub(crate) fn add(&mut self, merged: Merged) {
        self.0.extend(merged.conflicts.into_iter().map(|conflict| (conflict, Instant::now())));
    }

    /// The first of those that are still open, and how many more there may be.
    pub(crate) fn list(&self, vault: &Vault) -> (Vec<ListedConflict>, usize) {
        let is_open = |(conflict, since): &&(Conflict, Instant)| {
            let is_lasting = matches!(conflict.kind, ConflictKind::Copy | ConflictKind::Incomplete);
            // Looking could wait for the service.
            (is_lasting || since.elapsed() < OTHERS_LAST)
                && (vault.is_out_of_touch() || vault.has_at_its_path(conflict) != Ok(false))
        };
        let mut all = self.0.iter();
        let listed = all.by_ref().filter(is_open).take(MAX_LISTED).map(|(conflict, _)| ListedConflict {
            path: text::from_name_bytes(&conflict.path).to_string(),
            result: describe(conflict.kind).to_owned(),
        });
        (listed.collect(), all.len())
    }
}

fn describe(kind: ConflictKind) -> &'static str {
    match kind {
        ConflictKind::Copy => "is your version of something that was changed elsewhere too. Both are kept.",
        ConflictKind::Restored => "was removed elsewhere, and is back with your changes.",
        ConflictKind::NotRemoved => "was not removed, since it was changed elsewhere.",
        ConflictKind::NotMoved => "was not moved to where you put it, because of a move elsewhere.",
        ConflictKind::Attributes => {
            "has the permissions or attributes that it was given elsewhere, and not yours."
        }
        ConflictKind::Incomplete => "has zeros where its data could no longer be read.",
    }
}

impl Display for ListedConflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.path, self.result)
    }
}
