//! Whether an inode's rows agree with each other, and with those at the other ends of its names.

use std::collections::HashSet;

use strongroom_common::{Failure, FailureKind};

use super::form::check_form;
use super::name::Name;
use super::rows::{self, Row, VAULT};
use super::{Attributes, Extent, Ino, Kind};
use crate::txn::{Step, Txn};

/// The directories from which the way up is known to end.
#[derive(Default)]
pub(crate) struct Rooted(HashSet<Ino>);

/// What an inode's rows add up to.
#[derive(Default)]
struct Tally {
    names: u64,
    entries: u64,
    listings: u64,
    folders: u64,
    last_cookie: u64,
}

fn flaw(what: &str) -> Option<Failure> {
    Some(FailureKind::Integrity.because(what))
}

/// The inodes whose soundness depends on a row.
pub(crate) fn concerned_by(key: &[u8], value: &[u8]) -> impl Iterator<Item = Ino> + use<> {
    let ends = Name::of_row(key, value).ok().flatten().map(|name| [name.parent, name.ino]);
    let orphan = Row::Orphan.owner(key).and_then(|_| rows::owner(rows::suffix(key)));
    ends.into_iter().flatten().chain(orphan).chain([rows::owner(key).unwrap_or(VAULT)])
}

impl Txn<'_> {
    /// The first thing that is wrong with an inode's rows. It names no file, so it is safe to log.
    pub(crate) fn examine(&self, ino: Ino, rooted: &mut Rooted) -> Step<Option<Failure>> {
        let (mut inode, mut tally, mut rows) = (None, Tally::default(), self.rows(rows::all_of(ino)));
        while let Some((key, value)) = rows.next().transpose()? {
            if let Err(malformed) = check_form(&key, &value) {
                return Ok(Some(malformed));
            }
            let (Some(row), Some(Attributes { kind, .. })) = (Row::of(&key), &inode) else {
                match Row::of(&key) {
                    Some(Row::Inode) => inode = Some(Attributes::decode(ino, &value)?),
                    _ if ino == VAULT => {}
                    _ => return Ok(flaw("it has no attributes")),
                }
                continue;
            };
            if !row.suits(*kind) {
                return Ok(flaw("it has a row that no file of its type has"));
            }
            if let Some(name) = Name::of_row(&key, &value)?
                && !self.count_name(row, name, *kind, &mut tally)?
            {
                return Ok(flaw("the rows of a name disagree"));
            }
        }
        match inode {
            Some(inode) => self.compare(&inode, &tally, rooted),
            None => Ok(flaw("the top folder has no attributes").filter(|_| ino == Ino::ROOT)),
        }
    }

    /// Returns whether the name's other rows agree. A listing's do if there is an entry for each.
    fn count_name(&self, row: Row, name: Name, own_kind: Kind, tally: &mut Tally) -> Step<bool> {
        let name = Name { kind: name.kind.or(Some(own_kind)), ..name };
        match row {
            Row::Link => tally.names += 1,
            Row::Entry => {
                tally.entries += 1;
                tally.folders += u64::from(name.kind == Some(Kind::Directory));
                tally.last_cookie = tally.last_cookie.max(name.cookie);
            }
            _ => tally.listings += 1,
        }
        Ok(row == Row::Listing || self.has_all_rows(&name)?)
    }

    fn compare(&self, inode: &Attributes, tally: &Tally, rooted: &mut Rooted) -> Step<Option<Failure>> {
        let (ino, links, is_top) = (inode.ino, u64::from(inode.links), inode.ino == Ino::ROOT);
        let counts_agree = match inode.kind {
            Kind::Directory => {
                let (names, own_links) = if links == 0 && !is_top { (0, 0) } else { (u64::from(!is_top), 2) };
                (tally.names, links) == (names, own_links + tally.folders)
                    && [tally.entries, tally.listings] == [inode.size; 2]
                    && tally.last_cookie <= inode.last_cookie
                    && (links > 0 || inode.size == 0)
            }
            _ => tally.names == links,
        };
        Ok(if !counts_agree {
            flaw("its attributes miscount its names or its entries")
        } else if !self.is_whole(inode)? {
            flaw("its contents do not match its attributes")
        } else if links > 0 && self.get(&rows::orphan(ino))?.is_some() {
            flaw("it has a name, but is marked to be erased")
        } else if inode.kind == Kind::Directory && self.is_within_itself(ino, rooted)? {
            flaw("the folder is within itself")
        } else {
            None
        })
    }

    /// Whether it has just the bytes, or the target, that its attributes tell of.
    pub(super) fn is_whole(&self, inode: &Attributes) -> Step<bool> {
        let ino = inode.ino;
        if inode.kind == Kind::Symlink {
            return Ok(self
                .get(&Row::Target.start(ino))?
                .is_some_and(|target| target.len() as u64 == inode.size));
        }
        let (mut stored, mut end) = (0, 0);
        for row in self.rows(Row::Extent.start(ino)..Row::Extent.end(ino)) {
            let (key, value) = row?;
            match Extent::of_row(&key, &value)? {
                Some((_, extent)) if extent.start >= end => {
                    (stored, end) = (stored + extent.end - extent.start, extent.end)
                }
                _ => return Ok(false),
            }
        }
        Ok(stored == inode.stored && end <= inode.size)
    }

    pub(super) fn is_within_itself(&self, start: Ino, Rooted(rooted): &mut Rooted) -> Step<bool> {
        let (mut passed, mut at) = (HashSet::new(), Some(start));
        while let Some(ino) = at.filter(|ino| !rooted.contains(ino)) {
            if !passed.insert(ino) {
                return Ok(ino == start);
            }
            at = self.first_link(ino)?.map(|(parent, _)| parent);
        }
        rooted.extend(passed);
        Ok(false)
    }
}
