//! Refuses data before it is accepted if the storage has no room for it.
//!
//! Data that was accepted and cannot be stored would hold up every later commit, including the
//! deletions that could make room.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use strongroom_common::{FailureKind, Result};

use super::{Effort, Upkeep};

const MIN_CREDIT: u64 = 256 << 10;
const MAX_CREDIT: u64 = 16 << 20;

#[derive(Default)]
pub(super) struct Room {
    /// How much may be accepted before the storage is asked again.
    credit: Mutex<u64>,
    short: AtomicBool,
}

impl Room {
    /// Whether the storage had little room when it was last asked.
    pub(super) fn is_short(&self) -> bool {
        self.short.load(Ordering::Relaxed)
    }
}

impl Upkeep {
    /// Counts `bytes` against the storage's room, reclaiming space first if that is what it takes.
    pub(crate) fn claim_room(&self, bytes: u64) -> Result<()> {
        let (mut best_free, mut obstacle) = (None, None);
        while !self.try_claim(bytes)? {
            // Reclaiming goes on only while it gains ground, so this ends.
            let free = Some(self.storage.space()?.free);
            if free <= best_free || self.exclusive.is_owned_by_current_thread() {
                let why = obstacle
                    .map_or_else(String::new, |cause| format!(", and no space can be reclaimed: {cause}"));
                return Err(FailureKind::NoSpace.because(format!("the store's disk is full{why}")));
            }
            best_free = free;
            // The journal holds a second copy of recent data. If neither step helps, the disk is full.
            if self.committer.journal_bytes() >= MIN_CREDIT {
                let _ = self.committer.checkpoint(None);
            }
            if self.state.totals().garbage >= MIN_CREDIT {
                obstacle = self.compact(Effort::Brief).err();
            }
        }
        Ok(())
    }

    fn try_claim(&self, bytes: u64) -> Result<bool> {
        let mut credit = self.room.credit.lock();
        if *credit < bytes {
            let space = self.storage.space()?;
            let changes = self.state.layers.read().fresh.weight() as u64;
            let available = space.free.saturating_sub(self.state.packs.writer.unstored_bytes() + changes);
            self.room.short.store(available < space.spare, Ordering::Relaxed);
            if available < bytes {
                return Ok(false);
            }
            // Others use the disk too. What is taken on trust must fit in what is kept spare.
            *credit = (available / 2).min((space.spare / 8).clamp(MIN_CREDIT, MAX_CREDIT)).max(bytes);
        }
        *credit -= bytes;
        Ok(true)
    }
}
