//! `strongroom unmount` and `strongroom lock`.

use std::path::PathBuf;

use strongroom_common::Result;
use strongroom_mount::{Afterwards, Done, Mounts, Report, UnmountOptions};
use strongroom_researcher::Researcher;
use strongroom_terminal::process::{note, say};

use crate::courier;

#[derive(clap::Args)]
pub(crate) struct Unmount {
    /// The folder that a vault is mounted on
    #[arg(value_name = "DIR", required_unless_present = "all")]
    folder: Option<PathBuf>,
    /// Unmount all of this account's vaults
    #[arg(long, conflicts_with = "folder")]
    all: bool,
    /// Unmount even if programs are using it, or if the latest changes can only be kept on this computer
    #[arg(long)]
    force: bool,
    /// Leave an ordinary folder, in which files are not encrypted; it may be unmounted already
    #[arg(long, conflicts_with = "all")]
    free: bool,
    /// Block the folder as `lock` does, which stops root too, and keeps root from removing it
    #[arg(long, conflicts_with = "free")]
    lock: bool,
}

impl Unmount {
    pub(crate) fn run(&self, researcher: &Researcher) -> Result<()> {
        let afterwards = match (self.lock, self.free) {
            (true, _) => Afterwards::Locked,
            (_, true) => Afterwards::Free,
            _ => Afterwards::Closed,
        };
        let report = match &self.folder {
            Some(folder) => {
                Mounts::of(researcher).unmount(folder, UnmountOptions { force: self.force, afterwards })
            }
            None => Mounts::of(researcher).unmount_all(self.force, self.lock),
        };
        let was_mounted =
            self.folder.is_some() && matches!(report.done[..], [Done::Unmounted(_) | Done::Cleared(_)]);
        let outcome = show(report);
        if was_mounted && afterwards == Afterwards::Closed && rustix::process::geteuid().is_root() {
            note("Root can still write unencrypted files there. `unmount --lock` stops that.");
        }
        courier::tell_of_waiting_events(researcher);
        outcome
    }
}

pub(crate) fn lock(researcher: &Researcher) -> Result<()> {
    let outcome = show(Mounts::of(researcher).lock());
    courier::tell_of_waiting_events(researcher);
    outcome.and_then(|()| say("Locked. No mount has a key in memory."))
}

fn show(Report { done, outcome }: Report) -> Result<()> {
    outcome.and(done.iter().map(describe).try_for_each(say))
}

fn describe(done: &Done) -> String {
    match done {
        Done::Unmounted(folder) => format!("Saved and unmounted {}.", folder.display()),
        Done::Cleared(folder) => {
            format!("Cleared {}, whose mount had died. What it had committed is safe.", folder.display())
        }
        Done::Unlocked(folder) => format!(
            "{} was locked, and is now read-only. `unmount --free` lets it take unencrypted files.",
            folder.display()
        ),
        Done::Freed { folder, was_locked } => {
            let was = if *was_locked { "locked" } else { "read-only" };
            format!("{} was {was}, and is now an ordinary folder.", folder.display())
        }
        Done::EndedProcess(process) => format!("Ended process {process}, which had a vault open."),
    }
}
