//! Takes away the names that we took away, and then gives those that we gave. So no order of renames matters.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::changes::{Change, Place};
use super::databases::split_companion;
use super::fates::Fate;
use super::{ConflictKind, Merge, unless_gone, unless_removed};
use crate::Error;
use crate::fs::{Attributes, Ino, Kind, MAX_NAME_BYTES, NewNode};
use crate::txn::Step;

/// A name to give, on our side. They sort as they are to be listed, but a database comes before its companions.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Wanted {
    is_companion: bool,
    /// Whether it gets a conflict copy's name even if its own is free.
    is_set_aside: bool,
    cookie: u64,
    place: Place,
    ino: Ino,
}

/// For what has lost its name along with the tree of the time before.
fn stand_in(ino: Ino) -> Place {
    (Ino::ROOT, format!("recovered-{}", ino.0).into_bytes())
}

impl Merge<'_, '_> {
    /// The names that we gave and it lacks, and whether a move of ours is left out since they have moved it too.
    pub(super) fn names_to_add(&self, change: &Change) -> Step<(Vec<(Place, u64)>, bool)> {
        if change.added.is_empty() {
            return Ok(Default::default());
        }
        let (theirs, ours) = (self.theirs.names(change.ino)?, self.our_names(change.ino)?);
        // A new folder's number means one thing on each side.
        let is_in = |place: &Place, names: &[Place]| !self.is_new(place.0) && names.contains(place);
        let mut wanted =
            Vec::from_iter(change.added.iter().filter(|(place, _)| !is_in(place, &theirs)).cloned());
        let taken_by_both =
            change.removed.iter().filter(|place| !self.is_new(place.0) && !theirs.contains(place)).count();
        let given_by_them =
            theirs.iter().filter(|place| !is_in(place, &ours) && !is_in(place, &change.removed)).count();
        let moved_apart = taken_by_both
            .saturating_sub(change.added.len() - wanted.len())
            .min(given_by_them)
            .min(wanted.len());
        Ok((wanted.split_off(moved_apart), moved_apart > 0))
    }

    pub(super) fn merge_names(&mut self, changes: &[Change]) -> Step<()> {
        let mut wanted = Vec::new();
        for change in changes {
            wanted.extend(self.wanted_for(change)?);
        }
        wanted.sort_unstable();
        let mut former = BTreeMap::new();
        for change in changes.iter().filter(|change| change.fate == Fate::Apply) {
            if change.kind != Kind::Directory || change.ours.is_some() {
                for place in &change.removed {
                    former.extend(self.take_name(change.ino, place)?.then(|| (change.ino, place.clone())));
                }
            }
        }
        self.remove_folders(changes)?;
        let mut renamed = HashMap::new();
        for name in &wanted {
            self.give(name, &mut former, &mut renamed)?;
        }
        for (ino, place) in former {
            let inode = self.theirs.inode(ino)?;
            match inode.kind {
                Kind::Directory => self.put_back(ino, &place)?,
                _ if inode.links == 0 => self.erase(&inode),
                _ => {}
            }
        }
        Ok(())
    }

    fn wanted_for(&mut self, change: &Change) -> Step<Vec<Wanted>> {
        let names = match change.fate {
            Fate::Leave => Vec::new(),
            Fate::New => change.added.clone(),
            Fate::Apply => {
                let (names, is_overruled) = self.names_to_add(change)?;
                self.conflicts.extend(is_overruled.then_some((change.ino, ConflictKind::NotMoved)));
                names
            }
            Fate::Restore | Fate::Copy { .. } => {
                let names = Some(self.our_names(change.ino)?).filter(|names| !names.is_empty());
                names
                    .unwrap_or_else(|| vec![stand_in(change.ino)])
                    .into_iter()
                    .map(|place| (place, u64::MAX))
                    .collect()
            }
        };
        let want = |(place, cookie): (Place, u64)| {
            let is_companion = change.kind == Kind::File && split_companion(&place.1).is_some();
            let is_set_aside =
                matches!(change.fate, Fate::Copy { .. }) && (is_companion || !change.has_added(&place));
            Wanted { is_companion, is_set_aside, cookie, place, ino: change.ino }
        };
        Ok(names.into_iter().map(want).collect())
    }

