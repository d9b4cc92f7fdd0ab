//! Makes a whole filesystem of the rows that are left when some are lost.
//!
//! Every row that is left is true, and any one of a name's three rows gives back the other two. So
//! a sound file is never removed, even if its directory is lost. One that lacks any of its bytes
//! always is: a lost extent must not pass for a hole.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::name::Name;
use super::rows::{self, Row, VAULT};
use super::{Attributes, Ino, Kind, NewNode};
use crate::tree::{Delta, END};
use crate::txn::{Step, Txn};

const SHELTER: &str = "lost+found";

/// What is given up at one path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lost {
    /// The file, which is removed.
    File,
    /// A directory's mode, owner and times, and any entries of which no trace is left. It is made anew.
    Directory,
    /// This many of a directory's entries, of which not even the names are left.
    Entries(u64),
    /// Any extended attributes that it had.
    ExtendedAttributes,
    /// Its name and place. It is whole, and the path is its new one.
    Name,
    /// Any of the vault's snapshots, and its schedule.
    Records,
}

/// What is wrong with one state of the vault.
#[derive(Default)]
pub(crate) struct Faults {
    /// Clears the keys that lost nodes answered for.
    pub(crate) gaps: Delta,
    /// Files with data that cannot be read.
    pub(crate) unreadable: BTreeSet<Ino>,
    /// Inodes whose rows have disagreed, with each other or with another's.
    pub(crate) suspects: BTreeSet<Ino>,
}

impl Faults {
    fn overlap(&self, keys: Range<Vec<u8>>) -> bool {
        self.gaps.touches(&keys.start, &keys.end)
    }

    fn concern(&self, ino: Ino) -> bool {
        let is_listed = self.unreadable.contains(&ino) || self.suspects.contains(&ino);
        ino != VAULT && (is_listed || self.overlap(rows::all_of(ino)))
    }
}

/// What is left of the damaged inodes.
#[derive(Default)]
struct Traces {
    /// By parent and cookie, every name that has a damaged inode at either end.
    names: BTreeMap<(Ino, u64), Name>,
    inodes: BTreeMap<Ino, Trace>,
}

#[derive(Default)]
struct Trace {
    names: u32,
    is_directory: bool,
}

/// A loss, at an inode or at a name in it. Paths are known only once all is mended.
type UnlocatedLoss = (Ino, Option<Vec<u8>>, Lost);

