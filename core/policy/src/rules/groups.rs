//! Groups and shared copies. The rules only decide who may fetch and store; the member list decides who has the key.

use std::collections::BTreeMap;

use strongroom_common::{
    AccountName, FailureKind, FullVaultName, ProjectName, Reason, Result, TeamName, Timestamp, VaultName,
};

use super::{MAX_LIST, Writes};
use crate::amendment::put;
use crate::judge::{Judge, at_most, check_free, is};
use crate::records::{Account, Member, Vault};
use crate::requests::Rule;
use crate::{Amendment, Permission};

const MAX_SHARES: usize = 2000;

/// To make a group, with oneself as its only member.
#[derive(Clone, Debug)]
pub struct CreateGroup {
    /// Its vault.
    pub vault: FullVaultName,
    /// Its tag. A shared copy has its source's instead.
    pub project: Option<ProjectName>,
    /// The team to charge it to; otherwise the founder's first.
    pub team: Option<TeamName>,
    /// If it is to be a shared copy: of which vault, and for whom.
    pub share: Option<(FullVaultName, AccountName)>,
}

impl Rule for CreateGroup {
    type Grant = Amendment;

    fn decide(self, judge: &Judge) -> Result<Amendment> {
        Ok(Amendment::of(judge.directory, judge.create_group(self)?))
    }
}

/// To have a group's record follow its signed member list.
#[derive(Clone, Debug)]
pub struct KeepMemberList {
    /// Its vault.
    pub vault: FullVaultName,
    /// The member list's owner.
    pub owner: AccountName,
    /// The member list's members.
    pub members: BTreeMap<AccountName, Member>,
    /// Whom the member list has just admitted, given other rights, or made its owner.
    pub admitted: Option<AccountName>,
}

impl Rule for KeepMemberList {
    type Grant = Amendment;

    fn decide(self, judge: &Judge) -> Result<Amendment> {
        let Self { vault: name, owner, mut members, admitted } = self;
        judge.may_use_vault(&name, false)?;
        let before: &Vault = judge.get(&name)?;
        for (account, member) in members.iter_mut().filter(|(account, _)| admitted.as_ref() != Some(account))
        {
            member.left = before.members.get(account).is_some_and(|known| known.left);
        }
        let after = Vault { owner: Some(owner), members, ..before.clone() };
        // A member whose key was recovered signs a member list too, which changes nothing here.
        if after == *before && admitted.is_none() {
            return Ok(Amendment::of(judge.directory, Vec::new()));
        }
        judge.require(
            before.owner.is_some(),
            "only a group has members",
            format_args!("{name} {} a group", is(before.owner.is_some())),
        )?;
        // A crash or a restore can leave the record behind a hand-over.
        if after.owner.as_ref() != Some(judge.name) {
            judge.owns(&name)?;
        }
        if let Some(account) = &admitted {
            judge.may_share(&name)?;
            judge.may_receive(account, before.project.as_ref())?;
            let writes =
                before.source.is_some() && after.members.get(account).is_some_and(|member| member.write);
            judge.require(
                !writes,
                "a shared copy is read-only",
                format_args!("{account} {} to write {name}", is(writes)),
            )?;
            let has_left = after.owner.as_ref() == Some(account)
                && !before.members.get(account).is_some_and(|heir| heir.stays(judge.now));
            judge.require(
                !has_left,
                "a group is handed only to a present member",
                format_args!("{account} {} one", is(!has_left)),
            )?;
        }
        Ok(Amendment::of(judge.directory, vec![put(&name, after)]))
    }
}

impl Judge<'_> {
    pub(crate) fn resolve(&self, name: &FullVaultName) -> FullVaultName {
        self.directory.resolve(self.name, name)
    }

    /// Gives the time at which the caller's place ends.
    pub(super) fn require_membership(
        &self,
        name: &FullVaultName,
        group: &Vault,
        write: bool,
    ) -> Result<Option<Timestamp>> {
        let member = group.members.get(self.name).filter(|member| member.stays(self.now));
        self.require_own(member.is_some(), name)?;
        if write {
            let writes = member.is_some_and(|member| member.write);
            self.require_or(
                Reason::ReadOnlyAccess,
                writes,
                "only a group's writers change its vault",
                format_args!("{} {} a writer of {name}", self.name, is(writes)),
            )?;
        }
        Ok(member.and_then(|member| member.until))
    }

    pub(crate) fn may_create_groups(&self) -> Result<()> {
        self.needs(Permission::VaultRead)?;
        self.needs(Permission::GroupCreate)
    }

    pub(crate) fn may_share(&self, name: &FullVaultName) -> Result<()> {
        self.needs(Permission::VaultShare)?;
        self.owns(name)?;
        self.may_use_vault(name, false).map(drop)
    }

    fn may_receive(&self, name: &AccountName, project: Option<&ProjectName>) -> Result<()> {
        let is_active = self.get::<Account>(name)?.state.is_active();
        self.require(
            is_active,
            "a vault is shared only with an active account",
            format_args!("{name} {} active", is(is_active)),
        )?;
        let recipient = Judge { findings: self.findings, ..Judge::new(self.directory, name, self.now)? };
        project.map_or(Ok(()), |project| recipient.qualifies_for(project).map(drop))
    }

    fn create_group(&self, CreateGroup { vault: name, mut project, team, share }: CreateGroup) -> Writes {
        if name.owner != *self.name {
            return Err(FailureKind::Denied.because("a group is made in its founder's own name"));
        }
        let source = share.as_ref().map(|(source, _)| self.resolve(source));
        if let Some((source, (_, recipient))) = source.as_ref().zip(share.as_ref()) {
            self.may_share(source)?;
            self.needs(Permission::VaultWrite)?;
            project = self.directory.find::<Vault>(source).and_then(|source| source.project.clone());
            self.may_receive(recipient, project.as_ref())?;
        } else {
            self.may_create_groups()?;
            project.as_ref().map_or(Ok(()), |project| self.may_tag(project))?;
        }
        team.as_ref().map_or(Ok(()), |team| self.require_team(team))?;
        let (all, home) = (|| self.directory.all::<Vault>(), VaultName::home());
        let rivals = all().filter(|(other, vault)| vault.owner.is_some() || other.owner == name.owner);
        check_free(name.name.as_str(), rivals.map(|(other, _)| other.name.as_str()).chain([home.as_str()]))?;
        let made = all()
            .filter(|(other, vault)| other.owner == name.owner && vault.source.is_some() == source.is_some())
            .count();
        match source {
            Some(_) => at_most(MAX_SHARES, made + 1, "shared copies for one account"),
            None => at_most(MAX_LIST, made + 1, "vaults for one account"),
        }?;
        let (team, members) = (
            team.or(self.account.teams.first().cloned()),
            [(self.name.clone(), Member::new(true, None))].into(),
        );
        Ok(vec![put(&name, Vault { project, team, owner: Some(self.name.clone()), members, source })])
    }

    pub(super) fn leave_group(&self, name: &FullVaultName) -> Writes {
        let name = &self.resolve(name);
        let unknown = || FailureKind::NotFound.because(format!("you are in no group {}", name.name));
        let mut group = self.directory.find::<Vault>(name).ok_or_else(unknown)?.clone();
        group.members.get_mut(self.name).ok_or_else(unknown)?.left = true;
        let owns = group.owner.as_ref() == Some(self.name);
        self.require(
            !owns,
            "an owner hands a group over before leaving it",
            format_args!("{} {} the owner of {name}", self.name, is(owns)),
        )?;
        Ok(vec![put(name, group)])
    }
}