    /// Returns whether the inode had that name.
    fn take_name(&mut self, ino: Ino, place @ (parent, name): &Place) -> Step<bool> {
        let has_it = self.theirs_at(place)? == Some(ino);
        let Some(entry) = self.theirs.entry(*parent, name)?.filter(|_| has_it) else { return Ok(false) };
        self.theirs.detach(*parent, name, entry)?;
        self.count_name(ino, |links| links.checked_sub(1)).map(|()| true)
    }

    fn count_name(&mut self, ino: Ino, count: impl FnOnce(u32) -> Option<u32>) -> Step<()> {
        let mut inode = self.theirs.inode(ino)?;
        if inode.kind != Kind::Directory {
            inode.links = count(inode.links).ok_or(Error::TooManyLinks)?;
        }
        inode.mark_changed();
        self.theirs.save(&inode);
        Ok(())
    }

    /// From the bottom up, those that are empty.
    fn remove_folders(&mut self, changes: &[Change]) -> Step<()> {
        let is_removed = |change: &&Change| {
            change.kind == Kind::Directory && change.fate == Fate::Apply && change.ours.is_none()
        };
        let mut left =
            BTreeMap::from_iter(changes.iter().filter(is_removed).map(|change| (change.ino, change)));
        for mut ino in BTreeSet::from_iter(left.keys().copied()) {
            while let Some(change) = left.get(&ino)
                && let folder = self.theirs.inode(ino)?
                && folder.size == 0
                && let Some((parent, name)) = self.theirs.first_link(ino)?
                && change.removed.contains(&(parent, name.to_vec()))
            {
                self.take_name(ino, &(parent, name.to_vec()))?;
                self.erase(&folder);
                left.remove(&std::mem::replace(&mut ino, parent));
            }
        }
        self.conflicts.extend(left.into_keys().map(|ino| (ino, ConflictKind::NotRemoved)));
        Ok(())
    }

    /// `former` has the places of the folders that are waiting for a name, and `renamed` the files that got another than ours.
    fn give(
        &mut self,
        wanted: &Wanted,
        former: &mut BTreeMap<Ino, Place>,
        renamed: &mut HashMap<Place, Vec<u8>>,
    ) -> Step<()> {
        let Wanted { place: place @ (our_parent, name), ino, is_set_aside, .. } = wanted;
        let Change { kind, fate, before, .. } = self.changes[ino];
        if kind == Kind::Directory && fate != Fate::Apply {
            return self.folder_for(*ino).map(drop);
        }
        let (parent, ino) = (self.folder_for(*our_parent)?, self.placed.get(ino).copied().unwrap_or(*ino));
        if kind == Kind::Directory && (!former.contains_key(&ino) || self.is_within(parent, ino)?) {
            self.conflicts.insert((ino, ConflictKind::NotMoved));
            return Ok(());
        }
        let beside_database =
            split_companion(name).filter(|_| wanted.is_companion).and_then(|(stem, suffix)| {
                Some([renamed.get(&(*our_parent, stem.to_vec()))?, suffix].concat())
                    .filter(|name| name.len() <= MAX_NAME_BYTES)
            });
        let given = self.attach(
            ino,
            parent,
            beside_database.as_ref().unwrap_or(name),
            *is_set_aside && beside_database.is_none(),
        )?;
        // One that had no name yet, as `O_TMPFILE` makes it, was never theirs to remove.
        let is_restored = fate == Fate::Restore && before.is_some_and(|before| before.links > 0);
        let is_copy = given != *name || matches!(fate, Fate::Copy { .. });
        self.conflicts.extend(
            is_copy
                .then_some(ConflictKind::Copy)
                .or(is_restored.then_some(ConflictKind::Restored))
                .map(|kind| (ino, kind)),
        );
        renamed.extend((given != *name).then(|| (place.clone(), given)));
        if kind == Kind::Directory {
            former.remove(&ino);
        }
        Ok(())
    }

