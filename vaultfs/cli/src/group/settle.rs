//! Brings a group's roster and the registry up to date with each other, as far as one member can.

use strongroom_audit_protocol::{CommitAnswer, Event};
use strongroom_common::process::note;
use strongroom_common::{FailureKind, Result, Timestamp};
use strongroom_fuse::Recorder;
use strongroom_store::{Membership, Rights};

use super::freshness::Newest;
use super::keeper::{GROUP, Keeper, roster_of};
use crate::output::warn_of;

impl Keeper<'_> {
    /// Returns what the audit service has of the vault.
    pub(crate) fn settle(&self) -> Result<Option<CommitAnswer>> {
        let Newest { signed, keyring, recorded } = self.newest()?;
        let roster = roster_of(&keyring)?;
        self.report_intruders(roster)?;
        let registered = self
            .registered
            .members
            .iter()
            .map(|(account, member)| (account, Rights { write: member.write, until: member.until }));
        let agree = self.registered.owner == *roster.owner()
            && registered.eq(roster.members().iter().map(|(account, member)| (account, member.rights)));
        if !agree && [roster.owner(), &self.registered.owner].contains(&self.account()) {
            warn_of(self.found.storage.put_keyring(&signed));
        }

        let roster = self.follow_own_recovery(roster.clone())?;
        for (account, member) in roster.members().iter().filter(|(account, _)| *account != self.account()) {
            let has_left = self.registered.members.get(account).is_some_and(|member| member.left);
            let has_gone = account != roster.owner()
                && (has_left || member.rights.until.is_some_and(|until| until <= Timestamp::now()));
            if has_gone && roster.owner() == self.account() {
                self.remove(account)?;
                note(format_args!("{account} has left, or passed their date, and is now off the roster."));
            } else if has_gone {
                note(format_args!(
                    "Warning: {account} is no longer a member, but has the key until {} next opens the group.",
                    roster.owner()
                ));
            } else if self.guard.colleagues.is_retired(account, &member.identity)? {
                note(format_args!(
                    "Warning: the group's key is still with a key that {account} has lost, until they open it or are added again."
                ));
            }
        }
        Ok(recorded)
    }

    pub(super) fn follow_own_recovery(&self, roster: Membership) -> Result<Membership> {
        let own = roster
            .members()
            .get(self.account())
            .ok_or_else(|| FailureKind::Denied.because("the group's signed roster does not have you"))?;
        if own.identity == self.found.client.identity()?.public() {
            Ok(roster)
        } else {
            self.succeed(&own.identity)
        }
    }

    fn report_intruders(&self, roster: &Membership) -> Result<()> {
        for intruder in
            self.registered.members.keys().filter(|account| !roster.members().contains_key(account))
        {
            // They may have been removed between the two questions.
            if self.found.again()?.group.is_some_and(|(_, group)| group.members.contains_key(intruder)) {
                let finding = format!(
                    "the main service makes {intruder} a member, and the roster does not; {intruder} has no present key"
                );
                note(format_args!("Warning: {finding}. The auditors are being told."));
                self.reporter.record(
                    Event::now(GROUP)
                        .with("member", intruder)
                        .ended_by(&FailureKind::Denied.because(finding)),
                );
            }
        }
        Ok(())
    }
}
