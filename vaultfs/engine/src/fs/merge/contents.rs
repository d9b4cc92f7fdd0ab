//! Compares, applies and copies an inode's bytes and attributes.

use std::ops::Range;

use super::changes::Change;
use super::fates::Fate;
use super::{ConflictKind, Merge, unless_gone, unless_removed};
use crate::fs::extent::Extent;
use crate::fs::namespace::NAME_BYTES;
use crate::fs::rows::{self, Row};
use crate::fs::{Attributes, Ino, Kind};
use crate::txn::{Abort, Step, Txn};

fn extents(side: &Txn, ino: Ino, range: &Range<u64>) -> Step<Vec<Extent>> {
    let mut found = Vec::new();
    side.each_extent(ino, range.clone(), |extent| found.push(extent.within(range.clone())))?;
    Ok(found)
}

fn read(side: &Txn, extent: &Extent) -> Step<Option<bytes::Bytes>> {
    unless_gone(extent.read(&side.state.packs).map_err(Abort::from))
}

/// Ours, if only we have changed it.
fn merged<T: PartialEq>(before: T, ours: T, theirs: T) -> T {
    if theirs == before { ours } else { theirs }
}

impl Merge<'_, '_> {
    /// A program can put a file's time back, so unless nothing has changed, the bytes are compared.
    pub(super) fn have_they_written(&self, change: &Change) -> Step<bool> {
        Ok(match change.before.zip(change.theirs) {
            Some((before, theirs)) if before.changed == theirs.changed || change.kind != Kind::File => false,
            Some((before, theirs)) if (before.size, before.modified) == (theirs.size, theirs.modified) => {
                unless_gone(self.have_they_kept_the_bytes(change.ino))? != Some(true)
            }
            _ => true,
        })
    }

    fn have_they_kept_the_bytes(&self, ino: Ino) -> Step<bool> {
        let mut offset = 0;
        loop {
            let (before, theirs) =
                match (self.before.extent_after(ino, offset)?, self.theirs.extent_after(ino, offset)?) {
                    (Some(before), Some(theirs)) if before.start.max(offset) == theirs.start.max(offset) => {
                        (before, theirs)
                    }
                    (before, theirs) => return Ok(before.is_none() && theirs.is_none()),
                };
            let common = offset..before.end.min(theirs.end);
            let (before, theirs) = (before.within(common.clone()), theirs.within(common.clone()));
            // Compaction cuts blobs afresh, so other hashes need not mean other bytes.
            if (before.blob.hash, before.skip) != (theirs.blob.hash, theirs.skip)
                && before.read(&self.before.state.packs)? != theirs.read(&self.theirs.state.packs)?
            {
                return Ok(false);
            }
            offset = common.end;
        }
    }

