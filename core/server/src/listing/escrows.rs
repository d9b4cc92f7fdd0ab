//! The listing of escrows.

use strongroom_api::{Listing, ListingQuery};
use strongroom_common::{GroupName, Result};

use super::table::Table;
use crate::escrow::listing::EscrowRow;

pub(crate) fn escrows(rows: &[EscrowRow], query: &ListingQuery) -> Result<Listing> {
    let rows = rows.iter();
    let table = Table::of(&rows)
        .text("name", |row| row.account.as_str())
        .text("state", |row| row.state)
        .names("groups", |row| row.groups.iter().map(GroupName::as_str).collect())
        .time("made", |row| Some(row.made));
    table.list(rows, query)
}
