//! Whether the roster that the main service shows is the newest.
//!
//! Whoever signs a roster also gives it to the audit service. One that is found there, and properly follows
//! the one shown, proves itself, so no member's word is needed and none can raise a false alarm.

use strongroom_audit_protocol::{CommitAnswer, RecordedRoster, Witnesses};
use strongroom_common::process::note;
use strongroom_common::{FailureKind, Result};
use strongroom_engine::Vault;
use strongroom_keys::Signed;
use strongroom_store::{Keyring, Membership, RosterChange, RosterMark, SoundKeyring, Storage};

use super::keeper::{Keeper, roster_of};
use crate::found::newest_in;

/// A keyring after which the audit service knows of no other.
pub(super) struct Newest {
    pub(super) signed: Signed<Keyring>,
    pub(super) keyring: SoundKeyring,
    pub(super) recorded: Option<CommitAnswer>,
}

fn witnesses(roster: &Membership) -> Witnesses {
    let who = |write| {
        roster
            .members()
            .iter()
            .filter(|(_, member)| member.rights.write == write)
            .map(|(account, _)| account.clone())
            .collect()
    };
    Witnesses {
        founding: roster.founding(),
        roster: roster.mark().digest,
        writers: who(true),
        readers: who(false),
    }
}

impl Keeper<'_> {
    fn successor(&self, roster: &Membership, answer: &CommitAnswer) -> Option<Membership> {
        let follow = |envelope: &String| {
            roster.clone().followed_by(&Signed::from_json(envelope.as_bytes()).ok()?).ok()
        };
        answer.next_rosters.iter().filter_map(follow).find(|next| self.guard.check_orders(next).is_ok())
    }

    pub(super) fn newest(&self) -> Result<Newest> {
        let mut shown = self.roster()?;
        loop {
            let (recorded, (signed, keyring)) =
                (self.found.recorded(Some(witnesses(&shown)))?, self.fetch()?);
            let roster = roster_of(&keyring)?;
            if roster.mark() == shown.mark() {
                let answer = recorded.as_ref().filter(|_| !self.accepts_rollback);
                self.refuse_if_false(answer.map_or(Ok(()), |answer| self.check_against(roster, answer)))?;
                return Ok(Newest { signed, keyring, recorded });
            }
            shown = roster.clone();
        }
    }

    fn check_against(&self, roster: &Membership, answer: &CommitAnswer) -> Result<()> {
        if let Some(own) = answer.own {
            let RecordedRoster { serial, digest } = own.roster.ok_or_else(|| {
                FailureKind::Integrity.because("the main service offers a group in place of your own vault")
            })?;
            roster.check_includes(RosterMark { serial, digest })?;
        }
        self.successor(roster, answer).map_or(Ok(()), |next| roster.check_includes(next.mark()))
    }

    /// Refuses a mounted vault that lacks what its other members have reported since it was opened.
    pub(crate) fn check_for_a_fork(&self, vault: &Vault) -> Result<()> {
        let Some(before) = self.guard.accepted() else { return Ok(()) };
        let answer = self.found.ask_audit(self.found.id, Some(witnesses(&before)))?;
        vault.check_includes(newest_in(&answer).unwrap_or(vault.head()))?;
        self.successor(&before, &answer)
            .zip(self.guard.accepted())
            .map_or(Ok(()), |(next, now)| now.check_includes(next.mark()))
    }

    /// As the owner, makes again every removal that a rollback has undone. Nobody else may write until then.
    pub(crate) fn go_on_after_rollback(self, writes: bool) -> Result<Option<CommitAnswer>> {
        if writes {
            self.found.storage.salvage()?;
        }
        let keeper = Self { accepts_rollback: true, ..self };
        let (mut roster, mut lost) = (keeper.roster()?, Vec::new());
        let (owner, mut reached) = (roster.owner().clone(), roster.clone());
        while let Some(next) =
            keeper.successor(&reached, &keeper.found.ask_audit(keeper.found.id, Some(witnesses(&reached)))?)
        {
            lost.extend(next.newest_change().cloned());
            reached = next;
        }
        if writes && !lost.is_empty() {
            if owner != *keeper.account() {
                return Err(FailureKind::Integrity.because(format!(
                    "changes to the group's members have been lost; until {owner} has mounted it with --accept-rollback, it opens only with --read-only"
                )));
            }
            roster = keeper.follow_own_recovery(roster)?;
            for account in roster
                .members()
                .keys()
                .filter(|account| **account != owner && !reached.members().contains_key(account))
            {
                keeper.remove(account)?;
                note(format_args!("The rollback had brought {account} back, who is now removed again."));
            }
            keeper.as_owner(|_| RosterChange::Renew)?;
            note(format_args!(
                "Changes to the roster that were lost: {}. Look through `strongroom group list {}`.",
                lost.len(),
                keeper.found.name.name
            ));
        }
        Ok(keeper.newest()?.recorded)
    }
}
