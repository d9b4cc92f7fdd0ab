//! All that a mount has not saved, as of one moment.

use std::sync::Arc;

use strongroom_common::RandomId;
use strongroom_vault_format::Head;

use crate::batch::Batch;
use crate::packs::BlobRef;
use crate::tree::Delta;

/// What a merge notes in place of a generation, since it has saved them all.
pub(crate) const MERGED: u64 = u64::MAX;

#[derive(Clone)]
pub(crate) struct Unsaved {
    /// The vault's row for the term of this id has the last generation that is saved.
    pub(crate) journal: RandomId,
    pub(crate) generation: u64,
    /// The mount's own term.
    pub(crate) term: RandomId,
    /// The last commit that was acknowledged, with its tree and its journal's changes.
    pub(crate) base: Head,
    pub(crate) root: Option<BlobRef>,
    pub(crate) settled: Arc<Delta>,
    /// The changes of the commit after that, which the storage may or may not have.
    pub(crate) sent: Arc<Batch>,
    /// The changes that no commit has.
    pub(crate) later: Arc<Batch>,
    pub(crate) next_inode: u64,
    /// Data packs from this one on are not to be looked for in the storage.
    pub(crate) first_own_pack: u64,
}
