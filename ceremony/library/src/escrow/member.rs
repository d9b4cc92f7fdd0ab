//! An escrow user as a member of a group, by an escrow roster that their own tool has checked.

use strongroom_api::escrow::{Contribution, Task, Work, WorkQuery};
use strongroom_api::routes;
use strongroom_common::{Failure, FailureKind, GroupName, RandomId, Result};
use strongroom_escrow::{CertifiedRoster, Fault, Findings, Officer};
use strongroom_keys::{Signed, Site};

use crate::EscrowUser;

pub(super) struct Member {
    pub(super) user: EscrowUser,
    pub(super) site: Site,
    pub(super) roster: CertifiedRoster,
    pub(super) group: GroupName,
}

impl EscrowUser {
    /// Passes `checked` on. If it is a refusal of what the service offered, the service is made to record that.
    pub(super) fn objecting<T>(&self, checked: Result<T>) -> Result<T> {
        if let Err(failure) = &checked
            && matches!(failure.kind(), FailureKind::Integrity | FailureKind::Denied)
            && let Ok(why) = format!("{:.400}", failure.to_string()).parse()
            && let Err(failure) = self.post::<()>(routes::CONTRIBUTIONS, &Contribution::Objection(why))
        {
            self.dialogue().notice(&format_args!("That could not be recorded: {failure}"));
        }
        checked
    }

    /// Fetches and checks the escrow roster, and finds the user's own keys in it.
    pub(super) fn as_member(&self) -> Result<Member> {
        let offered = self.get(routes::CERTIFICATES)?;
        let (site, roster) = self.objecting(self.folder().follow_roster(&self.profile().site, &offered))?;
        let (group, own) = roster.member(self.name())?;
        if own.identity != self.identity() {
            let failure =
                FailureKind::Integrity.because("the roster has other keys than yours under your name");
            return self.objecting(Err(failure));
        }
        let group = group.clone();
        Ok(Member { user: self.clone(), site, roster, group })
    }
}

impl Member {
    pub(super) fn officer(&self) -> Officer<'_> {
        Officer { site: self.site.id(), roster: &self.roster, name: self.user.name(), keys: self.user.keys() }
    }

    /// An order's signature outlasts its cancellation, and the main service could hide that, or be restored to before it.
    ///
    /// Each step asks the audit service twice: before anyone spends time on the order, and again on approval.
    pub(super) fn check_in_force(&self, order: RandomId) -> Result<()> {
        self.user.objecting(self.user.profile().intake().record_of(order)?.check_in_force())
    }

    pub(super) fn work(&self, task: Task, after: Option<RandomId>) -> Result<Work> {
        self.user.post(routes::WORK, &WorkQuery { task, after })
    }

    pub(super) fn hand_in(&self, contribution: &Contribution) -> Result<()> {
        self.user.post(routes::CONTRIBUTIONS, contribution)
    }

    /// Names each bad share to the member, and hands in what they found.
    pub(super) fn report(
        &self,
        order: Option<RandomId>,
        sound: Vec<RandomId>,
        faults: Vec<Fault>,
    ) -> Result<()> {
        if sound.is_empty() && faults.is_empty() {
            return Ok(());
        }
        faults.iter().for_each(|fault| self.user.dialogue().notice(&format_args!("Bad share: {fault}.")));
        let findings = Findings { order, sound, faults, nonce: RandomId::generate() };
        self.hand_in(&Contribution::Findings(Signed::sign(&findings, self.site.id(), self.user.keys())?))
    }

    pub(super) fn note_skipped(&self, failure: &Failure) {
        self.user.dialogue().notice(&format_args!("Skipped: {failure}."));
    }
}
