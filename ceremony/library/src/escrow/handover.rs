//! Work on all of an escrow user's shares: the three steps of a handover, and the drill.

use strongroom_api::escrow::{Contribution, Task, Work};
use strongroom_common::dialogue::{Progress, Unit};
use strongroom_common::{AccountName, FailureKind, GroupName, Result};
use strongroom_escrow::{CertifiedRoster, Held, Holding};
use strongroom_keys::{Group, PublicIdentity};

use super::member::Member;
use crate::EscrowUser;

/// What an escrow user does with all of their shares. After their group has changed, the first three follow in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShareTask {
    /// Pass the outdated ones to the group's dealer.
    Pass,
    /// As the dealer, rebuild the group's keys in memory and split them afresh.
    Deal,
    /// Prove the new ones, so that the old ones can go.
    Accept,
    /// Prove that all of them still open. Nothing is rebuilt.
    Drill,
}

/// A [`ShareTask`], before anything is opened or signed.
#[must_use = "nothing is done until it is approved"]
pub struct ShareWork {
    member: Member,
    task: ShareTask,
    group: Group,
    first_page: Work,
}

/// How many escrows a [`ShareTask`] was done for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "some may have failed"]
pub struct Tally {
    /// Those for which it was done.
    pub done: usize,
    /// Those for which it could not be. Notices have said why.
    pub failed: usize,
}

impl ShareTask {
    fn on_the_wire(self) -> Task {
        match self {
            Self::Pass => Task::Pass,
            Self::Deal => Task::Deal,
            Self::Accept => Task::Accept,
            Self::Drill => Task::Drill,
        }
    }
}

impl EscrowUser {
    /// Checks the escrow roster, and finds out how much there is to do.
    pub fn prepare_share_work(&self, task: ShareTask) -> Result<ShareWork> {
        let member = self.as_member()?;
        let first_page = member.work(task.on_the_wire(), None)?;
        let group = member.roster.group(&member.group)?.clone();
        let work = ShareWork { member, task, group, first_page };
        work.check_in_force().map(|()| work)
    }
}

impl ShareWork {
    /// The escrow roster, which the site key has signed. Before anything is given away, the user
    /// checks with an auditor that the audit log has the same order for it.
    pub fn roster(&self) -> &CertifiedRoster {
        &self.member.roster
    }

    /// The user's group, as that roster has it.
    pub fn group(&self) -> (&GroupName, &Group) {
        (&self.member.group, &self.group)
    }

    /// How many escrows it is for.
    pub fn escrows(&self) -> u64 {
        self.first_page.left
    }

    /// Whether it would seal shares to others. Proving gives nothing away.
    pub fn gives_shares_away(&self) -> bool {
        matches!(self.task, ShareTask::Pass | ShareTask::Deal) && !self.first_page.holdings.is_empty()
    }

    /// Those to whom shares would be sealed. The user checks each one's words with them, which shows
    /// up a false escrow roster that the site key has signed.
    pub fn recipients(&self) -> impl Iterator<Item = (&AccountName, &PublicIdentity)> {
        let members = self.group.members.iter().map(|(name, member)| (name, &member.identity));
        members.filter(|(name, _)| match self.task {
            ShareTask::Pass => **name == self.group.dealer,
            ShareTask::Deal => *name != self.member.user.name(),
            ShareTask::Accept | ShareTask::Drill => false,
        })
    }

    /// Does the work a page at a time, and hands each in, so that little is lost if it breaks off.
    pub fn approve(self) -> Result<Tally> {
        self.check_in_force()?;
        let Self { member, task, first_page: mut work, .. } = self;
        let (total, mut seen, mut failed) = (Some(work.left), 0, 0);
        let progress = |seen: usize| {
            let progress = Progress { task: "escrows", done: seen as u64, total, unit: Unit::Items };
            member.user.dialogue().progress(progress)
        };
        progress(seen)?;
        while !work.holdings.is_empty() {
            let count = work.holdings.len();
            // One escrow that is false must not hold up the rest.
            let verify = |holding: Holding| {
                let held = member.user.objecting(holding.verify(&member.site));
                held.inspect_err(|failure| member.note_skipped(failure)).ok()
            };
            let page: Vec<_> = work.holdings.into_iter().filter_map(verify).collect();
            let done = match task {
                ShareTask::Pass => member.pass(&page),
                ShareTask::Deal => member.deal(&page),
                ShareTask::Accept | ShareTask::Drill => member.prove(&page),
            }?;
            failed += count - done;
            seen += count;
            progress(seen)?;
            work = member.work(task.on_the_wire(), work.last)?;
        }
        Ok(Tally { done: seen - failed, failed })
    }

    fn check_in_force(&self) -> Result<()> {
        match self.gives_shares_away() {
            true => self.member.check_in_force(self.roster().mark().order),
            false => Ok(()),
        }
    }
}

/// Each of these hands in one page, and returns for how many of its escrows the task was done.
impl Member {
    fn pass(&self, page: &[Held]) -> Result<usize> {
        let (mut releases, mut faults) = (Vec::new(), Vec::new());
        for held in page {
            match self.user.objecting(self.officer().pass_on(held))? {
                Ok(release) => releases.push(release),
                Err(fault) => faults.push(fault),
            }
        }
        let done = releases.len();
        self.hand_in(&Contribution::Releases(releases))?;
        self.report(None, Vec::new(), faults).map(|()| done)
    }

    fn deal(&self, page: &[Held]) -> Result<usize> {
        let (mut deals, mut faults) = (Vec::new(), Vec::new());
        for held in page {
            match self.user.objecting(self.officer().deal(held, &mut faults)) {
                Err(failure) if failure.kind() == FailureKind::Integrity => self.note_skipped(&failure),
                dealt => deals.extend(dealt?),
            }
        }
        let done = deals.len();
        self.hand_in(&Contribution::Deals(deals))?;
        self.report(Some(self.roster.mark().order), Vec::new(), faults).map(|()| done)
    }

    fn prove(&self, page: &[Held]) -> Result<usize> {
        let (mut sound, mut faults) = (Vec::new(), Vec::new());
        for held in page {
            match held.try_share(self.user.name(), self.user.keys())? {
                Ok(()) => sound.push(held.deal.id),
                Err(fault) => faults.push(fault),
            }
        }
        let done = sound.len();
        self.report(None, sound, faults).map(|()| done)
    }
}
