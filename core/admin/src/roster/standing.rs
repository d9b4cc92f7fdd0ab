//! What is so already, and need not be asked for: the importer may have no right to, and asking may lift a hold.

use std::collections::{BTreeSet, HashMap, HashSet};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use strongroom_api::{Listed, ListingQuery};
use strongroom_client::Client;
use strongroom_common::{
    AccountName, ProfileName, ProjectName, RequirementName, Result, TeamName, Timestamp,
};
use strongroom_policy::{Change, Permissions, Role, State};

use super::Table;
use super::field::Field;
use super::names::Known;
use super::person::fingerprint_digits;

/// In the order of [`Standing`]'s fields.
const COLUMNS: [&str; 9] =
    ["name", "role", "state", "reason", "fingerprint", "teams", "projects", "permissions", "awaits_role"];
/// So many of the longest names fit in a filter.
const PROJECTS_IN_A_FILTER: usize = 15;

#[derive(Deserialize)]
pub(super) struct Standing {
    name: AccountName,
    role: Role,
    pub(super) state: State,
    pub(super) reason: Option<String>,
    fingerprint: String,
    pub(super) teams: Vec<TeamName>,
    pub(super) projects: Vec<ProjectName>,
    permissions: Permissions,
    pub(super) awaits_role: bool,
}

impl Standing {
    pub(super) fn has_fingerprint(&self, given: &str) -> bool {
        fingerprint_digits(given) == fingerprint_digits(&self.fingerprint)
    }
}

#[derive(Deserialize)]
pub(super) struct Profile {
    name: ProfileName,
    pub(super) role: Role,
    permissions: Permissions,
}

/// As far as the importer can see it.
#[derive(Default)]
pub(super) struct Standings {
    accounts: HashMap<AccountName, Standing>,
    profiles: HashMap<ProfileName, Profile>,
    shares: HashMap<(AccountName, TeamName), u64>,
    /// A project's manager sees these of accounts that are otherwise out of their sight.
    memberships: HashSet<(AccountName, ProjectName)>,
    certifications: HashMap<(AccountName, ProjectName, RequirementName), Timestamp>,
    pub(super) teams: Known,
    pub(super) projects: Known,
    pub(super) requirements: Known,
}

fn rows<T: DeserializeOwned>(
    client: &Client,
    listed: Listed,
    columns: &[&str],
    filter: Option<&str>,
) -> Result<Vec<T>> {
    let (columns, filters) = (
        columns.iter().map(|&name| name.to_owned()).collect(),
        filter.map(str::to_owned).into_iter().collect(),
    );
    let read = |row: Vec<_>| Ok(serde_json::from_value(row.into()).map_err(std::io::Error::from)?);
    client
        .list(listed, &ListingQuery { columns, filters, ..ListingQuery::default() })?
        .rows
        .into_iter()
        .map(read)
        .collect()
}

impl Standings {
    /// Fetches as much as the roster's columns are about.
    pub(super) fn fetch(client: &Client, roster: &Table) -> Result<Self> {
        let known = |field, listed| match roster.has(field) {
            true => rows::<(String,)>(client, listed, &["name"], None)
                .map(|names| names.into_iter().map(|(name,)| name).collect()),
            false => Ok(Known::default()),
        };
        let accounts = rows::<Standing>(client, Listed::Accounts, &COLUMNS, None)?;
        let mut now = Self {
            accounts: accounts.into_iter().map(|standing| (standing.name.clone(), standing)).collect(),
            teams: known(Field::Team, Listed::Teams)?,
            projects: known(Field::Project, Listed::Projects)?,
            requirements: known(Field::Requirement, Listed::Requirements)?,
            ..Self::default()
        };
        if roster.has(Field::Profile) {
            let profiles = rows::<Profile>(client, Listed::Profiles, &["name", "role", "permissions"], None)?;
            now.profiles = profiles.into_iter().map(|profile| (profile.name.clone(), profile)).collect();
        }
        if roster.has(Field::Share) {
            let shares = rows(client, Listed::TeamMembers, &["name", "team", "share"], Some("share!="))?;
            now.shares = shares.into_iter().map(|(account, team, bytes)| ((account, team), bytes)).collect();
        }
        for some in now.projects_in(roster).chunks(PROJECTS_IN_A_FILTER) {
            let filter =
                format!("project={}", some.iter().map(ProjectName::as_str).collect::<Vec<_>>().join(","));
            let members: Vec<(_, _)> =
                rows(client, Listed::ProjectMembers, &["name", "project"], Some(&filter))?;
            now.memberships.extend(members);
            if roster.has(Field::Requirement) {
                let columns = ["name", "project", "requirement", "expires"];
                for (account, project, requirement, expires) in
                    rows(client, Listed::Certifications, &columns, Some(&filter))?
                {
                    now.certifications.insert((account, project, requirement), expires);
                }
            }
        }
        Ok(now)
    }

