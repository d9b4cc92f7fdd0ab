//! A vault's snapshots, for a browser that has the vault open already.

use std::num::NonZeroU32;
use std::time::Duration;

use strongroom_access::Error;
use strongroom_common::{Failure, Result, SnapshotName};
use strongroom_engine::{Attributes, Schedule};

use super::{Browser, VaultPath};
use crate::snapshot::{SnapshotAnswer, SnapshotTask, Snapshots};

/// The schedule that a new vault has.
pub const USUAL_SCHEDULE: (Duration, NonZeroU32) = (Schedule::USUAL.every, Schedule::USUAL.keep);

impl Browser {
    fn run(&self, task: SnapshotTask) -> Result<SnapshotAnswer> {
        let opened = self.opened.read();
        let opened = opened.as_ref().filter(|_| self.refusal().is_none());
        task.run(opened.ok_or_else(|| Failure::from(Error::CutOff))?, &|_, _| ())
    }

    /// Lists the snapshots, and the schedule.
    pub fn snapshots(&self) -> Result<Snapshots> {
        self.run(SnapshotTask::List)?.into_listing()
    }

    /// What a snapshot has at `path`, if anything.
    pub fn find_in(&self, snapshot: &SnapshotName, path: &VaultPath) -> Result<Option<Attributes>> {
        Ok(self.files.attributes_in(snapshot, &path.to_bytes())?)
    }

    /// Keeps the vault as it is now.
    pub fn take_snapshot(&self, name: Option<SnapshotName>) -> Result<()> {
        self.run(SnapshotTask::Create(name)).map(drop)
    }

    /// Deletes a snapshot.
    pub fn delete_snapshot(&self, name: SnapshotName) -> Result<()> {
        self.run(SnapshotTask::Delete(name)).map(drop)
    }

    /// Sets how often a snapshot is taken, and how many are kept. `None` ends that.
    pub fn schedule_snapshots(&self, schedule: Option<(Duration, NonZeroU32)>) -> Result<()> {
        self.run(SnapshotTask::Schedule(schedule)).map(drop)
    }

    /// Brings back what a snapshot has at `path`, and puts it at `to`, whose folders are made if they have gone.
    pub fn restore(&self, name: SnapshotName, path: &VaultPath, to: &VaultPath, replace: bool) -> Result<()> {
        self.make_folder(&to.parent())?;
        self.run(SnapshotTask::Restore { name, path: path.to_bytes(), to: to.to_bytes(), replace }).map(drop)
    }
}
