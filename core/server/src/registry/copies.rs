//! Copies of the whole registry: taking one, and readying one for service.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rusqlite::{Connection, OptionalExtension, Transaction};
use strongroom_common::{Context, RandomId, Result, SiteId};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_local::files::{self, Readers};

use super::SCHEMA;
use super::vaults::{self, VaultRow};

/// Copies one state of `registry`, and returns the vaults in the copy.
pub(crate) fn take(registry: &Path, copy: &Path) -> Result<Vec<VaultRow>> {
    // SQLite would make it readable by everyone.
    files::create(copy, &[], Readers::Owner)?;
    let copied = SCHEMA
        .open_read_only(registry)?
        .execute("VACUUM INTO CAST(? AS TEXT)", [copy.as_os_str().as_bytes()]);
    copied.sql().context(|| format!("cannot copy {}", registry.display()))?;
    Ok(vaults::all(&SCHEMA.open_read_only(copy)?)?.into_iter().map(|(vault, _)| vault).collect())
}

/// The site of a registry that has been in service.
pub(crate) fn site_of(registry: &Path) -> Result<SiteId> {
    SCHEMA.open_read_only(registry)?.query_row("SELECT site FROM service", [], |row| parsed(row, 0)).sql()
}

/// Readies a copy to take the registry's place, together with `record`. It ends up as one file.
pub(crate) fn revive(copy: &Path, record: impl FnOnce(&Transaction) -> Result<()>) -> Result<()> {
    let mut connection = SCHEMA.open(copy)?;
    // A write-ahead log would not follow the file to its new name.
    connection.execute_batch("PRAGMA journal_mode = DELETE").sql()?;
    let db = connection.transaction().sql()?;
    // Some were ended after the copy was taken.
    db.execute_batch("DELETE FROM sessions; DELETE FROM escrow_sessions; DELETE FROM seats").sql()?;
    // A run that was waiting for its host at the backup must not boot now.
    db.execute("UPDATE runs SET phase = max(phase, 1)", []).sql()?;
    // If the copy is of a restore that was never reviewed, that one's place is the earlier.
    db.execute(
        "INSERT OR IGNORE INTO unreviewed_restore SELECT 1, audit_stream, next_event FROM service",
        [],
    )
    .sql()?;
    // The old stream's next numbers have been used since, if only to record the backup.
    db.execute("UPDATE service SET audit_stream = ?, next_event = 1", [RandomId::generate().to_string()])
        .sql()?;
    record(&db)?;
    db.commit().sql()
}

/// The audit stream of a restored backup, and the number of its next event, until its review is done.
pub(crate) fn unreviewed(db: &Connection) -> Result<Option<(RandomId, u64)>> {
    let query = "SELECT audit_stream, next_event FROM unreviewed_restore";
    db.query_row(query, [], |row| Ok((parsed(row, 0)?, row.get(1)?))).optional().sql()
}

pub(crate) fn mark_reviewed(db: &Transaction) -> Result<()> {
    db.execute("DELETE FROM unreviewed_restore", []).map(drop).sql()
}

/// The batches that wait in a registry, as far as it can be read.
pub(crate) fn waiting_batches(registry: &Path) -> Vec<Vec<u8>> {
    let read = || -> Result<_> {
        let db = SCHEMA.open_read_only(registry)?;
        let mut query = db.prepare("SELECT batch FROM outbox ORDER BY id").sql()?;
        Ok(query.query_map([], |row| row.get(0)).sql()?.map_while(Result::ok).collect())
    };
    read().unwrap_or_default()
}
