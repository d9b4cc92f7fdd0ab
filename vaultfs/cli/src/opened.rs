//! A vault opened by its name, with the session and the audit reporting that go with it.

use std::cell::Cell;
use std::sync::Arc;

use strongroom_api::{Intent, Session, Terms, routes};
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::{Client, Credentials, Home};
use strongroom_common::{Hash, RandomId, Result, SnapshotName, VaultRef};
use strongroom_engine::{Access, Notice, Vault};
use strongroom_fuse::Recorder;
use strongroom_keys::Identity;
use strongroom_store::Head;

use crate::found::{Found, INTEGRITY};
use crate::history::WriteLock;
use crate::output::warn_of;
use crate::report::Reporter;
use crate::snapshot;

/// A command opened the vault for itself, with no mount.
pub(crate) const OPEN: Action = Action::named("client.open");

#[derive(PartialEq, Eq)]
pub(crate) enum Purpose {
    /// With no other writer meanwhile.
    Write,
    /// In turns with other writers, even a mount from the same home folder.
    WriteBeside,
    /// In turns with other writers, unless `read_only` or the user is one of a group's readers.
    Mount {
        read_only: bool,
    },
    Read,
    Check,
    Snapshot(SnapshotName),
}

/// The user's keys, once they have logged in.
pub(crate) struct User {
    pub(crate) home: Home,
    pub(crate) identity: Arc<Identity>,
    /// For the first vault that is opened. Each has a session of its own, and ends it.
    pub(crate) session: Cell<Option<Session>>,
}

impl User {
    /// With a session of its own, which the one that `client` keeps at home vouches for.
    pub(crate) fn beside(home: &Home, client: &Client) -> Result<Self> {
        Ok(Self { home: home.clone(), identity: client.identity()?.clone(), session: Cell::new(None) })
    }

    /// Asks for the passphrase and any code, which nothing does later.
    pub(crate) fn log_in(home: &Home, credentials: &Credentials) -> Result<Self> {
        let client = Client::with_own_session(home, credentials)?;
        Ok(Self {
            home: home.clone(),
            identity: client.identity()?.clone(),
            session: Cell::new(Some(client.session()?)),
        })
    }
}

pub(crate) struct Opened {
    pub(crate) vault: Arc<Vault>,
    pub(crate) reporter: Arc<Reporter>,
    pub(crate) found: Arc<Found>,
    pub(crate) is_writable: bool,
    _write_lock: Option<WriteLock>,
    /// The newest commit that has been remembered and reported.
    noted: Option<Head>,
}

impl Opened {
    /// Makes the user's home vault if they have never had one. A failure is recorded as `attempt`.
    pub(crate) fn open(
        User { home, identity, session }: &User,
        named: &VaultRef,
        purpose: Purpose,
        accept_rollback: bool,
        attempt: &Event,
    ) -> Result<Self> {
        let client = Arc::new(Client::resumed(home, identity.clone(), session.take())?);
        let open = || {
            let write = matches!(
                purpose,
                Purpose::Write | Purpose::WriteBeside | Purpose::Mount { read_only: false }
            );
            let found = Found::ask(
                home,
                client.clone(),
                named,
                Intent { write, or_read: matches!(purpose, Purpose::Mount { .. }) },
            )?;
            let is_writable = write && !found.only_reads();
            let write_lock = (is_writable && purpose != Purpose::WriteBeside)
                .then(|| found.history.lock_for_writing())
                .transpose()?;
            let access = match (purpose, &write_lock) {
                (Purpose::Snapshot(name), _) => Access::Snapshot(name),
                (Purpose::Check, _) => Access::Check,
                (Purpose::WriteBeside, _) => Access::Share(Hash::of(RandomId::generate().as_bytes())),
                (Purpose::Mount { .. }, Some(lock)) => Access::Share(lock.holder),
                (Purpose::Mount { .. }, None) if found.group.is_some() => Access::Follow,
                (_, Some(lock)) => Access::Write(lock.holder),
                (_, None) => Access::Read,
            };
            let reporter = Arc::new(found.reporter()?);
            let vault = found.open_or_accept(&access, accept_rollback, &reporter).inspect_err(|failure| {
                reporter.record(attempt.clone().ended_by(failure));
                warn_of(reporter.finish());
            })?;
            let mut opened = Self {
                vault: Arc::new(vault),
                reporter,
                found: found.into(),
                is_writable,
                _write_lock: write_lock,
                noted: None,
            };
            opened.note_progress();
            if accept_rollback {
                // Until the audit log has the new commit, it still names the lost one as the newest.
                warn_of(opened.reporter.flush());
            }
            Ok(opened)
        };
        open().inspect_err(|_| warn_of(client.log_out()))
    }

    pub(crate) fn client(&self) -> &Arc<Client> {
        &self.found.client
    }

    /// The terms on which it was opened, and where to ask whether they still hold.
    pub(crate) fn terms(&self) -> (Terms, String) {
        let path = routes::fill(routes::TERMS, &[&self.found.id]);
        (self.found.terms, format!("{path}?write={}", self.is_writable))
    }

    /// Whether it is open for writing, and is the vault that the user calls `name`.
    pub(crate) fn writes(&self, name: &VaultRef) -> bool {
        let Found { home, client, id, name: own, .. } = &*self.found;
        // Only the service knows whether a bare name means a group, since the user's own vault comes first.
        let means_this_group = || {
            name.owner.is_none()
                && name.name == own.name
                && Found::ask(home, client.clone(), name, Intent { write: false, or_read: false })
                    .is_ok_and(|meant| meant.id == *id)
        };
        self.is_writable && (name.for_user(&client.profile().account) == *own || means_this_group())
    }

    /// Remembers and reports the newest commit, and reports what the vault has done by itself.
    pub(crate) fn note_progress(&mut self) {
        let head = self.vault.head();
        if self.noted.replace(head) != Some(head) {
            warn_of(self.found.history.remember(head));
            self.reporter.record(self.found.commit_event(head));
        }
        for notice in self.vault.take_notices() {
            let scheduled = |action, name| Event::now(action).with("snapshot", name).with("scheduled", true);
            self.reporter.record(match notice {
                Notice::SnapshotTaken(name) => scheduled(snapshot::CREATE, name),
                Notice::SnapshotExpired(name) => scheduled(snapshot::DELETE, name),
                Notice::Damage(failure) => {
                    warn_of(Err(failure.clone()));
                    Event::now(INTEGRITY).ended_by(&failure)
                }
            });
        }
    }

    /// Closes the vault, and goes on as [`Opened::finish`] does.
    pub(crate) fn close_after<T>(self, event: Event, outcome: Result<T>) -> Result<T> {
        let closed = self.vault.close();
        self.finish(event, outcome.and_then(|value| closed.map(|()| value)))
    }

    /// Records `event` as ending in `outcome`, ends the session, and returns the outcome.
    pub(crate) fn finish<T>(mut self, event: Event, outcome: Result<T>) -> Result<T> {
        self.note_progress();
        self.reporter.record(event.ending_in(&outcome));
        warn_of(self.reporter.finish());
        warn_of(self.found.client.log_out());
        outcome
    }
}
