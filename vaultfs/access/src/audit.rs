//! Admits operations, and turns them into audit events.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{Failure, FailureKind};
use strongroom_engine::{self as engine, Ino, Vault};

use crate::{AuditedVault, Caller, Error, OpenFile, Result};

pub(crate) const CREATE: Action = Action::named("file.create");
pub(crate) const OPEN: Action = Action::named("file.open");
pub(crate) const WRITE: Action = Action::named("file.write");
pub(crate) const LINK: Action = Action::named("file.link");
pub(crate) const RENAME: Action = Action::named("file.rename");
pub(crate) const REMOVE: Action = Action::named("file.remove");
pub(crate) const ATTRIBUTES: Action = Action::named("file.attributes");
/// The store does not hold what was committed for a file.
pub const FILE_INTEGRITY: Action = Action::named("file.integrity");

/// How long one event stands for more writes through a handle, or more failures of a file.
const REPEAT_INTERVAL: Duration = Duration::from_secs(60);
const MAX_FAILURES_REMEMBERED: usize = 10_000;

/// Takes a vault's events to the audit service.
pub trait Recorder: Send + Sync {
    /// Fails if events can no longer be kept, in which case the action is refused.
    fn admit(&self) -> Result<(), Failure>;
    /// Keeps an event, after adding who acted and in which vault.
    fn record(&self, event: Event);
}

/// What an action was done to.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    Inode(Ino),
    /// A name in a directory.
    Name(Ino, &'a [u8]),
}

type FailureKey = (Ino, Vec<u8>, bool);

/// When the events that are not repeated at once were last recorded.
#[derive(Default)]
pub(crate) struct RecentEvents {
    /// By handle.
    writes: Mutex<HashMap<u64, Instant>>,
    /// By inode, name in it, and whether it was damage.
    failures: Mutex<HashMap<FailureKey, Instant>>,
}

impl RecentEvents {
    pub(crate) fn forget_handle(&self, handle: u64) {
        self.writes.lock().remove(&handle);
    }

    fn is_new_failure(&self, key: FailureKey) -> bool {
        let mut failures = self.failures.lock();
        if failures.get(&key).is_some_and(|when| when.elapsed() < REPEAT_INTERVAL) {
            return false;
        }
        if failures.len() == MAX_FAILURES_REMEMBERED {
            failures.clear();
        }
        failures.insert(key, Instant::now());
        true
    }
}

impl AuditedVault {
    /// Does what leaves no event unless it meets damage.
    pub(crate) fn unrecorded<T>(&self, ino: Ino, act: impl Fn(&Vault) -> engine::Result<T>) -> Result<T> {
        self.usage.admit()?;
        self.patiently(|| act(&self.vault)).map_err(|error| self.failed(Subject::Inode(ino), error))
    }

    /// Does `act` only if it can be recorded, and records how it ended. `act` may add to the event.
    pub(crate) fn recorded<T>(
        &self,
        caller: Caller,
        action: Action,
        subject: Subject,
        act: impl Fn(&mut Event) -> engine::Result<T>,
    ) -> Result<T> {
        self.recorder.admit().map_err(Error::Unrecordable)?;
        self.recorded_despite_backlog(caller, action, subject, act)
    }

    fn recorded_despite_backlog<T>(
        &self,
        caller: Caller,
        action: Action,
        subject: Subject,
        act: impl Fn(&mut Event) -> engine::Result<T>,
    ) -> Result<T> {
        self.usage.admit()?;
        self.usage.touch();
        let mut event = self.event(action.clone(), subject);
        if let Some(uid) = caller.uid {
            event = event.with("uid", uid);
        }
        let outcome = self.patiently(|| match subject {
            _ if action == OPEN => act(&mut event),
            Subject::Inode(ino) => self.vault.unless_lock_is_lost(ino, None, || act(&mut event)),
            Subject::Name(parent, name) => {
                self.vault.unless_lock_is_lost(parent, Some(name), || act(&mut event))
            }
        });
        self.recorder.record(match &outcome {
            Ok(_) => event,
            Err(engine::Error::Storage(failure)) => event.ended_by(failure),
            Err(other) => event.ended_by(&FailureKind::Failed.because(other.to_string())),
        });
        outcome.map_err(|error| self.failed(subject, error))
    }

    /// Like [`AuditedVault::recorded`], but records only a handle's first write in each minute.
    ///
    /// What `was_mapped` the program has written already, so refusing it would lose it.
    pub(crate) fn recorded_write(
        &self,
        caller: Caller,
        OpenFile { ino, handle }: OpenFile,
        was_mapped: bool,
        act: impl Fn(&Vault) -> engine::Result<()>,
    ) -> Result<()> {
        if self.recent.writes.lock().get(&handle).is_some_and(|when| when.elapsed() < REPEAT_INTERVAL) {
            return self.unrecorded(ino, |vault| vault.unless_lock_is_lost(ino, None, || act(vault)));
        }
        let run = if was_mapped { Self::recorded_despite_backlog } else { Self::recorded };
        run(self, caller, WRITE, Subject::Inode(ino), |_: &mut Event| act(&self.vault))?;
        self.recent.writes.lock().insert(handle, Instant::now());
        Ok(())
    }

    /// A front end may have no way to tell a storage failure's cause, so that goes to the log, and
    /// damage to the auditors too.
    pub(crate) fn failed(&self, subject: Subject, error: engine::Error) -> Error {
        let (ino, name) = match subject {
            // Any number of names can be tried, so each has its own event only while the backlog has room.
            Subject::Name(parent, name) if error.is_damage() && self.recorder.admit().is_ok() => {
                (parent, name)
            }
            Subject::Inode(ino) | Subject::Name(ino, _) => (ino, &[][..]),
        };
        if error == engine::Error::LockLost && self.recent.is_new_failure((ino, Vec::new(), false)) {
            tracing::warn!("inode {}: {error}", ino.0);
        }
        if let engine::Error::Storage(failure) = &error
            && self.recent.is_new_failure((ino, name.to_vec(), error.is_damage()))
        {
            tracing::warn!("inode {}: {}", ino.0, strongroom_common::text::inert(&failure.to_string()));
            if error.is_damage() {
                self.recorder.record(self.event(FILE_INTEGRITY, subject).ended_by(failure));
            }
        }
        match (subject, error) {
            (Subject::Inode(_), engine::Error::NotFound) if self.vault.is_shared() => Error::Stale,
            (_, error) => Error::Vault(error),
        }
    }

    /// Adds the new name of a rename or a link.
    pub(crate) fn note_destination(&self, event: &mut Event, parent: Ino, name: &[u8]) {
        if let Some(path) = self.path(Subject::Name(parent, name)) {
            *event = event.clone().with_path("to", &path);
        }
    }

    /// The subject's path, unless it has none or the way up to the root is damaged.
    fn path(&self, subject: Subject) -> Option<Vec<u8>> {
        match subject {
            Subject::Inode(ino) => self.vault.path(ino).ok()?,
            Subject::Name(Ino::ROOT, name) => Some([b"/", name].concat()),
            Subject::Name(parent, name) => Some([&self.vault.path(parent).ok()??[..], b"/", name].concat()),
        }
    }

    /// What events know an inode by.
    pub(crate) fn number(&self, ino: Ino) -> Option<u64> {
        Some(self.vault.stored_number(ino).0)
    }

    fn event(&self, action: Action, subject: Subject) -> Event {
        let mut event = Event::now(action);
        if let Subject::Inode(ino) = subject {
            event.file = self.number(ino);
        }
        match self.path(subject) {
            Some(path) => event.at_path(&path),
            None => event,
        }
    }
}
