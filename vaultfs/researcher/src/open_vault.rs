//! A vault opened by its name, with the session and the audit reporting that go with it.

use std::sync::Arc;

use strongroom_access::{AuditedVault, Recorder};
use strongroom_api::Intent;
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::Client;
use strongroom_common::{
    Context, FullVaultName, Hash, RandomId, Reason, Result, SnapshotName, VaultId, VaultRef,
};
use strongroom_engine::{Access, Merged, Notice, Vault};
use strongroom_vault_format::{Delegation, Head};

use crate::found::{Found, INTEGRITY};
use crate::history::WriteLock;
use crate::kept::JournalFolder;
use crate::mounts::OpenWork;
use crate::report::Reporter;
use crate::researcher::Unlocked;
use crate::{Researcher, snapshot, warn_of};

/// A command opened the vault for itself, with no mount.
pub(crate) const OPEN: Action = Action::named("client.open");

/// What a vault is opened for.
#[derive(PartialEq, Eq)]
pub enum Purpose {
    /// Writing, with no other writer meanwhile.
    Write,
    /// Writing in turns with other writers, even a mount from the same home folder.
    WriteBeside,
    /// A mount, which writes in turns with other writers unless the user is one of a group's readers.
    Mount {
        /// Whether it refuses changes in any case.
        read_only: bool,
    },
    /// The same with no folder, and so even beside a mount from the same home folder.
    Browse {
        /// Whether it refuses changes in any case.
        read_only: bool,
    },
    /// Reading one fixed state.
    Read,
    /// A check.
    Check,
    /// A mount of a snapshot.
    Snapshot(SnapshotName),
    /// The same with no folder.
    BrowseSnapshot(SnapshotName),
}

impl Purpose {
    fn intent(&self) -> Intent {
        match self {
            Self::Write | Self::WriteBeside => Intent { write: true, or_read: false },
            Self::Mount { read_only } | Self::Browse { read_only } => {
                Intent { write: !read_only, or_read: true }
            }
            Self::Read | Self::Check | Self::Snapshot(_) | Self::BrowseSnapshot(_) => Intent::default(),
        }
    }
}

/// An open vault, with its own session and the reporting of its events. End it with [`OpenVault::finish`].
pub struct OpenVault {
    pub(crate) vault: Arc<Vault>,
    pub(crate) reporter: Arc<Reporter>,
    pub(crate) found: Arc<Found>,
    is_writable: bool,
    journal: Option<Arc<JournalFolder>>,
    _write_lock: Option<WriteLock>,
    _lockable: Option<Box<dyn Send + Sync>>,
    /// The newest commit that has been remembered and reported.
    noted: Option<Head>,
    /// The merges that no front end has asked for yet.
    merges: Vec<Merged>,
}

