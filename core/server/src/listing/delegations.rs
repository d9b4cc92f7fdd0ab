//! The listing of the delegations that the caller has given, and of those in the groups that they own.

use std::cmp::Reverse;

use strongroom_api::{Listing, ListingQuery};
use strongroom_common::{Result, Timestamp};

use super::Sources;
use super::table::Table;
use crate::registry::delegations::{self, DelegationRow};

pub(super) fn delegations(
    Sources { view, caller, registry, .. }: &Sources,
    query: &ListingQuery,
) -> Result<Listing> {
    let mut rows = registry.read(|db| delegations::granted_by(db, caller))?;
    for (name, ..) in view.groups().filter(|(name, group, _)| group.owner_of(name) == *caller) {
        let all = registry.read(|db| delegations::in_vault(db, name))?;
        rows.extend(all.into_iter().filter(|row| row.account != **caller));
    }
    rows.sort_by_key(|row| Reverse(row.expires));
    let rows = rows.iter();
    let table = Table::of(&rows)
        .optional_text("id", |row| Some(row.id.to_string()))
        .text("name", |row| row.name.as_str())
        .optional_text("vault", |row| Some(row.vault.name.to_string()))
        .text("grantor", |row| row.account.as_str())
        .text("access", |row| if row.writes { "write" } else { "read" })
        .text("state", |row| state(row))
        .time("expires", |row| Some(row.expires))
        .time("revoked", |row| row.revoked)
        .wide()
        .yes_no("has_key", |row| row.has_key)
        .wide();
    table.list(rows, query)
}

fn state(row: &DelegationRow) -> &'static str {
    match row.revoked {
        Some(_) => "revoked",
        None if row.expires <= Timestamp::now() => "expired",
        None => "live",
    }
}
