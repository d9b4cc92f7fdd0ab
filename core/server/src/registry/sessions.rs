//! The table of sessions. It keeps hashes, so a copy of it admits nobody.

use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, Transaction, params};
use strongroom_common::{AccountName, FailureKind, Result, Timestamp, Token};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_policy::{Actor, LogIn, Permit};

const LIFETIME: Duration = Duration::from_secs(12 * 60 * 60);

pub(crate) fn start(db: &Transaction, _: Permit<LogIn>, account: &AccountName) -> Result<(Token, Timestamp)> {
    let (token, now) = (Token::generate(), Timestamp::now());
    let expires = now.plus(LIFETIME);
    db.execute("DELETE FROM sessions WHERE expires <= ?", [now.micros()]).sql()?;
    let values = params![token.digest().to_string(), account.as_str(), expires.micros()];
    db.execute("INSERT INTO sessions VALUES (?, ?, ?)", values).sql()?;
    Ok((token, expires))
}

pub(crate) fn end(db: &Transaction, token: &Token) -> Result<()> {
    db.execute("DELETE FROM sessions WHERE token_hash = ?", [token.digest().to_string()]).map(drop).sql()
}

/// The account behind a token, as it stands now.
pub(crate) fn actor(db: &Connection, token: Option<&Token>) -> Result<Actor> {
    let refusal = || FailureKind::LoginRequired.because("the session has ended, or there is none; log in");
    let values = params![token.ok_or_else(refusal)?.digest().to_string(), Timestamp::now().micros()];
    let query = "SELECT name, role, state FROM sessions JOIN accounts ON name = account WHERE token_hash = ? AND expires > ?";
    let found = db.prepare_cached(query).sql()?.query_row(values, |row| {
        Ok(Actor { name: parsed(row, 0)?, role: parsed(row, 1)?, state: parsed(row, 2)? })
    });
    found.optional().sql()?.ok_or_else(refusal)
}
