//! The phases that a mount's write lease goes through, and the events that lead from one to the next.

use strongroom_common::{Failure, RandomId};

/// Where a mount stands with the write lease. The phases from `Following` to `Releasing` form a cycle.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// The mount neither writes nor follows: it is still opening, or it reads one fixed state.
    Unused,
    /// Another mount may be writing, and this one takes in its commits.
    Following,
    /// It waits in the storage's queue, and follows meanwhile.
    Acquiring,
    /// It has the lease, and is getting ready for changes.
    Granted(RandomId),
    /// It has the lease, and accepts changes.
    Held(RandomId),
    /// It is to yield, but may go on accepting changes for a moment.
    Wanted(RandomId),
    /// It accepts no new change. It waits for those under way, and commits.
    Draining(RandomId),
    /// Everything is committed, and nothing more will be. The follower has yet to learn the last commit.
    Drained,
    /// It follows again, and is telling the storage so.
    Releasing,
    /// The lease was taken from it, perhaps with changes unsaved. Only a mount that takes turns gets out of this.
    Lost(Failure),
}

/// What moves the lease to its next phase.
#[derive(Clone, Debug)]
pub(super) enum Event {
    OpenToFollow,
    OpenToWrite(RandomId),
    Request,
    /// The wait in the queue has failed.
    GiveUp,
    Grant(RandomId),
    Ready,
    AskToYield,
    Drain,
    /// What was unsaved could not be committed, so the mount keeps the lease.
    Keep,
    Suspend,
    Follow,
    Release,
    Lose(Failure),
    /// What was unsaved has been merged, and the mount has the vault's present state.
    Rejoin,
}

impl Phase {
    /// The phase that `event` leads to, if it can happen in this one.
    pub(super) fn after(&self, event: Event) -> Option<Self> {
        Some(match (self, event) {
            (Self::Lost(_), Event::Rejoin) => Self::Following,
            // Any thread may find the loss, while another is in the middle of a handover.
            (Self::Lost(_), _) => self.clone(),
            (_, Event::Lose(why)) => Self::Lost(why),
            (Self::Unused, Event::OpenToFollow) => Self::Following,
            (Self::Unused, Event::OpenToWrite(id)) => Self::Held(id),
            (Self::Following, Event::Request) => Self::Acquiring,
            (Self::Acquiring, Event::GiveUp) => Self::Following,
            (Self::Acquiring, Event::Grant(id)) => Self::Granted(id),
            (Self::Granted(id), Event::Ready) => Self::Held(*id),
            (Self::Held(id), Event::AskToYield) => Self::Wanted(*id),
            (Self::Wanted(id), Event::Drain) => Self::Draining(*id),
            (Self::Draining(id), Event::Keep) => Self::Held(*id),
            (Self::Draining(_), Event::Suspend) => Self::Drained,
            (Self::Drained, Event::Follow) => Self::Releasing,
            (Self::Releasing, Event::Release) => Self::Following,
            _ => return None,
        })
    }

    /// What to show the storage with a write.
    pub(super) fn id(&self) -> Option<RandomId> {
        match self {
            Self::Granted(id) | Self::Held(id) | Self::Wanted(id) | Self::Draining(id) => Some(*id),
            _ => None,
        }
    }

    /// A lost lease counts, or else `fsync` would find nothing to do and succeed.
    pub(super) fn may_have_unsaved_changes(&self) -> bool {
        self.id().is_some() || matches!(self, Self::Lost(_))
    }

    pub(super) fn follows(&self) -> bool {
        matches!(self, Self::Following | Self::Acquiring | Self::Releasing)
    }

    pub(super) fn accepts_changes(&self) -> bool {
        matches!(self, Self::Held(_) | Self::Wanted(_))
    }

    /// Whether a new turn must wait for the next phase.
    pub(super) fn is_changing_hands(&self) -> bool {
        matches!(
            self,
            Self::Acquiring | Self::Granted(_) | Self::Draining(_) | Self::Drained | Self::Releasing
        )
    }

    pub(super) fn is_yielding(&self) -> bool {
        matches!(self, Self::Wanted(_) | Self::Draining(_) | Self::Drained | Self::Releasing)
    }
}

#[cfg(test)]
mod tests {
    use strongroom_common::FailureKind;

    use super::*;

    /// Each phase of the cycle, with the event that leads to the next.
    fn cycle(id: RandomId) -> [(Phase, Event); 8] {
        [
            (Phase::Following, Event::Request),
            (Phase::Acquiring, Event::Grant(id)),
            (Phase::Granted(id), Event::Ready),
            (Phase::Held(id), Event::AskToYield),
            (Phase::Wanted(id), Event::Drain),
            (Phase::Draining(id), Event::Suspend),
            (Phase::Drained, Event::Follow),
            (Phase::Releasing, Event::Release),
        ]
    }

    #[test]
    fn no_step_of_the_cycle_can_be_skipped_or_repeated() {
        let cycle = cycle(RandomId::generate());
        for (at, (phase, _)) in cycle.iter().enumerate() {
            for (step, (_, event)) in cycle.iter().enumerate() {
                let next = (step == at).then(|| cycle[(at + 1) % cycle.len()].0.clone());
                assert_eq!(phase.after(event.clone()), next, "{event:?} in {phase:?}");
            }
        }
    }

    #[test]
    fn a_handover_that_fails_goes_back_only_from_where_nothing_has_changed_hands() {
        let id = RandomId::generate();
        for (phase, _) in cycle(id) {
            assert_eq!(phase.after(Event::GiveUp), (phase == Phase::Acquiring).then_some(Phase::Following));
            assert_eq!(phase.after(Event::Keep), (phase == Phase::Draining(id)).then_some(Phase::Held(id)));
        }
    }

    #[test]
    fn a_mount_never_follows_while_it_may_have_changes_of_its_own() {
        for (phase, _) in cycle(RandomId::generate()) {
            assert!(!(phase.follows() && phase.may_have_unsaved_changes()), "{phase:?}");
            assert!(!phase.accepts_changes() || phase.id().is_some(), "{phase:?}");
            assert_eq!(phase.is_changing_hands(), !phase.accepts_changes() && phase != Phase::Following);
        }
    }

    #[test]
    fn a_loss_keeps_its_first_reason_and_only_rejoining_ends_it() {
        let [first, second] = ["first", "second"].map(|why| FailureKind::Conflict.because(why));
        let lost = Phase::Lost(first.clone());
        for (phase, event) in cycle(RandomId::generate()) {
            assert_eq!(phase.after(Event::Lose(first.clone())).as_ref(), Some(&lost));
            assert_eq!(lost.after(event).as_ref(), Some(&lost));
            assert_eq!(phase.after(Event::Rejoin), None);
        }
        assert_eq!(lost.after(Event::Rejoin), Some(Phase::Following));
        assert_eq!(lost.after(Event::Lose(second)).as_ref(), Some(&lost));
        assert!(lost.may_have_unsaved_changes() && !lost.follows() && lost.id().is_none());
    }
}
