//! Who sees which records.

use std::collections::BTreeSet;

use strongroom_common::{
    AccountName, FullVaultName, FullVmName, HostName, ImageName, LevelName, ProfileName, ProjectName,
    RequirementName, Result, SizeName, TeamName, Timestamp,
};

use crate::directory::Record;
use crate::judge::Judge;
use crate::records::{
    Account, Announcement, Flag, Host, Image, Level, Member, Profile, Project, Requirement, Settings, Size,
    Team, Vault, Vm,
};
use crate::{Directory, Permission, Qualification, Role};

pub(crate) trait Seen: Record {
    fn is_seen(&self, name: &Self::Name, by: &Judge) -> bool;
}

macro_rules! seen {
    ($($record:ty: |$self:ident, $name:pat_param, $by:pat_param| $rule:expr;)*) => {$(
        impl Seen for $record {
            fn is_seen(&$self, $name: &Self::Name, $by: &Judge) -> bool {
                $rule
            }
        }
    )*};
}

seen! {
    Account: |self, name, by| name == by.name || by.holds(Permission::AccountView) && by.reaches_account(name, self);
    Team: |self, name, by| by.sees_team(name);
    Project: |self, name, by| by.sees_project(name);
    Vault: |self, name, by| {
        self.owner.is_none() && (name.owner == *by.name || by.lawful_access_to(&name.owner).is_some())
            || self.members.get(by.name).is_some_and(|member| member.stays(by.now))
            || self.project.as_ref().is_some_and(|tag| by.reaches_project(tag))
    };
    Announcement: |self, _, by| {
        by.is_told(self) || self.team.as_ref().map_or(by.reaches_everything(), |team| by.reaches_team(team))
    };
    Flag: |self, _, by| self.author == *by.name || by.account.role == Role::SuperAdmin && self.account != *by.name;
    Vm: |self, name, by| self.users.contains(by.name) || by.reaches_vm(name, self);
    Host: |self, _, by| by.reaches_everything();
    Image: |self, _, _| true;
    Size: |self, _, _| true;
    Level: |self, _, _| true;
    Requirement: |self, _, _| true;
    Profile: |self, _, _| true;
}

impl<'a> Judge<'a> {
    pub(crate) fn seen<R: Seen>(&self) -> impl Iterator<Item = (&'a R::Name, &'a R)> + use<'a, R> {
        let judge = *self;
        self.directory.all::<R>().filter(move |(name, record)| record.is_seen(name, &judge))
    }

    pub(crate) fn is_told(&self, announcement: &Announcement) -> bool {
        announcement.expires > self.now
            && announcement.team.as_ref().is_none_or(|team| self.account.teams.contains(team))
    }

    fn sees_team(&self, team: &TeamName) -> bool {
        self.reaches_team(team) || self.account.teams.contains(team)
    }

    fn sees_project(&self, project: &ProjectName) -> bool {
        self.reaches_project(project) || self.account.projects.contains(project)
    }
}

/// The records that one account may see.
pub struct View {
    directory: Directory,
    name: AccountName,
    account: Account,
    now: Timestamp,
}

