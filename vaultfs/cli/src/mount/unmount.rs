//! `strongroom unmount` and `strongroom lock`, and what `strongroom status` says of mounts.

use std::path::PathBuf;

use strongroom_client::{Client, Credentials, Home};
use strongroom_common::process::{note, say};
use strongroom_common::{FailureKind, Result};

use super::barrier::{self, Underlying};
use super::control::{self, Ending, Request};
use super::table::{self, Entry};
use crate::history;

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
        let ending = Ending { even_if_busy: self.force, even_if_unsaved: self.force, block_folder: false };
        let Some(folder) = &self.folder else { return end_all(home, ending).and(barrier::lift_all(home)) };
        match table::at(folder)? {
            (_, Some(entry)) => end(home, &entry, ending),
            (real, None) if barrier::stands(home, &real) => {
                barrier::lift(home, &real)?;
                say(format_args!("{} was locked, and is now an ordinary folder.", real.display()))
            }
            _ => Err(FailureKind::NotFound.because(format!("no vault is mounted on {}", folder.display()))),
        }
    }
}

/// `strongroom lock`.
pub(crate) fn lock(home: Home, credentials: Credentials) -> Result<()> {
    let ended = end_all(&home, Ending::LOCK);
    if let Err(failure) = Client::at_home(home.clone(), credentials)?.forget_session() {
        note(format_args!("Your session could not be ended at the service: {failure}"));
    }
    ended?;
    match writers_with_no_folder(&home)?.first() {
        Some(writer) => Err(FailureKind::Conflict.because(format!("your folders are locked, but {writer}"))),
        None => say("Locked. No mount has a key in memory."),
    }
}

/// Each process that holds a vault's keys and is not in the mount table, in words.
pub(crate) fn writers_with_no_folder(home: &Home) -> Result<Vec<String>> {
    let mounts: Vec<_> = table::of_home(home)?.iter().map(control::process_of).collect();
    let describe = |id: Option<u32>| {
        let id = id.map_or_else(|| "a process".to_owned(), |id| format!("process {id}"));
        format!("{id} has a vault open with no folder: it is still saving, or a command is at work")
    };
    Ok(history::writers(home)?.into_iter().filter(|id| !mounts.contains(id)).map(describe).collect())
}

fn end_all(home: &Home, ending: Ending) -> Result<()> {
    // Each is tried whatever became of the others, inner ones first.
    let outcomes: Vec<_> = table::of_home(home)?.iter().rev().map(|entry| end(home, entry, ending)).collect();
    outcomes.into_iter().collect()
}

fn end(home: &Home, entry: &Entry, ending: Ending) -> Result<()> {
    let folder = entry.folder.display();
    if ![0, entry.uid].contains(&rustix::process::getuid().as_raw()) {
        return Err(FailureKind::Denied.because(format!("another Unix user mounted {folder}")));
    }
    let unreachable = || {
        Err(FailureKind::Failed.because(format!(
            "the process that serves {folder} cannot be reached from here; SIGTERM makes it save and unmount"
        )))
    };
    let ask = |stream| control::ask::<()>(&stream, &Request::End(ending));
    match control::connect(entry).map_or_else(unreachable, ask) {
        Ok(()) => say(format_args!("Saved and unmounted {folder}.")),
        Err(failure) if failure.kind() == FailureKind::Failed && control::has_died(entry) => {
            table::detach(&entry.folder, true)?;
            if ending.block_folder {
                Underlying::open(&entry.folder)?.block(home, || Ok(()))?;
            }
            say(format_args!("Cleared {folder}, whose mount had died. What it had committed is safe."))
        }
        Err(failure) => Err(failure),
    }
}

/// One of the folders on which the user has a vault mounted.
pub(crate) fn any_folder(home: &Home) -> Result<Option<PathBuf>> {
    Ok(table::of_home(home)?.pop().map(|entry| entry.folder))
}

/// Each of the user's mounts, with its condition in words.
pub(crate) fn conditions(home: &Home) -> Result<Vec<(PathBuf, String)>> {
    let describe = |entry: Entry| {
        let condition =
            match control::connect(&entry).map(|stream| control::ask::<()>(&stream, &Request::Check)) {
                Some(Ok(())) => "working".to_owned(),
                Some(Err(failure)) => failure.to_string(),
                None if control::has_died(&entry) => "its process has died; mount it again".to_owned(),
                None => "its process cannot be reached from here".to_owned(),
            };
        (entry.folder, condition)
    };
    Ok(table::of_home(home)?.into_iter().map(describe).collect())
}
