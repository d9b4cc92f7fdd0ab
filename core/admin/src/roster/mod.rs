//! CSV files of accounts, read as people and spreadsheets save them.

mod changes;
mod header;
mod standing;

use std::collections::BTreeMap;
use std::path::Path;
use std::str::FromStr;

use strongroom_common::{Context, Failure, FailureKind, Result, files, text};

pub(crate) use self::header::Field;
use self::header::Header;

const MAX_BYTES: usize = 32 << 20;
const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down the header may be, under a title and notes.
const MAX_ROWS_ABOVE_HEADER: usize = 50;

pub(crate) struct Roster {
    header: Header,
    /// Each row with its line in the file.
    pub(crate) rows: Vec<(u64, Result<Row>)>,
}

/// The cells that are filled in.
#[derive(Debug)]
pub(crate) struct Row(BTreeMap<Field, String>);

/// A row of the file that is not empty.
struct Record {
    line: u64,
    cells: Vec<String>,
    /// Whether an opening quote has swallowed the rows after it.
    runs_on: bool,
}

impl Roster {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let bytes = files::read(path, MAX_BYTES)?;
        let roster = Self::parse(&bytes).context(|| format!("cannot use {}", path.display()))?;
        // A fingerprint under a misspelt title would otherwise go unchecked.
        roster.header.account_for_unread().map(|()| roster)
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
            return Err(FailureKind::Invalid.because("it is a workbook; save it as CSV"));
        }
        let text = text::decode(bytes)?.trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n");
        // The header is the row that names the most columns, with whichever delimiter makes it so.
        let candidates = DELIMITERS.into_iter().flat_map(|delimiter| {
            let top = records(&text, delimiter).take(MAX_ROWS_ABOVE_HEADER + 1);
            top.map(move |record| {
                (Header::score(&record.cells), std::cmp::Reverse(record.line), delimiter, record)
            })
        });
        let best = candidates.filter(|(score, ..)| score.0 > 0).reduce(|best, next| {
            if (next.0.0, next.1, next.0.1) > (best.0.0, best.1, best.0.1) { next } else { best }
        });
        let (_, _, delimiter, top) = best.ok_or_else(|| {
            FailureKind::Invalid
                .because("it has no header row with a column called account, username, user, login or name")
        })?;
        let header = Header::read(&top.cells).context(|| format!("line {}", top.line))?;
        let is_data =
            |record: &Record| record.line > top.line && record.cells != top.cells && !record.is_comment();
        let rows: Vec<_> = records(&text, delimiter)
            .filter(is_data)
            .map(|record| (record.line, record.into_row(&header)))
            .collect();
        if rows.is_empty() {
            return Err(FailureKind::Invalid
                .because(format!("it has no rows under its header, on line {}", top.line)));
        }
        Ok(Self { header, rows })
    }
}

/// Reads a roster as far as that needs no service, and returns how many of its rows are sound.
#[cfg(feature = "fuzzing")]
pub fn fuzz_roster(bytes: &[u8]) -> Result<usize> {
    let is_sound = |row: &Row| row.required(Field::Account).and_then(|name| row.changes(&name, None)).is_ok();
    Ok(Roster::parse(bytes)?.rows.iter().filter(|(_, row)| row.as_ref().is_ok_and(is_sound)).count())
}

fn records(text: &str, delimiter: u8) -> impl Iterator<Item = Record> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    let (mut record, mut start, mut line) = (csv::StringRecord::new(), 0, 1);
    let all = std::iter::from_fn(move || {
        reader.read_record(&mut record).ok().filter(|&more| more)?;
        let end = usize::try_from(reader.position().byte()).ok()?;
        let raw = text.get(std::mem::replace(&mut start, end)..end)?;
        let (written, first) = (raw.trim_start_matches('\n'), line);
        line += raw.matches('\n').count() as u64;
        Some(Record {
            line: first + (raw.len() - written.len()) as u64,
            cells: record.iter().map(tidied).collect(),
            runs_on: written.trim_end().contains('\n') && written.matches('"').count() % 2 == 1,
        })
    });
    all.filter(|record| record.cells.iter().any(|cell| !cell.is_empty()))
}

