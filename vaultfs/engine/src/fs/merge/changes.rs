//! Finds what we did to each inode, and what has become of it on their side.

use std::collections::BTreeSet;
use std::ops::Range;

use super::fates::Fate;
use super::{Merge, unless_gone, unless_removed};
use crate::fs::directory::parse_link_key;
use crate::fs::rows::Row;
use crate::fs::{Attributes, Ino, Kind};
use crate::txn::Step;

/// A folder, and a name in it.
pub(super) type Place = (Ino, Vec<u8>);

#[derive(Clone)]
pub(super) struct Change {
    pub(super) ino: Ino,
    pub(super) kind: Kind,
    /// Unless it is new.
    pub(super) before: Option<Attributes>,
    /// Unless we have taken its last name.
    pub(super) ours: Option<Attributes>,
    /// Unless they have taken its last name, or it is new.
    pub(super) theirs: Option<Attributes>,
    pub(super) written: Vec<Range<u64>>,
    /// The names that we have taken from it.
    pub(super) removed: Vec<Place>,
    /// The names that we have given it, each with its cookie.
    pub(super) added: Vec<(Place, u64)>,
    pub(super) fate: Fate,
}

impl Change {
    pub(super) fn is_written(&self) -> bool {
        let is_resized = self.ours.zip(self.before).is_some_and(|(ours, before)| ours.size != before.size);
        self.kind == Kind::File && self.ours.is_some() && (is_resized || !self.written.is_empty())
    }

    pub(super) fn has_added(&self, place: &Place) -> bool {
        self.added.iter().any(|(added, _)| added == place)
    }
}

impl Merge<'_, '_> {
    pub(super) fn find_changes(&mut self) -> Step<()> {
        let Self { batch, .. } = *self;
        let made =
            batch.changes.starts().filter_map(|key| Row::Inode.owner(key)).filter(|&ino| self.is_new(ino));
        for ino in BTreeSet::from_iter(batch.origins.inodes().chain(made)) {
            let change = if self.is_new(ino) { self.creation_of(ino)? } else { self.change_to(ino)? };
            self.changes.extend(change.map(|change| (ino, change)));
        }
        Ok(())
    }

    fn creation_of(&self, ino: Ino) -> Step<Option<Change>> {
        let Some(ours) = unless_gone(self.own.inode(ino))?.filter(|ours| ours.links > 0) else {
            return Ok(None);
        };
        let mut added = Vec::new();
        for row in self.own.rows(Row::Link.start(ino)..Row::Link.end(ino)) {
            let (key, name) = row?;
            let (parent, cookie) = parse_link_key(&key)?;
            added.push(((parent, name.to_vec()), cookie));
        }
        let (written, removed) = Default::default();
        Ok(Some(Change {
            ino,
            kind: ours.kind,
            before: None,
            ours: Some(ours),
            theirs: None,
            written,
            removed,
            added,
            fate: Fate::New,
        }))
    }

    fn change_to(&self, ino: Ino) -> Step<Option<Change>> {
        let (key, origins) = (Row::Inode.start(ino), &self.batch.origins);
        // An operation may only have read it.
        let Some((_, Some(before))) = origins
            .rows(ino, Row::Inode)
            .pop()
            .filter(|_| self.batch.changes.touches(&key, &Row::Inode.end(ino)))
        else {
            return Ok(None);
        };
        let (mut removed, mut added) = (Vec::new(), Vec::new());
        for (key, earlier) in origins.rows(ino, Row::Link) {
            let (parent, cookie) = parse_link_key(&key)?;
            removed.extend(earlier.map(|name| (parent, name.to_vec())));
            added.extend(self.own.get(&key)?.map(|name| ((parent, name.to_vec()), cookie)));
        }
        // A name that it has lost and regained is no change.
        added.retain(|(place, _)| {
            removed.iter().position(|lost| lost == place).map(|at| removed.remove(at)).is_none()
        });
        let ours = unless_gone(self.own.inode(ino))?.filter(|ours| ours.links > 0);
        let unchanged = self.as_it_was(Attributes::decode(ino, &before)?)?;
        Ok(Some(Change { ours, written: origins.written(ino)?, removed, added, ..unchanged }))
    }

    /// For an inode that we have left as it was.
    pub(super) fn as_it_was(&self, before: Attributes) -> Step<Change> {
        let (written, removed, added) = Default::default();
        let (Attributes { ino, kind, .. }, theirs) = (before, self.their_version(&before)?);
        Ok(Change {
            ino,
            kind,
            before: Some(before),
            ours: Some(before),
            theirs,
            written,
            removed,
            added,
            fate: Fate::Apply,
        })
    }

    /// After a rollback its number may have gone to another inode.
    pub(super) fn their_version(&self, before: &Attributes) -> Step<Option<Attributes>> {
        let theirs = unless_removed(self.theirs.inode(before.ino))?;
        Ok(theirs.filter(|theirs| {
            theirs.links > 0 && (theirs.kind, theirs.created) == (before.kind, before.created)
        }))
    }

    /// All of an inode's names on our side, as far as they can be told.
    pub(super) fn our_names(&self, ino: Ino) -> Step<Vec<Place>> {
        if let Some(names) = unless_gone(self.ours.names(ino))? {
            return Ok(names);
        }
        let own = self.own.names(ino)?;
        let is_theirs_too = self.changes.get(&ino).is_some_and(|change| change.theirs.is_some());
        let mut names = if own.is_empty() && is_theirs_too { self.theirs.names(ino)? } else { own };
        // A folder that they have made since is not the one of that number on our side.
        names.retain(|(parent, _)| {
            !self.is_new(*parent)
                || self
                    .changes
                    .get(&ino)
                    .is_some_and(|change| change.added.iter().any(|((to, _), _)| to == parent))
        });
        Ok(names)
    }

    /// What has a name on their side, if the folder is one that both sides know.
    pub(super) fn theirs_at(&self, (parent, name): &Place) -> Step<Option<Ino>> {
        Ok(if self.is_new(*parent) { None } else { self.theirs.entry(*parent, name)?.map(|entry| entry.ino) })
    }
}
