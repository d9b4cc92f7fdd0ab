//! Making, using, tagging and declassifying vaults.

use strongroom_common::{
    AccountName, FullVaultName, ProjectName, Reason, Result, TeamName, Timestamp, VaultName,
};

use super::{MAX_LIST, Writes};
use crate::amendment::put;
use crate::judge::{Judge, at_most, check_free, is};
use crate::records::{Account, Project, Team, Vault};
use crate::{Directory, Permission};

impl Directory {
    /// Whether the vault is, or was, `user`'s to open. Anyone else must not be able to tell it from one that is not there.
    pub fn may_know_of(&self, user: &AccountName, name: &FullVaultName, now: Timestamp) -> bool {
        match self.find::<Vault>(name).filter(|vault| vault.owner.is_some()) {
            Some(group) => group.members.contains_key(user),
            None if name.owner == *user => true,
            None => self
                .find::<Account>(user)
                .and_then(|account| account.lawful_access.get(&name.owner))
                .is_some_and(|until| *until > now),
        }
    }
}

impl<'a> Judge<'a> {
    pub(super) fn owns(&self, vault: &FullVaultName) -> Result<()> {
        let record = self.directory.find::<Vault>(vault);
        let own = record.map_or(&vault.owner, |record| record.owner_of(vault)) == self.name;
        if let Some(group) = record.filter(|record| record.members.contains_key(self.name)) {
            let owner = group.owner_of(vault);
            return self.require_or(
                Reason::NotGroupOwner,
                own,
                "only a group's owner decides on its members and its tag",
                format_args!("{vault} is {owner}'s"),
            );
        }
        self.require_own(own, vault)
    }

    /// In the same words for every vault, so that nobody learns here which groups there are.
    pub(super) fn require_own(&self, own: bool, vault: &FullVaultName) -> Result<()> {
        self.require_or(
            Reason::NotYourVault,
            own,
            "no role reads or changes another person's vault",
            format_args!("{vault} {} {}'s", is(own), self.name),
        )
    }

    /// Gives the vault, and until when it may be used. A home vault may be used before it is made.
    pub(crate) fn may_use_vault(
        &self,
        name: &FullVaultName,
        write: bool,
    ) -> Result<(Option<&'a Vault>, Option<Timestamp>)> {
        // An order opens one person's vaults, and not the work of everyone who is in a group with them.
        let found = self.directory.find::<Vault>(name);
        let group = found.filter(|vault| vault.owner.is_some());
        // Nor does it tell which groups they have made, so it is refused for a vault that is not there as for a group.
        let order =
            self.lawful_access_to(&name.owner).filter(|_| found.is_some() || name.name == VaultName::home());
        let ends = match (group, order) {
            (Some(group), _) => self.require_membership(name, group, write)?,
            (None, Some(until)) => self
                .require_or(
                    Reason::ReadOnlyAccess,
                    !write,
                    "lawful access is for reading only",
                    format_args!("{} has it until {until}", self.name),
                )
                .map(|()| Some(until))?,
            (None, None) => self.owns(name).map(|()| None)?,
        };
        self.needs(Permission::VaultRead)?;
        if write {
            self.needs(Permission::VaultWrite)?;
        }
        let vault = if name.name == VaultName::home() {
            self.directory.find(name)
        } else {
            Some(self.get::<Vault>(name)?)
        };
        let project = vault.and_then(|vault| vault.project.as_ref());
        let qualified = project.map_or(Ok(None), |project| self.qualifies_for(project))?;
        Ok((vault, qualified.into_iter().chain(ends).min()))
    }

    pub(crate) fn lawful_access_to(&self, owner: &AccountName) -> Option<Timestamp> {
        self.account.lawful_access.get(owner).copied().filter(|until| *until > self.now)
    }

    pub(crate) fn may_create_vaults(&self) -> Result<()> {
        self.needs(Permission::VaultRead)?;
        self.needs(Permission::VaultCreate)
    }

    pub(crate) fn create_vault(
        &self,
        name: &FullVaultName,
        project: Option<&ProjectName>,
        team: Option<&TeamName>,
    ) -> Writes {
        self.require_own(name.owner == *self.name, name)?;
        if name.name == VaultName::home() {
            self.needs(Permission::VaultRead)
        } else {
            self.may_create_vaults()
        }?;
        project.map_or(Ok(()), |project| self.may_tag(project))?;
        team.map_or(Ok(()), |team| self.require_team(team))?;
        let own = || self.directory.all::<Vault>().filter(|(other, _)| other.owner == name.owner);
        let home = VaultName::home();
        let reserved = (name.name != home).then_some(home.as_str());
        check_free(name.name.as_str(), own().map(|(other, _)| other.name.as_str()).chain(reserved))?;
        at_most(
            MAX_LIST,
            own().filter(|(_, vault)| vault.source.is_none()).count() + 1,
            "vaults for one account",
        )?;
        let team = team.or(self.account.teams.first()).cloned();
        Ok(vec![put(
            name,
            Vault { project: project.cloned(), team, owner: None, members: Default::default(), source: None },
        )])
    }

    pub(crate) fn may_tag(&self, project: &ProjectName) -> Result<()> {
        self.needs(Permission::VaultTag)?;
        self.get::<Project>(project)?;
        self.qualifies_for(project).map(drop)
    }

    pub(super) fn tag(&self, name: &FullVaultName, project: &ProjectName) -> Writes {
        self.owns(name)?;
        self.may_tag(project)?;
        let vault: &Vault = self.get(name)?;
        if let Some(other) = vault.project.as_ref().filter(|&other| other != project) {
            let rule = "a vault has one tag, which only that project's manager removes";
            self.require(false, rule, format_args!("{name} is tagged {other}"))?;
        }
        Ok(vec![put(name, Vault { project: Some(project.clone()), ..vault.clone() })])
    }

    pub(crate) fn may_declassify(&self, name: &FullVaultName) -> Result<&'a Vault> {
        self.needs(Permission::ProjectDeclassify)?;
        // One answer for every other vault, so that nobody learns here which vaults others have.
        let found = self.directory.find::<Vault>(name);
        let managed =
            found.filter(|vault| vault.project.as_ref().is_some_and(|project| self.manages(project)));
        self.require(
            managed.is_some(),
            "only a project's manager declassifies a file or removes a tag",
            format_args!("{name} {} tagged with a project that {} manages", is(managed.is_some()), self.name),
        )?;
        self.get(name)
    }

    pub(super) fn untag(&self, name: &FullVaultName) -> Writes {
        Ok(vec![put(name, Vault { project: None, ..self.may_declassify(name)?.clone() })])
    }

    /// It changes no record: the permit is what the copy waits for.
    pub(super) fn declassify(&self, name: &FullVaultName) -> Writes {
        self.may_declassify(name)?;
        self.may_use_vault(name, false).map(|_| Vec::new())
    }

    pub(super) fn charge(&self, name: &FullVaultName, team: &TeamName) -> Writes {
        self.owns(name)?;
        self.may_use_vault(name, true)?;
        self.require_team(team)?;
        Ok(vec![put(name, Vault { team: Some(team.clone()), ..self.get::<Vault>(name)?.clone() })])
    }

    pub(super) fn require_team(&self, team: &TeamName) -> Result<()> {
        self.get::<Team>(team)?;
        let member = self.account.teams.contains(team);
        self.require(
            member,
            "a vault is charged to one of its owner's teams",
            format_args!("{} {} in team {team}", self.name, is(member)),
        )
    }
}
