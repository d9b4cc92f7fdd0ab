//! Signed changes, and what came of them.

use serde::{Deserialize, Serialize};
use strongroom_common::{Failure, RandomId, Timestamp};
use strongroom_keys::Statement;
use strongroom_policy::{Change, Difference};

/// The most changes in one action.
pub const MAX_CHANGES: usize = 50_000;
/// The largest signed action.
pub const MAX_ACTION_BYTES: usize = 16 << 20;

/// Changes, signed by their author. They are made wholly or not at all, once, before they expire.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AdminAction {
    /// The service remembers it, and refuses it a second time.
    pub id: RandomId,
    /// When it stops being valid.
    pub expires: Timestamp,
    /// Whether only to learn what would happen.
    pub dry_run: bool,
    /// What to do, in order.
    pub changes: Vec<Change>,
}

impl Statement for AdminAction {
    const KIND: &'static str = "admin-action";
    const VERSION: u32 = 1;
}

/// What came of an [`AdminAction`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    /// The action's id, which its audit records carry.
    pub id: RandomId,
    /// Whether the changes were made. They are not in a dry run, or if any is refused.
    pub applied: bool,
    /// Every change that is refused.
    pub refusals: Vec<Refused>,
    /// What changed, or would; nothing if any is refused.
    pub effects: Vec<Effect>,
}

/// A change that is refused.
#[derive(Debug, Serialize, Deserialize)]
pub struct Refused {
    /// Its position among the changes, from 0.
    pub position: usize,
    /// Why.
    #[serde(flatten)]
    pub failure: Failure,
}

/// A value that a change alters. Of a list, `before` has what goes and `after` what comes.
#[derive(Debug, Serialize, Deserialize)]
pub struct Effect {
    /// The change's position, from 0.
    pub position: usize,
    /// The value.
    #[serde(flatten)]
    pub difference: Difference,
}
