//! Decides, for each inode that we changed, whether the change can be applied to theirs.

use strongroom_common::Failure;

use super::changes::{Change, Place};
use super::{ConflictKind, Merge};
use crate::fs::rows::Row;
use crate::fs::{Ino, Kind};
use crate::txn::Step;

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

pub(super) type Claim<'a> = &'a mut dyn FnMut(Ino) -> Result<bool, Failure>;

impl Merge<'_, '_> {
    pub(super) fn decide_fates(&mut self, claim: Claim) -> Step<()> {
        for mut change in
            Vec::from_iter(self.changes.values().filter(|change| change.fate != Fate::New).cloned())
        {
            change.fate = self.fate_of(&change, claim)?;
            self.changes.insert(change.ino, change);
        }
        self.keep_databases_whole(claim)?;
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
            // Removing a folder's files changes it too, and whether they have added any is seen later.
            let stays = change.ours.is_none()
                && theirs.changed != before.changed
                && theirs.modified == before.modified;
            self.conflicts.extend(stays.then_some((change.ino, ConflictKind::NotRemoved)));
            return Ok(if stays { Fate::Leave } else { Fate::Apply });
        }
        let mut is_replaced = false;
        for place in &change.removed {
            is_replaced |= self.own.entry(place.0, &place.1)?.is_some() && self.theirs_at(place)?.is_some();
        }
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
        let is_kept = |place: &Place| self.is_new(place.0) || !change.removed.contains(place);
        Ok(self.theirs.names(change.ino)?.iter().any(is_kept) || !self.names_to_add(change)?.0.is_empty())
    }

    fn can_be_written_in_place(&self, change: &Change) -> Step<bool> {
        for place in self.our_names(change.ino)?.iter().filter(|place| !change.has_added(place)) {
            if self.theirs_at(place)?.is_some_and(|holder| holder != change.ino) {
                return Ok(false);
            }
        }
        self.is_own_data_sound(change)
    }

    pub(super) fn xattrs_clash(&self, change: &Change) -> Step<bool> {
        self.batch.origins.rows(change.ino, Row::Xattr).into_iter().try_fold(false, |any, (key, before)| {
            let (ours, theirs) = (self.own.get(&key)?, self.theirs.get(&key)?);
            Ok(any || ours.is_some() && ours != before && theirs != before && theirs != ours)
        })
    }
}
