//! A vault opened by its name, with the session and the audit reporting that go with it.

use std::cell::Cell;
use std::sync::Arc;

use backon::{BlockingRetryable, ConstantBuilder};
use strongroom_api::{FoundVault, Session, Terms, routes};
use strongroom_audit_protocol::{Action, Event, Intake, RecordedCommit};
use strongroom_client::{Call, Client, Credentials, Home, Method};
use strongroom_common::{Context, Failure, FailureKind, Result, SnapshotName, VaultId, VaultRef, text};
use strongroom_engine::{Access, Notice, OpenOptions, Vault};
use strongroom_fuse::Recorder;
use strongroom_keys::{Identity, PublicKey};
use strongroom_policy::records::FileNames;
use strongroom_store::{Head, Keyring, LEASE_TERM};

use crate::history::{History, WriteLock};
use crate::remote::RemoteStorage;
use crate::report::Reporter;
use crate::{recover, snapshot, vault};

const COMMIT: Action = Action::named("mount.commit");
const ROLLBACK: Action = Action::named("mount.rollback");
const INTEGRITY: Action = Action::named("mount.integrity");

#[derive(PartialEq, Eq)]
pub(crate) enum Purpose {
    Write,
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
    /// Asks for the passphrase and any code, which nothing does later.
    pub(crate) fn log_in(home: &Home, credentials: &Credentials) -> Result<Self> {
        let client = Client::apart(home, credentials)?;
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
    found: Found,
    write_lock: Option<WriteLock>,
    /// The newest commit that has been remembered and reported.
    noted: Option<Head>,
}

/// A vault that the main service lets the user have.
struct Found {
    client: Arc<Client>,
    id: VaultId,
    /// With its owner.
    name: VaultRef,
    /// False for a home vault that is still to be made, and an error for any other that is unknown.
    exists: Result<bool>,
    terms: Terms,
    /// The key that signs its keyring, and the identity that opens it.
    keys: (PublicKey, Arc<Identity>),
    history: History,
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
            let found = Found::ask(home, client.clone(), named, purpose == Purpose::Write)?;
            let write_lock =
                (purpose == Purpose::Write).then(|| found.history.lock_for_writing()).transpose()?;
            let access = match (purpose, &write_lock) {
                (Purpose::Snapshot(name), _) => Access::Snapshot(name),
                (Purpose::Check, _) => Access::Check,
                (_, Some(lock)) => Access::Write(lock.holder),
                (_, None) => Access::Read,
            };
            let reporter = Arc::new(Reporter::start(
                home,
                &client,
                client.session()?.grant,
                Some((found.id, &found.name)),
            )?);
            reporter.name_files_by(found.terms.audit_files);
            reporter.admit()?;
            let vault = found.open_or_accept(&access, accept_rollback, &reporter).inspect_err(|failure| {
                reporter.record(attempt.clone().ended_by(failure));
                warn_of(reporter.finish());
            })?;
            let mut opened = Self { vault: Arc::new(vault), reporter, found, write_lock, noted: None };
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
        (self.found.terms, format!("{path}?write={}", self.write_lock.is_some()))
    }

    /// Whether it is open for writing, and is the vault that the user calls `name`.
    pub(crate) fn writes(&self, name: &str) -> bool {
        self.write_lock.is_some()
            && [self.found.name.to_string(), self.found.name.name.to_string()].iter().any(|own| own == name)
    }

