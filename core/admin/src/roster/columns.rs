//! A roster's columns, for a person to say what each holds.

use std::collections::BTreeSet;

use strongroom_common::{Context, Result};

use super::field::{Field, Title};
use super::header::Header;
use super::mapping::folded;
use super::records::records;
use super::{Roster, locate};

/// The titles of a roster.
#[derive(Debug, PartialEq, Eq)]
pub struct Columns {
    /// The line that they are on, counted from 1.
    pub line: u64,
    /// Each title, once.
    pub all: Vec<Column>,
}

/// One column of a roster.
#[derive(Debug, PartialEq, Eq)]
pub struct Column {
    /// As the file has it.
    pub title: String,
    /// Its cell in the first row, which may be empty.
    pub example: String,
    /// What an import would take it to hold, such as `team`.
    pub meaning: Option<&'static str>,
    /// Whether its title is nearly a known one, so that it must not be left out unasked.
    pub is_doubtful: bool,
}

impl Roster {
    /// Lists its columns, even if no title is known here.
    /// [`Mapping::set_column`](super::Mapping::set_column) gives one another meaning.
    pub fn columns(&self) -> Result<Columns> {
        self.find_columns().context(|| format!("cannot use {}", self.name))
    }

    fn find_columns(&self) -> Result<Columns> {
        let (text, mapping) = (self.text()?, &self.mapping);
        let (delimiter, top) = locate::header(&text, mapping, self.header_line)
            .or_else(|failure| locate::top_of_table(&text, self.header_line).ok_or(failure))?;
        mapping.check_columns(&top.cells)?;
        let first = records(&text, delimiter)
            .map_while(Result::ok)
            .find(|row| row.line > top.line && !row.is_comment());
        // Two columns for one thing are both shown as such, for the person to settle.
        let header = Header::read(&top.cells, mapping).ok();
        let fields = Vec::from_iter(top.cells.iter().enumerate().map(|(at, cell)| match &header {
            Some(header) => header.columns.iter().find(|(_, (read, _))| *read == at).map(|(field, _)| *field),
            None => mapping.title(cell).map(|title| title.field),
        }));
        let (mut seen, mut all) = (BTreeSet::new(), Vec::new());
        for (at, title) in top.cells.iter().enumerate() {
            if title.is_empty() || !seen.insert(folded(title)) {
                continue;
            }
            let is_unknown = fields[at].is_none() && !mapping.ignores(title) && Title::read(title).is_none();
            all.push(Column {
                title: title.clone(),
                example: first.as_ref().and_then(|row| row.cells.get(at)).cloned().unwrap_or_default(),
                meaning: fields[at].map(Field::name),
                is_doubtful: is_unknown
                    && Field::all().any(|field| !fields.contains(&Some(field)) && field.is_nearly(title)),
            });
        }
        Ok(Columns { line: top.line, all })
    }
}
