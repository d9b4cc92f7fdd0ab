//! The accounts' keys and second factors. Their standing is in the directory.

use rusqlite::{Connection, OptionalExtension, Transaction, params};
use strongroom_common::{AccountName, FailureKind, Reason, Result, Timestamp, Token};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_keys::{DecryptionKey, PublicIdentity, PublicKey, TotpSecret};

pub(crate) fn find_keys(db: &Connection, name: &AccountName) -> Result<Option<PublicIdentity>> {
    let mut query = db.prepare_cached("SELECT signing_key, recipient FROM accounts WHERE name = ?").sql()?;
    let keys = query.query_row([name.as_str()], |row| {
        Ok(PublicIdentity { signing_key: parsed(row, 0)?, recipient: parsed(row, 1)? })
    });
    keys.optional().sql()
}

pub(crate) fn keys(db: &Connection, name: &AccountName) -> Result<PublicIdentity> {
    find_keys(db, name)?.ok_or_else(|| FailureKind::NotFound.because(format!("there is no account {name}")))
}

/// Keeps the keys of an account that the rules have let register.
pub(crate) fn insert(db: &Transaction, name: &AccountName, identity: &PublicIdentity) -> Result<()> {
    let values = params![name.as_str(), identity.signing_key.to_string(), identity.recipient.to_string()];
    db.execute("INSERT OR IGNORE INTO accounts VALUES (?, ?, ?, NULL, 0)", values).sql()?;
    match find_keys(db, name)? {
        Some(kept) if kept == *identity => Ok(()),
        _ => Err(FailureKind::Conflict.because("this identity has an account under another name")),
    }
}

pub(crate) fn key_is_taken(db: &Connection, key: &PublicKey) -> Result<bool> {
    db.prepare_cached("SELECT 1 FROM accounts WHERE signing_key = ?").sql()?.exists([key.to_string()]).sql()
}

pub(crate) fn replace_keys(db: &Transaction, name: &AccountName, identity: &PublicIdentity) -> Result<()> {
    let values = params![identity.signing_key.to_string(), identity.recipient.to_string(), name.as_str()];
    db.execute("UPDATE accounts SET signing_key = ?, recipient = ? WHERE name = ?", values).map(drop).sql()
}

/// Uses up `code` and every earlier one. Returns false if the account has no second factor.
pub(crate) fn spend_code(
    db: &Transaction,
    key: &DecryptionKey,
    name: &AccountName,
    code: &Token,
) -> Result<bool> {
    let query = "SELECT totp_secret, totp_step FROM accounts WHERE name = ?";
    let (sealed, spent): (Option<Vec<u8>>, u64) =
        db.query_row(query, [name.as_str()], |row| row.try_into()).sql()?;
    let Some(sealed) = sealed else { return Ok(false) };
    let step = step_of(&TotpSecret::from_secret_text(&key.decrypt(&sealed)?), code)?;
    if step <= spent {
        return Err(Reason::CodeUsed.because("that code has been used; wait for the next"));
    }
    db.execute("UPDATE accounts SET totp_step = ? WHERE name = ?", params![step, name.as_str()]).sql()?;
    Ok(true)
}

/// Keeps a new secret, encrypted to the service's key, if `code` was made from it.
pub(crate) fn enroll(
    db: &Transaction,
    key: &DecryptionKey,
    name: &AccountName,
    secret: &TotpSecret,
    code: &Token,
) -> Result<()> {
    let values =
        params![key.recipient().encrypt(secret.expose().as_bytes())?, step_of(secret, code)?, name.as_str()];
    db.execute("UPDATE accounts SET totp_secret = ?, totp_step = ? WHERE name = ?", values).map(drop).sql()
}

pub(crate) fn forget_totp(db: &Transaction, name: &AccountName) -> Result<()> {
    db.execute("UPDATE accounts SET totp_secret = NULL WHERE name = ?", [name.as_str()]).map(drop).sql()
}

fn step_of(secret: &TotpSecret, code: &Token) -> Result<u64> {
    let wrong = || {
        Reason::WrongCode.because("the one-time code is wrong; check that the authenticator's clock is right")
    };
    secret.step_of(code.expose(), Timestamp::now())?.ok_or_else(wrong)
}
