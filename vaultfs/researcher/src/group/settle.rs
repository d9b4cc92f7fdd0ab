//! Brings a group's member list and the registry up to date with each other, as far as one member can.

use strongroom_access::Recorder;
use strongroom_audit_protocol::{CommitAnswer, Event};
use strongroom_common::{Context, FailureKind, Result, Timestamp};
use strongroom_vault_format::{Membership, Rights};

use super::freshness::Newest;
use super::manager::{GROUP, GroupManager, member_list_of};
use crate::warn_of;

impl GroupManager<'_> {
    /// Returns what the audit service has of the vault.
    pub(crate) fn settle(&self) -> Result<Option<CommitAnswer>> {
        let Newest { signed, keyring, recorded } = self.newest()?;
        let member_list = member_list_of(&keyring)?;
        self.report_intruders(member_list)?;
        let registered = self
            .registered
            .members
            .iter()
            .map(|(account, member)| (account, Rights { write: member.write, until: member.until }));
        let agree = self.registered.owner == *member_list.owner()
            && registered.eq(member_list.members().iter().map(|(account, member)| (account, member.rights)));
        if !agree && [member_list.owner(), &self.registered.owner].contains(&self.account()) {
            warn_of(self.found.storage.put_keyring(&signed));
        }

        let member_list = self.follow_own_recovery(member_list.clone())?;
        for (account, member) in
            member_list.members().iter().filter(|(account, _)| *account != self.account())
        {
            let has_left = self.registered.members.get(account).is_some_and(|member| member.left);
            let has_gone = account != member_list.owner()
                && (has_left || member.rights.until.is_some_and(|until| until <= Timestamp::now()));
            if has_gone && member_list.owner() == self.account() {
                self.remove(account)?;
                self.found.notice(format_args!(
                    "{account} has left, or passed their date, and is now off the member list."
                ));
            } else if has_gone {
                self.found.notice(format_args!(
                    "Warning: {account} is no longer a member, but has the key until {} next opens the group.",
                    member_list.owner()
                ));
            } else if self.verifier.colleagues.is_retired(account, &member.identity)? {
                self.found.notice(format_args!(
                    "Warning: the group's key is still with a key that {account} has lost, until they open it or are added again."
                ));
            }
        }
        // The rest of a group's changes are kept for removing members.
        if self.found.conditions.needs_new_epoch
            && member_list.has_changes_to_spare()
            && self.still_needs_new_epoch()?
        {
            warn_of(self.renew().context(|| "a revoked delegate still has the group's key"));
        }
        Ok(recorded)
    }

    /// A removal has started one, and so has any earlier settling.
    fn still_needs_new_epoch(&self) -> Result<bool> {
        Ok(self.found.again()?.conditions.needs_new_epoch)
    }

    pub(super) fn follow_own_recovery(&self, member_list: Membership) -> Result<Membership> {
        let own = member_list
            .members()
            .get(self.account())
            .ok_or_else(|| FailureKind::Denied.because("the group's signed member list does not have you"))?;
        if own.identity == self.found.client.identity()?.public() {
            Ok(member_list)
        } else {
            self.succeed(&own.identity)
        }
    }

    fn report_intruders(&self, member_list: &Membership) -> Result<()> {
        for intruder in
            self.registered.members.keys().filter(|account| !member_list.members().contains_key(account))
        {
            // They may have been removed between the two questions.
            if self.found.again()?.group.is_some_and(|(_, group)| group.members.contains_key(intruder)) {
                let finding = format!(
                    "the main service makes {intruder} a member, and the member list does not; {intruder} has no present key"
                );
                self.found.notice(format_args!("Warning: {finding}. The auditors are being told."));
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
