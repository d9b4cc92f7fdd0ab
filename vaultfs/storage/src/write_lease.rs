//! The right to write a vault, which one mount holds at a time.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_common::{Hash, RandomId};
use strongroom_vault_format::Head;

/// How long a silent holder keeps others out. Its lease stays good until another takes it.
pub const LEASE_DURATION: Duration = Duration::from_secs(10);
/// How long packs are kept for a writer whose lease was taken while it was silent.
pub const ABSENCE_LIMIT: Duration = Duration::from_hours(7 * 24);

/// A mount's request to write.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LeaseRequest {
    /// Chosen by the mount, which shows it with every write.
    pub lease: RandomId,
    /// The same only for mounts that exclude each other by a local lock. A request with the
    /// holder's own value proves that the holder is gone, so it need not wait for the lease to run out.
    pub holder: Hash,
    /// The state that the mount has verified and will build on.
    pub head: Head,
    /// The digest of the keyring whose newest key it will encrypt to.
    pub keyring: Hash,
    /// Whether it has held the lease before, since it opened the vault.
    pub resumes: bool,
    /// Whether packs that `head` does not count are set aside, not deleted, and a journal with a torn
    /// tail is copied: after a restore they may be all that is left of lost commits.
    pub keep_leftovers: bool,
    /// Whether it listens for [requests to commit](crate::NewsQuery::awaits). Nobody waits for one that does not.
    #[serde(default)]
    pub listens: bool,
    /// If the lease is taken from it, the packs that its unsaved changes build on are noted under this id for
    /// [`ABSENCE_LIMIT`]. That ends with the next request that has the id, or by ending a read lease of that id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub absent_as: Option<RandomId>,
}
