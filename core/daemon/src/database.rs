//! SQLite, durable at every commit and migrated on opening.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use rusqlite::types::Type;
use rusqlite::{Connection, ErrorCode, OpenFlags, Row, TransactionBehavior, ffi};
use strongroom_common::{Context, Failure, FailureKind, Result};
use strongroom_local::versioned::check_version;

/// One kind of database, and how to bring it up to date.
pub struct Schema {
    /// What errors call it.
    pub name: &'static str,
    /// SQLite's `application_id`, which tells it from any other database.
    pub application_id: i32,
    /// Entry `n` takes version `n` to `n + 1`. A released entry is never edited.
    pub migrations: &'static [&'static str],
}

impl Schema {
    /// Opens or creates the database, and runs any migrations that it lacks in one transaction.
    pub fn open(&self, path: &Path) -> Result<Connection> {
        let open = || -> Result<Connection> {
            // SQLite gives its other files the mode of this one.
            if !path.exists() {
                File::options().write(true).create_new(true).mode(0o600).open(path)?;
            }
            let mut connection = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            self.version(&connection)?;
            connection
                .execute_batch(
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON",
                )
                .sql()?;
            let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate).sql()?;
            let pending = (1_u32..).zip(self.migrations).skip(self.version(&transaction)? as usize);
            for (version, migration) in pending {
                transaction.execute_batch(migration).sql()?;
                transaction.pragma_update(None, "user_version", version).sql()?;
                transaction.pragma_update(None, "application_id", self.application_id).sql()?;
            }
            transaction.commit().sql()?;
            Ok(connection)
        };
        open().context(|| format!("cannot open {}", path.display()))
    }

    /// Opens an existing database of any known version without changing it.
    pub fn open_read_only(&self, path: &Path) -> Result<Connection> {
        let open = || {
            path.metadata()?;
            let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
            if self.version(&connection)? == 0 {
                return Err(FailureKind::Integrity.because("it is empty"));
            }
            Ok(connection)
        };
        open().context(|| format!("cannot open {}", path.display()))
    }

    fn version(&self, connection: &Connection) -> Result<u32> {
        let query = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
                     FROM pragma_application_id, pragma_user_version";
        let found: (i32, u32, u32) =
            connection.query_row(query, [], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?))).sql()?;
        match found {
            (0, 0, 0) => Ok(0),
            (id, version, _) if id == self.application_id => {
                let newest = u32::try_from(self.migrations.len()).unwrap_or(u32::MAX);
                check_version(self.name, version, newest).map(|()| version)
            }
            _ => Err(FailureKind::Invalid.because(format!("it is not a Strongroom {}", self.name))),
        }
    }
}

fn connect(path: &Path, access: OpenFlags) -> Result<Connection> {
    let connection = Connection::open_with_flags(path, access | OpenFlags::SQLITE_OPEN_NO_MUTEX).sql()?;
    connection.busy_timeout(Duration::from_secs(10)).sql()?;
    connection.set_prepared_statement_cache_capacity(64);
    Ok(connection)
}

/// Turns SQLite's errors into failures of the right kind.
pub trait Sql<T> {
    /// The result, with a full disk, a busy database and a damaged one told apart.
    fn sql(self) -> Result<T>;
}

impl<T> Sql<T> for rusqlite::Result<T> {
    fn sql(self) -> Result<T> {
        self.map_err(|error| {
            // On a full disk this is the first thing to fail, and SQLite calls it an I/O error.
            if error
                .sqlite_error()
                .is_some_and(|found| found.extended_code.get() == ffi::SQLITE_IOERR_SHMSIZE)
            {
                return FailureKind::NoSpace
                    .because("database: its -shm file cannot grow; is the disk full?");
            }
            let kind = match error.sqlite_error_code() {
                Some(ErrorCode::DiskFull) => FailureKind::NoSpace,
                Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => FailureKind::Unavailable,
                Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => FailureKind::Integrity,
                _ => FailureKind::Failed,
            };
            kind.because(format!("database: {error}"))
        })
    }
}

/// Reads a text column as the type that it spells.
pub fn parsed<T: FromStr<Err = Failure>>(row: &Row, column: usize) -> rusqlite::Result<T> {
    row.get::<_, String>(column)?
        .parse()
        .map_err(|failure| rusqlite::Error::FromSqlConversionFailure(column, Type::Text, Box::new(failure)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const CREATE: &str = "CREATE TABLE t (a); INSERT INTO t VALUES (7)";

    fn schema(migrations: &'static [&'static str]) -> Schema {
        Schema { name: "example", application_id: 1, migrations }
    }

    #[test]
    fn an_older_database_is_migrated_and_a_newer_one_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db");
        schema(&[CREATE]).open(&path).unwrap();
        let migrated = schema(&[CREATE, "ALTER TABLE t ADD b DEFAULT 1"]).open(&path).unwrap();
        assert_eq!(migrated.query_row("SELECT a + b FROM t", [], |row| row.get(0)), Ok(8));
        let failure = schema(&[CREATE]).open(&path).unwrap_err();
        assert!(failure.to_string().contains("example version 2 is newer"), "{failure}");
    }

    #[test]
    fn a_failed_migration_changes_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db");
        schema(&[CREATE]).open(&path).unwrap();
        let failure = schema(&[CREATE, "DELETE FROM t", "not SQL"]).open(&path).unwrap_err();
        assert!(failure.to_string().contains("syntax error"), "{failure}");
        let kept = schema(&[CREATE]).open(&path).unwrap();
        assert_eq!(kept.query_row("SELECT a FROM t", [], |row| row.get(0)), Ok(7));
    }

    #[test]
    fn someone_elses_database_is_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db");
        Connection::open(&path).unwrap().execute_batch("CREATE TABLE other (a)").unwrap();
        let before = std::fs::read(&path).unwrap();
        assert!(schema(&[CREATE]).open(&path).unwrap_err().to_string().contains("not a Strongroom example"));
        assert_eq!(std::fs::read(&path).unwrap(), before);
    }
}
