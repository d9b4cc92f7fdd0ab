//! Removes the rows that a writer has falsified, so that all that are left are true and can be mended around.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::examine::{Rooted, concerned_by};
use super::form::check_form;
use super::name::Name;
use super::rows::{self, Row, VAULT};
use super::{Attributes, Faults, Ino, Kind};
use crate::tree::{END, successor};
use crate::txn::{Step, Txn};

impl Txn<'_> {
    /// Adds to `faults` what it has removed, and every inode that must be recounted.
    pub(crate) fn prune(&mut self, faults: &mut Faults) -> Step<()> {
        let (mut inodes, mut malformed) = (BTreeSet::from([Ino::ROOT]), Vec::new());
        for row in self.rows(Vec::new()..END.to_vec()) {
            let (key, value) = row?;
            match check_form(&key, &value) {
                Ok(()) => {
                    inodes.extend(concerned_by(&key, &value).filter(|_| Row::Orphan.owner(&key).is_none()))
                }
                Err(_) => malformed.push(key),
            }
        }
        for key in malformed {
            self.delete(key.to_vec());
            faults.gaps.clear(key.clone(), successor(&key).into());
        }
        let totals = self.totals();
        totals.next_inode = inodes.last().map_or(0, |last| last.0 + 1).max(totals.next_inode);

        let (mut rooted, suspects) = (Rooted::default(), &mut faults.suspects);
        for ino in inodes.into_iter().filter(|&ino| ino != VAULT) {
            suspects.extend(self.examine(ino, &mut rooted)?.map(|_| ino));
        }
        self.settle_disputed_names(suspects)?;
        for ino in suspects.clone() {
            self.fit_to_its_type(ino, suspects)?;
        }
        let mut rooted = Rooted::default();
        for ino in suspects.clone() {
            if self.is_within_itself(ino, &mut rooted)? {
                self.names_in(Row::Link, ino)?.iter().for_each(|name| self.disown(name, suspects));
            }
        }
        Ok(())
    }

    /// Where a name's three rows disagree, the claim with the most rows gets its place.
    fn settle_disputed_names(&mut self, suspects: &mut BTreeSet<Ino>) -> Step<()> {
        let mut claims = BTreeMap::<_, (Name, Vec<Vec<u8>>)>::new();
        for &ino in &*suspects {
            for row in [Row::Link, Row::Entry, Row::Listing] {
                for name in self.names_in(row, ino)? {
                    if let Some((name, keys)) = self.dispute_over(name)? {
                        claims.insert((name.parent, name.cookie, name.ino, name.text.clone()), (name, keys));
                    }
                }
            }
        }
        let mut claims = Vec::from_iter(claims.into_values());
        claims.sort_by_key(|(_, keys)| Reverse(keys.len()));
        claims.iter().flat_map(|(_, keys)| keys).for_each(|key| self.delete(key.clone()));
        for (name, _) in claims {
            suspects.extend([name.parent, name.ino]);
            let taken = name.rows().iter().map(|(key, _)| self.get(key)).collect::<Step<Vec<_>>>()?;
            if taken.iter().all(Option::is_none) {
                self.put_name(&name);
            }
        }
        Ok(())
    }

    /// The name with any type that its rows give, and the keys of those rows, unless all three agree.
    fn dispute_over(&self, mut name: Name) -> Step<Option<(Name, Vec<Vec<u8>>)>> {
        let mut keys = Vec::new();
        for (key, _) in name.rows() {
            let found = self.get(&key)?.map(|value| Name::of_row(&key, &value)).transpose()?.flatten();
            if let Some(found) = found.filter(|found| *found == Name { kind: found.kind, ..name.clone() }) {
                name.kind = name.kind.or(found.kind);
                keys.push(key);
            }
        }
        Ok((!self.has_all_rows(&name)?).then_some((name, keys)))
    }

    fn fit_to_its_type(&mut self, ino: Ino, suspects: &mut BTreeSet<Ino>) -> Step<()> {
        let inode =
            self.get(&Row::Inode.start(ino))?.map(|value| Attributes::decode(ino, &value)).transpose()?;
        let (names, entries) = (self.names_in(Row::Link, ino)?, self.names_in(Row::Entry, ino)?);
        let mut is_directory = ino == Ino::ROOT || !entries.is_empty();
        for name in &names {
            // Its folder may have counted it as the wrong type.
            suspects.insert(name.parent);
            is_directory |=
                self.entry(name.parent, &name.text)?.is_some_and(|entry| entry.kind == Kind::Directory);
        }
        let Some(kind) = inode.as_ref().map(|inode| inode.kind).or(is_directory.then_some(Kind::Directory))
        else {
            return Ok(());
        };
        let surplus = if kind == Kind::Directory { names.get(1..).unwrap_or_default() } else { &entries[..] };
        surplus.iter().for_each(|name| self.disown(name, suspects));
        for row in [Row::Target, Row::Extent].into_iter().filter(|row| !row.suits(kind)) {
            if self.first(&row.start(ino), &row.end(ino))?.is_some() {
                self.clear(row.start(ino), row.end(ino));
            }
        }
        let is_in_use =
            ino == Ino::ROOT || !names.is_empty() || kind == Kind::Directory && !entries.is_empty();
        if is_in_use || inode.as_ref().is_some_and(|inode| inode.links > 0) {
            // It would be taken for a file that was deleted while open.
            self.delete(rows::orphan(ino));
            inode.into_iter().for_each(|inode| self.save(&Attributes { links: inode.links.max(1), ..inode }));
        }
        Ok(())
    }

    fn disown(&mut self, name: &Name, suspects: &mut BTreeSet<Ino>) {
        self.delete_name(name.parent, &name.text, name.ino, name.cookie);
        suspects.extend([name.parent, name.ino]);
    }

    fn names_in(&self, row: Row, ino: Ino) -> Step<Vec<Name>> {
        let names = self.rows(row.start(ino)..row.end(ino)).map(|row| {
            let (key, value) = row?;
            Ok(Name::of_row(&key, &value)?)
        });
        names.filter_map(Result::transpose).collect()
    }
}
