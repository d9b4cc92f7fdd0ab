//! Turns requests into audit events.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{Errno, FileHandle, Request};
use parking_lot::Mutex;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{Failure, FailureKind};
use strongroom_engine::{Error, Ino, Vault};

use crate::convert::errno;
use crate::usage::Usage;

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

/// Takes a mount's events to the audit service.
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

pub(crate) struct Audit {
    vault: Arc<Vault>,
    recorder: Arc<dyn Recorder>,
    usage: Arc<Usage>,
    writes: Mutex<HashMap<FileHandle, Instant>>,
    /// By inode, name in it, and whether it was damage.
    failures: Mutex<HashMap<FailureKey, Instant>>,
}

impl Audit {
    pub(crate) fn new(vault: Arc<Vault>, recorder: Arc<dyn Recorder>, usage: Arc<Usage>) -> Self {
        Self { vault, recorder, usage, writes: Mutex::default(), failures: Mutex::default() }
    }

    /// Does `act` only if it can be recorded, and records how it ended. `act` may add to the event.
    pub(crate) fn run<T>(
        &self,
        request: &Request,
        action: Action,
        subject: Subject,
        act: impl FnOnce(&mut Event) -> Result<T, Error>,
    ) -> Result<T, Errno> {
        self.recorder.admit().map_err(|_| Errno::ENOBUFS)?;
        self.run_admitted(request, action, subject, act)
    }

    fn run_admitted<T>(
        &self,
        request: &Request,
        action: Action,
        subject: Subject,
        act: impl FnOnce(&mut Event) -> Result<T, Error>,
    ) -> Result<T, Errno> {
        self.usage.admit()?;
        self.usage.touch();
        let mut event = self.event(action, subject);
        // The kernel sends no caller with the pages of a memory map.
        if let Some(uid) = request.uid().filter(|_| request.pid() != 0) {
            event = event.with("uid", uid);
        }
        let outcome = act(&mut event);
        self.recorder.record(match &outcome {
            Ok(_) => event,
            Err(Error::Storage(failure)) => event.ended_by(failure),
            Err(other) => event.ended_by(&FailureKind::Failed.because(other.to_string())),
        });
        outcome.map_err(|error| self.failed(subject, error))
    }

    /// Like [`Audit::run`], but records only a handle's first write in each minute.
    ///
    /// What `was_mapped` the program has written already, so refusing it would lose it.
    pub(crate) fn write(
        &self,
        request: &Request,
        ino: Ino,
        handle: FileHandle,
        was_mapped: bool,
        act: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Errno> {
        let recorded = self.writes.lock().get(&handle).is_some_and(|when| when.elapsed() < REPEAT_INTERVAL);
        if recorded {
            self.usage.admit()?;
            return act().map_err(|error| self.failed(Subject::Inode(ino), error));
        }
        let run = if was_mapped { Self::run_admitted } else { Self::run };
        run(self, request, WRITE, Subject::Inode(ino), |_: &mut Event| act())?;
        self.writes.lock().insert(handle, Instant::now());
        Ok(())
    }

    pub(crate) fn close(&self, handle: FileHandle) {
        self.writes.lock().remove(&handle);
    }

    /// The error number for `error`. A number cannot tell a storage failure's cause, so that goes
    /// to the log, and damage to the auditors too.
    pub(crate) fn failed(&self, subject: Subject, error: Error) -> Errno {
        let (ino, name) = match subject {
            // Any number of names can be tried, so each has its own event only while the backlog has room.
            Subject::Name(parent, name) if error.is_damage() && self.recorder.admit().is_ok() => {
                (parent, name)
            }
            Subject::Inode(ino) | Subject::Name(ino, _) => (ino, &[][..]),
        };
        if let Error::Storage(failure) = &error
            && self.is_new_failure((ino, name.to_vec(), error.is_damage()))
        {
            tracing::warn!("inode {}: {}", ino.0, strongroom_common::text::inert(&failure.to_string()));
            if error.is_damage() {
                self.recorder.record(self.event(FILE_INTEGRITY, subject).ended_by(failure));
            }
        }
        match (subject, error) {
            // Another mount has removed it. Given a path, the kernel then looks that up again.
            (Subject::Inode(_), Error::NotFound) if self.vault.is_shared() => Errno::ESTALE,
            (_, error) => errno(error),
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

    fn event(&self, action: Action, subject: Subject) -> Event {
        let mut event = Event::now(action);
        if let Subject::Inode(ino) = subject {
            event.file = Some(ino.0);
        }
        match self.path(subject) {
            Some(path) => event.at_path(&path),
            None => event,
        }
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
