//! The rows of a CSV file, each held to its limits while it is read.

use std::io::Read;

use strongroom_common::{Failure, FailureKind, Result};

const MAX_ROW_BYTES: usize = 64 << 10;
/// Empty cells at a row's end do not count, since a spreadsheet may save thousands.
const MAX_COLUMNS: usize = 1000;

/// A row of the file that is not empty.
#[derive(Clone)]
pub(super) struct Record {
    pub(super) line: u64,
    /// Up to the last that is filled in.
    pub(super) cells: Vec<String>,
    /// How many cells were written.
    pub(super) width: usize,
    /// Whether an opening quote has swallowed the rows after it.
    pub(super) runs_on: bool,
}

impl Record {
    pub(super) fn is_comment(&self) -> bool {
        matches!(&self.cells[..], [only] if only.starts_with('#'))
    }
}

/// The lines of `text` must end with `\n`. Nothing can be read after a failure.
pub(super) fn records(text: &str, delimiter: u8) -> impl Iterator<Item = Result<Record>> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes().take(0));
    let (mut record, mut start, mut next_line) = (csv::StringRecord::new(), 0, 1);
    std::iter::from_fn(move || {
        loop {
            let blank_lines = text[start..].bytes().take_while(|&byte| byte == b'\n').count();
            let (rest, line) = (&text[start + blank_lines..], next_line + blank_lines as u64);
            // The reader would otherwise hold a row of any length before it could be measured.
            reader.get_mut().set_limit((blank_lines + MAX_ROW_BYTES + 1) as u64);
            if matches!(reader.read_record(&mut record), Ok(false)) {
                return None;
            }
            let end = usize::try_from(reader.position().byte()).ok()?;
            let written = text.get(start + blank_lines..end).filter(|row| row.len() <= MAX_ROW_BYTES);
            let Some(written) = written else { return Some(Err(too_long(line, rest))) };
            (start, next_line) = (end, line + written.matches('\n').count() as u64);

            let filled =
                record.len() - record.iter().rev().take_while(|cell| tidied(cell).is_empty()).count();
            if filled > MAX_COLUMNS {
                let message = format!("line {line} has more than the limit of {MAX_COLUMNS} columns");
                return Some(Err(FailureKind::Invalid.because(message)));
            }
            if filled > 0 {
                return Some(Ok(Record {
                    line,
                    cells: record.iter().take(filled).map(|cell| tidied(cell).to_owned()).collect(),
                    width: record.len(),
                    runs_on: written.trim_end().contains('\n') && written.matches('"').count() % 2 == 1,
                }));
            }
        }
    })
}

fn too_long(line: u64, from_its_start: &str) -> Failure {
    let spans_lines = from_its_start.bytes().take(MAX_ROW_BYTES).any(|byte| byte == b'\n');
    let hint = if spans_lines { "; a quotation mark may be opened there and not closed" } else { "" };
    FailureKind::Invalid
        .because(format!("line {line} is longer than the limit of {MAX_ROW_BYTES} bytes for a row{hint}"))
}

fn tidied(cell: &str) -> &str {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    // A quote after a space is not one to the reader, and `="…"` is how a spreadsheet keeps text.
    let quoted =
        cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    quoted.filter(|inner| !inner.contains('"')).unwrap_or(cell).trim()
}
