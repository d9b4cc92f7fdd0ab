//! Copies of the whole registry: taking one, and readying one for service.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rusqlite::Transaction;
use strongroom_common::files::{self, Readers};
use strongroom_common::{Context, RandomId, Result, SiteId};
use strongroom_daemon::database::{Sql, parsed};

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
    db.execute_batch("DELETE FROM sessions; DELETE FROM escrow_sessions").sql()?;
    // The old stream's next numbers have been used since, if only to record the backup.
    db.execute("UPDATE service SET audit_stream = ?, next_event = 1", [RandomId::generate().to_string()])
        .sql()?;
    record(&db)?;
    db.commit().sql()
}