    fn projects_in(&self, roster: &Table) -> Vec<ProjectName> {
        let cells: BTreeSet<_> =
            roster.rows.iter().filter_map(|(_, row)| row.as_ref().ok()?.cell(Field::Project)).collect();
        let read =
            |cell| self.projects.read::<ProjectName>(Field::Project, cell, |_| false).unwrap_or_default();
        let named = cells.into_iter().flat_map(read).filter(|name| self.projects.has(name.as_str()));
        named.collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub(super) fn of(&self, account: &AccountName) -> Option<&Standing> {
        self.accounts.get(account)
    }

    pub(super) fn profile(&self, name: &ProfileName) -> Option<&Profile> {
        self.profiles.get(name)
    }

    pub(super) fn share(&self, account: &AccountName, team: &TeamName) -> Option<u64> {
        self.shares.get(&(account.clone(), team.clone())).copied()
    }

    /// Leaves out those of an account's changes that would alter nothing. They are in the order of making.
    pub(super) fn keep_news(&self, account: &AccountName, changes: &mut Vec<(u64, Change)>) {
        let now = self.of(account);
        let profile = changes.iter().find_map(|(_, change)| match change {
            Change::ApplyProfile { profile, .. } => self.profile(profile),
            _ => None,
        });
        // A profile is judged with the role and permissions that are laid over it.
        let pending = profile.filter(|profile| {
            now.is_none_or(|now| adjusted(profile, changes) != (now.role, now.permissions))
        });
        // Activation may give permissions, which the roster then revokes.
        let activates = now.is_some_and(|now| !now.state.is_active())
            && changes.iter().any(|(_, change)| matches!(change, Change::Admit { .. }));
        let is_so = |change: &Change| match (change, now) {
            (Change::SetShare { team, bytes, .. }, _) => self.share(account, team) == *bytes,
            (Change::ProjectMember { project, .. }, _) => {
                now.is_some_and(|now| now.projects.contains(project))
                    || self.memberships.contains(&(account.clone(), project.clone()))
            }
            (Change::Certify { project, requirement, expires: Some(expires), .. }, _) => {
                self.certifications.get(&(account.clone(), project.clone(), requirement.clone()))
                    == Some(expires)
            }
            (Change::TeamMember { team, .. }, Some(now)) => now.teams.contains(team),
            (Change::ApplyProfile { .. }, _) => profile.is_some() && pending.is_none(),
            (Change::SetRole { role, .. }, Some(now)) => {
                now.role == *role && pending.is_none_or(|profile| profile.role == *role)
            }
            (Change::ChangePermissions { grant, revoke, .. }, Some(now)) => {
                pending.is_none()
                    && !activates
                    && now.permissions.with(*grant).without(*revoke) == now.permissions
            }
            (Change::Admit { fingerprint, .. }, Some(now)) => {
                now.state.is_active() && fingerprint.as_ref().is_none_or(|given| now.has_fingerprint(given))
            }
            (Change::RequestEscrow { .. }, Some(now)) => now.state == State::ActiveEscrow,
            _ => false,
        };
        changes.retain(|(_, change)| !is_so(change));
    }
}

fn adjusted(profile: &Profile, changes: &[(u64, Change)]) -> (Role, Permissions) {
    changes.iter().fold(
        (profile.role, profile.permissions),
        |(held, permissions), (_, change)| match change {
            Change::SetRole { role, .. } => (*role, permissions),
            Change::ChangePermissions { grant, revoke, .. } => {
                (held, permissions.with(*grant).without(*revoke))
            }
            _ => (held, permissions),
        },
    )
}
