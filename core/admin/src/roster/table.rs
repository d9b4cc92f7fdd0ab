//! A roster's rows, with its mapping applied.

use std::collections::BTreeMap;
use std::str::FromStr;

use strongroom_common::{AccountName, Context, Failure, FailureKind, Result};

use super::field::Field;
use super::header::Header;
use super::records::{Record, records};
use super::{MAX_BYTES, Mapping, Roster, Uses, locate, names};

/// As many as a listing may have.
pub(super) const MAX_ROWS: usize = 200_000;
/// Each name in a list becomes a change, which takes far more memory than its letters.
const MAX_NAMES: usize = 1_000_000;
/// A mapping can make every cell longer.
const MAX_MAPPED_BYTES: usize = 3 * MAX_BYTES;

/// A roster that has been parsed.
pub(crate) struct Table {
    pub(super) header: Header,
    mapping: Mapping,
    /// Each row with its line in the file.
    pub(super) rows: Vec<(u64, Result<Row>)>,
    pub(super) skips_bad_rows: bool,
}

/// The cells that are filled in, once the mapping is applied.
#[derive(Debug)]
pub(super) struct Row(pub(super) BTreeMap<Field, String>);

impl Table {
    pub(super) fn parse(source: &Roster, uses: Uses) -> Result<Self> {
        let (text, mapping) = (source.text()?, source.mapping.clone());
        let (delimiter, top) = locate::header(&text, &mapping, source.header_line)?;
        let header = Header::read(&top.cells, &mapping)
            .and_then(|header| header.check_unread(uses).map(|()| header))
            .context(|| format!("line {}", top.line))?;

        let (mut table, mut tally) = (
            Self { header, mapping, rows: Vec::new(), skips_bad_rows: source.skip_bad_rows },
            Tally::default(),
        );
        for record in records(&text, delimiter) {
            let record = record?;
            if record.line <= top.line || record.cells == top.cells || record.is_comment() {
                continue;
            }
            let row = table.row(&record, top.width);
            // The rows that it has swallowed would be neither applied nor listed.
            if record.runs_on && source.skip_bad_rows {
                return row.map(|_| table).context(|| format!("line {}", record.line));
            }
            tally.add(row.as_ref().ok()).context(|| format!("line {}", record.line))?;
            table.rows.push((record.line, row));
        }
        if table.rows.is_empty() {
            return Err(FailureKind::Invalid
                .because(format!("it has no rows under its header, on line {}", top.line)));
        }
        Ok(table)
    }

    fn row(&self, record: &Record, width: usize) -> Result<Row> {
        if record.runs_on {
            return Err(FailureKind::Invalid.because("a quotation mark is opened and not closed"));
        }
        if record.cells.len() > width {
            return Err(FailureKind::Invalid.because(
                "it has more cells than the header; put quotes round a cell that holds the delimiter",
            ));
        }
        let mut cells = self.mapping.defaults.clone();
        for (&field, (at, title)) in &self.header.columns {
            let Some(cell) = record.cells.get(*at).filter(|cell| !cell.is_empty()) else { continue };
            let value = self.mapping.value(field, cell);
            match &title.unit {
                _ if value.is_empty() => cells.remove(&field),
                Some(unit) if !value.ends_with(char::is_alphabetic) => {
                    cells.insert(field, format!("{value} {unit}"))
                }
                _ => cells.insert(field, value),
            };
        }
        Ok(Row(cells))
    }

    pub(super) fn has(&self, field: Field) -> bool {
        self.header.columns.contains_key(&field) || self.mapping.defaults.contains_key(&field)
    }
}

/// What has been read so far.
#[derive(Default)]
struct Tally {
    rows: usize,
    names: usize,
    bytes: usize,
}

impl Tally {
    fn add(&mut self, row: Option<&Row>) -> Result<()> {
        self.rows += 1;
        for (field, cell) in row.into_iter().flat_map(|row| &row.0) {
            self.bytes += cell.len();
            if field.is_list() {
                self.names += names::items(cell).flat_map(str::split_whitespace).count();
            }
        }
        let limits = [
            (self.rows, MAX_ROWS, "rows"),
            (self.names, MAX_NAMES, "names of teams, projects, requirements and permissions"),
            (self.bytes, MAX_MAPPED_BYTES, "bytes, once the mapping is applied"),
        ];
        limits.into_iter().find(|(count, limit, _)| count > limit).map_or(Ok(()), |(_, limit, what)| {
            Err(FailureKind::Invalid
                .because(format!("it has more than the limit of {limit} {what}; split it")))
        })
    }
}

impl Row {
    pub(super) fn account(&self) -> Result<AccountName> {
        self.optional(Field::Account)?.ok_or_else(|| FailureKind::Invalid.because("its account is empty"))
    }

    pub(super) fn cell(&self, field: Field) -> Option<&str> {
        self.0.get(&field).map(String::as_str)
    }

    pub(super) fn optional<T: FromStr<Err = Failure>>(&self, field: Field) -> Result<Option<T>> {
        self.cell(field).map(str::parse).transpose()
    }
}
