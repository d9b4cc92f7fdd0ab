//! Cells of names, where a space may be between two of them or inside one.

use std::collections::{BTreeSet, HashMap};
use std::str::FromStr;

use strongroom_common::{Failure, FailureKind, Result};

use super::field::Field;

/// What stands between a cell's commas, semicolons and line breaks.
pub(super) fn items(cell: &str) -> impl Iterator<Item = &str> {
    cell.split([',', ';', '\n']).map(str::trim).filter(|item| !item.is_empty())
}

/// The teams, projects or requirements that the importer can see.
#[derive(Default)]
pub(super) struct Known {
    names: BTreeSet<String>,
    /// No two names differ only by the marks between their words.
    by_words: HashMap<String, String>,
}

impl FromIterator<String> for Known {
    fn from_iter<I: IntoIterator<Item = String>>(names: I) -> Self {
        let names = BTreeSet::from_iter(names);
        Self { by_words: names.iter().map(|name| (hyphenated(name), name.clone())).collect(), names }
    }
}

fn hyphenated(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join("-").replace(['_', '.'], "-").to_lowercase()
}

impl Known {
    pub(super) fn has(&self, name: &str) -> bool {
        self.names.contains(name)
    }

    /// The names in a cell. `is_held` says whether the row's account has one already.
    pub(super) fn read<T: FromStr<Err = Failure>>(
        &self,
        field: Field,
        cell: &str,
        is_held: impl Fn(&str) -> bool,
    ) -> Result<Vec<T>> {
        let mut names = Vec::new();
        for item in items(cell) {
            for name in self.meant(field.name(), item, &is_held)? {
                names.push(name.parse()?);
            }
        }
        Ok(names)
    }

    fn meant<'a>(
        &'a self,
        what: &str,
        item: &'a str,
        is_held: impl Fn(&str) -> bool,
    ) -> Result<Vec<&'a str>> {
        let words: Vec<_> = item.split_whitespace().collect();
        if words.len() == 1 {
            return Ok(words);
        }
        // A listing writes its names in lower case, so `Public Health` is not a list.
        let is_list = words.iter().all(|word| self.has(word));
        let asks_nothing = words.iter().all(|word| is_held(&word.to_lowercase()));
        match self.by_words.get(&hyphenated(item)) {
            Some(whole) if !is_list => Ok(vec![whole.as_str()]),
            Some(whole) if !asks_nothing => Err(FailureKind::Invalid.because(format!(
                "\"{item:.70}\" is ambiguous: write {whole} for that {what}, or put commas between several"
            ))),
            _ if is_list || asks_nothing => Ok(words),
            _ => Err(FailureKind::NotFound.because(format!(
                "there is no {what} \"{item:.70}\" within your reach; say with --map which it is, \
                 or put commas between several"
            ))),
        }
    }
}

#[test]
fn a_space_splits_a_cell_only_where_that_is_its_one_reading() {
    use strongroom_common::TeamName;

    let known: Known = ["lab", "annex", "public", "health", "public-health", "data_science"]
        .map(String::from)
        .into_iter()
        .collect();
    let read =
        |cell, held: &[&str]| match known.read::<TeamName>(Field::Team, cell, |name| held.contains(&name)) {
            Ok(names) => names.iter().map(TeamName::as_str).collect::<Vec<_>>().join("+"),
            Err(failure) => failure.to_string(),
        };
    assert_eq!(read("lab annex", &[]), "lab+annex");
    assert_eq!(read("Public Health; Lab, data science", &[]), "public-health+lab+data_science");
    assert_eq!(read("public health", &["public", "health"]), "public+health");
    assert_eq!(read("LAB ANNEX", &["lab", "annex"]), "lab+annex");
    assert!(read("public health", &[]).contains("is ambiguous"));
    for cell in ["Health Lab", "lab services"] {
        assert!(read(cell, &[]).starts_with(&format!("there is no team \"{cell}\"")));
    }
}
