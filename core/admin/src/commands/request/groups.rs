//! The request for a new roster of escrow groups.

use std::path::PathBuf;
use std::str::FromStr;

use strongroom_client::escrow::custody_of;
use strongroom_common::spelling::did_you_mean;
use strongroom_common::{AccountName, Failure, FailureKind, GroupName, Result};
use strongroom_escrow::Enrolment;
use strongroom_keys::{Group, Member, Roster, Signed, Site};

use super::Paper;

/// `GROUP=VALUE`.
#[derive(Clone)]
struct InGroup<T>(GroupName, T);

impl<T: FromStr<Err: std::fmt::Display>> FromStr for InGroup<T> {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        let (group, value) = text
            .split_once('=')
            .ok_or_else(|| FailureKind::Invalid.because("put the group's name and = before it"))?;
        Ok(Self(
            group.parse()?,
            value.parse().map_err(|error: T::Err| FailureKind::Invalid.because(error.to_string()))?,
        ))
    }
}

#[derive(clap::Args)]
pub(crate) struct Groups {
    /// Add the escrow user whose enrolment is in FILE; a group is created by its first members
    #[arg(long, value_name = "GROUP=FILE")]
    add: Vec<InGroup<PathBuf>>,
    /// Remove an escrow user
    #[arg(long, value_name = "NAME")]
    remove: Vec<AccountName>,
    /// How many members it takes; otherwise a majority, if the group's size changes
    #[arg(long, value_name = "GROUP=N")]
    quorum: Vec<InGroup<u8>>,
    /// The member who is to split their group's keys afresh; otherwise one who stays
    #[arg(long, value_name = "NAME")]
    dealer: Vec<AccountName>,
    /// Give a group no new escrows, and ask its users to escrow afresh, so that it can be deleted later
    #[arg(long, value_name = "GROUP")]
    retire: Vec<GroupName>,
    /// Delete a group
    #[arg(long, value_name = "GROUP")]
    delete: Vec<GroupName>,
    /// Whether members' keys may be in files instead of on tokens; at first they may not
    #[arg(long, value_name = "yes|no", hide_possible_values = true, value_parser = clap::builder::BoolishValueParser::new())]
    allow_files: Option<bool>,
    /// Go ahead even though up to N escrows could then not be recovered, and delete those
    #[arg(long, value_name = "N", default_value_t = 0)]
    give_up_escrows: u32,
    /// The roster's number, if it must get past ones that were lost when a backup was restored
    #[arg(long, value_name = "N")]
    serial: Option<u64>,
    #[command(flatten)]
    pub(super) paper: Paper,
}

impl Groups {
    pub(super) fn applied_to(
        &self,
        before: &Roster,
        site: &Site,
        enrolments: &mut Vec<Signed<Enrolment>>,
    ) -> Result<Roster> {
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
        for InGroup(name, file) in &self.add {
            let signed = Signed::load(file)?;
            let Enrolment { name: member, identity, token } = Enrolment::verify(&signed, site.id())?;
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
            enrolments.push(signed);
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
        self.quorum.iter().try_for_each(|InGroup(name, quorum)| {
            group(&mut roster, name).map(|group| group.quorum = *quorum)
        })?;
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
