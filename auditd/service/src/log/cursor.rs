//! How far each of the log's followers has come. It is signed, since moving it on would hide records from them.

use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};
use strongroom_common::{FailureKind, Result};
use strongroom_daemon::database::Sql;
use strongroom_keys::{Service, Signed, Site, Statement};

use super::Appender;

#[derive(Serialize, Deserialize)]
struct Cursor {
    name: String,
    seq: u64,
}

impl Statement for Cursor {
    const KIND: &'static str = "audit-cursor";
    const VERSION: u32 = 1;
}

fn open(name: &str, envelope: &str, site: &Site) -> Option<u64> {
    let signed = Signed::<Cursor>::from_json(envelope.as_bytes()).ok()?;
    let cursor = signed.verify(site.id(), &site.service(Service::Audit).signing_key).ok()?;
    (cursor.name == name).then_some(cursor.seq)
}

/// How far the follower called `name` has come, if it has begun. After a false cursor it begins again.
pub(crate) fn read(db: &Connection, site: &Site, name: &str) -> Result<Option<u64>> {
    let stored = db.query_row("SELECT envelope FROM cursors WHERE name = ?", [name], |row| row.get(0));
    let (stored, length): (Option<String>, _) = (stored.optional().sql()?, super::length(db)?);
    Ok(stored.map(|envelope| open(name, &envelope, site).filter(|seq| *seq <= length).unwrap_or(0)))
}

pub(crate) fn check_all(db: &Connection, site: &Site) -> Result<()> {
    let mut select = db.prepare("SELECT name, envelope FROM cursors").sql()?;
    let rows: Vec<(String, String)> =
        select.query_map([], |row| row.try_into()).and_then(Iterator::collect).sql()?;
    match rows.iter().find(|(name, envelope)| open(name, envelope, site).is_none()) {
        Some((name, _)) => Err(FailureKind::Integrity.because(format!("the cursor of {name:.100} is false"))),
        None => Ok(()),
    }
}

impl Appender<'_> {
    pub(crate) fn move_cursor(&self, name: &str, seq: u64) -> Result<()> {
        let cursor = Cursor { name: name.to_owned(), seq };
        let envelope = Signed::sign(&cursor, self.log.site.id(), &self.log.identity.signing)?.to_json();
        self.db.execute("INSERT OR REPLACE INTO cursors VALUES (?, ?)", (name, envelope)).map(drop).sql()
    }
}
