//! The listings of accounts and teams.

use std::cell::LazyCell;
use std::collections::{BTreeSet, HashMap};

use strongroom_api::{Listing, ListingQuery};
use strongroom_common::{ProjectName, Remark, Result, TeamName};
use strongroom_policy::Permission;

use super::sources::{Sources, about, is_about};
use super::table::Table;

pub(super) fn accounts<'a>(
    &Sources { view, quotas, .. }: &Sources<'a>,
    query: &ListingQuery,
) -> Result<Listing> {
    let only = about(query, |name| view.account(name).map(drop))?;
    let teams = |all: &mut dyn Iterator<Item = &'a TeamName>| {
        all.filter(|team| view.sees_team(team)).map(TeamName::as_str).collect()
    };
    let projects = |all: &mut dyn Iterator<Item = &'a ProjectName>| {
        all.filter(|project| view.sees_project(project)).map(ProjectName::as_str).collect()
    };
    // It takes a look at every vault, which most queries have no need of.
    let holdings = LazyCell::new(|| {
        let mut all = HashMap::<_, (u64, BTreeSet<_>)>::new();
        for (owner, team, vault) in view.holdings() {
            let (bytes, payers) = all.entry(owner).or_default();
            *bytes += quotas.meter(vault).bytes();
            payers.extend(team);
        }
        all
    });
    let rows = view.accounts().filter(|(name, _)| is_about(&only, name));
    let table = Table::of(&rows)
        .text("name", |(name, _)| name.as_str())
        .text("role", |(_, account)| account.role.as_str())
        .text("state", |(_, account)| account.state.as_str())
        .optional_text("reason", |(_, account)| account.reason.as_ref().map(Remark::as_str))
        .wide()
        .names("teams", |(_, account)| teams(&mut account.teams.iter()))
        .names("projects", |(_, account)| projects(&mut account.projects.iter()))
        .names("permissions", |(_, account)| account.permissions.iter().map(Permission::as_str).collect())
        .wide()
        .names("assigned_teams", |(_, account)| teams(&mut account.assigned_teams.iter()))
        .wide()
        .names("assigned_projects", |(_, account)| projects(&mut account.assigned_projects.iter()))
        .wide()
        .yes_no("awaits_role", |(_, account)| account.awaits_role)
        .wide()
        .yes_no("totp", |(_, account)| account.totp)
        .text("fingerprint", |(_, account)| &account.fingerprint)
        .wide()
        .time("registered", |(_, account)| Some(account.registered))
        .wide()
        .bytes("used", |(name, _)| Some(holdings.get(name).map_or(0, |(bytes, _)| *bytes)))
        .wide()
        .names("charged_to", |(name, _)| {
            teams(&mut holdings.get(name).into_iter().flat_map(|(_, payers)| payers).copied())
        })
        .wide();
    table.list(rows, query)
}

pub(super) fn teams(Sources { view, charges, .. }: &Sources, query: &ListingQuery) -> Result<Listing> {
    let (only, charges) = (about(query, |name| view.check_team(name))?, charges());
    let (mut members, mut managers) = (HashMap::<_, u64>::new(), HashMap::<_, Vec<_>>::new());
    view.team_places().for_each(|team| *members.entry(team).or_default() += 1);
    view.team_managers().for_each(|(team, name)| managers.entry(team).or_default().push(name.as_str()));
    let mut former = HashMap::<_, BTreeSet<_>>::new();
    for (team, name) in view.former_members() {
        former.entry(team).or_default().insert(name.as_str());
    }
    let rows = view.teams().filter(|(name, _)| is_about(&only, name));
    let table = Table::of(&rows)
        .text("name", |(name, _)| name.as_str())
        .count("members", |(name, _)| members.get(name).copied().unwrap_or(0))
        .bytes("quota", |(_, team)| Some(team.quota.storage))
        .bytes("used", |(name, _)| Some(charges.of_team(name).map(|(_, bytes)| bytes).sum()))
        .bytes("divided", |(_, team)| Some(team.divided.storage))
        .names("managers", |(name, _)| managers.get(name).cloned().unwrap_or_default())
        .names("former_members", |(name, _)| former.get(name).into_iter().flatten().copied().collect());
    table.list(rows, query)
}

pub(super) fn team_members(Sources { view, charges, .. }: &Sources, query: &ListingQuery) -> Result<Listing> {
    let (only, charges) = (about(query, |name| view.check_team(name))?, charges());
    let used = charges.by_member();
    let rows = view.team_members().filter(|(team, ..)| is_about(&only, team));
    let table = Table::of(&rows)
        .text("team", |(team, ..)| team.as_str())
        .text("name", |(_, name, _)| name.as_str())
        .text("role", |(.., account)| account.role.as_str())
        .text("state", |(.., account)| account.state.as_str())
        .bytes("share", |(team, _, account)| account.shares.get(*team).map(|share| share.storage))
        .bytes("used", |&(team, name, _)| Some(used.get(&(team, name)).copied().unwrap_or(0)));
    table.list(rows, query)
}
