//! Merges a SQLite database and the files beside it together or not at all.
//!
//! Beside another version of the database, its journal would corrupt it. They are told by their names alone, since an
//! encrypted database has no header to go by.

use std::collections::BTreeSet;
use std::time::SystemTime;

use super::changes::{Change, Place};
use super::fates::{Claim, Fate};
use super::{ConflictKind, Merge, unless_gone};
use crate::fs::{Attributes, Ino, Kind, MAX_NAME_BYTES};
use crate::txn::{Step, Txn};

const ROLLBACK_JOURNAL: &[u8] = b"-journal";
const SUFFIXES: [&[u8]; 3] = [ROLLBACK_JOURNAL, b"-wal", b"-shm"];

/// The files beside one database.
#[derive(Default)]
struct Companions {
    ours: Vec<Ino>,
    /// Those that we have taken from beside it.
    removed: Vec<Ino>,
    /// Whether all that we have of them is a journal, as when a transaction has just begun.
    is_only_a_journal: bool,
    have_they_changed: bool,
    /// Whether they have one that they have made or changed.
    have_they_a_fresh_one: bool,
}

/// A database's name, and what a companion adds to it.
pub(super) fn split_companion(name: &[u8]) -> Option<(&[u8], &'static [u8])> {
    let split = SUFFIXES.into_iter().find_map(|suffix| Some((name.strip_suffix(suffix)?, suffix)));
    split.filter(|(stem, _)| !matches!(*stem, b"" | b"." | b".."))
}

impl Merge<'_, '_> {
    pub(super) fn keep_databases_whole(&mut self, claim: Claim) -> Step<()> {
        let (mut changed, mut left) = (BTreeSet::new(), Vec::new());
        for change in self.changes.values().filter(|change| change.kind == Kind::File) {
            for (parent, name) in self.our_names(change.ino)?.into_iter().chain(change.removed.clone()) {
                let stem = split_companion(&name).map(|(stem, _)| stem);
                changed.extend(
                    stem.or(change.is_written().then_some(&name)).map(|stem| (parent, stem.to_vec())),
                );
            }
            left.extend(change.removed.iter().map(|place| (change.ino, place.clone())));
        }
        left.iter().try_for_each(|(ino, place)| self.leave_beside_their_companions(*ino, place))?;
        changed.iter().try_for_each(|place| self.set_aside_if_contested(place, claim))
    }

    /// Their latest commits may be in a companion alone, so the database keeps the name that we took from it.
    fn leave_beside_their_companions(&mut self, ino: Ino, place: &Place) -> Step<()> {
        if self.theirs_at(place)? == Some(ino) && self.companions_of(place)?.have_they_a_fresh_one {
            let is_removed = self.changes[&ino].ours.is_none();
            self.conflicts.extend(is_removed.then_some((ino, ConflictKind::NotRemoved)));
            self.set_fate(ino, if is_removed { Fate::Leave } else { Fate::Copy { is_withdrawn: true } })?;
        }
        Ok(())
    }

    fn set_aside_if_contested(&mut self, place: &Place, claim: Claim) -> Step<()> {
        let Some(database) = self.file_at(&self.ours, place)?.filter(|&ino| !self.is_new(ino)) else {
            return Ok(());
        };
        let (companions, change) = (self.companions_of(place)?, self.change_or_as_it_was(database)?);
        let is_written = change.as_ref().is_some_and(Change::is_written);
        let is_contested = match &change {
            Some(change) if companions.ours.is_empty() && companions.removed.is_empty() => {
                companions.have_they_changed && is_written && change.theirs.is_some()
            }
            Some(change) => {
                companions.have_they_changed
                    || change.fate != Fate::Apply
                    || !change.has_added(place) && self.theirs_at(place)? != Some(database)
                    || self.have_they_written(change)?
                    || !claim(database)?
            }
            None => true,
        };
        if is_contested {
            self.outcome.contested.push(database);
            companions
                .ours
                .iter()
                .try_for_each(|&ino| self.set_fate(ino, Fate::Copy { is_withdrawn: false }))?;
            for &ino in &companions.removed {
                let is_gone = self.changes.get(&ino).is_some_and(|change| change.ours.is_none());
                self.set_fate(ino, if is_gone { Fate::Leave } else { Fate::Copy { is_withdrawn: false } })?;
            }
            if is_written || !companions.is_only_a_journal {
                self.set_fate(database, Fate::Copy { is_withdrawn: true })?;
            }
        }
        Ok(())
    }

    fn companions_of(&self, (parent, stem): &Place) -> Step<Companions> {
        let mut all = Companions { is_only_a_journal: true, ..Companions::default() };
        for suffix in SUFFIXES.into_iter().filter(|suffix| stem.len() + suffix.len() <= MAX_NAME_BYTES) {
            let place = (*parent, [stem, suffix].concat());
            let (ours, earlier) = (self.file_at(&self.ours, &place)?, self.file_at(&self.before, &place)?);
            let stamp = |inode: Attributes| -> (Ino, SystemTime) { (inode.ino, inode.changed) };
            let before = earlier
                .map(|ino| self.change_or_as_it_was(ino))
                .transpose()?
                .flatten()
                .and_then(|change| change.before);
            let theirs = self.theirs_at(&place)?.map(|ino| self.theirs.inode(ino)).transpose()?;
            let have_they_changed = before.map(stamp) != theirs.map(stamp);
            all.have_they_changed |= have_they_changed;
            all.have_they_a_fresh_one |= have_they_changed && theirs.is_some();
            all.ours.extend(ours);
            all.removed.extend(earlier.filter(|&ino| ours != Some(ino)));
            all.is_only_a_journal &= all.removed.is_empty() && (ours.is_none() || suffix == ROLLBACK_JOURNAL);
        }
        Ok(all)
    }

    /// If that side can no longer be read, it had what they have kept there.
    fn file_at(&self, side: &Txn, place: &Place) -> Step<Option<Ino>> {
        let entry = match unless_gone(side.entry(place.0, &place.1))? {
            Some(entry) => entry,
            None if self.is_new(place.0) => None,
            None => self.theirs.entry(place.0, &place.1)?.filter(|entry| !self.is_new(entry.ino)),
        };
        Ok(entry.filter(|entry| entry.kind == Kind::File).map(|entry| entry.ino))
    }

    fn set_fate(&mut self, ino: Ino, fate: Fate) -> Step<()> {
        self.change_or_as_it_was(ino)?.map(|change| self.changes.insert(ino, Change { fate, ..change }));
        Ok(())
    }

    fn change_or_as_it_was(&self, ino: Ino) -> Step<Option<Change>> {
        match self.changes.get(&ino) {
            Some(change) => Ok(Some(change.clone())),
            None => unless_gone(self.before.inode(ino))?.map(|before| self.as_it_was(before)).transpose(),
        }
    }
}