impl Txn<'_> {
    /// Mends a state in which the gaps read as empty. Returns each loss, with its path if it has one.
    pub(crate) fn mend(&mut self, faults: &Faults) -> Step<Vec<(Option<Vec<u8>>, Lost)>> {
        let Traces { names, inodes } = self.traces(faults)?;
        let (mut losses, mut removed, mut nameless) = (Vec::new(), BTreeSet::new(), Vec::new());
        // How many names each directory that must be recounted is known to lose.
        let mut directories = BTreeMap::new();
        for (&ino, trace) in &inodes {
            let Some(inode) = self.revive(ino, trace, faults, &mut losses)? else {
                rows::erase_orphan(&mut self.effects.changes, ino);
                removed.insert(ino);
                continue;
            };
            directories.extend((inode.kind == Kind::Directory).then_some((ino, 0)));
            nameless.extend((trace.names == 0 && ino != Ino::ROOT).then_some(inode));
        }
        for Name { parent, cookie, text, ino, .. } in names.into_values() {
            if removed.contains(&ino) {
                self.delete_name(parent, &text, ino, cookie);
                *directories.entry(parent).or_default() += 1;
                losses.push((parent, Some(text), Lost::File));
            } else {
                let name = Name { parent, cookie, text, ino, kind: Some(self.inode(ino)?.kind) };
                if !self.has_all_rows(&name)? {
                    self.put_name(&name);
                }
            }
        }
        for (ino, known_losses) in directories {
            let unknown = self.recount(ino)?.saturating_sub(known_losses);
            losses.extend((unknown > 0).then_some((ino, None, Lost::Entries(unknown))));
        }
        self.shelter(&nameless)?;
        losses.extend(nameless.iter().map(|inode| (inode.ino, None, Lost::Name)));
        losses.into_iter().map(|loss| self.locate(loss)).collect()
    }

    fn traces(&self, faults: &Faults) -> Step<Traces> {
        let mut traces = Traces::default();
        // The other end of a lost name can be anywhere.
        let places = match faults.gaps.is_empty() {
            true => faults.unreadable.union(&faults.suspects).map(|&ino| rows::all_of(ino)).collect(),
            false => vec![rows::all_of(VAULT).end..END.to_vec()],
        };
        for row in places.into_iter().flat_map(|keys| self.rows(keys)) {
            let (key, value) = row?;
            if let Some(ino) = rows::owner(&key).filter(|&ino| faults.concern(ino)) {
                traces.inodes.entry(ino).or_default();
            }
            if let Some(name) = Name::of_row(&key, &value)? {
                traces.add(name, faults);
            }
        }
        if faults.concern(Ino::ROOT) {
            traces.inodes.entry(Ino::ROOT).or_default().is_directory = true;
        }
        Ok(traces)
    }

    /// Saves and returns what a damaged inode becomes, or gives `None` if it must go.
    fn revive(
        &mut self,
        ino: Ino,
        trace: &Trace,
        faults: &Faults,
        losses: &mut Vec<UnlocatedLoss>,
    ) -> Step<Option<Attributes>> {
        let found = self.get(&Row::Inode.start(ino))?.map(|_| self.inode(ino)).transpose()?;
        let mut inode = match found {
            // It was deleted while open.
            Some(inode) if inode.links == 0 => return Ok(None),
            Some(inode) if !faults.unreadable.contains(&ino) && self.is_whole(&inode)? => {
                if faults.overlap(Row::Xattr.start(ino)..Row::Xattr.end(ino)) {
                    losses.push((ino, None, Lost::ExtendedAttributes));
                }
                inode
            }
            None if trace.is_directory => {
                losses.push((ino, None, Lost::Directory));
                Attributes::new(ino, &NewNode::new(Kind::Directory, 0o700))
            }
            _ => {
                losses.extend((trace.names == 0).then_some((ino, None, Lost::File)));
                return Ok(None);
            }
        };
        if inode.kind != Kind::Directory {
            inode.links = trace.names.max(1);
        }
        self.save(&inode);
        Ok(Some(inode))
    }

    /// Sets a directory's counts from its listing, and returns how many entries fewer it has.
    fn recount(&mut self, ino: Ino) -> Step<u64> {
        let (mut directory, entries) = (self.directory(ino)?, self.listing(ino, 0, usize::MAX)?);
        let before = std::mem::replace(&mut directory.size, entries.len() as u64);
        directory.links = entries
            .iter()
            .fold(2, |links: u32, entry| links.saturating_add((entry.kind == Kind::Directory).into()));
        directory.last_cookie = directory.last_cookie.max(entries.last().map_or(0, |entry| entry.cookie));
        self.save(&directory);
        Ok(before.saturating_sub(directory.size))
    }

    /// Names inodes by their numbers, in a new directory at the top.
    fn shelter(&mut self, nameless: &[Attributes]) -> Step<()> {
        if nameless.is_empty() {
            return Ok(());
        }
        let (mut name, mut count) = (SHELTER.to_owned(), 1);
        while self.entry(Ino::ROOT, name.as_bytes())?.is_some() {
            count += 1;
            name = format!("{SHELTER}-{count}");
        }
        let shelter = Attributes::new(self.new_inode(), &NewNode::new(Kind::Directory, 0o700));
        self.save(&shelter);
        self.attach(Ino::ROOT, name.as_bytes(), shelter.ino, shelter.kind, None)?;
        nameless.iter().try_for_each(|inode| {
            self.attach(shelter.ino, inode.ino.0.to_string().as_bytes(), inode.ino, inode.kind, None)
        })
    }

    fn locate(&self, (ino, name, lost): UnlocatedLoss) -> Step<(Option<Vec<u8>>, Lost)> {
        let path = self.path(ino)?.map(|path| match name {
            Some(name) => [path.strip_suffix(b"/").unwrap_or(&path), b"/", &name].concat(),
            None => path,
        });
        Ok((path, lost))
    }
}

impl Traces {
    fn add(&mut self, name: Name, faults: &Faults) {
        let (place, at_parent, at_child) =
            ((name.parent, name.cookie), faults.concern(name.parent), faults.concern(name.ino));
        if at_parent {
            self.inodes.entry(name.parent).or_default().is_directory = true;
        }
        if at_child {
            let child = self.inodes.entry(name.ino).or_default();
            child.is_directory |= name.kind == Some(Kind::Directory);
            child.names += u32::from(!self.names.contains_key(&place));
        }
        if at_parent || at_child {
            self.names.insert(place, name);
        }
    }
}
