//! Brings a mount back whose lease was taken while it slept or was out of touch.
//!
//! It goes on showing its own state, and accepts no change, while its unsaved changes are merged into the vault. It
//! then takes on the vault's present state in one step, with aliases that keep its open files as they were.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_common::{Context, FailureKind, Result, text};
use strongroom_vault_format::Head;

use super::follower::TRIES;
use super::{Follower, in_turn};
use crate::fs::MergeOutcome;
use crate::layers::Layers;
use crate::local_journal::{MERGED, Unsaved};
use crate::locks::Locks;
use crate::log::Committer;
use crate::merging::{Merger, Source};
use crate::write_lease::overtaken;
use crate::{Access, Ino, Notice, OpenOptions};

/// The first and the longest after a refusal, such as for a full quota. Each attempt sends all of the data again.
const PAUSES: (Duration, Duration) = (Duration::from_secs(5), Duration::from_mins(2));

pub(super) struct Rejoiner {
    follower: Arc<Follower>,
    committer: Arc<Committer>,
    locks: Arc<Locks>,
    progress: Mutex<Option<Progress>>,
}

/// What lasts from one attempt to the next.
struct Progress {
    /// Until it has been merged.
    unsaved: Option<Unsaved>,
    /// The inodes that are held and have no name.
    nameless: Vec<Ino>,
    /// Of the last merge that was sent, which the storage may have.
    outcome: Option<MergeOutcome>,
    /// A commit that the vault must have.
    seen: Head,
    integrity_failures: usize,
    not_before: Instant,
    pause: Duration,
}

impl Rejoiner {
    pub(super) fn new(follower: Arc<Follower>, committer: Arc<Committer>, locks: Arc<Locks>) -> Self {
        Self { follower, committer, locks, progress: Mutex::default() }
    }

    /// Makes an attempt, if the lease is lost. `was_taken` says that it was, though perhaps with nothing unsaved.
    pub(super) fn recover(&self, was_taken: bool) {
        let lease = &self.follower.state.lease;
        let was_lost = lease.loss().is_some();
        if was_lost {
            self.attempt(&mut self.progress.lock());
        }
        if let Some(id) =
            self.follower.options.absent_as().filter(|_| (was_lost || was_taken) && lease.loss().is_none())
        {
            // One that stays runs out by itself.
            let _ = self.follower.storage.end_read_lease(id);
        }
    }

    fn attempt(&self, slot: &mut Option<Progress>) {
        let progress = slot.get_or_insert_with(|| self.stand_still());
        if Instant::now() < progress.not_before {
            return;
        }
        let Err(failure) = self.merge(progress).and_then(|()| self.take_on_present_state(progress)) else {
            return *slot = None;
        };
        let kind = match failure.kind() {
            // Another writer's long turn passes, as an outage does.
            FailureKind::Conflict | FailureKind::Unavailable => FailureKind::Unavailable,
            FailureKind::Integrity => {
                // The keyring, the journal and the nodes are fetched apart, and a writer may move on in between.
                progress.integrity_failures += 1;
                if progress.integrity_failures < TRIES {
                    FailureKind::Unavailable
                } else {
                    self.follower.end(failure.clone()).kind()
                }
            }
            refusal => {
                (progress.not_before, progress.pause) =
                    (Instant::now() + progress.pause, PAUSES.1.min(2 * progress.pause));
                refusal
            }
        };
        let remedy = match kind {
            FailureKind::OverQuota | FailureKind::NoSpace => {
                "; it takes no change meanwhile, so make room in the app or on another computer"
            }
            _ => "",
        };
        let obstacle =
            kind.because(format!("cannot merge this mount's changes with another's: {failure}{remedy}"));
        if self.follower.state.lease.loss().as_ref() != Some(&obstacle) {
            tracing::warn!("{}", text::inert(&obstacle.to_string()));
        }
        self.follower.state.lease.note_obstacle(obstacle);
    }

    fn stand_still(&self) -> Progress {
        let state = &self.follower.state;
        self.follower.expect_peers();
        state.packs.writer.fail_waiters(&overtaken());
        state.lease.await_standstill();
        let nameless = {
            let mut layers = state.layers.write();
            layers.erase_deferred_orphans();
            layers.defer_orphans();
            state.held.lock().nameless().map(|alias| layers.aliases.unalias(alias)).collect()
        };
        Progress {
            unsaved: self.committer.unsaved_after_loss(),
            nameless,
            outcome: None,
            seen: self.committer.head(),
            integrity_failures: 0,
            not_before: Instant::now(),
            pause: PAUSES.0,
        }
    }

    fn merge(&self, progress: &mut Progress) -> Result<()> {
        let Some(unsaved) = &progress.unsaved else { return Ok(()) };
        let Follower { state, storage, holder, options, .. } = &*self.follower;
        let options = OpenOptions {
            access: Access::Write(*holder),
            seen: vec![progress.seen],
            accept_rollback: false,
            ..options.clone()
        };
        let merger = in_turn(&**storage, *holder, || Merger::open(storage.clone(), &options))?;
        if progress.outcome.is_none() || merger.saved_generation(unsaved)? != Some(MERGED) {
            let claims =
                self.locks.claims_for_merge(&**storage).context(|| "cannot ask about the mount's locks")?;
            merger.merge(
                &Source { state, unsaved, nameless: &progress.nameless },
                claims,
                &mut progress.outcome,
            )?;
        }
        (progress.unsaved, progress.seen) = (None, merger.head());
        Ok(())
    }

    fn take_on_present_state(&self, progress: &Progress) -> Result<()> {
        let adjust = |layers: &mut Layers| {
            let mut aliases = (*layers.aliases).clone();
            if let Some(outcome) = &progress.outcome {
                let retired = self.locks.follow_merge(outcome, &layers.aliases);
                for &(old, new) in outcome.redirected.iter().chain(&retired) {
                    aliases.redirect(layers.aliases.alias(old), new);
                }
            }
            // A new value in any case, which tells a long transaction that its copy is outdated.
            layers.aliases = Arc::new(aliases);
        };
        self.committer.start_afresh(|install| {
            self.follower.rejoin(progress.seen, |replayed, position| {
                install(replayed, position, &adjust)?;
                // Before anyone goes on, since that may be to end the mount.
                progress
                    .outcome
                    .iter()
                    .for_each(|outcome| self.follower.state.notify(Notice::Merged(outcome.report.clone())));
                Ok(())
            })
        })
    }
}
