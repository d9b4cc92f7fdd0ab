//! What becomes of changes that the storage does not take in time: they go to the local journal, and to a merge if
//! the lease is lost meanwhile.

use std::time::Duration;

use strongroom_common::{Context, FailureKind, Result, text};

use super::{COMMIT_INTERVAL, Committer, FRESH_WEIGHT, Log};
use crate::layers::Layers;
use crate::local_journal::Unsaved;
use crate::log::{Position, Replayed};
use crate::write_lease::Moment;

const TICK: Duration = Duration::from_millis(500);
/// A change that is older has missed its commit.
const LATE: Duration = COMMIT_INTERVAL.saturating_add(Duration::from_secs(1));
/// After a failure all of it is written again, which may be much.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);

impl Committer {
    /// Keeps the local journal up with whatever is late, until [`Committer::stop`].
    pub(crate) fn run_local_journal(&self) {
        let mut last_failure = None;
        while self.journal.bell.wait_at_most(TICK) {
            self.journal.tidy();
            let oldest = self.state.layers.read().unsaved().into_iter().find_map(|batch| batch.began);
            let is_late = |began: Moment| began.age() > LATE || self.is_away() || self.condition().is_err();
            let failure = oldest.is_some_and(is_late).then(|| self.keep_locally().err()).flatten();
            if let Some(failure) = &failure {
                if last_failure.as_ref() != Some(failure) {
                    tracing::warn!("{}", text::inert(&failure.to_string()));
                }
                self.journal.bell.pause(PAUSE_AFTER_FAILURE);
            }
            last_failure = failure;
        }
    }

    /// Returns once the local journal has every change so far.
    pub(crate) fn keep_locally(&self) -> Result<()> {
        // A storage that is only slow goes on holding writers back, or they would get hours ahead of it.
        self.journal.keep(self.author.term, || self.head(), self.works_apart())
    }

    pub(crate) fn has_local_journal(&self) -> bool {
        self.journal.exists()
    }

    /// Removes the local journal, since everything is saved and nothing more will change.
    pub(crate) fn finish_local_journal(&self) {
        self.journal.finish(&mut self.journal.lock());
    }

    /// Whether it accepts changes on the strength of the local journal.
    ///
    /// Beside other mounts it does not, since one of them may be given the lease, and `O_EXCL` must mean what it says.
    pub(crate) fn works_apart(&self) -> bool {
        self.may_work_apart() && self.is_away()
    }

    pub(crate) fn may_work_apart(&self) -> bool {
        self.journal.exists() && !self.state.is_shared()
    }

    pub(crate) fn is_away(&self) -> bool {
        let is_stalled =
            self.stalled.lock().as_ref().is_some_and(|why| why.kind() == FailureKind::Unavailable);
        is_stalled || self.takes_turns() && self.state.lease.is_out_of_touch()
    }

    /// What keeps the local journal from taking more, while it is needed.
    pub(crate) fn local_journal_condition(&self) -> Result<()> {
        if self.works_apart() { self.journal.check_has_room() } else { Ok(()) }
    }

    pub(super) fn admit_apart(&self) -> Result<()> {
        let fresh = self.state.layers.read().fresh.weight();
        let has_room = self.journal.check_has_room();
        if let Err(obstacle) =
            has_room.and_then(|()| if fresh < 2 * FRESH_WEIGHT { Ok(()) } else { self.keep_locally() })
        {
            return self.sync().context(|| format!("{obstacle}, and nothing can be saved"));
        }
        if fresh >= FRESH_WEIGHT || self.state.packs.writer.is_crowded() {
            self.journal.bell.ring();
        }
        Ok(())
    }

    /// What a merge must save now that the lease is lost, if anything. No change may be under way.
    pub(crate) fn unsaved_after_loss(&self) -> Option<Unsaved> {
        let (written, log) = (self.journal.lock(), self.log.lock());
        self.state.packs.writer.abandon_tree_packs();
        // A commit that was signed counts even if it is empty, so that its number is never signed again.
        let is_saved = log.unsent.is_none() && self.state.layers.read().is_saved();
        (!is_saved).then(|| self.journal.capture_for_merge(&written, self.author.term, log.position.head))
    }

    /// Gives `rejoin` the means to put the vault's present state in place of the mount's own, which has been merged.
    pub(crate) fn start_afresh(&self, rejoin: impl FnOnce(&Install) -> Result<()>) -> Result<()> {
        let mut written = self.journal.lock();
        rejoin(&|Replayed { layers: present, open_data }, position, adjust| {
            let (mut log, mut layers) = (self.log.lock(), self.state.layers.write());
            self.state.packs.writer.restart(position.packs, open_data)?;
            self.state.packs.local().forget_before(u64::MAX);
            self.state.packs.empty_caches();
            layers.replace_with(present);
            adjust(&mut layers);
            self.state.note_discarding();
            *log = Log::at(position, layers.totals);
            (*self.acknowledged.lock(), *self.stalled.lock()) = (position, None);
            Ok(())
        })?;
        self.journal.finish(&mut written);
        Ok(())
    }
}

/// Takes a state, where it leaves off, and what else must change in the same step.
pub(crate) type Install<'a> = dyn Fn(Replayed, Position, &dyn Fn(&mut Layers)) -> Result<()> + 'a;
