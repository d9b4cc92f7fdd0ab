//! Tables of records.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// What there are listings of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "each is named for its rows")]
pub enum Listed {
    Accounts,
    Teams,
    TeamMembers,
    Projects,
    ProjectMembers,
    Certifications,
    Requirements,
    Levels,
    Profiles,
    Permissions,
    Vaults,
    VaultsByOrder,
    Groups,
    Shares,
    Delegations,
    Vms,
    Hosts,
    Images,
    Sizes,
    Compute,
    Announcements,
    Flags,
    Settings,
}

impl fmt::Display for Listed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Which rows and columns are wanted, of those that the caller may see.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ListingQuery {
    /// Only what concerns this account, team or project. Unlike a filter, it fails if there is none in sight.
    pub about: Option<String>,
    /// Conditions such as `role=user`, all of which must hold.
    pub filters: Vec<String>,
    /// Columns to sort by; a leading `-` reverses one.
    pub sort: Vec<String>,
    /// The columns wanted; otherwise all.
    pub columns: Vec<String>,
    /// Without `columns`, only those that fit a terminal.
    pub brief: bool,
    /// How many of the first rows to leave out.
    #[serde(skip_serializing_if = "is_zero")]
    pub skip: usize,
    /// The most rows wanted.
    pub limit: Option<usize>,
}

/// The first release refuses a field that it does not know.
fn is_zero(number: &usize) -> bool {
    *number == 0
}

/// The answer to a [`ListingQuery`], all of one moment.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listing {
    /// The columns.
    pub columns: Vec<Column>,
    /// One value for each column; `null` where there is none.
    pub rows: Vec<Vec<Value>>,
    /// How many rows match, whatever the limit.
    pub total: usize,
    /// Says that a filter names something that no row has, and what may have been meant.
    pub hint: Option<String>,
}

/// One column of a [`Listing`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Column {
    /// Its name.
    pub name: String,
    /// What it holds.
    pub kind: ColumnKind,
}

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ColumnKind {
    /// A list of names.
    Names,
    /// A whole number.
    Count,
    /// A number of bytes.
    Bytes,
    /// An RFC 3339 time.
    Time,
    /// True or false.
    YesNo,
    /// Text, and any kind that a later release adds.
    #[serde(other)]
    Text,
}
