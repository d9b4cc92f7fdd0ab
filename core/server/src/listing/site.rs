//! The listings of what concerns the whole site.

use strongroom_api::{Listing, ListingQuery};
use strongroom_common::{Result, TeamName};
use strongroom_policy::{Permission, View};

use super::table::Table;

pub(super) fn profiles(view: &View, query: &ListingQuery) -> Result<Listing> {
    let rows = view.profiles();
    let table = Table::of(&rows)
        .text("name", |(name, _)| name.as_str())
        .text("role", |(_, profile)| profile.role.as_str())
        .names("permissions", |(_, profile)| profile.permissions.iter().map(Permission::as_str).collect());
    table.list(rows, query)
}

pub(super) fn permissions(view: &View, query: &ListingQuery) -> Result<Listing> {
    let profiles_with = |permission| {
        let having = view.profiles().filter(|(_, profile)| profile.permissions.contains(permission));
        having.map(|(name, _)| name.as_str()).collect()
    };
    let rows = Permission::ALL.iter().copied();
    let table = Table::of(&rows)
        .text("name", |permission| permission.as_str())
        .optional_text("object", |permission| Some(permission.object()).filter(|object| !object.is_empty()))
        .text("allows", |permission| permission.guards())
        .names("profiles", |permission| profiles_with(*permission))
        .wide();
    table.list(rows, query)
}

pub(super) fn announcements(view: &View, query: &ListingQuery) -> Result<Listing> {
    let rows = view.announcements();
    let table = Table::of(&rows)
        .count("number", |(number, _)| **number)
        .text("author", |(_, sent)| sent.author.as_str())
        .optional_text("team", |(_, sent)| sent.team.as_ref().map(TeamName::as_str))
        .time("sent", |(_, sent)| Some(sent.sent))
        .wide()
        .time("expires", |(_, sent)| Some(sent.expires))
        .text("text", |(_, sent)| sent.text.as_str());
    table.list(rows, query)
}

pub(super) fn flags(view: &View, query: &ListingQuery) -> Result<Listing> {
    let rows = view.flags();
    let table = Table::of(&rows)
        .count("number", |(number, _)| **number)
        .text("name", |(_, flag)| flag.account.as_str())
        .text("author", |(_, flag)| flag.author.as_str())
        .time("raised", |(_, flag)| Some(flag.raised))
        .text("reason", |(_, flag)| flag.reason.as_str());
    table.list(rows, query)
}

pub(super) fn settings(view: &View, query: &ListingQuery) -> Result<Listing> {
    let rows = std::iter::once(view.settings()?);
    let table = Table::of(&rows)
        .bytes("default_quota", |settings| Some(settings.default_quota.storage))
        .text("require_totp", |settings| settings.require_totp.as_str())
        .text("audit_files", |settings| settings.audit_files.as_str())
        .yes_no("escrow_new_accounts", |settings| settings.escrow_new_accounts);
    table.list(rows, query)
}
