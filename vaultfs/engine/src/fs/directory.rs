//! A directory's entries. Each is three rows: by name, by cookie, and back from its inode.

use strongroom_common::{Failure, FailureKind};

use super::name::Name;
use super::rows::{self, Row};
use super::{Attributes, Ino, Kind};
use crate::codec::Decoder;
use crate::txn::{Step, Txn};
use crate::{Error, Result, Vault};

/// The longest name of a file or of an extended attribute.
pub const MAX_NAME_BYTES: usize = 255;
/// Bounds a walk towards the root, which a cycle in a malformed vault would otherwise never end.
const MAX_DEPTH: usize = 1 << 16;

/// One name in a directory.
#[derive(Clone, Debug)]
pub struct DirectoryEntry {
    /// The name.
    pub name: Vec<u8>,
    /// Its place in the listing, from 1. It stays the same while the entry exists.
    pub cookie: u64,
    /// The inode.
    pub ino: Ino,
    /// The inode's type.
    pub kind: Kind,
    /// The inode's attributes, unless they are damaged.
    pub attributes: Option<Attributes>,
}

/// What a name stands for.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) ino: Ino,
    pub(crate) kind: Kind,
    pub(super) cookie: u64,
}

pub(super) fn check_name(name: &[u8]) -> Result<()> {
    match name {
        _ if name.len() > MAX_NAME_BYTES => Err(Error::NameTooLong),
        b"" | b"." | b".." => Err(Error::Invalid),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Error::Invalid),
        _ => Ok(()),
    }
}

pub(super) fn link_key(ino: Ino, parent: Ino, cookie: u64) -> Vec<u8> {
    Row::Link.key(ino, &[parent.0.to_be_bytes(), cookie.to_be_bytes()].concat())
}

/// Its parent and its cookie.
pub(super) fn parse_link_key(key: &[u8]) -> Result<(Ino, u64), strongroom_common::Failure> {
    let mut from = Decoder::new("a link", rows::suffix(key));
    Ok((Ino(from.u64()?), from.u64()?))
}

impl Entry {
    pub(super) fn decode(value: &[u8]) -> Result<Self, Failure> {
        let mut from = Decoder::new("a directory entry", value);
        Ok(Self { ino: Ino(from.u64()?), kind: Kind::decode(&mut from)?, cookie: from.u64()? })
    }
}

impl DirectoryEntry {
    pub(super) fn decode(key: &[u8], value: &[u8]) -> Result<Self, Failure> {
        let cookie = Decoder::new("a listing", rows::suffix(key)).u64()?;
        let mut from = Decoder::new("a listing", value);
        let (ino, kind) = (Ino(from.u64()?), Kind::decode(&mut from)?);
        check_name(from.rest()).map_err(|_| from.malformed())?;
        Ok(Self { name: from.rest().to_vec(), cookie, ino, kind, attributes: None })
    }
}

impl Txn<'_> {
    pub(crate) fn entry(&self, parent: Ino, name: &[u8]) -> Step<Option<Entry>> {
        check_name(name)?;
        Ok(self.get(&Row::Entry.key(parent, name))?.map(|value| Entry::decode(&value)).transpose()?)
    }

    /// The inode that `names` lead to from the root, following no symbolic link.
    pub(crate) fn resolve(&self, names: &[&[u8]]) -> Step<Ino> {
        names.iter().try_fold(Ino::ROOT, |at, name| {
            Ok(self.entry(self.directory(at)?.ino, name)?.ok_or(Error::NotFound)?.ino)
        })
    }

    /// Up to `limit` entries whose cookies are after `cookie`, without their attributes.
    pub(crate) fn listing(&self, ino: Ino, cookie: u64, limit: usize) -> Step<Vec<DirectoryEntry>> {
        self.directory(ino)?;
        let start = Row::Listing.numbered(ino, cookie.saturating_add(1));
        let found = self.scan(start, &Row::Listing.end(ino), limit)?;
        found.iter().map(|(key, value)| Ok(DirectoryEntry::decode(key, value)?)).collect()
    }

    pub(crate) fn path(&self, ino: Ino) -> Step<Option<Vec<u8>>> {
        Ok(self.ancestry(ino)?.map(|steps| match steps.is_empty() {
            true => b"/".to_vec(),
            false => steps.iter().rev().flat_map(|(_, name)| [b"/", &name[..]]).collect::<Vec<_>>().concat(),
        }))
    }

    /// Adds a name that `parent` does not have, at the end of its listing or at a `place` just vacated.
    pub(super) fn attach(
        &mut self,
        parent: Ino,
        name: &[u8],
        ino: Ino,
        kind: Kind,
        place: Option<u64>,
    ) -> Step<()> {
        let mut directory = self.directory(parent)?;
        if directory.links == 0 {
            return Err(Error::NotFound.into());
        }
        directory.links =
            directory.links.checked_add((kind == Kind::Directory).into()).ok_or(Error::TooManyLinks)?;
        directory.size += 1;
        directory.last_cookie += u64::from(place.is_none());
        directory.mark_modified();
        self.save(&directory);
        let cookie = place.unwrap_or(directory.last_cookie);
        self.note_origin(ino, |origins| origins.note_row(&link_key(ino, parent, cookie), None));
        self.put_name(&Name { parent, cookie, text: name.to_vec(), ino, kind: Some(kind) });
        Ok(())
    }

    pub(super) fn detach(&mut self, parent: Ino, name: &[u8], entry: Entry) -> Step<()> {
        let mut directory = self.directory(parent)?;
        directory.links = directory.links.saturating_sub((entry.kind == Kind::Directory).into());
        directory.size = directory.size.saturating_sub(1);
        directory.mark_modified();
        self.save(&directory);
        self.note_origin(entry.ino, |origins| {
            origins.note_row(&link_key(entry.ino, parent, entry.cookie), Some(name))
        });
        self.delete_name(parent, name, entry.ino, entry.cookie);
        Ok(())
    }

    pub(super) fn delete_name(&mut self, parent: Ino, name: &[u8], ino: Ino, cookie: u64) {
        self.delete(Row::Entry.key(parent, name));
        self.delete(Row::Listing.numbered(parent, cookie));
        self.delete(link_key(ino, parent, cookie));
    }

    /// The parent and name of each step from `ino` up to the root, or `None` if it has no name.
    pub(super) fn ancestry(&self, mut ino: Ino) -> Step<Option<Vec<(Ino, bytes::Bytes)>>> {
        let mut steps = Vec::new();
        while ino != Ino::ROOT {
            let Some((parent, name)) = self.first_link(ino)? else { return Ok(None) };
            if steps.len() == MAX_DEPTH {
                return Err(FailureKind::Invalid
                    .because(format!("a path has over {MAX_DEPTH} levels"))
                    .into());
            }
            steps.push((parent, name));
            ino = parent;
        }
        Ok(Some(steps))
    }

    pub(crate) fn names(&self, ino: Ino) -> Step<Vec<(Ino, Vec<u8>)>> {
        let links = self.scan(Row::Link.start(ino), &Row::Link.end(ino), usize::MAX)?;
        links.iter().map(|(key, name)| Ok((parse_link_key(key)?.0, name.to_vec()))).collect()
    }

    /// The same for a caller, who gives and takes aliases.
    pub(crate) fn aliased_names(&self, alias: Ino) -> Step<Vec<(Ino, Vec<u8>)>> {
        Ok(self
            .names(self.unalias(alias))?
            .into_iter()
            .map(|(parent, name)| (self.alias(parent), name))
            .collect())
    }

    pub(super) fn first_link(&self, ino: Ino) -> Step<Option<(Ino, bytes::Bytes)>> {
        let Some((key, name)) = self.first(&Row::Link.start(ino), &Row::Link.end(ino))? else {
            return Ok(None);
        };
        Ok(Some((parse_link_key(&key)?.0, name)))
    }
}