    /// Remembers and reports the newest commit, and reports what the vault has done by itself.
    pub(crate) fn note_progress(&mut self) {
        let head = self.vault.head();
        if self.noted.replace(head) != Some(head) {
            warn_of(self.found.history.remember(head));
            // In the user's own name, so that a main service which leaves out its record gains nothing.
            self.reporter.record(
                Event::now(COMMIT)
                    .with("sequence", head.sequence)
                    .with("commit", head.commit)
                    .with("term", head.term),
            );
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
                _ => continue,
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
        self.reporter.record(outcome.as_ref().err().into_iter().fold(event, Event::ended_by));
        warn_of(self.reporter.finish());
        warn_of(self.found.client.log_out());
        outcome
    }
}

impl Found {
    fn ask(home: &Home, client: Arc<Client>, named: &VaultRef, write: bool) -> Result<Self> {
        let profile = client.profile();
        let owner = named.owner.as_ref().unwrap_or(&profile.account);
        let path = format!("{}?write={write}", routes::fill(routes::NAMED_VAULT, &[owner, &named.name]));
        let (offered, terms) = match client.call(Method::GET, &path, Call::receive_json) {
            Ok(FoundVault { id, terms }) => (Ok(id), terms),
            // It may be that the registry has been rolled back, which only the vault's history shows.
            Err(unknown) if unknown.kind() == FailureKind::NotFound => {
                (Err(unknown), Terms { until: None, audit_files: FileNames::Ids })
            }
            Err(failure) => return Err(failure),
        };
        let id = Keyring::vault_id(profile.site.id(), owner, &named.name);
        if matches!(offered, Ok(Some(other)) if other != id) {
            return Err(FailureKind::Integrity.because(format!("the vault offered as {named} is another")));
        }
        let keys = match *owner == profile.account {
            true => (client.identity()?.public().signing_key, client.identity()?.clone()),
            false if offered == Ok(None) => {
                return Err(FailureKind::NotFound.because(format!("there is no vault {named}")));
            }
            false => recover::lawful_keys(home, &client, owner)?,
        };
        let (name, exists) = (
            VaultRef { owner: Some(owner.clone()), name: named.name.clone() },
            offered.map(|id| id.is_some()),
        );
        Ok(Self { id, name, exists, terms, keys, history: History::of(home, id)?, client })
    }

    fn open_or_accept(&self, access: &Access, accept_rollback: bool, reporter: &Reporter) -> Result<Vault> {
        let seen = self.seen()?;
        let failure = match self.open(access, &seen, false) {
            Err(failure) if failure.kind() == FailureKind::Integrity => failure,
            other => return other,
        };
        reporter.record(Event::now(INTEGRITY).ended_by(&failure));
        if !accept_rollback {
            return Err(FailureKind::Integrity.because(format!(
                "{failure}. Tell the operator; if that is the best there is, `strongroom mount --accept-rollback` goes on from it"
            )));
        }
        // On disk first, so that no crash leaves it accepted but unrecorded.
        reporter.record_durably(
            Event::now(ROLLBACK).with("reason", &failure).with("writing", matches!(access, Access::Write(_))),
        )?;
        self.open(access, &seen, true)
    }

    /// The newest commit that this home folder has seen, and the newest in the audit log.
    ///
    /// The log is asked before the store, so that a commit made meanwhile raises no false alarm.
    fn seen(&self) -> Result<Vec<Head>> {
        let (profile, remembered) = (self.client.profile(), self.history.seen()?);
        let intake = Intake::new(&profile.audit_socket, profile.site.clone());
        let recorded = match intake.newest_commit(
            self.id,
            &self.client.identity()?.signing,
            &self.client.session()?.grant,
        ) {
            Err(failure) if failure.kind() == FailureKind::Unavailable && remembered.is_some() => {
                warn_of(
                    Err(failure)
                        .context(|| "the vault is checked for rollback against this home folder alone"),
                );
                None
            }
            answer => {
                answer.context(|| "cannot ask the audit service whether the vault has been rolled back")?
            }
        };
        let recorded =
            recorded.map(|RecordedCommit { sequence, commit, term }| Head { sequence, commit, term });
        Ok(remembered.into_iter().chain(recorded).collect())
    }

    fn open(&self, access: &Access, seen: &[Head], accept_rollback: bool) -> Result<Vault> {
        let (profile, (owner, identity)) = (self.client.profile(), &self.keys);
        match &self.exists {
            Ok(true) => {}
            Err(unknown) if seen.is_empty() => return Err(unknown.clone()),
            _ if seen.is_empty() || accept_rollback => {
                vault::create(&self.client, &self.name.name, None, None)?
            }
            _ => {
                return Err(FailureKind::Integrity
                    .because("the registry has been rolled back: it has no record of the vault"));
            }
        }
        let options = OpenOptions {
            site: profile.site.id(),
            vault: self.id,
            owner: owner.clone(),
            identity: identity.clone(),
            access: access.clone(),
            seen: seen.to_vec(),
            accept_rollback,
        };
        let storage = Arc::new(RemoteStorage::new(self.client.clone(), self.id));
        // The holder of the lease may be dead, which only waiting out its term shows.
        (|| Vault::open(storage.clone(), options.clone()))
            .retry(ConstantBuilder::new().with_delay(LEASE_TERM / 4).with_max_times(5))
            .when(|failure: &Failure| failure.kind() == FailureKind::Conflict)
            .call()
    }
}

/// Logs a failure that must not stop what is being done.
pub(crate) fn warn_of(outcome: Result<()>) {
    if let Err(failure) = outcome {
        tracing::warn!("{}", text::inert(&failure.to_string()));
    }
}
