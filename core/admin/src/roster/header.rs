//! Which column of a roster holds what.

use std::collections::BTreeMap;

use strongroom_common::{Dialogue, FailureKind, Result};

use super::Uses;
use super::field::{Field, Title, letters};
use super::mapping::Mapping;

/// A note counts the rest.
const MAX_TITLES_NOTED: usize = 30;

pub(super) struct Header {
    /// The position and the title of each column that is read.
    pub(super) columns: BTreeMap<Field, (usize, Title)>,
    unread: Vec<String>,
}

impl Header {
    pub(super) fn read(cells: &[String], mapping: &Mapping) -> Result<Self> {
        mapping.check_columns(cells)?;
        let mut titled: Vec<_> =
            cells.iter().enumerate().filter_map(|(at, cell)| Some((at, mapping.title(cell)?))).collect();
        // In `project members --csv`, `until` is worked out from the certifications, and is not one.
        let has = |field| titled.iter().any(|(_, title)| title.field == field);
        if !has(Field::Requirement) && cells.iter().any(|cell| letters(cell) == "qualified") {
            titled.retain(|(at, title)| title.rank.is_none() || letters(&cells[*at]) != "until");
        }
        titled.sort_by_key(|(_, title)| title.rank);

        let mut columns = BTreeMap::<_, (usize, Title)>::new();
        for (at, title) in titled {
            match columns.get(&title.field) {
                Some((first, best)) if best.rank == title.rank => {
                    let (first, second, field) = (&cells[*first], &cells[at], title.field.name());
                    return Err(FailureKind::Invalid
                        .because(format!("two columns hold the {field}: {first:.40} and {second:.40}")));
                }
                Some(_) => {}
                None => drop(columns.insert(title.field, (at, title))),
            }
        }
        let is_unread = |(at, cell): &(usize, &String)| {
            !cell.is_empty() && !mapping.ignores(cell) && columns.values().all(|(read, _)| read != at)
        };
        let unread = cells.iter().enumerate().filter(is_unread).map(|(_, cell)| cell.clone()).collect();
        Ok(Self { columns, unread })
    }

    /// Refuses a column that is not read, and seems meant to be one that the command `uses`.
    pub(super) fn check_unread(&self, uses: Uses) -> Result<()> {
        for title in self.unread.iter().filter(|title| Title::read(title).is_none()) {
            let is_meant = |field: &Field| !self.columns.contains_key(field) && field.is_nearly(title);
            if let Some(meant) =
                Field::all().filter(|field| uses.includes(*field)).find(is_meant).map(Field::name)
            {
                return Err(FailureKind::Invalid.because(format!(
                    "there is no column {title:.40}; did you mean {meant}? \
                     Give it another title, or say with --map what it holds"
                )));
            }
        }
        Ok(())
    }

    pub(super) fn note_unread(&self, dialogue: &dyn Dialogue) {
        let named = self.unread.iter().take(MAX_TITLES_NOTED).map(|title| format!("{title:.40}"));
        let more = self.unread.len().checked_sub(MAX_TITLES_NOTED).filter(|&more| more > 0);
        let all: Vec<_> = named.chain(more.map(|more| format!("and {more} more"))).collect();
        if !all.is_empty() {
            dialogue.notice(&format_args!("Note: these columns are not read: {}.", all.join(", ")));
        }
    }
}
