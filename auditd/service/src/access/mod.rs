//! Who may use the service: auditors, their sessions and their API tokens.

pub(crate) mod login;
pub(crate) mod manage;
pub(crate) mod password;

use rusqlite::OptionalExtension;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{AccountName, FailureKind, Result, Timestamp, Token};
use strongroom_daemon::Peer;
use strongroom_daemon::database::{Sql, parsed};

use crate::log::Log;
use crate::recorder::Recorder;

/// An auditor whose credential is good. Only [`Caller::authenticate`] and [`Caller::find`] make one.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) name: AccountName,
    pub(crate) admin: bool,
    pub(crate) peer: Peer,
    /// Names the session or the token, and tells nothing of it.
    pub(crate) credential: String,
    token_label: Option<String>,
}

impl Caller {
    pub(crate) fn find(log: &Log, peer: Peer, token: &Token) -> Result<Option<Self>> {
        let query = "SELECT name, admin, label FROM credentials JOIN auditors ON name = auditor
                     WHERE digest = ? AND (expires IS NULL OR expires > ?) AND (peer IS NULL OR peer = ?)";
        let digest = token.digest();
        let read = |row: &rusqlite::Row| {
            let credential = format!("{:.16}", digest.to_string());
            Ok(Self { name: parsed(row, 0)?, admin: row.get(1)?, peer, credential, token_label: row.get(2)? })
        };
        log.read(|db| {
            db.query_row(query, (digest.as_bytes(), Timestamp::now().micros(), peer.to_string()), read)
                .optional()
                .sql()
        })
    }

    /// Whose credential this is. If nobody's, that is recorded as a refusal of `action`.
    pub(crate) fn authenticate(
        recorder: &Recorder,
        peer: Peer,
        action: &Action,
        token: &Token,
    ) -> Result<Self> {
        Self::find(&recorder.log, peer, token)?.ok_or_else(|| {
            let failure = FailureKind::LoginRequired
                .because("the session or the token is unknown or has ended; log in again");
            recorder.refuse(peer, Event::now(action.clone()), failure)
        })
    }

    pub(crate) fn has_session(&self) -> bool {
        self.token_label.is_none()
    }

    /// The event for something that they do.
    pub(crate) fn event(&self, action: Action) -> Event {
        let event = Event::now(action).by(&self.name).with("peer", self.peer);
        self.token_label.iter().fold(event, |event, label| event.with("token", label))
    }

    /// Does what changes something, which no API token may. `work` records `event`, and a failure is recorded here.
    pub(crate) fn change<T>(
        &self,
        recorder: &Recorder,
        event: Event,
        work: impl FnOnce(Event) -> Result<T>,
    ) -> Result<T> {
        let admitted = recorder.admit_query(self.peer, Some(&self.name));
        admitted.map_err(|failure| recorder.refuse(self.peer, event.clone(), failure))?;
        let done = match self.has_session() {
            true => work(event.clone()),
            false => Err(FailureKind::Denied.because("an API token only reads")),
        };
        done.map_err(|failure| recorder.log.record(event.ended_by(&failure)).err().unwrap_or(failure))
    }
}
