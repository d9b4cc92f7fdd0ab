//! The table of sessions. It keeps hashes, so a copy of it admits nobody.

use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, Transaction, params};
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, FailureKind, Result, Timestamp, Token};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_policy::{Caller, Permit, VaultUse, Welcome};

use super::delegations::{self, DelegationRow};
use super::runs;

const LIFETIME: Duration = Duration::from_hours(12);
const ESCROW_USER_LIFETIME: Duration = Duration::from_hours(1);
/// A mount cannot ask for a code, so its session lasts, and is extended while the mount uses it.
const VOUCHED_LIFETIME: Duration = Duration::from_hours(30 * 24);
/// Short enough that an extended session still counts as an old one.
const EXTENDED_LIFETIME: Duration = Duration::from_hours(29 * 24);
const EXTENSION_INTERVAL: Duration = Duration::from_hours(24);

/// What stood behind a login, besides the account's key. The numbers are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Proof {
    KeyAlone = 0,
    Code = 1,
    /// A session that was started with a code. This one vouches for no other.
    Vouched = 2,
}

pub(crate) fn start(
    db: &Transaction,
    _: &Permit<Welcome>,
    account: &AccountName,
    proof: Proof,
) -> Result<(Token, Timestamp)> {
    let (token, now) = (Token::generate(), Timestamp::now());
    let expires = now.plus(if proof == Proof::Vouched { VOUCHED_LIFETIME } else { LIFETIME });
    db.execute("DELETE FROM sessions WHERE expires <= ?", [now.micros()]).sql()?;
    let values = params![token.digest().to_string(), account.as_str(), expires.micros(), proof as u8];
    db.execute("INSERT INTO sessions VALUES (?, ?, ?, ?)", values).sql()?;
    Ok((token, expires))
}

pub(crate) fn end(db: &Transaction, token: &Token) -> Result<()> {
    db.execute("DELETE FROM sessions WHERE token_hash = ?", [token.digest().to_string()]).map(drop).sql()
}

/// Whoever could have had a session could have entered a VM or given a delegation, so those end too.
/// Returns their events.
pub(crate) fn end_all_of(db: &Transaction, account: &AccountName) -> Result<Vec<Event>> {
    db.prepare_cached("DELETE FROM sessions WHERE account = ?").sql()?.execute([account.as_str()]).sql()?;
    let revoked = delegations::revoke_all(db, &delegations::granted_by(db, account)?, "logged-out")?;
    Ok([revoked, runs::unseat_everywhere(db, account)?].concat())
}

/// For an escrow user whose key the escrow roster in force has.
pub(crate) fn start_for_escrow_user(db: &Transaction, member: &AccountName) -> Result<Token> {
    let (token, now) = (Token::generate(), Timestamp::now());
    db.execute("DELETE FROM escrow_sessions WHERE expires <= ?", [now.micros()]).sql()?;
    let values =
        params![token.digest().to_string(), member.as_str(), now.plus(ESCROW_USER_LIFETIME).micros()];
    db.execute("INSERT INTO escrow_sessions VALUES (?, ?, ?)", values).map(|_| token).sql()
}

/// The escrow user behind a token.
pub(crate) fn escrow_user(db: &Connection, token: Option<&Token>) -> Result<Option<AccountName>> {
    let values = params![token.map(|token| token.digest().to_string()), Timestamp::now().micros()];
    db.query_row("SELECT member FROM escrow_sessions WHERE token_hash = ? AND expires > ?", values, |row| {
        parsed(row, 0)
    })
    .optional()
    .sql()
}

/// What a session is shown for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// What a mount does: finding and using a vault, and fetching its members' keys.
    /// It is all that a vouched session is good for, once it is older than any other gets.
    Mount,
    Anything,
}

/// The account behind a token.
pub(crate) fn caller(db: &Connection, token: Option<&Token>, purpose: Purpose) -> Result<Caller> {
    let refusal = || FailureKind::LoginRequired.because("the session has ended, or there is none; log in");
    let (name, proof, expires) = find(db, token)?.ok_or_else(refusal)?;
    let is_old = expires < Timestamp::now().plus(VOUCHED_LIFETIME - LIFETIME).micros();
    if proof == Proof::Vouched as u8 && is_old && purpose != Purpose::Mount {
        return Err(refusal());
    }
    Ok(Caller { name, second_factor: proof != Proof::KeyAlone as u8 })
}

/// Like [`caller`] for a mount, which may be a delegate's. What that is allowed is still to be checked.
pub(crate) fn caller_or_delegate(
    db: &Connection,
    token: Option<&Token>,
) -> Result<(Caller, Option<DelegationRow>)> {
    match (caller(db, token, Purpose::Mount), token) {
        (Err(refusal), Some(token)) if refusal.kind() == FailureKind::LoginRequired => {
            let delegation = delegations::behind(db, token)?.ok_or(refusal)?;
            Ok((delegation.grantor(), Some(delegation)))
        }
        (found, _) => found.map(|caller| (caller, None)),
    }
}

/// Whether `token` is a mount's session that has gone a day without being extended.
pub(crate) fn is_due_for_extension(db: &Connection, token: &Token) -> Result<bool> {
    let due = Timestamp::now().plus(EXTENDED_LIFETIME - EXTENSION_INTERVAL).micros();
    Ok(find(db, Some(token))?
        .is_some_and(|(_, proof, expires)| proof == Proof::Vouched as u8 && expires < due))
}

/// Returns when the session now ends.
pub(crate) fn extend(db: &Transaction, _: &Permit<VaultUse>, token: &Token) -> Result<Timestamp> {
    let expires = Timestamp::now().plus(EXTENDED_LIFETIME);
    let values = params![expires.micros(), token.digest().to_string()];
    db.execute("UPDATE sessions SET expires = ? WHERE token_hash = ?", values).map(|_| expires).sql()
}

/// Whether `token` is a session that `account` started with a code.
pub(crate) fn vouches(db: &Connection, token: Option<&Token>, account: &AccountName) -> Result<bool> {
    Ok(find(db, token)?.is_some_and(|(name, proof, _)| name == *account && proof == Proof::Code as u8))
}

fn find(db: &Connection, token: Option<&Token>) -> Result<Option<(AccountName, u8, i64)>> {
    let Some(token) = token else { return Ok(None) };
    let query = "SELECT account, proof, expires FROM sessions WHERE token_hash = ? AND expires > ?";
    let values = params![token.digest().to_string(), Timestamp::now().micros()];
    db.prepare_cached(query)
        .sql()?
        .query_row(values, |row| Ok((parsed(row, 0)?, row.get(1)?, row.get(2)?)))
        .optional()
        .sql()
}
