//! Which column of a roster holds what.

use strongroom_common::process::note;
use strongroom_common::spelling::nearest;
use strongroom_common::{FailureKind, Result};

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

/// The titles of each, in lower-case letters alone. Of two in one header, the earlier here counts,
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
    pub(super) fn name(self) -> &'static str {
        TITLES[self as usize].1[0]
    }

    /// The field that a title means, and how good a title for it that is.
    fn titled(cell: &str) -> Option<(Self, usize)> {
        let letters = letters(cell);
        TITLES
            .iter()
            .find_map(|(field, titles)| Some((*field, titles.iter().position(|title| *title == letters)?)))
    }
}

fn letters(cell: &str) -> String {
    cell.chars()
        .filter(|c| !c.is_whitespace() && !"_-.:#*".contains(*c))
        .flat_map(char::to_lowercase)
        .collect()
}

pub(super) struct Header {
    /// For each column; none for one that is not read.
    pub(super) fields: Vec<Option<Field>>,
    unread: Vec<String>,
}

impl Header {
    /// How many cells are titles, or 0 if none is the account's; then how many cells there are.
    pub(super) fn score(cells: &[String]) -> (usize, usize) {
        let fields: std::collections::BTreeSet<_> =
            cells.iter().filter_map(|cell| Some(Field::titled(cell)?.0)).collect();
        (if fields.contains(&Field::Account) { fields.len() } else { 0 }, cells.len())
    }

    pub(super) fn read(cells: &[String]) -> Result<Self> {
        let titled: Vec<_> = cells.iter().map(|cell| Field::titled(cell)).collect();
        let mut header = Self { fields: Vec::new(), unread: Vec::new() };
        for (cell, found) in cells.iter().zip(&titled) {
            let is_best = |&(field, rank): &(Field, usize)| {
                !titled.iter().flatten().any(|other| other.0 == field && other.1 < rank)
            };
            let field = found.filter(is_best).map(|(field, _)| field);
            match field {
                Some(_) if header.fields.contains(&field) => {
                    return Err(FailureKind::Invalid.because(format!("two columns are called {cell}")));
                }
                None if !cell.is_empty() => header.unread.push(format!("{cell:.40}")),
                _ => {}
            }
            header.fields.push(field);
        }
        Ok(header)
    }

    /// Whether the file began as `user list --csv`, which has a role in every row.
    pub(super) fn is_export(&self) -> bool {
        self.unread.iter().any(|title| title == "awaits_role")
    }

    /// Says which columns are not read, and refuses one that seems meant to be.
    pub(super) fn account_for_unread(&self) -> Result<()> {
        let absent = || {
            TITLES
                .iter()
                .filter(|(field, _)| !self.fields.contains(&Some(*field)))
                .map(|(field, _)| field.name())
        };
        for title in &self.unread {
            if let Some(meant) = nearest(&letters(title), absent()) {
                let message = format!(
                    "there is no column {title}; did you mean {meant}? If not, give it another title"
                );
                return Err(FailureKind::Invalid.because(message));
            }
        }
        if !self.unread.is_empty() {
            note(format_args!("Note: these columns are not read: {}.", self.unread.join(", ")));
        }
        Ok(())
    }
}
