//! CSV files of accounts, read as people, spreadsheets and personnel systems save them.

mod agreement;
mod amount;
mod changes;
mod columns;
mod field;
mod header;
mod import;
mod locate;
mod mapping;
mod names;
mod person;
mod records;
mod standing;
mod table;
#[cfg(test)]
mod tests;

use std::path::Path;

use strongroom_common::{Context, Dialogue, FailureKind, Result, text};
use strongroom_local::files;

pub use self::columns::{Column, Columns};
use self::field::Field;
pub use self::mapping::Mapping;
pub(crate) use self::person::Person;
use self::table::Row;
pub(crate) use self::table::Table;

const MAX_BYTES: usize = 32 << 20;

/// A CSV file of accounts, and how to read it. It is parsed when a plan is prepared from it.
pub struct Roster {
    name: String,
    bytes: Vec<u8>,
    /// What its own titles and values mean.
    pub mapping: Mapping,
    /// The line that has its header, counted from 1, where that is in doubt.
    pub header_line: Option<u64>,
    /// Whether its good rows are applied although others are bad.
    pub skip_bad_rows: bool,
}

impl Roster {
    /// Reads a file of at most 32 MiB.
    pub fn load(path: &Path) -> Result<Self> {
        Self::from_bytes(&path.display().to_string(), files::read(path, MAX_BYTES)?)
    }

    /// Takes a file's contents, of at most 32 MiB. Messages call it `name`.
    pub fn from_bytes(name: &str, bytes: Vec<u8>) -> Result<Self> {
        check_size(name, &bytes, MAX_BYTES)?;
        let (name, mapping) = (name.to_owned(), Mapping::default());
        Ok(Self { name, bytes, mapping, header_line: None, skip_bad_rows: false })
    }

    /// Its contents, with every line ending in `\n`.
    fn text(&self) -> Result<String> {
        if self.bytes.starts_with(b"PK\x03\x04") || self.bytes.starts_with(b"\xd0\xcf\x11\xe0") {
            return Err(FailureKind::Invalid.because("it is a workbook; save it as CSV"));
        }
        Ok(text::decode(&self.bytes)?.trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n"))
    }

    /// Parses it, and gives notice of the columns that mean nothing here.
    pub(crate) fn read(&self, uses: Uses, dialogue: &dyn Dialogue) -> Result<Table> {
        let table = Table::parse(self, uses).context(|| format!("cannot use {}", self.name))?;
        table.header.note_unread(dialogue);
        Ok(table)
    }
}

fn check_size(name: &str, bytes: &[u8], limit: usize) -> Result<()> {
    if bytes.len() > limit {
        return Err(FailureKind::Invalid
            .because(format!("cannot read {name}: it is larger than the limit of {limit} bytes")));
    }
    Ok(())
}

/// The columns that a command acts on.
#[derive(Clone, Copy)]
pub(crate) enum Uses {
    Accounts,
    AccountsAndFingerprints,
    Everything,
}

impl Uses {
    fn includes(self, field: Field) -> bool {
        match self {
            Self::Accounts => field == Field::Account,
            Self::AccountsAndFingerprints => matches!(field, Field::Account | Field::Fingerprint),
            Self::Everything => true,
        }
    }
}

/// Plans an import as far as that needs no service, and returns how many changes it asks for.
#[cfg(feature = "fuzzing")]
pub fn fuzz_roster(bytes: &[u8]) -> Result<usize> {
    let table = Table::parse(&Roster::from_bytes("it", bytes.to_vec())?, Uses::Everything)?;
    Ok(table.draft_against(&standing::Standings::default(), None)?.len())
}
