//! Teams, their members and their quotas.

use strongroom_common::{AccountName, FailureKind, Result, TeamName, size};

use super::{MAX_LIST, Writes, include};
use crate::amendment::{put, remove};
use crate::judge::{Judge, at_most, check_free, conflict};
use crate::records::{Account, Announcement, Resources, Team, Vault};
use crate::{Permission, Role};

impl<'a> Judge<'a> {
    pub(crate) fn may_create_team(&self) -> Result<()> {
        self.needs(Permission::TeamCreate)?;
        self.needs_role(Role::SubAdmin, "only a sub-admin or above creates a team")
    }

    pub(crate) fn may_manage_team(&self, permission: Permission, name: &TeamName) -> Result<&'a Team> {
        self.needs(permission)?;
        let team = self.get(name)?;
        self.reach(self.reaches_team(name), format_args!("team {name}")).map(|()| team)
    }

    pub(crate) fn may_assign_team(&self, name: &TeamName) -> Result<()> {
        self.may_manage_team(Permission::TeamAssign, name)?;
        self.needs_role(Role::Admin, "only an admin assigns a team")
    }

    pub(super) fn create_team(&self, name: &TeamName) -> Writes {
        self.may_create_team()?;
        check_free(name.as_str(), self.directory.all::<Team>().map(|(name, _)| name.as_str()))?;
        let mut creator = self.account.clone();
        if creator.role == Role::SubAdmin {
            include(&mut creator.assigned_teams, name, true, "teams for one sub-admin")?;
        }
        Ok(vec![put(name, self.directory.new_team()), put(self.name, creator)])
    }

    pub(super) fn delete_team(&self, name: &TeamName) -> Writes {
        self.may_manage_team(Permission::TeamCreate, name)?;
        if self.directory.all::<Account>().any(|(_, account)| account.teams.contains(name)) {
            return conflict(format!("team {name} still has members"));
        }
        if self.directory.former_members().any(|(team, _)| team == name) {
            return conflict(format!(
                "team {name} still pays for the vaults of former members, whom `team show {name}` names; \
                 an admin must first add them to another team"
            ));
        }
        let mut writes = self.forget(
            |account| account.assigned_teams.contains(name) || account.last_team.as_ref() == Some(name),
            |account| {
                account.assigned_teams.remove(name);
                account.last_team.take_if(|team| team == name);
            },
        );
        let addressed =
            self.directory.all::<Announcement>().filter(|(_, sent)| sent.team.as_ref() == Some(name));
        writes.extend(addressed.map(|(number, _)| remove::<Announcement>(number)));
        let charged = self.directory.all::<Vault>().filter(|(_, vault)| vault.team.as_ref() == Some(name));
        writes.extend(charged.map(|(called, vault)| put(called, Vault { team: None, ..vault.clone() })));
        writes.extend(self.move_vms_from(name)?);
        writes.push(remove::<Team>(name));
        Ok(writes)
    }

    pub(super) fn add_to_team(&self, team: &TeamName, name: &AccountName) -> Writes {
        self.may_manage_team(Permission::TeamMembers, team)?;
        let mut account = self.get::<Account>(name)?.clone();
        if !self.reaches_account(name, &account) {
            self.require(
                account.teams.is_empty() && !account.state.is_active(),
                "a sub-admin takes on only a new or deactivated account that is in no team",
                format_args!("{name} is in another team"),
            )?;
            self.require(
                !account.awaits_role,
                "an account that has left its last team is taken on again only after an admin has set its role",
                format_args!("{name}'s role has not been set since"),
            )?;
        }
        self.ranks_with(name, &account)?;
        if !account.teams.contains(team) {
            account.teams.push(team.clone());
        }
        account.last_team = None;
        at_most(MAX_LIST, account.teams.len(), "teams for one account")?;
        Ok(vec![put(name, account)])
    }

    pub(super) fn remove_from_team(&self, team: &TeamName, name: &AccountName) -> Writes {
        let mut record = self.may_manage_team(Permission::TeamMembers, team)?.clone();
        let before = self.changeable_member(team, name)?;
        let mut account = before.clone();
        account.teams.retain(|other| other != team);
        account.compute_shares.remove(team);
        record.divided.storage -=
            account.shares.remove(team).unwrap_or_default().storage.min(record.divided.storage);
        if account.teams.is_empty() {
            self.leaves_a_super_admin(name, before)?;
            let reason = account.reason.clone().or(format!("it left its last team, {team}").parse().ok());
            account =
                Account { awaits_role: true, last_team: Some(team.clone()), ..account.deactivated(reason) };
            account.permissions = self.directory.default_permissions(Role::User);
            account.earlier_permissions.clear();
        }
        Ok(vec![put(name, account), put(team, record)])
    }

    pub(super) fn changeable_member(&self, team: &TeamName, name: &AccountName) -> Result<&'a Account> {
        let account: &Account = self.get(name)?;
        self.reach(self.reaches_account(name, account), format_args!("{name}"))?;
        if !account.teams.contains(team) {
            return Err(FailureKind::NotFound.because(format!("{name} is not in team {team}")));
        }
        self.ranks_with(name, account).map(|()| account)
    }

    pub(super) fn assign_team(&self, team: &TeamName, name: &AccountName, assigned: bool) -> Writes {
        self.may_assign_team(team)?;
        let mut account = self.get::<Account>(name)?.clone();
        self.require(
            !assigned || account.role == Role::SubAdmin,
            "a team is assigned only to a sub-admin",
            format_args!("{name}'s role is {}", account.role),
        )?;
        include(&mut account.assigned_teams, team, assigned, "teams for one sub-admin")?;
        Ok(vec![put(name, account)])
    }

    pub(super) fn set_quota(&self, name: &TeamName, quota: u64) -> Writes {
        let team = self.may_manage_team(Permission::TeamQuota, name)?;
        if quota > team.quota.storage {
            self.needs_role(Role::Admin, "only an admin raises a team's quota")?;
        }
        Ok(vec![put(name, covering(name, Team { quota: storage(quota)?, ..*team })?)])
    }

    pub(super) fn set_share(&self, team: &TeamName, name: &AccountName, bytes: Option<u64>) -> Writes {
        let record = self.may_manage_team(Permission::TeamQuota, team)?;
        let mut account = self.changeable_member(team, name)?.clone();
        let others =
            record.divided.storage.saturating_sub(account.shares.remove(team).unwrap_or_default().storage);
        let share = bytes.map(storage).transpose()?;
        account.shares.extend(share.map(|share| (team.clone(), share)));
        let divided = Resources { storage: others + bytes.unwrap_or(0) };
        Ok(vec![put(name, account), put(team, covering(team, Team { divided, ..*record })?)])
    }
}

fn covering(name: &TeamName, team: Team) -> Result<Team> {
    if team.divided.storage > team.quota.storage {
        let (divided, quota) = (size::show(team.divided.storage), size::show(team.quota.storage));
        return conflict(format!(
            "the shares of team {name} would add up to {divided}, more than a quota of {quota}"
        ));
    }
    Ok(team)
}

pub(super) fn storage(bytes: u64) -> Result<Resources> {
    match bytes {
        ..=size::MAX => Ok(Resources { storage: bytes }),
        _ => Err(FailureKind::Invalid.because(format!("a size is at most {}", size::show(size::MAX)))),
    }
}
