//! The table of accounts.

use rusqlite::{Connection, OptionalExtension, Row, Transaction, params};
use strongroom_api::Account;
use strongroom_common::{AccountName, FailureKind, Result, Timestamp};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_keys::{Instruction, Order, PublicIdentity, Verified};
use strongroom_policy::{ActivateAccount, ListAccounts, Permit, Role, State};

const COLUMNS: &str = "name, role, state, signing_key, recipient, registered";
const PAGE: u32 = 1000;

fn account(row: &Row) -> rusqlite::Result<Account> {
    Ok(Account {
        name: parsed(row, 0)?,
        role: parsed(row, 1)?,
        state: parsed(row, 2)?,
        // Nothing grants a permission, so no account has one.
        permissions: Vec::new(),
        identity: PublicIdentity { signing_key: parsed(row, 3)?, recipient: parsed(row, 4)? },
        registered: super::time(row, 5)?,
    })
}

pub(crate) fn find(db: &Connection, name: &AccountName) -> Result<Option<Account>> {
    let mut query = db.prepare_cached(&format!("SELECT {COLUMNS} FROM accounts WHERE name = ?")).sql()?;
    query.query_row([name.as_str()], account).optional().sql()
}

pub(crate) fn get(db: &Connection, name: &AccountName) -> Result<Account> {
    find(db, name)?.ok_or_else(|| FailureKind::NotFound.because(format!("there is no account {name}")))
}

pub(crate) fn page(
    db: &Connection,
    _: Permit<ListAccounts>,
    after: Option<&AccountName>,
) -> Result<Vec<Account>> {
    let mut query = db
        .prepare_cached(&format!("SELECT {COLUMNS} FROM accounts WHERE name > ? ORDER BY name LIMIT ?"))
        .sql()?;
    query
        .query_map(params![after.map_or("", AccountName::as_str), PAGE], account)
        .and_then(Iterator::collect)
        .sql()
}

/// Registering again with the same keys changes nothing, so a client may retry.
pub(crate) fn register(db: &Transaction, name: &AccountName, identity: &PublicIdentity) -> Result<Account> {
    let (key, recipient) = (identity.signing_key.to_string(), identity.recipient.to_string());
    let values = params![
        name.as_str(),
        Role::User.to_string(),
        State::New.to_string(),
        key,
        recipient,
        Timestamp::now().micros()
    ];
    db.execute(&format!("INSERT OR IGNORE INTO accounts ({COLUMNS}) VALUES (?, ?, ?, ?, ?, ?)"), values)
        .sql()?;
    match find(db, name)? {
        Some(account) if account.identity == *identity => Ok(account),
        Some(_) => Err(FailureKind::Conflict.because(format!("the name {name} is taken"))),
        None => Err(FailureKind::Conflict.because("this identity has an account under another name")),
    }
}

/// Returns the account as it was before.
pub(crate) fn activate(db: &Transaction, permit: Permit<ActivateAccount>) -> Result<Account> {
    let before = get(db, &permit.0)?;
    set(db, &before.name, before.role, State::Active)?;
    Ok(before)
}

/// Carries out an order for the first super-admin, and returns the account as it was before.
pub(crate) fn appoint_first_super_admin(db: &Transaction, order: &Verified<Order>) -> Result<Account> {
    let Instruction::FirstSuperAdmin { account, identity } = &order.instruction else {
        return Err(FailureKind::Invalid.because("this release cannot carry out that order"));
    };
    let any = "SELECT EXISTS (SELECT 1 FROM accounts WHERE role = ?)";
    if db.query_row(any, [Role::SuperAdmin.to_string()], |row| row.get(0)).sql()? {
        return Err(FailureKind::Denied.because("the site has its first super-admin already"));
    }
    let before = get(db, account)?;
    if before.identity != *identity {
        return Err(FailureKind::Denied
            .because(format!("{account} is registered with other keys than the order names")));
    }
    set(db, account, Role::SuperAdmin, State::Active)?;
    Ok(before)
}

fn set(db: &Transaction, name: &AccountName, role: Role, state: State) -> Result<()> {
    let values = params![role.to_string(), state.to_string(), name.as_str()];
    db.execute("UPDATE accounts SET role = ?, state = ? WHERE name = ?", values).map(drop).sql()
}
