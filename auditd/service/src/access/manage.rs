//! Inviting and removing auditors, and making and revoking API tokens.

use std::path::Path;
use std::time::Duration;

use strongroom_audit_protocol::Event;
use strongroom_audit_protocol::auditor::{
    Access, AccessChange, ApiToken, Auditor, ChangeAccess, INVITATION_HOURS, ListAccess,
};
use strongroom_common::{AccountName, FailureKind, Result, Timestamp, Token};
use strongroom_daemon::Peer;
use strongroom_daemon::database::{Sql, parsed};
use strongroom_local::files::{self, Readers};

use super::Caller;
use crate::actions;
use crate::log::{Appender, Log};
use crate::recorder::Recorder;

const MAX_TOKENS: u64 = 100;

/// The operator's way in, which needs no auditor. Returns when the invitation expires.
pub(crate) fn invite_by_file(log: &Log, name: &AccountName, admin: bool, out: &Path) -> Result<Timestamp> {
    let token = Token::generate();
    files::create(out, token.expose().as_bytes(), Readers::Owner)?;
    log.write(|log| invite(log, Event::now(actions::INVITE).on(name), name, admin, &token)).inspect_err(
        |_| {
            // If this fails too, what stays behind is a token that admits nobody.
            let _ = std::fs::remove_file(out);
        },
    )
}

/// It replaces any earlier invitation for `name`, and ends with its inviter's account.
fn invite(
    log: &mut Appender,
    event: Event,
    name: &AccountName,
    admin: bool,
    token: &Token,
) -> Result<Timestamp> {
    let (digest, expires) = (token.digest(), Timestamp::now().plus(Duration::from_hours(INVITATION_HOURS)));
    let inviter = event.actor.as_ref().map(AccountName::as_str);
    let row = (name.as_str(), admin, digest.as_bytes(), expires.micros(), inviter);
    log.db.execute("INSERT OR REPLACE INTO invitations VALUES (?, ?, ?, ?, ?)", row).sql()?;
    let reset =
        log.db.prepare("SELECT 1 FROM auditors WHERE name = ?").sql()?.exists([name.as_str()]).sql()?;
    log.record(event.with("expires", expires).with("reset", reset).with("admin", admin)).map(|_| expires)
}

pub(crate) fn change(recorder: &Recorder, peer: Peer, request: ChangeAccess) -> Result<Option<Token>> {
    let (action, object) = match &request.change {
        AccessChange::Invite { name, .. } => (actions::INVITE, name),
        AccessChange::CancelInvitation(name) => (actions::UNINVITE, name),
        AccessChange::Remove(name) => (actions::REMOVE, name),
        AccessChange::CreateToken { label, .. } => (actions::TOKEN_CREATE, label),
        AccessChange::RevokeToken { label, .. } => (actions::TOKEN_REVOKE, label),
    };
    let caller = Caller::authenticate(recorder, peer, &action, &request.session)?;
    let event = caller.event(action).on(object);
    caller.change(recorder, event, |event| {
        recorder.log.write(|log| apply(log, &caller, &request.change, event))
    })
}

