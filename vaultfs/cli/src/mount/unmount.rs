//! `strongroom unmount`, and what `strongroom status` says of mounts.

use std::path::PathBuf;

use strongroom_client::Home;
use strongroom_common::process::say;
use strongroom_common::{FailureKind, Result};

use super::control::{self, Request};
use super::table::{self, Entry};

#[derive(clap::Args)]
pub(crate) struct Unmount {
    /// The folder that a vault is mounted on
    #[arg(value_name = "DIR", required_unless_present = "all")]
    folder: Option<PathBuf>,
    /// Unmount all of this account's vaults
    #[arg(long, conflicts_with = "folder")]
    all: bool,
    /// Unmount even if programs are using it, or if the latest changes cannot be saved
    #[arg(long)]
    force: bool,
}

impl Unmount {
    pub(crate) fn run(&self, home: &Home) -> Result<()> {
        let entries = match &self.folder {
            Some(folder) => vec![table::at(folder)?.1.ok_or_else(|| {
                FailureKind::NotFound.because(format!("no vault is mounted on {}", folder.display()))
            })?],
            None => table::of_home(home)?,
        };
        // Each is tried whatever became of the others, inner ones first.
        let outcomes: Vec<_> = entries.iter().rev().map(|entry| self.unmount(entry)).collect();
        outcomes.into_iter().collect()
    }

    fn unmount(&self, entry: &Entry) -> Result<()> {
        let folder = entry.folder.display();
        if ![0, entry.uid].contains(&rustix::process::getuid().as_raw()) {
            return Err(FailureKind::Denied.because(format!("another Unix user mounted {folder}")));
        }
        match control::connect(entry) {
            Some(stream) => {
                control::ask(&stream, Request::Unmount { force: self.force })?;
                say(format_args!("Saved and unmounted {folder}."))
            }
            None if entry.is_stale() => {
                table::detach(&entry.folder, true)?;
                say(format_args!("Cleared {folder}, whose mount had died. What it had committed is safe."))
            }
            None => Err(FailureKind::Failed.because(format!(
                "the process that serves {folder} cannot be reached from here; SIGTERM makes it save and unmount"
            ))),
        }
    }
}

/// Each of the user's mounts, with its condition in words.
pub(crate) fn conditions(home: &Home) -> Result<Vec<(PathBuf, String)>> {
    let describe = |entry: Entry| {
        let condition = match control::connect(&entry).map(|stream| control::ask(&stream, Request::Check)) {
            Some(Ok(())) => "working".to_owned(),
            Some(Err(failure)) => failure.to_string(),
            None => "its process has died; mount it again".to_owned(),
        };
        (entry.folder, condition)
    };
    Ok(table::of_home(home)?.into_iter().map(describe).collect())
}
