//! The work of a snapshot command, in whichever process has the vault open.

use std::ffi::OsStr;
use std::num::NonZeroU32;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_access::Recorder;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{FailureKind, Reason, Result, SnapshotName, Timestamp, text};
use strongroom_engine::{Error, Ino, Schedule, Snapshot, Vault};

use crate::open_vault::OpenVault;

pub(crate) const CREATE: Action = Action::named("client.snapshot.create");
pub(crate) const DELETE: Action = Action::named("client.snapshot.delete");
const LIST: Action = Action::named("client.snapshot.list");
const SCHEDULE: Action = Action::named("client.snapshot.schedule");
const RESTORE: Action = Action::named("file.restore");

/// The words before the name in the answer to [`SnapshotTask::Create`].
pub(super) const TOOK: &str = "Took the snapshot ";
/// The words before the path in the answer to [`SnapshotTask::Restore`].
pub(super) const RESTORED: &str = "Restored ";

/// What is asked of whoever has a vault open. A mount from any release takes it in this form.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[expect(missing_docs, reason = "each variant is a method of `Researcher`")]
pub enum SnapshotTask {
    Create(Option<SnapshotName>),
    List,
    Delete(SnapshotName),
    Restore { name: SnapshotName, path: Vec<u8>, to: Vec<u8>, replace: bool },
    Schedule(Option<(Duration, NonZeroU32)>),
}

/// The answer to a [`SnapshotTask`]. A mount from any release gives it in this form.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SnapshotAnswer {
    /// A sentence that says what was done. Its wording is part of the form.
    Done(String),
    /// The answer to [`SnapshotTask::List`].
    Listing(Snapshots),
}

/// A vault's snapshots.
#[derive(Debug, Serialize, Deserialize)]
pub struct Snapshots {
    /// Oldest first.
    pub snapshots: Vec<ListedSnapshot>,
    /// How often one is taken by itself, and how many of those are kept.
    pub schedule: Option<(Duration, NonZeroU32)>,
}

/// One snapshot.
#[derive(Debug, Serialize, Deserialize)]
pub struct ListedSnapshot {
    /// Its name.
    pub name: SnapshotName,
    /// When it was taken.
    pub taken: Timestamp,
    /// Whether the schedule took it.
    pub scheduled: bool,
}

impl SnapshotTask {
    /// Takes paths under the mounted `folder` to mean the same place in the vault.
    #[must_use]
    pub fn within(mut self, folder: &Path) -> Self {
        if let Self::Restore { path, to, .. } = &mut self {
            for path in [path, to] {
                if let Ok(inner) = Path::new(OsStr::from_bytes(path)).strip_prefix(folder) {
                    *path = inner.as_os_str().as_bytes().to_vec();
                }
            }
        }
        self
    }

    /// Does it and records it. `changed` is told of each name that a cache of the vault may now have wrong.
    pub fn run(self, opened: &OpenVault, changed: &dyn Fn(Ino, &[u8])) -> Result<SnapshotAnswer> {
        opened.reporter.admit()?;
        let mut event = self.event();
        let outcome = self.act(&opened.vault, changed, &mut event);
        opened.reporter.record(event.ending_in(&outcome));
        outcome
    }

    fn event(&self) -> Event {
        let from_top = |path: &[u8]| [b"/", path.strip_prefix(b"/").unwrap_or(path)].concat();
        match self {
            Self::Create(_) => Event::now(CREATE),
            Self::List => Event::now(LIST),
            Self::Delete(name) => Event::now(DELETE).with("snapshot", name),
            Self::Restore { name, path, to, replace } => Event::now(RESTORE)
                .at_path(&from_top(path))
                .with_path("to", &from_top(to))
                .with("snapshot", name)
                .with("replace", replace),
            Self::Schedule(None) => Event::now(SCHEDULE),
            Self::Schedule(Some((every, keep))) => {
                Event::now(SCHEDULE).with("seconds", every.as_secs()).with("keep", keep)
            }
        }
    }

    fn act(self, vault: &Vault, changed: &dyn Fn(Ino, &[u8]), event: &mut Event) -> Result<SnapshotAnswer> {
        Ok(SnapshotAnswer::Done(match self {
            Self::Create(name) => {
                let name = vault.take_snapshot(name)?.name;
                event.set("snapshot", &name);
                format!("{TOOK}{name}.")
            }
            Self::List => {
                let listed =
                    |Snapshot { name, taken, scheduled, .. }| ListedSnapshot { name, taken, scheduled };
                let snapshots = vault.snapshots()?.into_iter().map(listed).collect();
                return Ok(SnapshotAnswer::Listing(Snapshots {
                    snapshots,
                    schedule: vault.schedule()?.map(|set| (set.every, set.keep)),
                }));
            }
            Self::Delete(name) => {
                vault.delete_snapshot(&name).map(|()| format!("Deleted the snapshot {name}."))?
            }
            Self::Restore { name, path, to, replace } => {
                let (shown, shown_to) = (text::from_name_bytes(&path), text::from_name_bytes(&to));
                vault.restore(&name, &path, &to, replace, changed).map_err(|error| match error {
                    Error::Exists => Reason::DestinationExists
                        .because(format!("{shown_to} exists; pass --to with a new name, or --replace")),
                    Error::NotInSnapshot => FailureKind::NotFound.because(format!(
                        "the snapshot {name} has no {shown}; `strongroom mount --snapshot {name}` shows what it has"
                    )),
                    Error::NotFound => FailureKind::NotFound
                        .because(format!("the folder for {shown_to} does not exist; make it, or pass --to")),
                    Error::Invalid => {
                        FailureKind::Invalid.because("give paths from the top of the vault, without `..`")
                    }
                    Error::Storage(failure) => failure,
                    other => {
                        FailureKind::Failed.because(format!("cannot restore {shown} to {shown_to}: {other}"))
                    }
                })?;
                format!("{RESTORED}{shown_to} from {name}.")
            }
            Self::Schedule(schedule) => {
                vault.set_schedule(schedule.map(|(every, keep)| Schedule { every, keep }))?;
                (if schedule.is_some() {
                    "Set the schedule. It runs while the vault is mounted."
                } else {
                    "Ended the schedule."
                })
                .to_owned()
            }
        }))
    }
}