    /// What cannot be read must not make a hole in their file.
    pub(super) fn is_own_data_sound(&self, change: &Change) -> Step<bool> {
        for range in &change.written {
            for extent in extents(&self.own, change.ino, range)? {
                if read(&self.own, &extent)?.is_none() {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Whether our version of a file does.
    pub(super) fn starts_with(&self, ino: Ino, start: &[u8]) -> Step<bool> {
        let first = unless_gone(self.ours.extent_after(ino, 0))?.flatten().filter(|extent| extent.start == 0);
        Ok(first
            .map(|extent| read(&self.ours, &extent))
            .transpose()?
            .flatten()
            .is_some_and(|bytes| bytes.starts_with(start)))
    }

    /// Folders that must be made are left for when their names are.
    pub(super) fn merge_contents(&mut self, change: &Change) -> Step<()> {
        match (change.fate, change.ours) {
            (Fate::Apply, Some(ours)) => self.apply(change, &ours),
            (Fate::New | Fate::Restore | Fate::Copy { .. }, Some(ours)) if ours.kind != Kind::Directory => {
                self.copy(&ours).map(drop)
            }
            _ => Ok(()),
        }
    }

    fn apply(&mut self, change: &Change, ours: &Attributes) -> Step<()> {
        let Some((before, mut theirs)) = change.before.zip(change.theirs) else { return Ok(()) };
        for range in change.written.iter().filter(|_| change.is_written()) {
            self.theirs.punch(&mut theirs, range.clone())?;
            for extent in extents(&self.own, change.ino, range)? {
                self.copy_extent(&mut theirs, &extent)?;
            }
        }
        if change.is_written() {
            theirs.size = ours.size;
        }
        let has_lost_an_xattr = self.xattrs_clash(change)?;
        for (key, before) in self.batch.origins.rows(change.ino, Row::Xattr) {
            match merged(before, self.own.get(&key)?, self.theirs.get(&key)?) {
                Some(value) => self.theirs.put(key.to_vec(), value.to_vec()),
                None => self.theirs.delete(key.to_vec()),
            }
        }
        theirs.permissions = merged(before.permissions, ours.permissions, theirs.permissions);
        (theirs.uid, theirs.gid) =
            (merged(before.uid, ours.uid, theirs.uid), merged(before.gid, ours.gid, theirs.gid));
        let is_overruled =
            |field: fn(&Attributes) -> u32| ![field(&before), field(&theirs)].contains(&field(ours));
        if has_lost_an_xattr
            || is_overruled(|inode| inode.permissions.into())
            || is_overruled(|inode| inode.uid)
            || is_overruled(|inode| inode.gid)
        {
            self.conflicts.insert((change.ino, ConflictKind::Attributes));
        }
        theirs.accessed = merged(before.accessed, ours.accessed, theirs.accessed);
        theirs.modified = merged(before.modified, ours.modified, theirs.modified);
        theirs.mark_changed();
        self.theirs.save(&theirs);
        Ok(())
    }

    /// Makes an inode with no name that is like ours. A new one keeps its number, unless they have used that.
    pub(super) fn copy(&mut self, ours: &Attributes) -> Step<Ino> {
        let is_folder = ours.kind == Kind::Directory;
        let ino = if self.is_new(ours.ino) && ours.ino.0 >= self.their_next {
            ours.ino
        } else {
            self.theirs.new_inode()
        };
        let (links, size) = if is_folder { (2, 0) } else { (0, ours.size) };
        let mut copy = Attributes { ino, links, size, stored: 0, last_cookie: 0, ..*ours };
        for row in [Row::Target, Row::Xattr, Row::Extent] {
            let rows_on = |side: &Txn| side.scan(row.start(ours.ino), &row.end(ours.ino), usize::MAX);
            let all = if self.is_new(ours.ino) { None } else { unless_gone(rows_on(&self.ours))? };
            for (key, value) in all.map_or_else(|| rows_on(&self.own), Ok)? {
                match Extent::of_row(&key, &value)? {
                    Some((_, extent)) => self.copy_extent(&mut copy, &extent)?,
                    None => self.theirs.put(row.key(ino, rows::suffix(&key)), value.to_vec()),
                }
            }
        }
        if copy.kind == Kind::Symlink && self.theirs.get(&Row::Target.start(ino))?.is_none() {
            (copy.kind, copy.size) = (Kind::File, 0);
        }
        if (copy.stored, copy.kind) != (ours.stored, ours.kind) {
            self.conflicts.insert((ino, ConflictKind::Incomplete));
        }
        self.theirs.save(&copy);
        self.placed.insert(ours.ino, ino);
        Ok(ino)
    }

    /// Leaves a hole if its data is gone.
    fn copy_extent(&mut self, to: &mut Attributes, extent: &Extent) -> Step<()> {
        let pack = extent.blob.pack;
        let is_shared =
            self.shared_packs.get(&pack).map_or_else(|| (self.may_share)(pack), |&known| Ok(known))?;
        self.shared_packs.insert(pack, is_shared);
        if is_shared {
            return self.theirs.insert_extent(to, *extent);
        }
        let (bytes, mut start) = (read(&self.ours, extent)?.unwrap_or_default(), extent.start);
        for blob in self.theirs.state.packs.writer.append_data(&bytes)? {
            self.theirs.insert_extent(to, Extent::whole(start, blob))?;
            start += u64::from(blob.length);
        }
        Ok(())
    }

    /// Gives an inode that we hold without a name a copy of its own, since its number may be another's by now.
    pub(super) fn keep_nameless(&mut self, ino: Ino) -> Step<()> {
        let Some(ours) = unless_gone(self.ours.inode(ino))? else {
            // The caller will erase it one day, and must not hit a file of theirs.
            self.outcome.redirected.push((ino, self.theirs.new_inode()));
            return Ok(());
        };
        let is_orphan_there = |theirs: Attributes| theirs.links == 0 && theirs.created == ours.created;
        if !self.is_new(ino) && unless_removed(self.theirs.inode(ino))?.is_some_and(is_orphan_there) {
            rows::erase_orphan(&mut self.theirs.effects.changes, ino);
        }
        let copy = self.copy(&ours)?;
        let inode = Attributes { links: 0, ..self.theirs.inode(copy)? };
        self.theirs.save(&inode);
        self.theirs.put(rows::orphan(copy), Vec::new());
        Ok(())
    }

    /// An inode's mode and extended attributes on one side, to be compared with another's.
    pub(super) fn access_to(side: &Txn, ino: Ino) -> Step<(u16, Vec<[Vec<u8>; 2]>)> {
        let xattrs = side.scan(Row::Xattr.start(ino), &Row::Xattr.end(ino), usize::MAX)?;
        Ok((
            side.inode(ino)?.permissions,
            xattrs.iter().map(|(key, value)| [rows::suffix(key).to_vec(), value.to_vec()]).collect(),
        ))
    }

    pub(super) fn erase(&mut self, inode: &Attributes) {
        rows::erase(&mut self.theirs.effects.changes, inode.ino);
        self.theirs.totals().add_garbage(inode.stored + NAME_BYTES);
    }

    /// Adding and removing its names has set a folder's time.
    pub(super) fn restore_folder_time(&mut self, change: &Change) -> Step<()> {
        let ino = match (self.placed.get(&change.ino), change.before.zip(change.theirs)) {
            (Some(placed), _) if !self.joined.contains(placed) => *placed,
            (None, Some((before, theirs))) if before.modified == theirs.modified => change.ino,
            _ => return Ok(()),
        };
        if let Some((folder, ours)) = unless_removed(self.theirs.inode(ino))?.zip(change.ours) {
            self.theirs.save(&Attributes { modified: ours.modified, ..folder });
        }
        Ok(())
    }
}
