//! What is mounted, and what else holds a vault's keys.

use std::fmt::{self, Display};
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use strongroom_common::{FailureKind, Result};
use strongroom_researcher::KeptChanges;
use strongroom_researcher::front_end::writers;

use crate::control::{self, Request};
use crate::table::{self, Entry};
use crate::{CutOff, Mounts, Saving};

/// One of the user's mounts.
#[derive(Debug)]
pub struct MountStatus {
    /// Where it is.
    pub folder: PathBuf,
    /// What keeps it from working, if anything does.
    pub condition: Result<()>,
    /// How its saving goes, if it says.
    pub saving: Option<Saving>,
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
    /// How its saving goes, if it says.
    pub saving: Option<Saving>,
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
            let vault = inquire::<String>(&entry, &Request::Name).and_then(|name| name.parse().ok());
            let is_fixed = inquire(&entry, &Request::IsFixed) == Some(true);
            let MountStatus { folder, condition, saving } = examine(entry);
            MountedVault { folder, vault, condition, saving, is_fixed }
        };
        Ok(table::of_home(self.home)?.into_iter().map(describe).collect())
    }

    /// The changes that are kept on this computer, and that no mount with a folder tells of.
    pub fn kept_changes(self) -> Result<Vec<KeptChanges>> {
        let mut all = self.researcher.kept_changes()?;
        if all.iter().any(|kept| kept.is_in_use) {
            let mounted = Vec::from_iter(
                table::of_home(self.home)?
                    .iter()
                    .filter_map(|entry| inquire::<String>(entry, &Request::Name)),
            );
            all.retain(|kept| !kept.is_in_use || !mounted.contains(&kept.vault.to_string()));
        }
        Ok(all)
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
    MountStatus { saving: inquire(&entry, &Request::Saving), folder: entry.folder, condition }
}

/// The mount's answer, unless it has died or is too old to know the request.
fn inquire<T: DeserializeOwned>(entry: &Entry, request: &Request) -> Option<T> {
    control::ask(&control::connect(entry)?, request).ok()
}
