//! Finds a roster's header and delimiter, under any title and notes.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use strongroom_common::{AccountName, Failure, FailureKind, Result};
use strongroom_policy::Role;

use super::field::{Field, Title, letters};
use super::mapping::Mapping;
use super::records::{Record, records};

const DELIMITERS: [u8; 4] = *b",;\t|";
const MAX_ROWS_ABOVE_HEADER: usize = 50;
/// The titles of the accounts' column that other columns may well have as a value.
const EVERYDAY_WORDS: [&str; 3] = ["login", "user", "name"];

/// The top of the file, as one delimiter splits it.
struct Split {
    delimiter: u8,
    rows: Vec<Record>,
    /// Why it could be read no further.
    failure: Option<Failure>,
}

/// The header is the row that names the most fields, with whichever delimiter makes it so.
pub(super) fn header(text: &str, mapping: &Mapping, given_line: Option<u64>) -> Result<(u8, Record)> {
    let splits = DELIMITERS.map(|delimiter| Split::of(text, delimiter, given_line.unwrap_or(0)));
    let best = splits
        .iter()
        .flat_map(|split| split.rows.iter().map(move |row| Candidate::new(split, row, mapping)))
        .flatten()
        .filter(|candidate| given_line.is_none_or(|line| candidate.row.line == line))
        .min_by_key(|candidate| {
            (Reverse(candidate.score()), candidate.row.line, Reverse(candidate.row.width))
        });
    let Some(best) = best else {
        let place = given_line.map_or_else(String::new, |line| format!(" on line {line}"));
        return Err(splits.into_iter().find_map(|split| split.failure).unwrap_or_else(|| {
            FailureKind::Invalid.because(format!(
                "it has no header row{place} with a column called {}",
                mapping.account_column().map_or_else(
                    || "account, username, user, login or name; --map can name another".to_owned(),
                    |title| format!("{title:.40}, which the mapping names")
                )
            ))
        }));
    };
    if given_line.is_none() && best.could_be_data(&splits, mapping) {
        let (line, cell) = (best.row.line, &best.row.cells[best.account]);
        return Err(FailureKind::Invalid.because(format!(
            "line {line} could be a row of data, in which \"{cell:.40}\" is a value and no title. Give the \
             accounts' column the title account, or name it with --map; if line {line} is the header, say so \
             with --header-line"
        )));
    }
    Ok((best.split.delimiter, best.row.clone()))
}

/// The first row that starts a table, whatever its titles are. A person must confirm this guess.
pub(super) fn top_of_table(text: &str, given_line: Option<u64>) -> Option<(u8, Record)> {
    let splits = DELIMITERS.map(|delimiter| Split::of(text, delimiter, given_line.unwrap_or(0)));
    let tops = splits.iter().filter_map(|split| {
        let pair = split.rows.windows(2).find(|pair| match given_line {
            Some(line) => pair[0].line == line,
            None => pair[0].cells.len() > 1 && pair[0].cells.len() >= pair[1].cells.len(),
        })?;
        Some((split.delimiter, pair[0].clone()))
    });
    tops.min_by_key(|(_, row)| (row.line, Reverse(row.cells.len())))
}

impl Split {
    fn of(text: &str, delimiter: u8, from_line: u64) -> Self {
        let mut failure = None;
        let rows = records(text, delimiter)
            .map_while(|record| record.map_err(|cause| failure = Some(cause)).ok())
            .skip_while(|record| record.line < from_line)
            .take(MAX_ROWS_ABOVE_HEADER + 1)
            .collect();
        Self { delimiter, rows, failure }
    }
}

/// A row with a title for the accounts' column.
struct Candidate<'a> {
    split: &'a Split,
    row: &'a Record,
    titles: Vec<Option<Title>>,
    /// The position of that title.
    account: usize,
    /// Whether the mapping names it.
    is_mapped: bool,
}

impl<'a> Candidate<'a> {
    fn new(split: &'a Split, row: &'a Record, mapping: &Mapping) -> Option<Self> {
        let titles: Vec<_> = row.cells.iter().map(|cell| mapping.title(cell)).collect();
        let ranks = titles.iter().enumerate().filter_map(|(at, title)| {
            Some((title.as_ref().filter(|title| title.field == Field::Account)?.rank, at))
        });
        let (rank, account) = ranks.min()?;
        let is_mapped = rank.is_none();
        (is_mapped || mapping.account_column().is_none()).then_some(Self {
            split,
            row,
            titles,
            account,
            is_mapped,
        })
    }

    fn score(&self) -> usize {
        self.titles.iter().flatten().map(|title| title.field).collect::<BTreeSet<_>>().len()
    }

    fn could_be_data(&self, splits: &[Split], mapping: &Mapping) -> bool {
        !self.is_mapped
            && (self.has_a_column_of_values()
                || splits.iter().any(|split| self.continues_a_table(split, mapping)))
    }

    /// Whether the cells under the accounts' title are of its own kind, as `admin` is under `user`.
    fn has_a_column_of_values(&self) -> bool {
        let title = &self.row.cells[self.account];
        let starts_as_a_header = self.titles.iter().flatten().count() > 1
            && self.titles[0].as_ref().is_some_and(|first| first.field == Field::Account);
        let is_role = |cell: &str| cell.parse::<Role>().is_ok();
        let mut below = self
            .split
            .rows
            .iter()
            .filter(|other| other.line > self.row.line && other.cells != self.row.cells);
        self.row.cells.len() > 1
            && !starts_as_a_header
            && below.any(|other| {
                let cell = other.cells.get(self.account);
                cell.is_some_and(|cell| cell.eq_ignore_ascii_case(title) || is_role(cell) && is_role(title))
            })
    }

    /// Whether a row above could be this one's header, or its fellow, and so is no mere title or note.
    fn continues_a_table(&self, split: &Split, mapping: &Mapping) -> bool {
        let is_everyday = EVERYDAY_WORDS.contains(&letters(&self.row.cells[self.account]).as_str());
        let is_own_split = split.delimiter == self.split.delimiter;
        let width = match split.rows.iter().find(|other| other.line == self.row.line) {
            _ if is_own_split && is_everyday => {
                self.titles.iter().rposition(Option::is_some).unwrap_or(0) + 1
            }
            Some(row) if is_own_split || row.cells.len() > 1 => row.cells.len(),
            _ => return false,
        };
        let is_all_titles = !is_everyday
            && self
                .row
                .cells
                .iter()
                .zip(&self.titles)
                .all(|(cell, title)| cell.is_empty() || title.is_some());
        let is_of_the_table = |above: &Record| match &above.cells[..] {
            [only] => self.row.cells.len() == 1 && only.parse::<AccountName>().is_ok(),
            cells => cells.iter().filter(|cell| !cell.is_empty()).count() > 1,
        };
        let has_a_title = |above: &Record| above.cells.iter().any(|cell| mapping.title(cell).is_some());
        split.rows.iter().take_while(|above| above.line < self.row.line).any(|above| {
            above.cells.len() >= width && is_of_the_table(above) && (!is_all_titles || has_a_title(above))
        })
    }
}
