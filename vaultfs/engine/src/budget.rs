//! How a vault shares out the memory that it may use.

use strongroom_common::{FailureKind, Result, size};

use crate::packs::PACK_BYTES;

/// The memory that an open vault may use. Under half goes to caches; the rest is for work in progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget(usize);

impl Budget {
    const LEAST: u64 = 128 << 20;
    const USUAL: usize = 512 << 20;

    /// A budget of this many bytes, which must be 128 MiB or more.
    pub fn of(bytes: u64) -> Result<Self> {
        usize::try_from(bytes).ok().filter(|_| bytes >= Self::LEAST).map(Self).ok_or_else(|| {
            FailureKind::Invalid
                .because(format!("a mount needs at least {} of memory", size::show(Self::LEAST)))
        })
    }

    /// What is left once threads and buffers have theirs.
    fn spare(self) -> usize {
        self.0 - (64 << 20)
    }

    pub(crate) fn for_chunks(self) -> usize {
        self.spare() / 4
    }

    pub(crate) fn for_nodes(self) -> usize {
        self.spare() / 6
    }

    /// For the journal's changes. More would only slow the mount after a crash.
    pub(crate) fn for_changes(self) -> usize {
        self.spare().min(Self::USUAL) / 18
    }

    pub(crate) fn unstored_packs(self) -> usize {
        (self.spare() / 16 / PACK_BYTES as usize).clamp(2, 6)
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self(Self::USUAL)
    }
}
