//! Listing, searching and rearranging a vault's folders, in memory that does not grow with them.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Deref};
use std::sync::Arc;
use std::time::{Duration, Instant};

use strongroom_access::{AuditedVault, Caller, Error};
use strongroom_common::{Context, Failure, FailureKind, Reason, Result, text};
use strongroom_engine::{self as engine, Attributes, DirectoryEntry, Ino, Kind, NewNode, RenameMode};

use super::{Browser, VaultPath};

pub(super) const UMASK: u16 = 0o022;
const ENTRIES_AT_ONCE: usize = 256;

/// A file or a folder.
#[derive(Clone, Debug)]
pub struct Entry {
    /// Where it is.
    pub path: VaultPath,
    /// What it is.
    pub kind: Kind,
    /// Its size and its times, unless they are damaged.
    pub attributes: Option<Attributes>,
}

/// A part of a folder's entries: folders first, and each kind by name.
pub struct FolderPage {
    /// The entries.
    pub entries: Vec<Entry>,
    /// How many come before them.
    pub before: u64,
    /// How many the folder has.
    pub total: u64,
}

/// What a search has found.
pub struct Matches {
    /// The entries whose names match.
    pub entries: Vec<Entry>,
    /// Whether it looked everywhere. It stops at its limit of matches or of time.
    pub is_complete: bool,
}

/// An inode that cannot vanish until this is dropped.
pub(super) struct Held(Arc<AuditedVault>, Attributes);

impl Deref for Held {
    type Target = Attributes;

    fn deref(&self) -> &Attributes {
        &self.1
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if self.ino != Ino::ROOT {
            self.0.release(self.ino, 1);
        }
    }
}

pub(super) fn caller() -> Caller {
    Caller { uid: Some(rustix::process::getuid().as_raw()) }
}

/// Says what went wrong at `path`.
pub(super) fn at(path: &VaultPath) -> impl Fn(Error) -> Failure {
    move |error| match error {
        Error::Vault(engine::Error::Exists) => {
            Reason::DestinationExists.because(format!("{path} exists already"))
        }
        Error::Vault(engine::Error::NotFound | engine::Error::NotDirectory) | Error::Stale => {
            FailureKind::NotFound.because(format!("there is no {path}; it may have been moved or deleted"))
        }
        other => {
            let failure = Failure::from(other);
            failure.with_message(format!("cannot use {path}: {failure}"))
        }
    }
}

fn order(kind: Kind, name: &[u8]) -> (bool, String, Vec<u8>) {
    (kind != Kind::Directory, text::folded(&String::from_utf8_lossy(name)).into_owned(), name.to_vec())
}

impl Browser {
    pub(super) fn held(&self, attributes: Attributes) -> Held {
        Held(self.files.clone(), attributes)
    }

    /// No link is followed.
    pub(super) fn hold(&self, path: &VaultPath) -> Result<Held> {
        let top = self.files.attributes(Ino::ROOT).map(|top| self.held(top));
        let step =
            |above: Held, name: &Vec<u8>| self.files.lookup(above.ino, name).map(|found| self.held(found));
        top.and_then(|top| path.names().iter().try_fold(top, step)).map_err(at(path))
    }

    /// What is at `path`, if anything is.
    pub fn find(&self, path: &VaultPath) -> Result<Option<Attributes>> {
        strongroom_local::files::optional(self.hold(path).map(|found| *found))
    }

    fn entries_after(&self, folder: Ino, cookie: u64) -> Result<Vec<DirectoryEntry>> {
        let entries = self.files.read_directory(folder, cookie, ENTRIES_AT_ONCE)?;
        entries.iter().for_each(|entry| self.files.release(entry.ino, 1));
        Ok(entries)
    }

    /// Up to `limit` of a folder's entries, from those that come after the one of this kind and name.
    pub fn list(&self, folder: &VaultPath, after: Option<(Kind, &[u8])>, limit: usize) -> Result<FolderPage> {
        let (held, after) = (self.hold(folder)?, after.map(|(kind, name)| order(kind, name)));
        let (mut first, mut before, mut total, mut cookie) = (BTreeMap::new(), 0, 0, 0);
        loop {
            let entries = self.entries_after(held.ino, cookie).context(|| format!("cannot list {folder}"))?;
            let Some(last) = entries.last() else { break };
            (cookie, total) = (last.cookie, total + entries.len() as u64);
            for entry in entries {
                match order(entry.kind, &entry.name) {
                    place if after.as_ref().is_some_and(|after| place <= *after) => before += 1,
                    place => drop(first.insert(place, entry)),
                }
                if first.len() > limit {
                    first.pop_last();
                }
            }
        }
        let entry = |DirectoryEntry { name, kind, attributes, .. }| {
            Ok(Entry { path: folder.join(&name)?, kind, attributes })
        };
        Ok(FolderPage { entries: first.into_values().map(entry).collect::<Result<_>>()?, before, total })
    }

