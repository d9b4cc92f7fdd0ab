//! The table of vaults.

use std::fmt;

use rusqlite::{Connection, OptionalExtension, Row, Transaction, params};
use strongroom_common::{AccountName, FailureKind, Result, VaultId, VaultName};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_policy::{Permit, UseVault};

/// Shown as `OWNER/NAME`.
#[derive(Clone)]
pub(crate) struct VaultRow {
    pub(crate) id: VaultId,
    pub(crate) owner: AccountName,
    pub(crate) name: VaultName,
}

impl fmt::Display for VaultRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.owner, self.name)
    }
}

fn vault(row: &Row) -> rusqlite::Result<VaultRow> {
    Ok(VaultRow { id: parsed(row, 0)?, owner: parsed(row, 1)?, name: parsed(row, 2)? })
}

pub(crate) fn get(db: &Connection, id: VaultId) -> Result<VaultRow> {
    let mut query = db.prepare_cached("SELECT id, owner, name FROM vaults WHERE id = ?").sql()?;
    let found = query.query_row([id.to_string()], vault).optional().sql()?;
    found.ok_or_else(|| FailureKind::NotFound.because(format!("there is no vault {id}")))
}

pub(crate) fn find(db: &Connection, permit: &Permit<UseVault>, name: &VaultName) -> Result<Option<VaultRow>> {
    let query = "SELECT id, owner, name FROM vaults WHERE owner = ? AND name = ?";
    db.query_row(query, [permit.owner.as_str(), name.as_str()], vault).optional().sql()
}

pub(crate) fn insert(db: &Transaction, vault: &VaultRow) -> Result<()> {
    let values = params![vault.id.to_string(), vault.owner.as_str(), vault.name.as_str()];
    db.execute("INSERT INTO vaults VALUES (?, ?, ?, 0, 0)", values).map(drop).sql()
}

pub(super) fn all(db: &Connection) -> Result<Vec<VaultRow>> {
    let mut query = db.prepare("SELECT id, owner, name FROM vaults ORDER BY owner, name").sql()?;
    query.query_map([], vault).and_then(Iterator::collect).sql()
}

/// The vaults that may have commits without an audit event.
pub(crate) fn leased(db: &Connection) -> Result<Vec<VaultRow>> {
    let mut query = db.prepare("SELECT id, owner, name FROM vaults WHERE leased").sql()?;
    query.query_map([], vault).and_then(Iterator::collect).sql()
}

pub(crate) fn any_leased_by(db: &Connection, owner: &AccountName) -> Result<bool> {
    db.prepare_cached("SELECT 1 FROM vaults WHERE owner = ? AND leased").sql()?.exists([owner.as_str()]).sql()
}

pub(crate) fn set_leased(db: &Transaction, id: VaultId, leased: bool) -> Result<()> {
    db.execute("UPDATE vaults SET leased = ? WHERE id = ?", params![leased, id.to_string()]).map(drop).sql()
}

/// The newest commit that has an audit event.
pub(crate) fn recorded(db: &Connection, id: VaultId) -> Result<u64> {
    db.query_row("SELECT recorded_commit FROM vaults WHERE id = ?", [id.to_string()], |row| row.get(0)).sql()
}

pub(crate) fn set_recorded(db: &Transaction, id: VaultId, sequence: u64) -> Result<()> {
    db.execute("UPDATE vaults SET recorded_commit = ? WHERE id = ?", params![sequence, id.to_string()])
        .map(drop)
        .sql()
}
