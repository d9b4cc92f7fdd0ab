//! The keys of the map: an inode number, a kind of row, and whatever tells such rows apart.
//!
//! All of an inode's rows are adjacent, and a directory's files mostly follow it, so related rows
//! share nodes.

use std::ops::Range;

use super::{Ino, Kind};
use crate::tree::{Delta, successor};

/// Rows about the vault as a whole go under this number, which no inode has.
pub(crate) const VAULT: Ino = Ino(0);
const PREFIX_BYTES: usize = 9;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Row {
    /// The inode's attributes.
    Inode = 0,
    /// By parent and cookie: one of the inode's names.
    Link = 1,
    /// A symbolic link's target.
    Target = 2,
    /// By name: an extended attribute.
    Xattr = 3,
    /// By name: a directory's entry.
    Entry = 4,
    /// By cookie: a directory's entry, in the order of creation.
    Listing = 5,
    /// By the offset of its end: a run of a file's bytes.
    Extent = 6,
    /// Under [`VAULT`], by inode number: a file that has no name but is still open.
    Orphan = 16,
    /// Under [`VAULT`], by name: a snapshot.
    Snapshot = 17,
    /// Under [`VAULT`]: when snapshots are taken.
    Schedule = 18,
    /// Under [`VAULT`], by term: the number of the last commit of that term that this history has. A local
    /// journal has such a row too, with the last of its generations that is saved.
    Term = 19,
}

impl Row {
    /// The kind of row that `key` is for.
    pub(super) fn of(key: &[u8]) -> Option<Self> {
        use Row::{Entry, Extent, Inode, Link, Listing, Orphan, Schedule, Snapshot, Target, Term, Xattr};
        let all = [Inode, Link, Target, Xattr, Entry, Listing, Extent, Orphan, Snapshot, Schedule, Term];
        all.into_iter().find(|&row| key.get(PREFIX_BYTES - 1) == Some(&(row as u8)))
    }

    /// Whether a file of that type can have such a row.
    pub(super) fn suits(self, kind: Kind) -> bool {
        match self {
            Self::Target => kind == Kind::Symlink,
            Self::Entry | Self::Listing => kind == Kind::Directory,
            Self::Extent => kind == Kind::File,
            _ => true,
        }
    }

    pub(crate) fn key(self, ino: Ino, suffix: &[u8]) -> Vec<u8> {
        [&ino.0.to_be_bytes()[..], &[self as u8], suffix].concat()
    }

    pub(crate) fn numbered(self, ino: Ino, number: u64) -> Vec<u8> {
        self.key(ino, &number.to_be_bytes())
    }

    /// The inode that `key` belongs to, if it is a row of this kind.
    pub(crate) fn owner(self, key: &[u8]) -> Option<Ino> {
        owner(key).filter(|_| key.get(PREFIX_BYTES - 1) == Some(&(self as u8)))
    }

    pub(crate) fn start(self, ino: Ino) -> Vec<u8> {
        self.key(ino, &[])
    }

    /// The first key after all of the inode's rows of this kind.
    pub(crate) fn end(self, ino: Ino) -> Vec<u8> {
        [&ino.0.to_be_bytes()[..], &[self as u8 + 1]].concat()
    }
}

pub(crate) fn owner(key: &[u8]) -> Option<Ino> {
    key.first_chunk().map(|number| Ino(u64::from_be_bytes(*number)))
}

/// The keys of every row of an inode.
pub(crate) fn all_of(ino: Ino) -> Range<Vec<u8>> {
    Row::Inode.start(ino)..Row::Inode.start(Ino(ino.0.saturating_add(1)))
}

/// Whether a key is outside [`all_of`] every inode.
pub(crate) fn is_stray(key: &[u8]) -> bool {
    key.len() < PREFIX_BYTES || owner(key) == Some(Ino(u64::MAX))
}

/// What tells a row from the others of its inode and kind.
pub(crate) fn suffix(key: &[u8]) -> &[u8] {
    key.get(PREFIX_BYTES..).unwrap_or_default()
}

pub(crate) fn orphan(ino: Ino) -> Vec<u8> {
    Row::Orphan.numbered(VAULT, ino.0)
}

/// Removes every row of an inode.
pub(crate) fn erase(changes: &mut Delta, ino: Ino) {
    let Range { start, end } = all_of(ino);
    changes.clear(start.into(), end.into());
}

pub(crate) fn erase_orphan(changes: &mut Delta, ino: Ino) {
    erase(changes, ino);
    changes.clear(orphan(ino).into(), successor(&orphan(ino)).into());
}
