//! What a roster's column can hold, and the titles that say so.

use strongroom_common::size;
use strongroom_common::spelling::nearest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Field {
    Account,
    Team,
    Role,
    Profile,
    State,
    Reason,
    Fingerprint,
    Grant,
    Revoke,
    Share,
    Project,
    Requirement,
    Expires,
}

/// The titles of each, which `docs/administrators/rosters.md` lists. Of two in one header, the earlier here counts,
/// so that beside `username` a column `name` is left to be the person's.
const TITLES: [(Field, &[&str]); 13] = [
    (Field::Account, &["account", "accountname", "username", "userid", "login", "user", "name"]),
    (Field::Team, &["team", "teams"]),
    (Field::Role, &["role"]),
    (Field::Profile, &["profile"]),
    (Field::State, &["state", "status"]),
    (Field::Reason, &["reason"]),
    (Field::Fingerprint, &["fingerprint"]),
    (Field::Grant, &["grant"]),
    (Field::Revoke, &["revoke"]),
    (Field::Share, &["share"]),
    (Field::Project, &["project", "projects"]),
    (Field::Requirement, &["requirement", "certification"]),
    (
        Field::Expires,
        &["expires", "expiry", "expirydate", "expiration", "expirationdate", "validuntil", "until"],
    ),
];

impl Field {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        TITLES.iter().map(|(field, _)| *field)
    }

    pub(super) fn name(self) -> &'static str {
        self.titles()[0]
    }

    pub(super) fn titles(self) -> &'static [&'static str] {
        TITLES[self as usize].1
    }

    /// Whether a cell may hold several names.
    pub(super) fn is_list(self) -> bool {
        matches!(self, Self::Team | Self::Project | Self::Requirement | Self::Grant | Self::Revoke)
    }

    /// Whether `cell` is one of its titles with a slip, or with a remark in brackets.
    pub(super) fn is_nearly(self, cell: &str) -> bool {
        let before_remark = cell.split(['(', '[']).next().unwrap_or_default();
        [cell, before_remark].iter().any(|text| nearest(&letters(text), self.titles()).is_some())
            // Passing over that column would let accounts in unchecked.
            || self == Self::Fingerprint && letters(cell).contains(self.name())
    }
}

/// What a column's title says.
#[derive(Clone, Debug)]
pub(super) struct Title {
    pub(super) field: Field,
    /// Of two for one field, the lower counts. A mapping's has none, and so comes first.
    pub(super) rank: Option<usize>,
    /// Of the shares that are written without one.
    pub(super) unit: Option<String>,
}

impl Title {
    pub(super) fn read(cell: &str) -> Option<Self> {
        let letters = letters(cell);
        let plain = Field::all().find_map(|field| {
            let rank = field.titles().iter().position(|title| *title == letters)?;
            Some(Self { field, rank: Some(rank), unit: None })
        });
        plain.or_else(|| {
            Some(Self { field: Field::Share, rank: Some(0), unit: Some(unit_of_share(&letters)?) })
        })
    }
}

/// From the letters of a title such as `share (GB)` or `Share in GiB`.
fn unit_of_share(letters: &str) -> Option<String> {
    let rest = letters.strip_prefix(Field::Share.name())?;
    let unit = rest.strip_prefix("in").unwrap_or(rest).replace("bytes", "b");
    let is_unit = unit.starts_with(char::is_alphabetic) && size::parse(&format!("0{unit}")).is_ok();
    is_unit.then(|| unit.to_uppercase().replace('I', "i"))
}

/// A title in lower case, without its spaces and punctuation.
pub(super) fn letters(cell: &str) -> String {
    cell.chars()
        .filter(|c| !c.is_whitespace() && !"_-.:#*()[]/".contains(*c))
        .flat_map(char::to_lowercase)
        .collect()
}

#[test]
fn every_title_is_documented_beside_its_field() {
    let page = include_str!("../../../../docs/administrators/rosters.md");
    for field in Field::all() {
        let row = page.lines().find(|line| line.starts_with(&format!("| `{}` |", field.name()))).unwrap();
        let listed = row.split('|').nth(2).unwrap().split('`').skip(1).step_by(2);
        assert_eq!(listed.map(letters).collect::<Vec<_>>(), field.titles()[1..]);
    }
}
