//! Whether the member list that the main service shows is the newest.
//!
//! Whoever signs a member list also gives it to the audit service. One that is found there, and properly follows
//! the one shown, proves itself, so no member's word is needed and none can raise a false alarm.

use strongroom_audit_protocol::{CommitAnswer, RecordedMemberList, Witnesses};
use strongroom_common::{FailureKind, Result};
use strongroom_engine::Vault;
use strongroom_keys::Signed;
use strongroom_storage::Storage;
use strongroom_vault_format::{Keyring, MemberListMark, Membership, Rights, SoundKeyring};

use super::manager::{GroupManager, member_list_of};
use crate::found::newest_in;

/// A keyring after which the audit service knows of no other.
pub(super) struct Newest {
    pub(super) signed: Signed<Keyring>,
    pub(super) keyring: SoundKeyring,
    pub(super) recorded: Option<CommitAnswer>,
}

fn witnesses(member_list: &Membership) -> Witnesses {
    let who = |write| {
        member_list
            .members()
            .iter()
            .filter(|(_, member)| member.rights.write == write)
            .map(|(account, _)| account.clone())
            .collect()
    };
    Witnesses {
        founding: member_list.founding(),
        member_list: member_list.mark().digest,
        writers: who(true),
        readers: who(false),
    }
}

impl GroupManager<'_> {
    fn successor(&self, member_list: &Membership, answer: &CommitAnswer) -> Option<Membership> {
        let follow = |envelope: &String| {
            member_list.clone().followed_by(&Signed::from_json(envelope.as_bytes()).ok()?).ok()
        };
        answer
            .next_member_lists
            .iter()
            .filter_map(follow)
            .find(|next| self.verifier.check_orders(next).is_ok())
    }

    pub(super) fn newest(&self) -> Result<Newest> {
        let mut shown = self.member_list()?;
        loop {
            let (recorded, (signed, keyring)) =
                (self.found.recorded(Some(witnesses(&shown)))?, self.fetch()?);
            let member_list = member_list_of(&keyring)?;
            if member_list.mark() == shown.mark() {
                let answer = recorded.as_ref().filter(|_| !self.accepts_rollback);
                self.refuse_if_false(
                    answer.map_or(Ok(()), |answer| self.check_against(member_list, answer)),
                )?;
                return Ok(Newest { signed, keyring, recorded });
            }
            shown = member_list.clone();
        }
    }

    /// Returns what the audit service has of the vault.
    pub(crate) fn check_is_newest(&self) -> Result<Option<CommitAnswer>> {
        self.newest().map(|newest| newest.recorded)
    }

    fn check_against(&self, member_list: &Membership, answer: &CommitAnswer) -> Result<()> {
        if let Some(own) = answer.own {
            let RecordedMemberList { serial, digest } = own.member_list.ok_or_else(|| {
                FailureKind::Integrity.because("the main service offers a group in place of your own vault")
            })?;
            member_list.check_includes(MemberListMark { serial, digest })?;
        }
        self.successor(member_list, answer).map_or(Ok(()), |next| member_list.check_includes(next.mark()))
    }

    /// Refuses a mounted vault that lacks what its other members have reported since it was opened.
    pub(crate) fn check_for_a_fork(&self, vault: &Vault) -> Result<()> {
        let Some(before) = self.verifier.accepted() else { return Ok(()) };
        let answer = self.found.ask_audit(self.found.id, Some(witnesses(&before)))?;
        vault.check_includes(newest_in(&answer).unwrap_or(vault.head()))?;
        self.successor(&before, &answer)
            .zip(self.verifier.accepted())
            .map_or(Ok(()), |(next, now)| now.check_includes(next.mark()))
    }

    /// As the owner, makes again every removal, and every loss of rights, that a rollback has undone. Nobody else may write until then.
    pub(crate) fn go_on_after_rollback(self, writes: bool) -> Result<Option<CommitAnswer>> {
        if writes {
            self.found.storage.salvage()?;
        }
        let manager = self.accepting_rollback();
        let (mut member_list, mut lost) = (manager.member_list()?, Vec::new());
        let (owner, mut reached) = (member_list.owner().clone(), member_list.clone());
        while let Some(next) = manager
            .successor(&reached, &manager.found.ask_audit(manager.found.id, Some(witnesses(&reached)))?)
        {
            lost.extend(next.newest_change().cloned());
            reached = next;
        }
        // While changes are lost, only the owner may sign a member list: any other would hide that they are.
        if lost.is_empty() {
            manager.follow_own_recovery(member_list)?;
        } else if writes {
            if owner != *manager.account() {
                return Err(FailureKind::Integrity.because(format!(
                    "changes to the group's members have been lost; until {owner} has mounted it with --accept-rollback, it opens only with --read-only"
                )));
            }
            member_list = manager.follow_own_recovery(member_list)?;
            for account in member_list
                .members()
                .keys()
                .filter(|account| **account != owner && !reached.members().contains_key(account))
            {
                manager.remove(account)?;
                manager.found.notice(format_args!(
                    "The rollback had brought {account} back, who is now removed again."
                ));
            }
            for (account, member) in member_list.members().iter().filter(|(account, _)| **account != owner) {
                let Some(later) = reached.members().get(account) else { continue };
                let until = member.rights.until.into_iter().chain(later.rights.until).min();
                let rights = Rights { write: member.rights.write && later.rights.write, until };
                // Whoever can no longer be given even the lesser rights must not keep the greater.
                if rights != member.rights {
                    manager.admit(account, rights, None).or_else(|_| manager.remove(account))?;
                    manager.found.notice(format_args!(
                        "The rollback had given {account} more rights, which are now taken away again."
                    ));
                }
            }
            manager.renew()?;
            manager.found.notice(format_args!(
                "Changes to the member list that were lost: {}. Look through `strongroom group list {}`.",
                lost.len(),
                manager.found.name.name
            ));
        }
        Ok(manager.newest()?.recorded)
    }
}
