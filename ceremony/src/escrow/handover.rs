//! After a group has changed: pass, deal and accept. And the drill.

use strongroom_api::escrow::{Contribution, Task};
use strongroom_client::escrow::print_group;
use strongroom_common::process::{note, say};
use strongroom_common::{FailureKind, Result};
use strongroom_escrow::Held;

use super::Sitting;
use super::sitting::record_to_check;
use crate::consent::{Consent, show};

impl Sitting {
    pub(super) fn pass(&self, consent: &Consent) -> Result<()> {
        let (work, group) = (self.work(Task::Pass, None)?, self.roster.group(&self.group)?);
        if !work.holdings.is_empty() {
            let members: Vec<_> = group.members.keys().map(|member| member.as_str()).collect();
            let lines = [
                format!(
                    "By roster {}, which the site key has signed, group {} is now any {} of {}.",
                    self.roster.serial,
                    self.group,
                    group.quorum,
                    members.join(", ")
                ),
                format!(
                    "Your shares of {} escrows go to {}, who then knows this group's key for each.",
                    work.left, group.dealer
                ),
                "Those keys open nothing without the other groups'.".to_owned(),
                self.words_to_check(&group.dealer)?,
                record_to_check(self.roster.mark().order),
            ];
            show("About to pass your shares on:", &lines).and_then(|()| consent.ask())?;
        }
        let outcome = self.go_through(Task::Pass, work, |page| {
            let (mut releases, mut faults) = (Vec::new(), Vec::new());
            for held in &page {
                self.checked(self.officer().pass_on(held))?
                    .map_or_else(|fault| faults.push(fault), |release| releases.push(release));
            }
            let failed = faults.len();
            self.hand_in(&Contribution::Releases(releases))
                .and_then(|()| self.report(None, Vec::new(), faults))
                .map(|()| failed)
        })?;
        self.conclude("Shares passed on", outcome)
    }

    pub(super) fn deal(&self, consent: &Consent) -> Result<()> {
        let work = self.work(Task::Deal, None)?;
        if !work.holdings.is_empty() {
            let mut lines = vec![
                format!(
                    "Group {}'s keys for {} escrows are rebuilt in memory, and split for its members as they are now.",
                    self.group, work.left
                ),
                "None is shown or written. The old shares stay until every member has accepted the new ones."
                    .to_owned(),
            ];
            for member in
                self.roster.group(&self.group)?.members.keys().filter(|member| *member != self.officer().name)
            {
                lines.push(self.words_to_check(member)?);
            }
            lines.push(record_to_check(self.roster.mark().order));
            show("About to deal:", &lines).and_then(|()| consent.ask())?;
        }
        let outcome = self.go_through(Task::Deal, work, |page| {
            let (mut deals, mut faults) = (Vec::new(), Vec::new());
            for held in &page {
                match self.checked(self.officer().deal(held, &mut faults)) {
                    Err(failure) if failure.kind() == FailureKind::Integrity => {
                        note(format_args!("Skipped: {failure}."))
                    }
                    dealt => deals.extend(dealt?),
                }
            }
            let failed = page.len() - deals.len();
            self.hand_in(&Contribution::Deals(deals))?;
            self.report(Some(self.roster.mark().order), Vec::new(), faults).map(|()| failed)
        })?;
        self.conclude("Keys split afresh", outcome)
    }

    pub(super) fn accept(&self) -> Result<()> {
        self.prove(Task::Accept, "New shares proved")
    }

    pub(super) fn drill(&self) -> Result<()> {
        self.prove(Task::Drill, "Shares proved")
    }

    /// It gives nothing away, and so does not ask.
    fn prove(&self, task: Task, done: &str) -> Result<()> {
        let work = self.work(task, None)?;
        say(format_args!(
            "Opening {} of your shares, to check each against its commitment. Nothing is rebuilt or released.",
            work.left
        ))?;
        let (officer, id) = (self.officer(), |held: &Held| held.deal.id);
        let outcome = self.go_through(task, work, |page| {
            let (mut sound, mut faults) = (Vec::new(), Vec::new());
            for held in &page {
                held.try_share(officer.name, officer.keys)?
                    .map_or_else(|fault| faults.push(fault), |()| sound.push(id(held)));
            }
            let failed = faults.len();
            self.report(None, sound, faults).map(|()| failed)
        })?;
        self.conclude(done, outcome)
    }

    fn conclude(&self, what: &str, (done, failed): (usize, usize)) -> Result<()> {
        say(format_args!("{what}: {done}."))?;
        for group in self.status()?.groups.iter().filter(|group| group.name == self.group) {
            print_group(group)?;
            if group.waits_for.is_empty() && failed == 0 {
                say("No handover waits for anyone.")?;
            }
        }
        match failed {
            0 => Ok(()),
            _ => Err(FailureKind::Integrity.because(format!(
                "{failed} could not be done, as named above. Another member can stand in for a bad share, and a super-admin can ask its user to escrow afresh"
            ))),
        }
    }
}
