//! Decides, for each inode that we changed, whether the change can be applied to theirs.

use std::collections::BTreeSet;

use strongroom_common::Failure;

use super::changes::{Change, Place};
use super::{ConflictKind, Merge, unless_gone};
use crate::fs::rows::Row;
use crate::fs::{Ino, Kind, MAX_NAME_BYTES};
use crate::txn::{Abort, Step, Txn};

const ROLLBACK_JOURNAL: &[u8] = b"-journal";
/// SQLite adds these to a database's name. Beside another version of the database, such a file would corrupt it.
const COMPANIONS: [&[u8]; 3] = [ROLLBACK_JOURNAL, b"-wal", b"-shm"];
const SQLITE_HEADER: &[u8] = b"SQLite format 3\0";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    /// It is made as it is.
    New,
    /// Our changes are made to theirs.
    Apply,
    /// Theirs stays as it is, or stays away.
    Leave,
    /// They have removed it, and ours is made again under its own names.
    Restore,
    /// Ours becomes a file of its own. Open files go on with that, unless it `is_withdrawn`: a program that shares a
    /// file by locks must not go on alone with a copy, nor trust what it has cached.
    Copy { is_withdrawn: bool },
}

/// A database's name, and what a companion adds to it.
pub(super) fn split_companion(name: &[u8]) -> Option<(&[u8], &'static [u8])> {
    let split = COMPANIONS.into_iter().find_map(|suffix| Some((name.strip_suffix(suffix)?, suffix)));
    split.filter(|(stem, _)| !matches!(*stem, b"" | b"." | b".."))
}

fn companions_of((parent, stem): &Place) -> impl Iterator<Item = Place> {
    COMPANIONS
        .into_iter()
        .map(|suffix| (*parent, [stem, suffix].concat()))
        .filter(|(_, name)| name.len() <= MAX_NAME_BYTES)
}

type Claim<'a> = &'a mut dyn FnMut(Ino) -> Result<bool, Failure>;

impl Merge<'_, '_> {
    pub(super) fn decide_fates(&mut self, claim: Claim) -> Step<()> {
        let mut databases = BTreeSet::new();
        for mut change in Vec::from_iter(self.changes.values().cloned()) {
            if change.kind == Kind::File {
                for (parent, name) in self.our_names(change.ino)?.into_iter().chain(change.removed.clone()) {
                    let stem = split_companion(&name).map(|(stem, _)| stem);
                    databases.extend(
                        stem.or(change.is_written().then_some(&name)).map(|stem| (parent, stem.to_vec())),
                    );
                }
            }
            if change.fate != Fate::New {
                change.fate = self.fate_of(&change, claim)?;
                self.changes.insert(change.ino, change);
            }
        }
        for place in databases {
            self.keep_database_whole(&place, claim)?;
        }
        let is_contested =
            |change: &&Change| change.before.is_some() && matches!(change.fate, Fate::Copy { .. });
        self.outcome.contested.extend(self.changes.values().filter(is_contested).map(|change| change.ino));
        Ok(())
    }

    fn fate_of(&mut self, change: &Change, claim: Claim) -> Step<Fate> {
        let (Some(before), Some(theirs)) = (change.before, change.theirs) else {
            let is_wanted = change.ours.is_some() && (change.is_written() || !change.added.is_empty());
            return Ok(if is_wanted { Fate::Restore } else { Fate::Leave });
        };
        if change.kind == Kind::Directory {
            return Ok(Fate::Apply);
        }
        let is_replaced = change.removed.iter().try_fold(false, |any, (parent, name)| {
            self.own.entry(*parent, name).map(|successor| any || successor.is_some())
        })?;
        if change.ours.is_none() {
            if theirs.changed == before.changed {
                return Ok(Fate::Apply);
            }
            // What has replaced it is told of as a copy.
            self.conflicts.extend((!is_replaced).then_some((change.ino, ConflictKind::NotRemoved)));
            return Ok(Fate::Leave);
        }
        if change.is_written() && !claim(change.ino)? {
            return Ok(Fate::Copy { is_withdrawn: true });
        }
        // An editor saves by giving a file's name to a new one, and an edit to the old one must not hide in its backup.
        let clashes = !self.keeps_a_name(change)?
            || (change.is_written() || is_replaced) && self.have_they_written(change)?
            || change.is_written() && !self.can_be_written_in_place(change)?
            || self.xattrs_clash(change)?;
        Ok(if clashes {
            Fate::Copy { is_withdrawn: self.starts_with(change.ino, SQLITE_HEADER)? }
        } else {
            Fate::Apply
        })
    }

