//! An account's state, role and permissions.

use strongroom_common::{AccountName, FailureKind, ProfileName, Reason, Remark, Result};

use super::Writes;
use crate::amendment::put;
use crate::judge::{Judge, conflict, is};
use crate::records::{Account, Profile, Project};
use crate::{Permission, Permissions, Role, State};

impl<'a> Judge<'a> {
    pub(crate) fn may_view_account(&self, name: &AccountName) -> Result<&'a Account> {
        match name == self.name {
            true => self.reach(true, format_args!("{name}")).map(|()| self.account),
            false => self.may_reach_account(Permission::AccountView, name),
        }
    }

    pub(crate) fn may_reach_account(
        &self,
        permission: Permission,
        name: &AccountName,
    ) -> Result<&'a Account> {
        self.needs(permission)?;
        let account: &Account = self.get(name)?;
        let stray = account.teams.is_empty() && self.account.role == Role::SubAdmin;
        let hint = if stray { ", who must first be added to a team," } else { "" };
        self.reach(self.reaches_account(name, account), format_args!("{name}{hint}")).map(|()| account)
    }

    pub(crate) fn may_change_account(
        &self,
        permission: Permission,
        name: &AccountName,
    ) -> Result<&'a Account> {
        let account = self.may_reach_account(permission, name)?;
        self.ranks_with(name, account).map(|()| account)
    }

    pub(super) fn ranks_with(&self, name: &AccountName, account: &Account) -> Result<()> {
        let (own, theirs) = (self.account.role, account.role);
        self.require_or(
            Reason::RoleTooLow,
            own >= theirs,
            "to change an account you need a role at least as high as its",
            format_args!("{}'s role is {own}, and {name}'s is {theirs}", self.name),
        )
    }

    pub(crate) fn may_activate(&self, name: &AccountName) -> Result<&'a Account> {
        let account = self.may_change_account(Permission::AccountActivate, name)?;
        let in_a_team = !account.teams.is_empty();
        self.require(
            in_a_team,
            "an account is active only while it is in a team",
            format_args!("{name} {} in one", is(in_a_team)),
        )?;
        Ok(account)
    }

    /// An account with no permissions gets its role's default ones, as far as the caller holds them.
    pub(super) fn activate(&self, name: &AccountName, fingerprint: Option<&str>) -> Writes {
        let mut account = self.may_activate(name)?.clone();
        let digits = |text: &str| text.to_lowercase().replace(['-', ' '], "");
        if fingerprint.is_some_and(|given| digits(given) != digits(&account.fingerprint)) {
            return Err(FailureKind::Denied.because(format!(
                "{name} is registered with other keys than that fingerprint's; someone else may have taken the name"
            )));
        }
        if !account.state.is_active() && account.permissions == Permissions::default() {
            account.permissions = self
                .directory
                .default_permissions(account.role)
                .iter()
                .filter(|&one| self.holds(one))
                .collect();
        }
        Ok(vec![put(name, account.activated(self.directory.settings().escrow_new_accounts))])
    }

    pub(super) fn admit(&self, name: &AccountName, fingerprint: Option<&str>) -> Writes {
        let account = self.may_change_account(Permission::AccountActivate, name)?;
        if account.state == State::Deactivated {
            self.require(
                false,
                "a deactivated account is let in again only by `user activate`, with its name or --reactivate",
                format_args!("{name} was deactivated: {}", account.reason.as_ref().map_or("", Remark::as_str)),
            )?;
        }
        self.activate(name, fingerprint)
    }

    pub(crate) fn may_deactivate(&self, name: &AccountName) -> Result<&'a Account> {
        let account = self.may_change_account(Permission::AccountDeactivate, name)?;
        self.leaves_a_super_admin(name, account).map(|()| account)
    }

    pub(super) fn deactivate(&self, name: &AccountName, reason: &Remark) -> Writes {
        Ok(vec![put(name, self.may_deactivate(name)?.deactivated(Some(reason.clone())))])
    }

    pub(super) fn leaves_a_super_admin(&self, name: &AccountName, account: &Account) -> Result<()> {
        if !account.is_active_super_admin() {
            return Ok(());
        }
        let last = !self
            .directory
            .all::<Account>()
            .any(|(other, account)| other != name && account.is_active_super_admin());
        self.require(
            !last,
            "the last super-admin cannot be demoted or deactivated",
            format_args!("{name} {} the last", is(last)),
        )
    }

    pub(super) fn set_role(&self, name: &AccountName, role: Role) -> Writes {
        let account = self.may_change_account(Permission::AccountRole, name)?;
        Ok(vec![put(name, self.with_role(name, account, role)?)])
    }

    fn with_role(&self, name: &AccountName, before: &Account, role: Role) -> Result<Account> {
        self.needs_role(role, "to give a role you need one at least as high")?;
        let mut account =
            Account { role, awaits_role: before.awaits_role && !self.reaches_everything(), ..before.clone() };
        if role == before.role {
            return Ok(account);
        }
        self.leaves_a_super_admin(name, before)?;
        if before.role == Role::SuperAdmin {
            let last_held = before.earlier_permissions.get(&role).copied();
            account.permissions = last_held.unwrap_or_else(|| self.directory.default_permissions(role));
        } else {
            account.earlier_permissions.insert(before.role, before.permissions);
        }
        if role == Role::User {
            // Were they kept, whoever promoted the account next would hand them out without reaching them.
            account.assigned_teams.clear();
            let is_own = |project: &Project| project.creator == *name && project.parent.is_none();
            account.assigned_projects.retain(|project| self.directory.find(project).is_some_and(is_own));
            let mut ended = before.assigned_projects.difference(&account.assigned_projects);
            let in_reach = ended.all(|project| self.reaches_project(project))
                && before.assigned_teams.iter().all(|team| self.reaches_team(team));
            self.reach(in_reach, format_args!("all that is assigned to {name}, which they would lose,"))?;
        }
        Ok(account)
    }

    pub(super) fn change_permissions(
        &self,
        name: &AccountName,
        grant: Permissions,
        revoke: Permissions,
    ) -> Writes {
        let account = self.may_change_account(Permission::AccountPermissions, name)?;
        let permissions = self.grantable(account, account.permissions.with(grant).without(revoke))?;
        Ok(vec![put(name, Account { permissions, ..account.clone() })])
    }

    fn grantable(&self, account: &Account, wanted: Permissions) -> Result<Permissions> {
        let lacking: Vec<_> = wanted
            .without(account.permissions)
            .iter()
            .filter(|&one| !self.holds(one))
            .map(Permission::as_str)
            .collect();
        self.require(
            lacking.is_empty(),
            "nobody grants a permission that they lack",
            format_args!("{} lacks {}", self.name, lacking.join(", ")),
        )?;
        Ok(wanted)
    }

    pub(super) fn apply_profile(&self, name: &AccountName, profile: &ProfileName) -> Writes {
        let account = self.may_change_account(Permission::AccountPermissions, name)?;
        let Profile { role, permissions } = *self.get(profile)?;
        let sets_role = role != account.role || self.holds(Permission::AccountRole);
        let ranked = match sets_role {
            true => self.needs(Permission::AccountRole).and_then(|()| self.with_role(name, account, role))?,
            false => account.clone(),
        };
        Ok(vec![put(name, Account { permissions: self.grantable(account, permissions)?, ..ranked })])
    }

    pub(super) fn request_escrow(&self, name: &AccountName, wanted: bool) -> Writes {
        self.needs_role(Role::SuperAdmin, "only a super-admin has a key escrowed")?;
        let account: &Account = self.get(name)?;
        if !account.state.is_active() {
            return conflict(format!("{name} is {}; activate it first", account.state));
        }
        Ok(vec![put(name, account.marked_for_escrow(wanted))])
    }

    pub(crate) fn may_reset_totp(&self, name: &AccountName) -> Result<&'a Account> {
        let (account, own) = (self.may_change_account(Permission::AccountTotp, name)?, name == self.name);
        self.require(
            !own,
            "one's own second factor is removed only with a code, by `strongroom totp remove`",
            format_args!("{name} {} the one who asks", is(own)),
        )?;
        Ok(account)
    }

    pub(super) fn reset_totp(&self, name: &AccountName) -> Writes {
        Ok(vec![put(name, Account { totp: false, ..self.may_reset_totp(name)?.clone() })])
    }
}
