//! The database of accounts, sessions and vaults, with the outbox of audit events.

pub(crate) mod accounts;
pub(crate) mod copies;
pub(crate) mod outbox;
pub(crate) mod sessions;
pub(crate) mod vaults;

use std::path::Path;

use parking_lot::Mutex;
use rusqlite::{Connection, Transaction, TransactionBehavior};
use strongroom_common::{FailureKind, RandomId, Result, SiteId, Timestamp};
use strongroom_daemon::database::{Schema, Sql, parsed};

const SCHEMA: Schema = Schema {
    name: "registry",
    application_id: i32::from_be_bytes(*b"SRrg"),
    migrations: &[include_str!("version-1.sql")],
};

pub(crate) fn create(path: &Path) -> Result<()> {
    SCHEMA.open(path).map(drop)
}

pub(crate) struct Registry {
    /// Apart from the writer, so that the data path never waits for another request's flush.
    reader: Mutex<Connection>,
    writer: Mutex<Connection>,
}

impl Registry {
    pub(crate) fn open(path: &Path, site: SiteId) -> Result<Self> {
        // Starting an empty one would offer every name, and the first super-admin, afresh.
        if !path.metadata().is_ok_and(|found| found.len() > 0) {
            let message = format!("{} is missing or empty; restore it from a backup", path.display());
            return Err(FailureKind::Integrity.because(message));
        }
        let writer = SCHEMA.open(path)?;
        let claim = "UPDATE service SET site = coalesce(site, ?) RETURNING site";
        let owner: SiteId = writer.query_row(claim, [site.to_string()], |row| parsed(row, 0)).sql()?;
        if owner != site {
            let message = format!("{} belongs to site {owner}, but site.json is for {site}", path.display());
            return Err(FailureKind::Integrity.because(message));
        }
        Ok(Self { reader: Mutex::new(SCHEMA.open_read_only(path)?), writer: Mutex::new(writer) })
    }

    pub(crate) fn read<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        work(&self.reader.lock())
    }

    /// Commits all of `work`, durably, or none of it.
    pub(crate) fn write<T>(&self, work: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        let mut connection = self.writer.lock();
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate).sql()?;
        let value = work(&transaction)?;
        transaction.commit().sql()?;
        Ok(value)
    }
}

/// Uses up a signed `what`, unless it has expired or has run before.
pub(crate) fn spend(db: &Transaction, what: &str, id: RandomId, expires: Timestamp) -> Result<()> {
    if expires <= Timestamp::now() {
        return Err(FailureKind::Denied.because(format!("the {what} expired at {expires}")));
    }
    if db.execute("INSERT OR IGNORE INTO spent VALUES (?)", [id.to_string()]).sql()? == 0 {
        return Err(FailureKind::Denied.because(format!("the {what} has run already, and runs only once")));
    }
    Ok(())
}

fn time(row: &rusqlite::Row, column: usize) -> rusqlite::Result<Timestamp> {
    let micros = row.get(column)?;
    Timestamp::from_micros(micros).map_err(|_| rusqlite::Error::IntegralValueOutOfRange(column, micros))
}