fn apply(log: &mut Appender, caller: &Caller, change: &AccessChange, event: Event) -> Result<Option<Token>> {
    let token = Token::generate();
    match change {
        AccessChange::CreateToken { label, expires } => {
            create_token(log, caller, label, *expires, &token)?;
            log.record(expires.iter().fold(event, |event, expires| event.with("expires", expires)))
                .map(|_| Some(token))
        }
        AccessChange::RevokeToken { auditor, label } if caller.admin || *auditor == caller.name => {
            let revoke = "DELETE FROM credentials WHERE auditor = ? AND label = ?";
            match log.db.execute(revoke, [auditor.as_str(), label.as_str()]).sql()? {
                0 => Err(FailureKind::NotFound.because(format!("{auditor} has no token {label}"))),
                _ => log.record(event.with("auditor", auditor)).map(|_| None),
            }
        }
        _ if !caller.admin => {
            Err(FailureKind::Denied.because("only an audit-admin manages other auditors' access"))
        }
        AccessChange::Invite { name, admin: false } if *name == caller.name => Err(FailureKind::Denied
            .because("an audit-admin who invites themselves stays one, so that one always remains")),
        AccessChange::Invite { name, admin } => invite(log, event, name, *admin, &token).map(|_| Some(token)),
        AccessChange::CancelInvitation(name) => {
            match log.db.execute("DELETE FROM invitations WHERE name = ?", [name.as_str()]).sql()? {
                0 => Err(FailureKind::NotFound.because(format!("there is no invitation for {name}"))),
                _ => log.record(event).map(|_| None),
            }
        }
        AccessChange::Remove(name) if *name != caller.name => {
            let remove =
                |table| log.db.execute(&format!("DELETE FROM {table} WHERE name = ?"), [name.as_str()]).sql();
            match remove("auditors")? + remove("invitations")? {
                0 => Err(FailureKind::NotFound.because(format!("there is no auditor {name}"))),
                _ => log.record(event).map(|_| None),
            }
        }
        _ => {
            Err(FailureKind::Denied
                .because("an audit-admin is removed by another, so that one always remains"))
        }
    }
}

fn create_token(
    log: &Appender,
    caller: &Caller,
    label: &AccountName,
    expires: Option<Timestamp>,
    token: &Token,
) -> Result<()> {
    let (name, now, digest) = (caller.name.as_str(), Timestamp::now(), token.digest());
    log.db.execute("DELETE FROM credentials WHERE expires <= ?", [now.micros()]).sql()?;
    let held: u64 = log
        .db
        .query_row("SELECT count(label) FROM credentials WHERE auditor = ?", [name], |row| row.get(0))
        .sql()?;
    if held >= MAX_TOKENS || expires.is_some_and(|expires| expires <= now) {
        return Err(FailureKind::Invalid
            .because(format!("a token ends in the future, and an auditor has at most {MAX_TOKENS}")));
    }
    let row = (digest.as_bytes(), name, label.as_str(), expires.map(Timestamp::micros));
    match log.db.execute("INSERT OR IGNORE INTO credentials VALUES (?, ?, ?, ?, NULL)", row).sql()? {
        0 => Err(FailureKind::Conflict.because(format!("you have a token {label} already; revoke it first"))),
        _ => Ok(()),
    }
}

pub(crate) fn list(recorder: &Recorder, peer: Peer, request: ListAccess) -> Result<Access> {
    let caller = Caller::authenticate(recorder, peer, &actions::VIEW, &request.session)?;
    recorder.record_reading(peer, caller.event(actions::VIEW).on("access"))?;
    let reach = (caller.admin && caller.has_session(), caller.name.as_str(), Timestamp::now().micros());
    let time = |row: &rusqlite::Row, column| {
        Ok::<_, rusqlite::Error>(
            row.get::<_, Option<_>>(column)?.and_then(|micros| Timestamp::from_micros(micros).ok()),
        )
    };
    recorder.log.read(|db| {
        let auditors = "SELECT * FROM (SELECT name, admin, NULL FROM auditors UNION ALL
            SELECT name, admin, expires FROM invitations WHERE expires > ?3) WHERE ?1 OR name = ?2 ORDER BY 1, 3";
        let auditor = |row: &rusqlite::Row| Ok(Auditor { name: parsed(row, 0)?, admin: row.get(1)?, invited_until: time(row, 2)? });
        let tokens = "SELECT auditor, label, expires FROM credentials
            WHERE label IS NOT NULL AND (?1 OR auditor = ?2) AND (expires IS NULL OR expires > ?3) ORDER BY 1, 2";
        let token = |row: &rusqlite::Row| Ok(ApiToken { auditor: parsed(row, 0)?, label: parsed(row, 1)?, expires: time(row, 2)? });
        Ok(Access {
            auditors: db.prepare(auditors).sql()?.query_map(reach, auditor).and_then(Iterator::collect).sql()?,
            tokens: db.prepare(tokens).sql()?.query_map(reach, token).and_then(Iterator::collect).sql()?,
        })
    })
}