    /// Passes `take` everything under `top`, each folder before what it holds. Returns whether it came to the end.
    pub(super) fn walk(
        &self,
        top: &VaultPath,
        mut take: impl FnMut(Entry) -> Result<ControlFlow<()>>,
    ) -> Result<bool> {
        let held = self.hold(top)?;
        let mut open = vec![(top.clone(), held.ino, 0, Vec::new().into_iter())];
        while let Some((path, ino, cookie, waiting)) = open.last_mut() {
            if waiting.len() == 0 {
                *waiting =
                    self.entries_after(*ino, *cookie).context(|| format!("cannot list {path}"))?.into_iter();
            }
            let Some(DirectoryEntry { name, cookie: reached, ino, kind, attributes }) = waiting.next() else {
                open.pop();
                continue;
            };
            *cookie = reached;
            let path = path.join(&name)?;
            open.extend((kind == Kind::Directory).then(|| (path.clone(), ino, 0, Vec::new().into_iter())));
            if take(Entry { path, kind, attributes })?.is_break() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Finds the names under `top` that have `typed` in them, in any letter case. `*` stands for anything.
    pub fn search(&self, top: &VaultPath, typed: &str, limit: usize, patience: Duration) -> Result<Matches> {
        let pattern = wildmatch::WildMatch::new(&format!("*{}*", text::folded(typed)));
        let (mut entries, began) = (Vec::new(), Instant::now());
        let is_complete = self.walk(top, |entry| {
            let is_match = pattern.matches(&text::folded(&String::from_utf8_lossy(entry.path.name())));
            if is_match && entries.len() == limit || began.elapsed() > patience {
                return Ok(ControlFlow::Break(()));
            }
            entries.extend(is_match.then_some(entry));
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(Matches { entries, is_complete })
    }

    pub(super) fn hold_or_make_folder(&self, path: &VaultPath) -> Result<Held> {
        let mut folder = self.hold(&VaultPath::default())?;
        for name in path.names() {
            let found = match self.files.lookup(folder.ino, name) {
                Err(Error::Vault(engine::Error::NotFound)) => self.files.create(
                    caller(),
                    folder.ino,
                    name,
                    &NewNode { umask: Some(UMASK), ..NewNode::new(Kind::Directory, 0o777) },
                ),
                found => found,
            };
            folder = self.held(found.map_err(at(path))?);
            if folder.kind != Kind::Directory {
                return Err(
                    Reason::DestinationExists.because(format!("a file is in the way of the folder {path}"))
                );
            }
        }
        Ok(folder)
    }

    /// Makes a folder and any that are missing above it.
    pub fn make_folder(&self, path: &VaultPath) -> Result<()> {
        self.hold_or_make_folder(path).map(drop)
    }

    /// Renames or moves a file or a folder. It never replaces anything.
    pub fn rename(&self, from: &VaultPath, to: &VaultPath) -> Result<()> {
        if to.parent().names().starts_with(from.names()) {
            return Err(FailureKind::Invalid.because(format!("{from} cannot be moved into itself")));
        }
        let (_moved, source, target) =
            (self.hold(from)?, self.hold(&from.parent())?, self.hold(&to.parent())?);
        let renamed = self.files.rename(
            caller(),
            (source.ino, from.name()),
            (target.ino, to.name()),
            RenameMode::NoReplace,
        );
        renamed.map(drop).map_err(at(to))
    }

    /// Removes a file, or a folder with all that it holds. `removed` is called after each, and its error ends the work.
    pub fn remove(&self, path: &VaultPath, removed: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let (above, top) = (self.hold(&path.parent())?, *self.hold(path)?);
        let mut doomed = vec![(above.ino, path.name().to_vec(), top.ino, top.kind)];
        while let Some((parent, name, ino, kind)) = doomed.pop() {
            let within = if kind == Kind::Directory { self.entries_after(ino, 0)? } else { Vec::new() };
            if !within.is_empty() {
                doomed.push((parent, name, ino, kind));
                doomed.extend(within.into_iter().map(|entry| (ino, entry.name, entry.ino, entry.kind)));
                continue;
            }
            let remove =
                if kind == Kind::Directory { AuditedVault::remove_directory } else { AuditedVault::unlink };
            remove(&self.files, caller(), parent, &name).map_err(at(path))?;
            removed()?;
        }
        Ok(())
    }

    /// A name beside `path` that nothing has yet, such as `notes (2).txt`, with any `label` before the number.
    pub fn free_name(&self, path: &VaultPath, label: Option<&str>) -> Result<VaultPath> {
        let name = path.name();
        let dot =
            name.iter().rposition(|&byte| byte == b'.').filter(|&dot| dot > 0 && name.len() - dot <= 16);
        let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
        for number in 1..10_000 {
            let mark = match (label, number) {
                (Some(label), 1) => format!(" ({label})"),
                (Some(label), _) => format!(" ({label}, {number})"),
                (None, _) => format!(" ({})", number + 1),
            };
            let room = 255 - mark.len() - extension.len();
            let kept =
                str::from_utf8(stem).map_or(room.min(stem.len()), |stem| stem.floor_char_boundary(room));
            let free = path.parent().join(&[&stem[..kept], mark.as_bytes(), extension].concat())?;
            if self.find(&free)?.is_none() {
                return Ok(free);
            }
        }
        Err(Reason::DestinationExists.because(format!("there are too many copies of {path}")))
    }

    /// Returns once every change so far is durable.
    pub fn save(&self) -> Result<()> {
        Ok(self.files.sync(Ino::ROOT)?)
    }
}