impl Vault {
    /// The attributes of what `name` stands for in `parent`, and a hold on its inode.
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Attributes> {
        self.state().read(|txn| {
            let ino = txn.entry(txn.unalias(parent), name)?.ok_or(Error::NotFound)?.ino;
            txn.hold(ino);
            Ok(txn.aliased(txn.inode(ino)?))
        })
    }

    /// Gives back `count` holds. An inode that has lost its last name goes with its last hold.
    pub fn release(&self, ino: Ino, count: u64) {
        self.state().release(ino, count);
    }

    /// Up to `limit` entries whose cookies are after `cookie`, oldest first, and a hold on each.
    pub fn read_directory(&self, ino: Ino, cookie: u64, limit: usize) -> Result<Vec<DirectoryEntry>> {
        let mut entries = self.state().read(|txn| {
            let mut entries = txn.listing(txn.unalias(ino), cookie, limit)?;
            for entry in &mut entries {
                txn.hold(entry.ino);
                entry.ino = txn.alias(entry.ino);
            }
            Ok(entries)
        })?;
        // One at a time, so that a damaged inode hides none of its neighbours, nor does one that another mount has just removed.
        let filled = entries.iter_mut().try_for_each(|entry| match self.attributes(entry.ino) {
            Err(error) if error.is_damage() || error == Error::NotFound => Ok(()),
            found => found.map(|attributes| entry.attributes = Some(attributes)),
        });
        filled.inspect_err(|_| entries.iter().for_each(|entry| self.release(entry.ino, 1)))?;
        Ok(entries)
    }

    /// The directory that holds a directory. The root, or one that was removed, is its own.
    pub fn parent(&self, ino: Ino) -> Result<Ino> {
        self.state()
            .read(|txn| Ok(txn.first_link(txn.unalias(ino))?.map_or(ino, |(parent, _)| txn.alias(parent))))
    }

    /// Each of an inode's names, with the directory that it is in.
    pub fn names(&self, ino: Ino) -> Result<Vec<(Ino, Vec<u8>)>> {
        self.state().read(|txn| txn.aliased_names(ino))
    }

    /// The type of what `name` stands for in `parent`, if anything.
    pub fn kind_of(&self, parent: Ino, name: &[u8]) -> Result<Option<Kind>> {
        self.state().read(|txn| Ok(txn.entry(txn.unalias(parent), name)?.map(|entry| entry.kind)))
    }

    /// Whether `name` in `parent` stands for `ino`.
    pub fn has_name(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<bool> {
        self.state().read(|txn| {
            Ok(txn.entry(txn.unalias(parent), name)?.is_some_and(|entry| txn.alias(entry.ino) == ino))
        })
    }

    /// Whether a merge's conflict is still where it was put.
    pub fn has_at_its_path(&self, conflict: &super::Conflict) -> Result<bool> {
        self.state().read(|txn| Ok(txn.path(conflict.ino)?.is_some_and(|path| path == conflict.path)))
    }

    /// One path from the root to an inode, starting with a slash; `None` if it has no name.
    pub fn path(&self, ino: Ino) -> Result<Option<Vec<u8>>> {
        self.state().read(|txn| txn.path(txn.unalias(ino)))
    }
}