macro_rules! listed {
    ($($(#[$doc:meta])* $method:ident: $name:ty => $record:ty;)*) => {$(
        $(#[$doc])*
        pub fn $method(&self) -> impl Iterator<Item = (&$name, &$record)> {
            self.judge().seen::<$record>()
        }
    )*};
}

impl View {
    pub(crate) fn of(judge: &Judge) -> Self {
        Self {
            directory: judge.directory.clone(),
            name: judge.name.clone(),
            account: judge.account.clone(),
            now: judge.now,
        }
    }

    fn judge(&self) -> Judge<'_> {
        let Self { directory, name, account, now } = self;
        Judge { directory, name, account, now: *now, findings: None, suggests: true }
    }

    listed! {
        /// One's own, and those in reach if one holds `account.view`.
        accounts: AccountName => Account;
        /// Those in reach, and one's own.
        teams: TeamName => Team;
        /// Those in reach, and one's own.
        projects: ProjectName => Project;
        /// One's own and one's groups', and those tagged with a project in reach.
        vaults: FullVaultName => Vault;
        /// Those that one is shown, and those to teams in reach.
        announcements: u64 => Announcement;
        /// Those that one raised; for a super-admin, also all that are on others.
        flags: u64 => Flag;
        /// Those that one is a user of, and those of the teams and projects in reach.
        vms: FullVmName => Vm;
        /// For an admin, all of them.
        hosts: HostName => Host;
        /// All of them.
        images: ImageName => Image;
        /// All of them.
        sizes: SizeName => Size;
        /// All of them.
        levels: LevelName => Level;
        /// All of them.
        requirements: RequirementName => Requirement;
        /// All of them.
        profiles: ProfileName => Profile;
    }

    /// One account, or why it cannot be seen.
    pub fn account(&self, name: &AccountName) -> Result<&Account> {
        self.judge().may_view_account(name)
    }

    /// Refuses a team that cannot be seen.
    pub fn check_team(&self, name: &TeamName) -> Result<()> {
        self.judge().may_see::<Team>(name)
    }

    /// Refuses a project that cannot be seen.
    pub fn check_project(&self, name: &ProjectName) -> Result<()> {
        self.judge().may_see::<Project>(name)
    }

    /// The site's settings, which are for admins.
    pub fn settings(&self) -> Result<&Settings> {
        self.judge().may_view_settings().map(|()| self.directory.settings())
    }

    /// Whether a team may be named to the viewer.
    pub fn sees_team(&self, team: &TeamName) -> bool {
        self.judge().sees_team(team)
    }

    /// Whether a project may be named to the viewer.
    pub fn sees_project(&self, project: &ProjectName) -> bool {
        self.judge().sees_project(project)
    }

    /// Each team that can be seen, once for each of its members.
    pub fn team_places(&self) -> impl Iterator<Item = &TeamName> {
        self.directory
            .all::<Account>()
            .flat_map(|(_, account)| &account.teams)
            .filter(|team| self.sees_team(team))
    }

    /// The members of the teams in reach, as far as accounts can be seen, and one's own places.
    pub fn team_members(&self) -> impl Iterator<Item = (&TeamName, &AccountName, &Account)> {
        let all = self
            .accounts()
            .flat_map(|(name, account)| account.teams.iter().map(move |team| (team, name, account)));
        all.filter(|(team, name, _)| **name == self.name || self.judge().reaches_team(team))
    }

    /// Those in no team whose vaults a team in reach still pays for, once for each vault.
    pub fn former_members(&self) -> impl Iterator<Item = (&TeamName, &AccountName)> {
        let judge = self.judge();
        let all = self.directory.former_members();
        all.filter(move |(team, _)| judge.holds(Permission::AccountView) && judge.reaches_team(team))
    }

    /// Who owns and who pays for one's own vaults, and those charged to a team in reach. For an admin, it
    /// includes any that no team pays for. The vaults' names are for adding up sizes, and must not be shown.
    pub fn holdings(&self) -> impl Iterator<Item = (&AccountName, Option<&TeamName>, &FullVaultName)> {
        let judge = self.judge();
        let all = self.directory.all::<Vault>().map(|(name, vault)| {
            (vault.owner_of(name), self.directory.paying_team(&name.owner, Some(vault)), name)
        });
        all.filter(move |(owner, team, _)| {
            **owner == self.name || team.map_or(judge.reaches_everything(), |team| judge.reaches_team(team))
        })
    }

    /// Who manages each team that can be seen.
    pub fn team_managers(&self) -> impl Iterator<Item = (&TeamName, &AccountName)> {
        let sub_admins =
            self.directory.all::<Account>().filter(|(_, account)| account.role == Role::SubAdmin);
        let all = sub_admins
            .flat_map(|(name, account)| account.assigned_teams.iter().map(move |team| (team, name)));
        all.filter(|(team, _)| self.sees_team(team))
    }

    /// Who has been made a manager of each project that can be seen.
    pub fn project_managers(&self) -> impl Iterator<Item = (&ProjectName, &AccountName)> {
        let accounts = self.directory.all::<Account>();
        let all = accounts
            .flat_map(|(name, account)| account.assigned_projects.iter().map(move |project| (project, name)));
        all.filter(|(project, _)| self.sees_project(project))
    }

    /// The members of the projects in reach, and one's own memberships.
    pub fn memberships(&self) -> impl Iterator<Item = (&ProjectName, &AccountName, Qualification<'_>)> {
        self.directory.all::<Account>().flat_map(move |(name, account)| {
            let seen = account.projects.iter().filter(move |project| self.sees_in_project(project, name));
            seen.map(move |project| (project, name, self.directory.qualification(account, project, self.now)))
        })
    }

    /// The certifications given in the projects in reach, and one's own, with their expiry.
    pub fn certifications(
        &self,
    ) -> impl Iterator<Item = (&ProjectName, &AccountName, &RequirementName, Timestamp)> {
        self.directory.all::<Account>().flat_map(move |(name, account)| {
            let seen =
                account.certifications.iter().filter(move |(project, _)| self.sees_in_project(project, name));
            seen.flat_map(move |(project, held)| {
                held.iter().map(move |(requirement, &expires)| (project, name, requirement, expires))
            })
        })
    }

    /// All that a project requires, with what it inherits.
    pub fn requirements_of(&self, project: &ProjectName) -> BTreeSet<&RequirementName> {
        self.directory.requirements_of(project)
    }

    /// The groups and shared copies of which one is a member, with one's place in each.
    pub fn groups(&self) -> impl Iterator<Item = (&FullVaultName, &Vault, &Member)> {
        self.vaults().filter_map(|(name, vault)| {
            Some((name, vault, vault.members.get(&self.name).filter(|own| own.stays(self.now))?))
        })
    }

    /// Whether an order for lawful access lets this account read the vault. None opens a group.
    pub fn is_opened_by_order(&self, name: &FullVaultName, vault: &Vault) -> bool {
        vault.owner.is_none() && self.judge().lawful_access_to(&name.owner).is_some()
    }

    /// The team that a vault is charged to.
    pub fn paying_team(&self, name: &FullVaultName) -> Option<&TeamName> {
        self.directory.paying_team(&name.owner, self.directory.find(name)).filter(|team| self.sees_team(team))
    }

    /// The team that a VM counts against. It may be one that must not be named to the viewer.
    pub fn team_of_vm(&self, name: &FullVmName) -> Option<&TeamName> {
        self.directory.find(name).map(|vm| self.directory.team_of_vm(name, vm))
    }

    fn sees_in_project(&self, project: &ProjectName, member: &AccountName) -> bool {
        *member == self.name || self.judge().reaches_project(project)
    }
}

impl Judge<'_> {
    pub(crate) fn may_see<R: Seen>(&self, name: &R::Name) -> Result<()> {
        self.reach(self.get::<R>(name)?.is_seen(name, self), format_args!("{} {name}", R::KIND))
    }
}
