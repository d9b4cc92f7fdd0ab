//! Refuses data before it is accepted if the storage has no room for it.
//!
//! Data that was accepted and cannot be stored would hold up every later commit, including the
//! deletions that could make room.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use strongroom_common::{Failure, FailureKind, Result, Timestamp};
use strongroom_storage::{Space, Storage};

use super::{Effort, Upkeep};

const MIN_CREDIT: u64 = 256 << 10;
const MAX_CREDIT: u64 = 16 << 20;

/// Whether a claim that does not fit may compact the vault first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reclaim {
    IfNeeded,
    /// The caller holds the lock that compaction takes.
    Never,
}

enum Claim {
    Granted,
    Refused(Space),
}

#[derive(Default)]
pub(super) struct Room {
    /// How much may be accepted before the storage is asked again.
    credit: Mutex<u64>,
    /// The storage's last answer, and how much of it has not been given as credit. An outage is ridden out on that.
    last_known: Mutex<Option<(Space, u64)>>,
    short: AtomicBool,
    last_shortage: Mutex<Option<(Timestamp, Failure)>>,
}

impl Room {
    /// Whether the storage had little room when it was last asked.
    pub(super) fn is_short(&self) -> bool {
        self.short.load(Ordering::Relaxed)
    }
}

impl Upkeep {
    /// Like [`Upkeep::claim_room`], for a change that the user asked for, and so should hear of.
    pub(crate) fn claim_room_for_user(&self, bytes: u64, reclaim: Reclaim) -> Result<()> {
        self.claim_room(bytes, reclaim).inspect_err(|failure| {
            if matches!(failure.kind(), FailureKind::OverQuota | FailureKind::NoSpace) {
                *self.room.last_shortage.lock() = Some((Timestamp::now(), failure.clone()));
            }
        })
    }

    pub(crate) fn last_shortage(&self) -> Option<(Timestamp, Failure)> {
        self.room.last_shortage.lock().clone()
    }

    /// Counts `bytes` against the storage's room.
    pub(crate) fn claim_room(&self, bytes: u64, reclaim: Reclaim) -> Result<()> {
        let (mut best_free, mut obstacle) = (None, None);
        while let Claim::Refused(space @ Space { free, .. }) = self.try_claim(bytes)? {
            // Reclaiming goes on only while it gains ground, so this ends.
            if Some(free) <= best_free || reclaim == Reclaim::Never {
                let readers = (self.held_back_bytes() >= MIN_CREDIT)
                    .then(|| FailureKind::Conflict.because("a read-only mount or a check still uses it"));
                let why = obstacle
                    .or(readers)
                    .map_or_else(String::new, |cause| format!(", and no space can be reclaimed: {cause}"));
                return Err(match space.is_bound_by_quota() {
                    true => FailureKind::OverQuota.because(format!("the quota is used up{why}")),
                    false => FailureKind::NoSpace.because(format!("the store's disk is full{why}")),
                });
            }
            best_free = Some(free);
            // The journal holds a second copy of recent data. If neither step helps, the disk is full.
            if self.committer.journal_bytes() >= MIN_CREDIT {
                let _ = self.committer.checkpoint(None);
            }
            if self.state.totals().garbage.saturating_sub(self.held_back_bytes()) >= MIN_CREDIT {
                obstacle = self.compact(Effort::Brief).err();
            }
        }
        Ok(())
    }

    /// The storage's room, and how much of it is not spoken for.
    fn measure(&self, ask: impl FnOnce(&dyn Storage) -> Result<Space>) -> Result<(Space, u64)> {
        // First, since a pack that arrived between the two would otherwise be in neither.
        let accepted =
            self.state.packs.writer.unstored_bytes() + self.state.layers.read().waiting_weight() as u64;
        let measured = ask(&*self.storage).map(|space| (space, space.free.saturating_sub(accepted)))?;
        *self.room.last_known.lock() = Some(measured);
        Ok(measured)
    }

    /// The same, or else what was last known, if the storage is away and that is at least `bytes`.
    fn measure_or_recall(&self, bytes: u64) -> Result<(Space, u64)> {
        let recalled =
            self.room.last_known.lock().filter(|(_, left)| *left >= bytes && self.committer.may_work_apart());
        match recalled {
            None => self.measure(|storage| storage.space()),
            Some(recalled) if self.committer.is_away() => Ok(recalled),
            Some(recalled) => match self.measure(|storage| storage.space_at_once()) {
                Err(failure) if failure.kind() == FailureKind::Unavailable => Ok(recalled),
                measured => measured,
            },
        }
    }

    /// How much room the storage has, as far as that is known.
    pub(crate) fn space(&self) -> Result<Space> {
        Ok(self.measure_or_recall(0)?.0)
    }

    fn try_claim(&self, bytes: u64) -> Result<Claim> {
        let mut credit = self.room.credit.lock();
        if *credit < bytes {
            let (mut space, mut available) = self.measure_or_recall(bytes)?;
            if available < bytes {
                // Packs on their way may have been counted twice, which must not cause a refusal.
                self.state.packs.writer.wait_for_uploads()?;
                (space, available) = self.measure(|storage| storage.space())?;
            }
            self.room.short.store(available < space.spare, Ordering::Relaxed);
            if available < bytes {
                return Ok(Claim::Refused(space));
            }
            // Others use the disk too. What is taken on trust must fit in what is kept spare.
            *credit = (available / 2).min((space.spare / 8).clamp(MIN_CREDIT, MAX_CREDIT)).max(bytes);
            *self.room.last_known.lock() = Some((space, available - *credit));
        }
        *credit -= bytes;
        Ok(Claim::Granted)
    }
}