impl OpenVault {
    /// Makes the user's home vault if they have never had one. A failure is recorded as `attempt`.
    pub fn open(
        Researcher { home, dialogue, mounts, has_told_news, .. }: &Researcher,
        Unlocked { identity, session, delegation }: &Unlocked,
        named: &VaultRef,
        purpose: Purpose,
        accept_rollback: bool,
        attempt: &Event,
    ) -> Result<Self> {
        let client = Arc::new(
            Client::resumed(home, identity.clone(), session.take(), dialogue.clone())?
                .under(delegation.clone())
                .sharing_news(has_told_news),
        );
        let open = || {
            let mut intent = purpose.intent();
            intent.write &= delegation.as_ref().is_none_or(|held| held.write);
            let found = Found::ask(home, client.clone(), named, intent)?;
            let is_writable = intent.write && !found.only_reads();
            let is_beside = matches!(purpose, Purpose::WriteBeside | Purpose::Browse { .. });
            let write_lock = match (is_writable && !is_beside).then(|| found.history.lock_for_writing()) {
                // Several jobs may land on one node, and take turns as they would on several.
                Some(Err(held)) if held.reason() == Reason::AlreadyMounted && delegation.is_some() => None,
                lock => lock.transpose()?,
            };
            let is_for_a_folder = matches!(purpose, Purpose::Mount { .. } | Purpose::Snapshot(_));
            let access = match (purpose, &write_lock) {
                (Purpose::Snapshot(name) | Purpose::BrowseSnapshot(name), _) => Access::Snapshot(name),
                (Purpose::Check, _) => Access::Check,
                (Purpose::WriteBeside, _) => Access::Share(Hash::of(RandomId::generate().as_bytes())),
                (Purpose::Browse { .. } | Purpose::Mount { .. }, None) if is_writable => {
                    Access::Share(Hash::of(RandomId::generate().as_bytes()))
                }
                (Purpose::Mount { .. }, Some(lock)) => Access::Share(lock.holder),
                (Purpose::Mount { .. } | Purpose::Browse { .. }, None) if found.group.is_some() => {
                    Access::Follow
                }
                (_, Some(lock)) => Access::Write(lock.holder),
                (_, None) => Access::Read,
            };
            let reporter = Arc::new(found.reporter()?);
            let work = OpenWork {
                storage: found.storage.clone(),
                reporter: reporter.clone(),
                action: attempt.action.clone(),
            };
            let lockable = (!is_for_a_folder).then(|| mounts.end_at_lock(home, work)).transpose();
            let journal =
                (is_for_a_folder && is_writable).then(|| found.new_journal_folder(write_lock.is_none()));
            let (lockable, (vault, merges)) = lockable
                .and_then(|lockable| {
                    Ok((
                        lockable,
                        found.open_or_accept(&access, journal.as_ref(), accept_rollback, &reporter)?,
                    ))
                })
                .inspect_err(|failure| {
                    reporter.record(attempt.clone().ended_by(failure));
                    warn_of(reporter.finish());
                })?;
            let mut opened = Self {
                vault: Arc::new(vault),
                reporter,
                found: found.into(),
                is_writable,
                journal,
                _write_lock: write_lock,
                _lockable: lockable,
                noted: None,
                merges,
            };
            warn_of(opened.found.history.remember_renewals(opened.vault.keyring().renewals()));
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

    /// The vault itself. What is done through this leaves no file events.
    pub fn vault(&self) -> &Vault {
        &self.vault
    }

    /// Puts the layer of file events and the cut-off over it. A front end does this once.
    pub fn audited(&self) -> Arc<AuditedVault> {
        Arc::new(AuditedVault::new(self.vault.clone(), self.reporter.clone()))
    }

    /// Ends a thread's wait for the main service once `is_caller_ending` says so on that thread.
    pub fn give_up_when(&self, is_caller_ending: fn() -> bool) {
        self.found.storage.give_up_when(is_caller_ending);
    }

    /// Its full name.
    pub fn name(&self) -> &FullVaultName {
        &self.found.name
    }

    /// Its id.
    pub fn id(&self) -> VaultId {
        self.found.id
    }

    /// The delegation under which it is open, if it is.
    pub fn delegation(&self) -> Option<&Delegation> {
        self.found.client.delegation().map(|held| &***held)
    }

    /// Whether it is open for writing.
    pub fn is_writable(&self) -> bool {
        self.is_writable
    }

    /// Fails with what keeps it from saving changes or recording events, if anything does.
    pub fn condition(&self) -> Result<()> {
        let saving = self
            .vault
            .local_journal_condition()
            .context(|| "the main service is away, and writers wait for it");
        saving.and(self.vault.condition()).and(self.reporter.admit())
    }

    /// Reports an event about it.
    pub fn record(&self, event: Event) {
        self.reporter.record(event);
    }

    /// Ends long work whose reports of progress cannot fail by themselves.
    pub(crate) fn halt_if_failed(&self, progress: Result<()>) {
        progress.unwrap_or_else(|why| self.found.storage.halt(why));
    }

    /// Whether it is open for writing, and is the vault that the user calls `name`.
    pub fn writes(&self, name: &VaultRef) -> bool {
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
    pub fn note_progress(&mut self) {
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
                Notice::Merged(merged) => {
                    self.found.report_merge(&merged, &self.reporter);
                    self.merges.push(merged);
                    continue;
                }
                Notice::Damage(failure) => {
                    warn_of(Err(failure.clone()));
                    Event::now(INTEGRITY).ended_by(&failure)
                }
            });
        }
    }

    /// The merges of unsaved changes since the last call, as of the opening or [`OpenVault::note_progress`].
    pub fn take_merges(&mut self) -> Vec<Merged> {
        std::mem::take(&mut self.merges)
    }

    /// Closes the vault, and goes on as [`OpenVault::finish`] does.
    pub fn close_after<T>(self, event: Event, outcome: Result<T>) -> Result<T> {
        let closed = self.vault.close();
        self.finish(event, outcome.and_then(|value| closed.map(|()| value)))
    }

    /// Records `event` as ending in `outcome`, ends the session, and returns the outcome.
    pub fn finish<T>(mut self, event: Event, outcome: Result<T>) -> Result<T> {
        self.found.storage.stop_waiting();
        self.journal.iter().for_each(|journal| journal.let_go());
        self.note_progress();
        self.reporter.record(event.ending_in(&outcome));
        warn_of(self.reporter.finish());
        warn_of(self.found.client.log_out());
        outcome
    }
}
