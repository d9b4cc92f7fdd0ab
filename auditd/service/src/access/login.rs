//! Enrolling, logging in and logging out.

use std::sync::Arc;
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension};
use strongroom_audit_protocol::auditor::{Enroll, Login, Logout, Session};
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{AccountName, FailureKind, Result, Timestamp, Token};
use strongroom_daemon::database::Sql;
use strongroom_daemon::{Peer, Throttle};
use strongroom_keys::{Keyholder, TotpSecret};

use super::Caller;
use super::password::Passwords;
use crate::actions;
use crate::log::Appender;
use crate::recorder::Recorder;

pub(crate) const SESSION_LIFE: Duration = Duration::from_hours(8);

/// What enrolling and logging in take: the hashing of passwords, and the rates at which they may be tried.
pub(crate) struct Logins {
    recorder: Arc<Recorder>,
    passwords: Passwords,
    tries: Throttle<Peer>,
    tries_per_name: Throttle<(Peer, AccountName)>,
    /// Only someone who has the password gets as far as using these up.
    codes: Throttle<AccountName>,
}

impl Logins {
    pub(crate) fn new(recorder: Arc<Recorder>, passwords: Passwords) -> Self {
        Self {
            recorder,
            passwords,
            tries: Throttle::new("logins and enrolments", 30, 30),
            tries_per_name: Throttle::new("tries for this auditor", 6, 12),
            codes: Throttle::new("one-time codes", 1, 10),
        }
    }

    /// Spares a newcomer the rest of an enrolment that could not succeed.
    pub(crate) fn check_invitation(&self, peer: Peer, name: &AccountName, invitation: &Token) -> Result<()> {
        self.attempt(peer, actions::ENROLL, name, |_| self.find_invitation(name, invitation))
    }

    fn find_invitation(&self, name: &AccountName, invitation: &Token) -> Result<()> {
        let (query, digest) =
            ("SELECT 1 FROM invitations WHERE name = ? AND digest = ? AND expires > ?", invitation.digest());
        let row = (name.as_str(), digest.as_bytes(), Timestamp::now().micros());
        let exists = self.recorder.log.read(|db| db.prepare(query).sql()?.exists(row).sql())?;
        exists.then_some(()).ok_or_else(|| no_invitation(name))
    }

    pub(crate) fn enroll(&self, peer: Peer, request: Enroll) -> Result<Session> {
        let (name, digest) = (&request.name, request.invitation.digest());
        self.attempt(peer, actions::ENROLL, name, |event| {
            self.find_invitation(name, &request.invitation)?;
            let step = request.secret.step_of(request.code.expose(), Timestamp::now())?;
            let step = step.ok_or_else(|| {
                FailureKind::Denied.because(
                    "the code is not the one that this key gives now; check the authenticator's clock",
                )
            })?;
            let hash = self.passwords.hash(&request.password)?;
            let totp =
                self.recorder.log.identity.public().recipient.encrypt(request.secret.expose().as_bytes())?;
            self.recorder.log.write(|log| {
                let spend =
                    "DELETE FROM invitations WHERE name = ? AND digest = ? AND expires > ? RETURNING admin";
                let spent = log.db.query_row(
                    spend,
                    (name.as_str(), digest.as_bytes(), Timestamp::now().micros()),
                    |row| row.get(0),
                );
                let admin: bool = spent.optional().sql()?.ok_or_else(|| no_invitation(name))?;
                // An earlier enrolment's sessions and tokens go with it.
                log.db.execute("DELETE FROM auditors WHERE name = ?", [name.as_str()]).sql()?;
                log.db
                    .execute(
                        "INSERT INTO auditors VALUES (?, ?, ?, ?, ?)",
                        (name.as_str(), admin, hash, totp, step),
                    )
                    .sql()?;
                start_session(log, name, peer, event.with("admin", admin))
            })
        })
    }

    pub(crate) fn login(&self, peer: Peer, request: Login) -> Result<Session> {
        let name = &request.name;
        self.attempt(peer, actions::LOGIN, name, |event| {
        // One answer for all three, so that a password cannot be guessed without the code.
        let wrong = || FailureKind::Denied.because("wrong name, password or code; a code works only once");
        let stored = self.recorder.log.read(|db| secrets(db, name))?;
        let is_right =
            self.passwords.matches(&request.password, stored.as_ref().map(|(hash, _)| hash.as_str()));
        let (hash, totp) =
            stored.filter(|_| is_right && self.codes.admit(name).is_ok()).ok_or_else(wrong)?;
        let secret = TotpSecret::from_secret_text(&self.recorder.log.identity.decrypt(&totp)?);
        let step = secret.step_of(request.code.expose(), Timestamp::now())?.ok_or_else(wrong)?;
        self.recorder.log.write(|log| {
            // The password may have been reset while it was being checked.
            let spend = "UPDATE auditors SET totp_step = ?1 WHERE name = ?2 AND password_hash = ?3 AND totp_step < ?1";
            match log.db.execute(spend, (step, name.as_str(), hash)).sql()? {
                0 => Err(wrong()),
                _ => start_session(log, name, peer, event),
            }
        })
    })
    }

    /// Throttles `work`, which is given the event to record if it succeeds. Its failure is recorded here.
    fn attempt<T>(
        &self,
        peer: Peer,
        action: Action,
        name: &AccountName,
        work: impl FnOnce(Event) -> Result<T>,
    ) -> Result<T> {
        let event = Event::now(action).by(name).with("peer", peer);
        self.tries
            .admit(&peer)
            .and_then(|()| self.tries_per_name.admit(&(peer, name.clone())))
            .map_err(|failure| self.recorder.refuse(peer, event.clone(), failure))?;
        work(event.clone()).or_else(|failure| {
            self.recorder.log.record(event.ended_by(&failure))?;
            Err(failure)
        })
    }
}

fn no_invitation(name: &AccountName) -> strongroom_common::Failure {
    FailureKind::Denied
        .because(format!("the invitation is spent, expired or not for {name}; ask for a new one"))
}

fn start_session(log: &mut Appender, name: &AccountName, peer: Peer, event: Event) -> Result<Session> {
    let now = Timestamp::now();
    let session = Session { token: Token::generate(), expires: now.plus(SESSION_LIFE) };
    let digest = session.token.digest();
    log.db.execute("DELETE FROM credentials WHERE expires <= ?", [now.micros()]).sql()?;
    // A browser sends a loopback cookie to every port, and so to any local user who asks.
    let holder = matches!(peer, Peer::User(_)).then(|| peer.to_string());
    let row = (digest.as_bytes(), name.as_str(), session.expires.micros(), holder);
    log.db.execute("INSERT INTO credentials VALUES (?, ?, NULL, ?, ?)", row).sql()?;
    log.record(event).map(|_| session)
}

pub(crate) fn logout(recorder: &Recorder, peer: Peer, request: Logout) -> Result<()> {
    let caller = Caller::authenticate(recorder, peer, &actions::LOGOUT, &request.session)?;
    caller.change(recorder, caller.event(actions::LOGOUT), |event| {
        recorder.log.write(|log| {
            log.db
                .execute("DELETE FROM credentials WHERE digest = ?", [request.session.digest().as_bytes()])
                .sql()?;
            log.record(event).map(drop)
        })
    })
}

/// The password's hash, and the sealed secret of the second factor.
fn secrets(db: &Connection, name: &AccountName) -> Result<Option<(String, Vec<u8>)>> {
    let query = "SELECT password_hash, totp FROM auditors WHERE name = ?";
    db.query_row(query, [name.as_str()], |row| row.try_into()).optional().sql()
}