    /// Gives a conflict copy's name if `name` is taken. Returns the name that it gave.
    fn attach(&mut self, ino: Ino, parent: Ino, name: &[u8], is_set_aside: bool) -> Step<Vec<u8>> {
        let kind = self.theirs.inode(ino)?.kind;
        let others = (1..).map(|number| self.conflict_names.for_name(name, kind, number));
        let mut given = Vec::new();
        for candidate in (!is_set_aside).then(|| name.to_vec()).into_iter().chain(others) {
            given = candidate;
            if self.theirs.entry(parent, &given)?.is_none() {
                break;
            }
        }
        self.theirs.attach(parent, &given, ino, kind, None)?;
        self.count_name(ino, |links| links.checked_add(1))?;
        if given != name {
            self.conflicts.insert((ino, ConflictKind::Copy));
        }
        Ok(given)
    }

    /// For a folder that could not go where we moved it, since they have moved that place into it.
    fn put_back(&mut self, ino: Ino, (parent, name): &Place) -> Step<()> {
        let is_possible =
            unless_removed(self.theirs.inode(*parent))?.is_some() && !self.is_within(*parent, ino)?;
        self.attach(ino, if is_possible { *parent } else { Ino::ROOT }, name, false).map(drop)
    }

    fn is_within(&self, mut inner: Ino, outer: Ino) -> Step<bool> {
        let mut passed = BTreeSet::new();
        while inner != outer && passed.insert(inner) {
            inner = self.theirs.first_link(inner)?.map_or(inner, |(parent, _)| parent);
        }
        Ok(inner == outer)
    }

    /// The folder in the vault that stands for one of ours. It and those above it are made if they are not there.
    fn folder_for(&mut self, mut ours: Ino) -> Step<Ino> {
        let mut missing: Vec<(Ino, Vec<u8>)> = Vec::new();
        let mut folder = loop {
            if let Some(folder) = self.existing_folder(ours)? {
                break folder;
            }
            let known = self
                .our_names(ours)?
                .pop()
                .filter(|(parent, _)| missing.iter().all(|(below, _)| below != parent));
            let (parent, name) = known.unwrap_or_else(|| stand_in(ours));
            missing.push((std::mem::replace(&mut ours, parent), name));
        };
        for (ours, name) in missing.into_iter().rev() {
            folder = self.make_folder(ours, folder, &name)?;
        }
        Ok(folder)
    }

    fn existing_folder(&self, ours: Ino) -> Step<Option<Ino>> {
        if ours == Ino::ROOT || self.is_new(ours) || self.placed.contains_key(&ours) {
            return Ok(self.placed.get(&ours).copied().or((ours == Ino::ROOT).then_some(ours)));
        }
        let before = self
            .changes
            .get(&ours)
            .map_or_else(|| unless_gone(self.before.inode(ours)), |change| Ok(change.before))?;
        let theirs = match before {
            Some(before) => self.their_version(&before)?,
            None => unless_removed(self.theirs.inode(ours))?
                .filter(|theirs| theirs.kind == Kind::Directory && theirs.links > 0),
        };
        Ok(theirs.map(|theirs| theirs.ino))
    }

    /// Where they have made a folder of the same name, the two become one.
    fn make_folder(&mut self, ours: Ino, parent: Ino, name: &[u8]) -> Step<Ino> {
        let their_new = self.first_new..self.their_next;
        if let Some(twin) = self.theirs.entry(parent, name)?
            && twin.kind == Kind::Directory
            && their_new.contains(&twin.ino.0)
            && self.joined.insert(twin.ino)
        {
            self.placed.insert(ours, twin.ino);
            if unless_gone(Self::access_to(&self.ours, ours))?
                != Some(Self::access_to(self.theirs, twin.ino)?)
            {
                self.conflicts.insert((twin.ino, ConflictKind::Attributes));
            }
            return Ok(twin.ino);
        }
        let unknown = || Attributes::new(ours, &NewNode::new(Kind::Directory, 0o700));
        let folder = self.copy(&unless_gone(self.ours.inode(ours))?.unwrap_or_else(unknown))?;
        if self.attach(folder, parent, name, false)? == name && !self.is_new(ours) {
            self.conflicts.insert((folder, ConflictKind::Restored));
        }
        Ok(folder)
    }
}
