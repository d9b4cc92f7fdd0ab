//! Unmounting, and locking.

use std::path::{Path, PathBuf};

use strongroom_client::Home;
use strongroom_common::{FailureKind, Result};

use crate::barrier::{self, Underlying};
use crate::control::{self, Ending, Request};
use crate::table::{self, Entry};
use crate::{CutOff, Mounts, folderless};

/// How to unmount.
#[derive(Clone, Copy, Debug, Default)]
pub struct UnmountOptions {
    /// Whether to go on even if programs are using it, or if the latest changes can only be kept on this computer.
    pub force: bool,
    /// What becomes of the folder.
    pub afterwards: Afterwards,
}

/// What becomes of a folder once no vault is on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Afterwards {
    /// It is read-only, which does not stop root.
    #[default]
    Closed,
    /// It is blocked, even for root.
    Locked,
    /// It is an ordinary folder, in which files are not encrypted.
    Free,
}

/// One thing that unmounting or locking has done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Done {
    /// The vault on this folder was saved and unmounted.
    Unmounted(PathBuf),
    /// This folder's mount had died, and was cleared away.
    Cleared(PathBuf),
    /// This folder had no vault on it and was locked, and is now only closed.
    Unlocked(PathBuf),
    /// A folder that had no vault on it is now an ordinary one.
    Freed {
        /// The folder.
        folder: PathBuf,
        /// Whether it was locked, and not only closed.
        was_locked: bool,
    },
    /// This process had a vault open with no folder, and no longer has.
    EndedProcess(u32),
}

/// What was done, which may be something even if the whole has failed.
#[derive(Debug)]
#[must_use]
pub struct Report {
    /// In the order in which it was done.
    pub done: Vec<Done>,
    /// The first failure, if there was one.
    pub outcome: Result<()>,
}

impl Report {
    fn of(work: impl FnOnce(&mut Vec<Done>) -> Result<()>) -> Self {
        let mut done = Vec::new();
        let outcome = work(&mut done);
        Self { done, outcome }
    }
}

impl UnmountOptions {
    fn ending(self) -> Ending {
        let block_folder = self.afterwards == Afterwards::Locked;
        Ending { even_if_busy: self.force, even_if_unsaved: self.force, block_folder }
    }
}

impl Mounts<'_> {
    /// Saves and unmounts the vault on `folder`. A folder that has none is unlocked or freed, if that is asked for.
    pub fn unmount(self, folder: &Path, options: UnmountOptions) -> Report {
        Report::of(|done| {
            let (real, mounted) = table::at(folder)?;
            let Some(entry) = mounted else {
                done.push(self.release_bare_folder(folder, real, options.afterwards)?);
                return Ok(());
            };
            done.push(end(self.home, &entry, options.ending())?);
            if options.afterwards == Afterwards::Free { barrier::free(self.home, &real) } else { Ok(()) }
        })
    }

    /// Saves and unmounts the vault on `folder`, if there is one, and locks the folder. It fails if a change cannot be saved.
    pub fn lock_folder(self, folder: &Path, even_if_busy: bool) -> Result<()> {
        let ending = Ending { even_if_busy, ..Ending::LOCK };
        table::at(folder)?.1.map_or(Ok(()), |entry| end(self.home, &entry, ending).map(drop))
    }

    /// Saves and unmounts all of the user's vaults. With `lock` their folders are locked, and otherwise all are unlocked.
    pub fn unmount_all(self, force: bool, lock: bool) -> Report {
        Report::of(|done| {
            let afterwards = if lock { Afterwards::Locked } else { Afterwards::Closed };
            let ended = end_all(self.home, UnmountOptions { force, afterwards }.ending(), done);
            if lock {
                ended
            } else {
                ended.and(barrier::lift_all(self.home)).and(CutOff::forget(self.home, |_| true))
            }
        })
    }

    /// Saves and unmounts all of the user's vaults, locks their folders, ends whatever else has one open, and logs out.
    pub fn lock(self) -> Report {
        Report::of(|done| {
            let unmounted = end_all(self.home, Ending::LOCK, done);
            let ended = folderless::end_all(self.home).and_then(|outcomes| gather(outcomes, done));
            self.researcher.forget_session().and(unmounted).and(ended)?;
            match self.folderless_writers()?.first() {
                Some(writer) => {
                    Err(FailureKind::Conflict.because(format!("your folders are locked, but {writer}")))
                }
                None => Ok(()),
            }
        })
    }

    fn release_bare_folder(self, named: &Path, real: PathBuf, afterwards: Afterwards) -> Result<Done> {
        let was_locked = barrier::stands(self.home, &real);
        let forget_cut_off = || CutOff::forget(self.home, |past| past.was_on(&real));
        match afterwards {
            Afterwards::Free if was_locked || barrier::is_closed(&real) => {
                barrier::free(self.home, &real).and_then(|()| forget_cut_off())?;
                Ok(Done::Freed { folder: real, was_locked })
            }
            Afterwards::Closed if was_locked => {
                barrier::lift(self.home, &real).and_then(|()| forget_cut_off())?;
                Ok(Done::Unlocked(real))
            }
            _ => {
                CutOff::forget(self.home, |past| past.was_on(&real) && !was_locked)?;
                Err(FailureKind::NotFound.because(format!("no vault is mounted on {}", named.display())))
            }
        }
    }
}

/// Adds every success to `done`, and returns the first failure.
fn gather(outcomes: Vec<Result<Done>>, done: &mut Vec<Done>) -> Result<()> {
    done.extend(outcomes.iter().flatten().cloned());
    outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))
}

fn end_all(home: &Home, ending: Ending, done: &mut Vec<Done>) -> Result<()> {
    // Each is tried whatever became of the others, inner ones first.
    gather(table::of_home(home)?.iter().rev().map(|entry| end(home, entry, ending)).collect(), done)
}

fn end(home: &Home, entry: &Entry, ending: Ending) -> Result<Done> {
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
        Ok(()) => Ok(Done::Unmounted(entry.folder.clone())),
        Err(failure) if failure.kind() == FailureKind::Failed && control::has_died(entry) => {
            table::detach(&entry.folder, true)?;
            if ending.block_folder {
                Underlying::open(&entry.folder)?.block(home, || Ok(()))?;
            }
            Ok(Done::Cleared(entry.folder.clone()))
        }
        Err(failure) => Err(failure),
    }
}
