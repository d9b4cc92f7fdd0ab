//! A reader's claim on packs, which keeps the writer from discarding them.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_vault_format::PackSet;

/// How long a silent reader keeps packs from being discarded.
pub const READ_LEASE_DURATION: Duration = Duration::from_secs(30);

/// A reader's claim on packs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadLeaseRequest {
    /// All that it can still need, in place of any that it claimed before.
    pub packs: PackSet,
    /// Whether it believes that it has a read lease. If that has run out, this fails with `NotFound`.
    pub renewal: bool,
}
