//! What a super-admin says of the escrow groups, and the escrow roster that follows from it.

use strongroom_client::escrow::custody_of;
use strongroom_common::spelling::did_you_mean;
use strongroom_common::{AccountName, FailureKind, GroupName, Result};
use strongroom_escrow::Enrolment;
use strongroom_keys::{Group, Member, Roster, Signed, Site};

/// Changes to the escrow groups. With none, the order has a new site key sign them as they are.
#[derive(Clone, Debug, Default)]
pub struct GroupChanges {
    /// Escrow users who join. A group is created by its first members.
    pub add: Vec<(GroupName, Signed<Enrolment>)>,
    /// Escrow users who leave.
    pub remove: Vec<AccountName>,
    /// How many members a group takes. Otherwise it is a majority, if the group's size changes.
    pub quorum: Vec<(GroupName, u8)>,
    /// Members who are to split their group's keys afresh. Otherwise it is one who stays.
    pub dealer: Vec<AccountName>,
    /// Groups that get no new escrows.
    pub retire: Vec<GroupName>,
    /// Groups that go.
    pub delete: Vec<GroupName>,
    /// Whether members' keys may be in files, if that changes.
    pub allow_files: Option<bool>,
    /// How many escrows may be deleted because the new groups could not recover them.
    pub give_up_escrows: u32,
    /// The escrow roster's number, if it is not to be the next.
    pub serial: Option<u64>,
}

impl GroupChanges {
    pub(super) fn applied_to(&self, before: &Roster, site: &Site) -> Result<Roster> {
        let (allows_files, gives_up_escrows) =
            (self.allow_files.unwrap_or(before.allows_files), self.give_up_escrows);
        let mut roster = Roster {
            serial: self.serial.unwrap_or(before.serial + 1),
            allows_files,
            gives_up_escrows,
            groups: before.groups.clone(),
        };
        for name in &self.remove {
            group_of(&mut roster, name)?.members.remove(name);
        }
        for name in &self.delete {
            group(&mut roster, name)?;
            roster.groups.remove(name);
        }
        for (name, signed) in &self.add {
            let Enrolment { name: member, identity, token } = Enrolment::verify(signed, site.id())?;
            let new =
                || Group { quorum: 0, dealer: member.clone(), retired: false, members: Default::default() };
            let joined = Member { custody: custody_of(token.as_ref(), &identity)?, identity };
            if roster
                .groups
                .entry(name.clone())
                .or_insert_with(new)
                .members
                .insert(member.clone(), joined)
                .is_some()
            {
                return Err(FailureKind::Conflict.because(format!(
                    "{member} is in {name} already; to change their keys, also pass --remove"
                )));
            }
        }
        for (name, group) in &mut roster.groups {
            let old = before.groups.get(name);
            if old.is_none_or(|old| old.members.len() != group.members.len()) {
                group.quorum = u8::try_from(group.members.len() / 2 + 1).unwrap_or(u8::MAX).max(2);
            }
            let stays = |member: &&AccountName| {
                old.is_none_or(|old| old.members.get(*member) == group.members.get(*member))
            };
            let current = group.members.contains_key(&group.dealer).then_some(&group.dealer);
            let candidates: Vec<_> = current.into_iter().chain(group.members.keys()).collect();
            if let Some(dealer) = candidates.iter().copied().find(stays).or(candidates.first().copied()) {
                group.dealer = dealer.clone();
            }
        }
        self.quorum
            .iter()
            .try_for_each(|(name, quorum)| group(&mut roster, name).map(|group| group.quorum = *quorum))?;
        self.dealer
            .iter()
            .try_for_each(|name| group_of(&mut roster, name).map(|group| group.dealer = name.clone()))?;
        self.retire.iter().try_for_each(|name| group(&mut roster, name).map(|group| group.retired = true))?;
        Ok(roster)
    }
}

fn group<'a>(roster: &'a mut Roster, name: &GroupName) -> Result<&'a mut Group> {
    let hint = did_you_mean(name.as_str(), roster.groups.keys().map(GroupName::as_str));
    roster
        .groups
        .get_mut(name)
        .ok_or_else(|| FailureKind::NotFound.because(format!("there is no escrow group {name}{hint}")))
}

fn group_of<'a>(roster: &'a mut Roster, member: &AccountName) -> Result<&'a mut Group> {
    let hint = did_you_mean(member.as_str(), roster.members().map(|(_, name, _)| name.as_str()));
    let found = roster.groups.values_mut().find(|group| group.members.contains_key(member));
    found.ok_or_else(|| FailureKind::NotFound.because(format!("there is no escrow user {member}{hint}")))
}
