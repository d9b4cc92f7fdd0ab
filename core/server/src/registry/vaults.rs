//! The table of vaults.

use rusqlite::{Connection, OptionalExtension, Row, Transaction, params};
use strongroom_common::{AccountName, Failure, FullVaultName, Reason, Result, VaultId};
use strongroom_daemon::database::{Sql, parsed};

#[derive(Clone)]
pub(crate) struct VaultRow {
    pub(crate) id: VaultId,
    pub(crate) name: FullVaultName,
}

fn vault(row: &Row) -> rusqlite::Result<VaultRow> {
    Ok(VaultRow {
        id: parsed(row, 0)?,
        name: FullVaultName { owner: parsed(row, 1)?, name: parsed(row, 2)? },
    })
}

/// Anyone can work out an id from a name, so a vault that is another's and one that is not there get this one answer.
pub(crate) fn not_yours(id: VaultId) -> Failure {
    Reason::NotYourVault.because(format!(
        "no role reads or changes another person's vault (you have no part in a vault {id})"
    ))
}

pub(crate) fn get(db: &Connection, id: VaultId) -> Result<VaultRow> {
    find(db, id)?.ok_or_else(|| not_yours(id))
}

pub(crate) fn find(db: &Connection, id: VaultId) -> Result<Option<VaultRow>> {
    let mut query = db.prepare_cached("SELECT id, owner, name FROM vaults WHERE id = ?").sql()?;
    query.query_row([id.to_string()], vault).optional().sql()
}

pub(crate) fn id_of(db: &Connection, vault: &FullVaultName) -> Result<Option<VaultId>> {
    let query = "SELECT id FROM vaults WHERE owner = ? AND name = ?";
    db.query_row(query, [vault.owner.as_str(), vault.name.as_str()], |row| parsed(row, 0)).optional().sql()
}

pub(crate) fn owned_by(db: &Connection, owner: &AccountName) -> Result<Vec<VaultRow>> {
    let mut query = db.prepare("SELECT id, owner, name FROM vaults WHERE owner = ?").sql()?;
    query.query_map([owner.as_str()], vault).and_then(Iterator::collect).sql()
}

pub(crate) fn insert(db: &Transaction, vault: &VaultRow) -> Result<()> {
    let values = params![vault.id.to_string(), vault.name.owner.as_str(), vault.name.name.as_str()];
    db.execute("INSERT INTO vaults VALUES (?, ?, ?, 0, 0, 0, NULL)", values).map(drop).sql()
}

/// Every vault, with the bytes that it took when its commits were last recorded or its keyring was stored.
pub(crate) fn all(db: &Connection) -> Result<Vec<(VaultRow, u64)>> {
    let mut query =
        db.prepare("SELECT id, owner, name, stored_bytes FROM vaults ORDER BY owner, name").sql()?;
    query.query_map([], |row| Ok((vault(row)?, row.get(3)?))).and_then(Iterator::collect).sql()
}

/// The vaults that may have commits without an audit event.
pub(crate) fn leased(db: &Connection) -> Result<Vec<VaultRow>> {
    let mut query = db.prepare("SELECT id, owner, name FROM vaults WHERE leased").sql()?;
    query.query_map([], vault).and_then(Iterator::collect).sql()
}

pub(crate) fn any_leased_by(db: &Connection, writer: &AccountName) -> Result<bool> {
    db.prepare_cached("SELECT 1 FROM vaults WHERE writer = ? AND leased")
        .sql()?
        .exists([writer.as_str()])
        .sql()
}

/// Who took the lease last.
pub(crate) fn writer(db: &Connection, id: VaultId) -> Result<Option<AccountName>> {
    let query = "SELECT writer FROM vaults WHERE id = ? AND writer IS NOT NULL";
    db.query_row(query, [id.to_string()], |row| parsed(row, 0)).optional().sql()
}

pub(crate) fn set_writer(db: &Transaction, id: VaultId, writer: &AccountName) -> Result<()> {
    db.execute("UPDATE vaults SET leased = 1, writer = ? WHERE id = ?", [writer.as_str(), &id.to_string()])
        .map(drop)
        .sql()
}

pub(crate) fn set_leased(db: &Transaction, id: VaultId, leased: bool) -> Result<()> {
    db.execute("UPDATE vaults SET leased = ? WHERE id = ?", params![leased, id.to_string()]).map(drop).sql()
}

/// The newest commit that has an audit event.
pub(crate) fn recorded(db: &Connection, id: VaultId) -> Result<u64> {
    db.query_row("SELECT recorded_commit FROM vaults WHERE id = ?", [id.to_string()], |row| row.get(0)).sql()
}

pub(crate) fn set_recorded(db: &Transaction, id: VaultId, sequence: u64, stored_bytes: u64) -> Result<()> {
    let values = params![sequence, stored_bytes, id.to_string()];
    db.execute("UPDATE vaults SET recorded_commit = ?, stored_bytes = ? WHERE id = ?", values).map(drop).sql()
}

pub(crate) fn set_stored(db: &Transaction, id: VaultId, stored_bytes: u64) -> Result<()> {
    db.execute("UPDATE vaults SET stored_bytes = ? WHERE id = ?", params![stored_bytes, id.to_string()])
        .map(drop)
        .sql()
}
