//! The listings of projects, and of what they require and tag.

use std::collections::HashMap;

use strongroom_api::{Listing, ListingQuery};
use strongroom_common::{
    FullVaultName, LevelName, ProjectName, Remark, RequirementName, Result, TeamName, Timestamp,
};
use strongroom_policy::View;
use strongroom_policy::records::Vault;

use super::sources::{Sources, about, is_about};
use super::table::Table;
use crate::quotas::Quotas;

pub(super) fn projects(view: &View, query: &ListingQuery) -> Result<Listing> {
    let only = about(query, |name| view.check_project(name))?;
    let mut managers = HashMap::<_, Vec<_>>::new();
    view.project_managers()
        .for_each(|(project, name)| managers.entry(project).or_default().push(name.as_str()));
    let rows = view.projects().filter(|(name, _)| is_about(&only, name));
    let table = Table::of(&rows)
        .text("name", |(name, _)| name.as_str())
        .optional_text("parent", |(_, project)| {
            project.parent.as_ref().filter(|parent| view.sees_project(parent)).map(ProjectName::as_str)
        })
        .optional_text("level", |(_, project)| project.level.as_ref().map(LevelName::as_str))
        .names("requirements", |(name, _)| {
            view.requirements_of(name).into_iter().map(RequirementName::as_str).collect()
        })
        .names("managers", |(name, _)| managers.get(name).cloned().unwrap_or_default())
        .text("creator", |(_, project)| project.creator.as_str())
        .wide();
    table.list(rows, query)
}

pub(super) fn members(view: &View, query: &ListingQuery) -> Result<Listing> {
    let only = about(query, |name| view.check_project(name))?;
    let rows = view.memberships().filter(|(project, ..)| is_about(&only, project));
    let table = Table::of(&rows)
        .text("project", |(project, ..)| project.as_str())
        .text("name", |(_, name, _)| name.as_str())
        .yes_no("qualified", |(.., standing)| standing.holds())
        .time("until", |(.., standing)| standing.until.filter(|_| standing.holds()))
        .names("missing", |(.., standing)| {
            standing.missing.iter().map(|requirement| requirement.as_str()).collect()
        })
        .yes_no("active", |(.., standing)| standing.active);
    table.list(rows, query)
}

pub(super) fn certifications(view: &View, query: &ListingQuery) -> Result<Listing> {
    let (only, now) = (about(query, |name| view.check_project(name))?, Timestamp::now());
    let rows = view.certifications().filter(|(project, ..)| is_about(&only, project));
    let table = Table::of(&rows)
        .text("project", |(project, ..)| project.as_str())
        .text("name", |(_, name, ..)| name.as_str())
        .text("requirement", |(.., requirement, _)| requirement.as_str())
        .time("expires", |(.., expires)| Some(*expires))
        .yes_no("expired", |(.., expires)| *expires <= now);
    table.list(rows, query)
}

pub(super) fn requirements(view: &View, query: &ListingQuery) -> Result<Listing> {
    let rows = view.requirements();
    let table = Table::of(&rows)
        .text("name", |(name, _)| name.as_str())
        .optional_text("description", |(_, requirement)| {
            requirement.description.as_ref().map(Remark::as_str)
        });
    table.list(rows, query)
}

pub(super) fn levels(view: &View, query: &ListingQuery) -> Result<Listing> {
    let rows = view.levels();
    let table = Table::of(&rows)
        .text("name", |(name, _)| name.as_str())
        .names("requirements", |(_, level)| level.requirements.iter().map(RequirementName::as_str).collect());
    table.list(rows, query)
}

/// A shared copy that has no recipient and has been emptied is listed only when it is asked for by name.
fn is_listed(name: &FullVaultName, vault: &Vault, quotas: &Quotas, query: &ListingQuery) -> bool {
    /// An emptied vault keeps its keyring, its journal and a root.
    const EMPTIED_BYTES: u64 = 1 << 20;
    vault.source.is_none()
        || vault.members.len() > 1
        || quotas.meter(name).bytes() >= EMPTIED_BYTES
        || query.filters.contains(&format!("name={}", name.name))
}

pub(super) fn vaults(
    Sources { view, quotas, .. }: &Sources,
    query: &ListingQuery,
    only_by_order: bool,
) -> Result<Listing> {
    let rows = view.vaults().filter(|(name, vault)| {
        (!only_by_order || view.is_opened_by_order(name, vault)) && is_listed(name, vault, quotas, query)
    });
    let table = Table::of(&rows)
        .text("owner", |(name, vault)| vault.owner_of(name).as_str())
        .text("name", |(vault, _)| vault.name.as_str())
        .optional_text("project", |(_, vault)| vault.project.as_ref().map(ProjectName::as_str))
        .optional_text("team", |(vault, _)| view.paying_team(vault).map(TeamName::as_str))
        .bytes("used", |(vault, _)| Some(quotas.meter(vault).bytes()))
        .text("founder", |(name, _)| name.owner.as_str());
    table.list(rows, query)
}

pub(super) fn groups(
    Sources { view, quotas, .. }: &Sources,
    query: &ListingQuery,
    shares: bool,
) -> Result<Listing> {
    let rows = view
        .groups()
        .filter(|(name, group, _)| group.source.is_some() == shares && is_listed(name, group, quotas, query));
    let table = Table::of(&rows)
        .text("name", |(name, ..)| name.name.as_str())
        .text("owner", |(name, group, _)| group.owner_of(name).as_str())
        .text("access", |(.., own)| if own.write { "write" } else { "read" })
        .time("until", |(.., own)| own.until)
        .names("members", |(_, group, _)| {
            group
                .members
                .iter()
                .filter(|(_, member)| member.stays(Timestamp::now()))
                .map(|(name, _)| name.as_str())
                .collect()
        })
        .optional_text("project", |(_, group, _)| group.project.as_ref().map(ProjectName::as_str))
        .bytes("used", |(name, ..)| Some(quotas.meter(name).bytes()))
        .text("founder", |(name, ..)| name.owner.as_str())
        .wide();
    table.list(rows, query)
}
