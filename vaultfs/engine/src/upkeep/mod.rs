//! The writer's slower work: reclaiming space, keeping snapshots, giving up what is damaged, and
//! refusing what will not fit.

mod census;
mod compaction;
mod repair;
mod restore;
mod rewrite;
mod room;
mod snapshots;
mod survey;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use strongroom_common::bell::Bell;
use strongroom_common::{Failure, SnapshotName, text};
use strongroom_storage::Storage;

pub(crate) use self::census::{list_packs, packs_in_use};
pub(crate) use self::compaction::Effort;
use self::compaction::HeldBack;
pub use self::repair::Loss;
pub(crate) use self::room::Reclaim;
use self::room::Room;
pub use self::snapshots::{Schedule, Snapshot};
use crate::log::Committer;
use crate::sharing::Handover;
use crate::state::State;

const TICK: Duration = Duration::from_secs(1);
const MAX_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60 * 60);

/// Something that the vault did or met by itself, which its user should record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// Damage that no operation has failed for.
    Damage(Failure),
    /// The schedule took a snapshot.
    SnapshotTaken(SnapshotName),
    /// The schedule's retention deleted a snapshot.
    SnapshotExpired(SnapshotName),
    /// Another mount had taken the write lease, and this one's unsaved changes have been merged with that one's.
    Merged(crate::Merged),
}

pub(crate) struct Upkeep {
    state: Arc<State>,
    committer: Arc<Committer>,
    storage: Arc<dyn Storage>,
    /// Unless the vault is written by this mount alone.
    pub(crate) handover: Option<Arc<Handover>>,
    room: Room,
    held_back: Mutex<HeldBack>,
    /// Held by compaction, and by whatever adds a pointer to a pack that it may be emptying.
    exclusive: Mutex<()>,
    /// How many wait for `exclusive`. Compaction gives way to them.
    waiting: AtomicUsize,
    /// Held while the schedule is kept, so that two threads do not both find a snapshot due.
    keeping_schedule: Mutex<()>,
    bell: Bell,
}

impl Upkeep {
    pub(crate) fn new(
        state: Arc<State>,
        committer: Arc<Committer>,
        storage: Arc<dyn Storage>,
        handover: Option<Arc<Handover>>,
    ) -> Self {
        let (room, held_back, exclusive, waiting, keeping_schedule, bell) = Default::default();
        Self {
            state,
            committer,
            storage,
            handover,
            room,
            held_back,
            exclusive,
            waiting,
            keeping_schedule,
            bell,
        }
    }

    /// Works until [`Upkeep::stop`].
    pub(crate) fn run(&self) {
        let (mut last_changes, mut quiet_ticks) = (self.state.totals().changes, 0_u32);
        let (mut not_before, mut pause) = (Instant::now(), TICK);
        while self.bell.pause(TICK) {
            let changes = self.state.totals().changes;
            quiet_ticks = if changes == last_changes { quiet_ticks.saturating_add(1) } else { 0 };
            last_changes = changes;
            if Instant::now() < not_before {
                continue;
            }
            let turn = self.handover.as_ref().map(|handover| {
                self.state.lease.turn_if_held().or_else(|| {
                    self.snapshot_is_due().unwrap_or(false).then(|| handover.turn().ok()).flatten()
                })
            });
            if matches!(turn, Some(None)) {
                continue;
            }
            let compact = || match self.compaction_is_due(quiet_ticks >= 2) {
                true => self.compact(Effort::Background).map(drop),
                false => Ok(()),
            };
            let Err(error) = self.keep_schedule().and(compact().map_err(Into::into)) else {
                pause = TICK;
                continue;
            };
            if pause == TICK {
                tracing::warn!("upkeep is put off: {}", text::inert(&error.to_string()));
            }
            // Finding damage costs a walk of the whole tree. Other failures are cheap to meet again.
            let longest = if error.is_damage() { MAX_PAUSE_AFTER_FAILURE } else { 4 * TICK };
            pause = (2 * pause).min(longest);
            not_before = Instant::now() + pause;
            if error.is_damage() {
                self.state.notify(Notice::Damage(error.into()));
            }
        }
    }

    pub(crate) fn stop(&self) {
        self.bell.stop();
    }

    fn exclusive(&self) -> MutexGuard<'_, ()> {
        self.waiting.fetch_add(1, Ordering::Relaxed);
        let held = self.exclusive.lock();
        self.waiting.fetch_sub(1, Ordering::Relaxed);
        held
    }

    fn should_give_way(&self) -> bool {
        self.waiting.load(Ordering::Relaxed) > 0 || self.bell.is_stopped() || self.state.lease.is_yielding()
    }
}
