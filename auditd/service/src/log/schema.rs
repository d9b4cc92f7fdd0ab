//! The database's layout, and the check that nobody has altered it.

use std::collections::BTreeMap;
use std::path::Path;

use rusqlite::Connection;
use strongroom_common::{FailureKind, Result};
use strongroom_daemon::database::{Schema, Sql};

pub(super) const SCHEMA: Schema = Schema {
    name: "audit log",
    application_id: i32::from_be_bytes(*b"SRau"),
    migrations: &[include_str!("version-1.sql"), include_str!("version-2.sql")],
};

/// Opens a log for reading. One that is missing, empty or laid out differently is refused.
pub(crate) fn open_read_only(path: &Path) -> Result<Connection> {
    let db = SCHEMA.open_read_only(path).map_err(|failure| match failure.kind() {
        FailureKind::NotFound | FailureKind::Invalid => {
            FailureKind::Integrity.because(format!("{failure}; restore the log from a backup"))
        }
        _ => failure,
    })?;
    check_layout(&db)?;
    Ok(db)
}

/// A planted view, index, trigger or collation could hide records without touching one.
fn check_layout(db: &Connection) -> Result<()> {
    let version: usize = db.pragma_query_value(None, "user_version", |row| row.get(0)).sql()?;
    let model = Connection::open_in_memory().sql()?;
    for migration in SCHEMA.migrations.iter().take(version) {
        model.execute_batch(migration).sql()?;
    }
    let (expected, found) = (definitions(&model)?, definitions(db)?);
    let planted = found.keys().find(|&object| found.get(object) != expected.get(object));
    // A missing trigger hides nothing, and must not keep `verify` from naming a changed record.
    let missing = expected.keys().find(|&object| object.0 != "trigger" && !found.contains_key(object));
    match planted.or(missing) {
        None => Ok(()),
        Some((kind, name)) => Err(FailureKind::Integrity
            .because(format!("the log's {kind} {name:.100} has been added, changed or removed"))),
    }
}

/// The SQL of each object, by kind and name. The statistics that `ANALYZE` leaves are no part of it.
fn definitions(db: &Connection) -> Result<BTreeMap<(String, String), Option<String>>> {
    let query = "SELECT type, name, sql FROM sqlite_schema
                 WHERE NOT (type = 'table' AND name IN ('sqlite_stat1', 'sqlite_stat4'))";
    let mut statement = db.prepare(query).sql()?;
    statement
        .query_map([], |row| Ok(((row.get(0)?, row.get(1)?), row.get(2)?)))
        .sql()?
        .collect::<Result<_, _>>()
        .sql()
}
