//! A roster's rows, gathered by account.

use std::collections::HashMap;

use strongroom_common::{AccountName, FailureKind, Result};

use super::field::Field;
use super::{Row, Table};
use crate::Origin;
use crate::plan::Draft;

/// Several times a real one's.
const MAX_FINGERPRINT_BYTES: usize = 200;

/// An account, with each of its rows and that row's line.
pub(crate) struct Person {
    pub(crate) account: AccountName,
    pub(super) rows: Vec<(u64, Row)>,
    has_fingerprint_column: bool,
}

impl Table {
    /// The accounts in the order of their first rows, and a draft that has the rows which name none.
    pub(crate) fn into_people(self) -> (Vec<Person>, Draft) {
        let (has_fingerprint_column, mut draft) =
            (self.has(Field::Fingerprint), Draft::new(self.skips_bad_rows));
        let (mut people, mut places) = (Vec::new(), HashMap::new());
        for (line, row) in self.rows {
            match row.and_then(|row| Ok((row.account()?, row))) {
                Ok((account, row)) => {
                    let place = *places.entry(account.clone()).or_insert(people.len());
                    if place == people.len() {
                        people.push(Person { account, rows: Vec::new(), has_fingerprint_column });
                    }
                    people[place].rows.push((line, row));
                }
                Err(failure) => draft.add(Origin::Line(line), Err(failure)),
            }
        }
        (people, draft)
    }
}

impl Person {
    pub(crate) fn first_line(&self) -> u64 {
        self.rows[0].0
    }

    /// The cells of a column that are filled in, with their lines.
    pub(super) fn cells(&self, field: Field) -> impl Iterator<Item = (u64, &str)> {
        self.rows.iter().filter_map(move |(line, row)| Some((*line, row.cell(field)?)))
    }

    /// The fingerprint that its rows give. Once a roster has the column, only an active account may lack one.
    pub(crate) fn fingerprint(&self, is_active: bool) -> Result<Option<String>> {
        let invalid = |why: String| Err(FailureKind::Invalid.because(why));
        let (account, mut given) = (&self.account, self.cells(Field::Fingerprint));
        let Some((first, fingerprint)) = given.next() else {
            return match self.has_fingerprint_column && !is_active {
                true => invalid(format!(
                    "its fingerprint is empty, so {account} would be activated unchecked; \
                     fill it in, or activate {account} by name"
                )),
                false => Ok(None),
            };
        };
        if fingerprint.len() > MAX_FINGERPRINT_BYTES {
            return invalid(format!("\"{fingerprint:.40}\" is too long for a fingerprint"));
        }
        match given.find(|(_, other)| fingerprint_digits(other) != fingerprint_digits(fingerprint)) {
            Some((other, _)) => {
                invalid(format!("lines {first} and {other} give {account} different fingerprints"))
            }
            None => Ok(Some(fingerprint.to_owned())),
        }
    }
}

pub(super) fn fingerprint_digits(fingerprint: &str) -> String {
    fingerprint.to_lowercase().replace(['-', ' '], "")
}
