//! What is mounted, and what else holds a vault's keys.

use std::fmt::{self, Display};
use std::path::PathBuf;

use strongroom_common::{FailureKind, Result};
use strongroom_researcher::front_end::writers;

use crate::control::{self, Request};
use crate::table::{self, Entry};
use crate::{CutOff, Mounts};

/// One of the user's mounts.
#[derive(Debug)]
pub struct MountStatus {
    /// Where it is.
    pub folder: PathBuf,
    /// What keeps it from working, if anything does.
    pub condition: Result<()>,
}

/// One of the user's mounts, with its vault.
#[derive(Debug)]
pub struct MountedVault {
    /// Where it is.
    pub folder: PathBuf,
    /// Its vault's full name, unless it does not answer.
    pub vault: Option<strongroom_common::VaultRef>,
    /// What keeps it from working, if anything does.
    pub condition: Result<()>,
    /// Whether some change is not durable yet, if it says.
    pub has_unsaved_changes: Option<bool>,
    /// Whether it shows one state for good, as a snapshot's mount does.
    pub is_fixed: bool,
}

/// A process that has a vault open for writing, and is not in the mount table.
#[derive(Debug)]
pub struct FolderlessWriter {
    /// Its id, if that is known.
    pub process: Option<u32>,
}

impl Display for FolderlessWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let who = self.process.map_or_else(|| "a process".to_owned(), |id| format!("process {id}"));
        write!(f, "{who} has a vault open with no folder: it is still saving, or a command is at work")
    }
}

impl Mounts<'_> {
    /// Asks each of the user's mounts how it is.
    pub fn list(self) -> Result<Vec<MountStatus>> {
        Ok(table::of_home(self.home)?.into_iter().map(examine).collect())
    }

    /// Like [`Mounts::list`], and asks each for its vault too.
    pub fn vaults(self) -> Result<Vec<MountedVault>> {
        let describe = |entry: Entry| {
            let name = control::connect(&entry)
                .and_then(|stream| control::ask::<String>(&stream, &Request::Name).ok());
            let ask =
                |request| control::connect(&entry).and_then(|stream| control::ask(&stream, &request).ok());
            let (has_unsaved_changes, is_fixed) =
                (ask(Request::Unsaved), ask(Request::IsFixed) == Some(true));
            let MountStatus { folder, condition } = examine(entry);
            MountedVault {
                folder,
                vault: name.and_then(|name| name.parse().ok()),
                condition,
                has_unsaved_changes,
                is_fixed,
            }
        };
        Ok(table::of_home(self.home)?.into_iter().map(describe).collect())
    }

    /// The mounts that were cut off, oldest first.
    pub fn cut_offs(self) -> Result<Vec<CutOff>> {
        CutOff::all(self.home)
    }

    /// The processes that write a vault and serve no folder.
    pub fn folderless_writers(self) -> Result<Vec<FolderlessWriter>> {
        let mounts: Vec<_> = table::of_home(self.home)?.iter().map(control::process_of).collect();
        let others = writers(self.home)?.into_iter().filter(|id| !mounts.contains(id));
        Ok(others.map(|process| FolderlessWriter { process }).collect())
    }
}

fn examine(entry: Entry) -> MountStatus {
    let condition = match control::connect(&entry) {
        Some(stream) => control::ask(&stream, &Request::Check),
        None if control::has_died(&entry) => {
            Err(FailureKind::Failed.because("its process has died; mount it again"))
        }
        None => Err(FailureKind::Failed.because("its process cannot be reached from here")),
    };
    MountStatus { folder: entry.folder, condition }
}