    /// Each side may have removed the name that the other counted on.
    fn keeps_a_name(&self, change: &Change) -> Step<bool> {
        let their_names = self.theirs.names(change.ino)?;
        let is_new = |(place, _): &(Place, u64)| !their_names.contains(place) || self.is_new(place.0);
        Ok(their_names.iter().any(|place| !change.removed.contains(place))
            || self.names_to_add(change)?.iter().any(is_new))
    }

    fn can_be_written_in_place(&self, change: &Change) -> Step<bool> {
        for place in self.our_names(change.ino)?.iter().filter(|place| !change.has_added(place)) {
            if self.theirs_at(place)?.is_some_and(|holder| holder != change.ino) {
                return Ok(false);
            }
        }
        self.is_own_data_sound(change)
    }

    fn xattrs_clash(&self, change: &Change) -> Step<bool> {
        self.batch.origins.rows(change.ino, Row::Xattr).into_iter().try_fold(false, |any, (key, before)| {
            let (ours, theirs) = (self.own.get(&key)?, self.theirs.get(&key)?);
            Ok(any || ours.is_some() && ours != before && theirs != before && theirs != ours)
        })
    }

    /// A database and its companions are merged together or not at all.
    fn keep_database_whole(&mut self, place: &Place, claim: Claim) -> Step<()> {
        let database = match unless_gone(self.ours.entry(place.0, &place.1))? {
            Some(entry) => entry.map(|entry| entry.ino),
            None => self.theirs_at(place)?,
        };
        let Some(database) = database.filter(|&ino| !self.is_new(ino)) else { return Ok(()) };
        let (mut ours, mut removed, mut have_they_changed) = (Vec::new(), Vec::new(), false);
        let mut has_only_begun = !self.changes.get(&database).is_some_and(Change::is_written);
        for companion in companions_of(place) {
            let find = |side: &Txn| {
                Ok::<_, Abort>(
                    unless_gone(side.entry(companion.0, &companion.1))?
                        .flatten()
                        .filter(|entry| entry.kind == Kind::File)
                        .map(|entry| entry.ino),
                )
            };
            let (now, earlier, theirs) =
                (find(&self.ours)?, find(&self.before)?, self.theirs_at(&companion)?);
            let changed = |side: &Txn, ino: Option<Ino>| {
                ino.map_or(Ok(None), |ino| unless_gone(side.inode(ino)))
                    .map(|inode| inode.map(|inode| (inode.ino, inode.changed)))
            };
            have_they_changed |= changed(&self.before, earlier)? != changed(self.theirs, theirs)?;
            ours.extend(now);
            removed.extend(earlier.filter(|&ino| now != Some(ino)));
            has_only_begun &=
                removed.is_empty() && (now.is_none() || companion.1.ends_with(ROLLBACK_JOURNAL));
        }
        let change = self.change_or_as_it_was(database)?;
        let is_contested = match &change {
            Some(change) if change.kind != Kind::File || change.theirs.is_none() => return Ok(()),
            Some(change) if ours.is_empty() && removed.is_empty() => have_they_changed && change.is_written(),
            Some(change) => {
                have_they_changed
                    || matches!(change.fate, Fate::Copy { .. })
                    || self.have_they_written(change)?
                    || !claim(database)?
            }
            None => true,
        };
        if !is_contested {
            return Ok(());
        }
        self.outcome.contested.push(database);
        let copies = ours.iter().map(|&ino| (ino, Fate::Copy { is_withdrawn: false }));
        let fates = copies.chain(removed.iter().map(|&ino| (ino, Fate::Leave)));
        for (ino, fate) in
            fates.chain((!has_only_begun).then_some((database, Fate::Copy { is_withdrawn: true })))
        {
            if let Some(change) =
                self.change_or_as_it_was(ino)?.filter(|change| fate != Fate::Leave || change.ours.is_none())
            {
                self.changes.insert(ino, Change { fate, ..change });
            }
        }
        Ok(())
    }

    fn change_or_as_it_was(&self, ino: Ino) -> Step<Option<Change>> {
        match self.changes.get(&ino) {
            Some(change) => Ok(Some(change.clone())),
            None => unless_gone(self.before.inode(ino))?.map(|before| self.as_it_was(before)).transpose(),
        }
    }
}