fn tidied(cell: &str) -> String {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    // A quote after a space is not one to the reader, and `="…"` is how a spreadsheet keeps text.
    let quoted =
        cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    quoted.filter(|inner| !inner.contains('"')).unwrap_or(cell).trim().to_owned()
}

impl Record {
    fn is_comment(&self) -> bool {
        self.cells[0].starts_with('#') && self.cells[1..].iter().all(String::is_empty)
    }

    fn into_row(self, header: &Header) -> Result<Row> {
        if self.runs_on {
            return Err(FailureKind::Invalid.because("a quotation mark is opened and not closed"));
        }
        if self.cells.iter().skip(header.fields.len()).any(|cell| !cell.is_empty()) {
            return Err(FailureKind::Invalid.because(
                "it has more cells than the header; put quotes round a cell that holds the delimiter",
            ));
        }
        let filled = header.fields.iter().zip(self.cells).filter(|(_, cell)| !cell.is_empty());
        Ok(Row(filled.filter_map(|(field, cell)| Some(((*field)?, cell))).collect()))
    }
}

impl Row {
    pub(crate) fn required<T: FromStr<Err = Failure>>(&self, field: Field) -> Result<T> {
        self.optional(field)?
            .ok_or_else(|| FailureKind::Invalid.because(format!("its {} is empty", field.name())))
    }

    pub(crate) fn fingerprint(&self) -> Option<String> {
        self.0.get(&Field::Fingerprint).cloned()
    }

    fn optional<T: FromStr<Err = Failure>>(&self, field: Field) -> Result<Option<T>> {
        self.read(field, str::parse)
    }

    fn read<T>(&self, field: Field, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        self.0.get(&field).map(|cell| parse(cell)).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Vec<(u64, String)> {
        let cells = |row: Result<Row>| {
            row.map_or_else(
                |failure| failure.to_string(),
                |row| Vec::from_iter(row.0.into_values()).join("|"),
            )
        };
        Roster::parse(bytes).unwrap().rows.into_iter().map(|(line, row)| (line, cells(row))).collect()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_rows() {
        let utf16: Vec<u8> =
            "\u{feff}account\treason\r\nada\tcafé\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for (saved, line) in [
            ("account,reason\nada,café".as_bytes(), 2),
            ("\u{feff} Account ,REASON\r\n\r\n ada\u{a0}, \"café\"\r\n,\r\n".as_bytes(), 3),
            (b"sep=;\rUser Name;Reason\rada;caf\xe9\r\x1a", 3),
            ("Leavers, 2031\n\nName;E-mail;Login;Reason\nAda L;a@b;ada;café\n# end".as_bytes(), 4),
            (&utf16, 2),
        ] {
            assert_eq!(read(saved), [(line, "ada|café".to_owned())], "{}", String::from_utf8_lossy(saved));
        }
    }

    #[test]
    fn a_bad_row_is_named_by_its_line_and_hides_no_other() {
        let rows = read(b"account,reason\nada,\"two\nlines\"\nbob,left,early\n\ncy,\"never closed\ndee,x\n");
        let lines: Vec<_> = rows.iter().map(|(line, text)| (*line, &text[..12])).collect();
        assert_eq!(lines, [(2, "ada|two\nline"), (4, "it has more "), (6, "a quotation ")]);
    }

    #[test]
    fn a_file_that_is_no_roster_is_refused_with_the_cause() {
        for (saved, cause) in [
            (&b"ada\nbob\n"[..], "no header row"),
            (b"account,team\n", "no rows"),
            (b"account,role,Role\nada,user,admin\n", "two columns"),
            (b"PK\x03\x04", "workbook"),
        ] {
            let message = Roster::parse(saved).map(drop).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
