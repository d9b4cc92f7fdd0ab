//! The records that the rules work on.

use rusqlite::{Connection, Transaction, params};
use strongroom_common::Result;
use strongroom_daemon::database::Sql;
use strongroom_policy::{Amendment, Directory};

pub(super) fn load(db: &Connection) -> Result<Directory> {
    let mut query = db.prepare("SELECT kind, name, record FROM directory").sql()?;
    let records = query.query_map([], |row| row.try_into()).sql()?;
    Directory::load(records.map(Sql::sql))
}

pub(super) fn store(db: &Transaction, amendment: &Amendment) -> rusqlite::Result<()> {
    let mut put = db.prepare_cached("INSERT OR REPLACE INTO directory VALUES (?, ?, ?)")?;
    let mut remove = db.prepare_cached("DELETE FROM directory WHERE kind = ? AND name = ?")?;
    for edit in amendment.edits() {
        match edit.json() {
            Some(record) => put.execute(params![edit.kind, edit.name, record])?,
            None => remove.execute(params![edit.kind, edit.name])?,
        };
    }
    Ok(())
}
