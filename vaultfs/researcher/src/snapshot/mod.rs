//! Earlier states of a vault. The mount that writes the vault does the work; with none, this process does.

mod task;

use std::num::NonZeroU32;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use strongroom_audit_protocol::Event;
use strongroom_common::{Failure, FailureKind, Result, SnapshotName, VaultRef};

pub(crate) use self::task::{CREATE, DELETE};
pub use self::task::{ListedSnapshot, SnapshotAnswer, SnapshotTask, Snapshots};
use self::task::{RESTORED, TOOK};
use crate::Researcher;
use crate::open_vault::{OPEN, OpenVault, Purpose};

impl Researcher {
    /// Keeps a vault as it is now, and returns the snapshot's name, which by default is the date and time.
    pub fn take_snapshot(&self, vault: &VaultRef, name: Option<SnapshotName>) -> Result<SnapshotName> {
        self.snapshot_task(vault, SnapshotTask::Create(name))?.between(TOOK, ".")?.parse()
    }

    /// Lists a vault's snapshots, and its schedule.
    pub fn snapshots(&self, vault: &VaultRef) -> Result<Snapshots> {
        self.snapshot_task(vault, SnapshotTask::List)?.into_listing()
    }

    /// Deletes a snapshot, and frees the space that only it uses.
    pub fn delete_snapshot(&self, vault: &VaultRef, name: &SnapshotName) -> Result<()> {
        self.snapshot_task(vault, SnapshotTask::Delete(name.clone())).map(drop)
    }

    /// Brings back what a snapshot has at `path`, and puts it at `to`. Returns that place in the vault, for showing.
    ///
    /// Each path starts at the top of the vault, or leads into the folder that it is mounted on.
    pub fn restore_from_snapshot(
        &self,
        vault: &VaultRef,
        name: &SnapshotName,
        path: &Path,
        to: &Path,
        replace: bool,
    ) -> Result<String> {
        let [path, to] = [path, to].map(|path| path.as_os_str().as_bytes().to_vec());
        let answer =
            self.snapshot_task(vault, SnapshotTask::Restore { name: name.clone(), path, to, replace })?;
        answer.between(RESTORED, &format!(" from {name}.")).map(str::to_owned)
    }

    /// Sets how often a snapshot is taken while the vault is mounted, and how many are kept. `None` ends that.
    pub fn schedule_snapshots(
        &self,
        vault: &VaultRef,
        schedule: Option<(Duration, NonZeroU32)>,
    ) -> Result<()> {
        self.snapshot_task(vault, SnapshotTask::Schedule(schedule)).map(drop)
    }

    fn snapshot_task(&self, vault: &VaultRef, task: SnapshotTask) -> Result<SnapshotAnswer> {
        if let Some(answer) = self.mounts.ask_writer(&self.home, vault, &task)? {
            return Ok(answer);
        }
        let purpose = if matches!(task, SnapshotTask::List) { Purpose::Read } else { Purpose::Write };
        let opened = OpenVault::open(self, &self.unlock()?, vault, purpose, false, &Event::now(OPEN))?;
        let answer = task.run(&opened, &|_, _| ());
        opened.close_after(Event::now(OPEN), Ok(answer))?
    }
}

impl SnapshotAnswer {
    pub(crate) fn into_listing(self) -> Result<Snapshots> {
        match self {
            Self::Listing(listing) => Ok(listing),
            Self::Done(_) => Err(strange_answer()),
        }
    }

    /// A mount outlives an upgrade, and one from the first release answers only with a sentence.
    fn between(&self, before: &str, after: &str) -> Result<&str> {
        let Self::Done(sentence) = self else { return Err(strange_answer()) };
        sentence.strip_prefix(before).and_then(|rest| rest.strip_suffix(after)).ok_or_else(strange_answer)
    }
}

fn strange_answer() -> Failure {
    FailureKind::Failed.because("the mount's answer is not one to what it was asked")
}
