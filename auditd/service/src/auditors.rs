//! Auditors' invitations, accounts and sessions.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension};
use strongroom_audit_protocol::{Action, Enroll, Event, Login, Logout, Session};
use strongroom_common::files::{self, Readers};
use strongroom_common::{AccountName, FailureKind, Result, Timestamp, Token};
use strongroom_daemon::Peer;
use strongroom_daemon::database::{Sql, parsed};

use crate::actions;
use crate::log::Log;
use crate::service::Service;

const INVITATION_LIFE: Duration = Duration::from_hours(72);
const SESSION_LIFE: Duration = Duration::from_hours(8);

/// Writes a new invitation to `out`, in place of any earlier one for `name`. Returns its expiry.
pub(crate) fn invite(log: &Log, name: &AccountName, out: &Path) -> Result<Timestamp> {
    let (token, expires) = (Token::generate(), Timestamp::now().plus(INVITATION_LIFE));
    files::create(out, token.expose().as_bytes(), Readers::Owner)?;
    let stored = log.write(|log| {
        let digest = token.digest();
        let row = (name.as_str(), digest.as_bytes(), expires.micros());
        log.db.execute("INSERT OR REPLACE INTO invitations VALUES (?, ?, ?)", row).sql()?;
        let reset = password_hash(log.db, name)?.is_some();
        log.record(Event::now(actions::INVITE).on(name).with("expires", expires).with("reset", reset))
    });
    if stored.is_err() {
        // If this fails too, what stays behind is a token that admits nobody.
        let _ = std::fs::remove_file(out);
    }
    stored.map(|_| expires)
}

pub(crate) fn enroll(service: &Service, peer: Peer, request: Enroll) -> Result<()> {
    let name = &request.name;
    attempt(service, peer, actions::ENROLL, name, |event| {
        let hash = service.passwords.hash(&request.password)?;
        service.log.write(|log| {
            let digest = request.invitation.digest();
            let invitation = (name.as_str(), digest.as_bytes(), Timestamp::now().micros());
            let spend = "DELETE FROM invitations WHERE name = ? AND digest = ? AND expires > ?";
            if log.db.execute(spend, invitation).sql()? == 0 {
                return Err(FailureKind::Denied.because(format!(
                    "the invitation is spent, expired or not for {name}; ask for a new one"
                )));
            }
            let set = "INSERT INTO auditors VALUES (?1, ?2) ON CONFLICT DO UPDATE SET password_hash = ?2";
            log.db.execute(set, (name.as_str(), hash)).sql()?;
            log.db.execute("DELETE FROM sessions WHERE auditor = ?", [name.as_str()]).sql()?;
            log.record(event).map(drop)
        })
    })
}

pub(crate) fn login(service: &Service, peer: Peer, request: Login) -> Result<Session> {
    let name = &request.name;
    attempt(service, peer, actions::LOGIN, name, |event| {
        let wrong = || FailureKind::Denied.because("wrong name or password");
        let hash = password_hash(&service.reader.lock(), name)?;
        if !service.passwords.matches(&request.password, hash.as_deref()) {
            return Err(wrong());
        }
        service.log.write(|log| {
            // The password may have been reset while it was being checked.
            if password_hash(log.db, name)? != hash {
                return Err(wrong());
            }
            let now = Timestamp::now();
            let session = Session { token: Token::generate(), expires: now.plus(SESSION_LIFE) };
            let digest = session.token.digest();
            log.db.execute("DELETE FROM sessions WHERE expires <= ?", [now.micros()]).sql()?;
            let row = (digest.as_bytes(), name.as_str(), session.expires.micros());
            log.db.execute("INSERT INTO sessions VALUES (?, ?, ?)", row).sql()?;
            log.record(event)?;
            Ok(session)
        })
    })
}

pub(crate) fn logout(service: &Service, peer: Peer, request: Logout) -> Result<()> {
    let auditor = authenticate(service, peer, actions::LOGOUT, &request.session)?;
    service.log.write(|log| {
        log.db
            .execute("DELETE FROM sessions WHERE digest = ?", [request.session.digest().as_bytes()])
            .sql()?;
        log.record(Event::now(actions::LOGOUT).by(&auditor).with("peer", peer)).map(drop)
    })
}

/// Whose session this is. If nobody's, that is recorded as a refusal of `action`.
pub(crate) fn authenticate(
    service: &Service,
    peer: Peer,
    action: Action,
    token: &Token,
) -> Result<AccountName> {
    let query = "SELECT auditor FROM sessions WHERE digest = ? AND expires > ?";
    let digest = token.digest();
    let session = (digest.as_bytes(), Timestamp::now().micros());
    let auditor = service.reader.lock().query_row(query, session, |row| parsed(row, 0)).optional().sql()?;
    auditor.ok_or_else(|| {
        let failure = FailureKind::LoginRequired.because("the session is unknown or has ended; log in again");
        service.refuse(peer, Event::now(action), failure)
    })
}

/// Throttles `work`, which is given the event to record if it succeeds. Its failure is recorded here.
fn attempt<T>(
    service: &Service,
    peer: Peer,
    action: Action,
    name: &AccountName,
    work: impl FnOnce(Event) -> Result<T>,
) -> Result<T> {
    let (event, limits) = (Event::now(action).by(name).with("peer", peer), &service.limits);
    limits
        .passwords
        .admit(&peer)
        .and_then(|()| limits.passwords_per_name.admit(&(peer, name.clone())))
        .map_err(|failure| service.refuse(peer, event.clone(), failure))?;
    work(event.clone()).or_else(|failure| {
        service.log.record(event.ended_by(&failure))?;
        Err(failure)
    })
}

fn password_hash(db: &Connection, name: &AccountName) -> Result<Option<String>> {
    let query = "SELECT password_hash FROM auditors WHERE name = ?";
    db.query_row(query, [name.as_str()], |row| row.get(0)).optional().sql()
}
