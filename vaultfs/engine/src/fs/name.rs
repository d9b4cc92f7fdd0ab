//! A name's three rows, any one of which gives the other two.

use strongroom_common::Failure;

use super::directory::{Entry, check_name, link_key, parse_link_key};
use super::form::MAX_COUNT;
use super::rows::{self, Row, VAULT};
use super::{DirectoryEntry, Ino, Kind};
use crate::txn::{Step, Txn};

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Name {
    pub(super) parent: Ino,
    pub(super) cookie: u64,
    pub(super) text: Vec<u8>,
    pub(super) ino: Ino,
    /// A link's row does not have it.
    pub(super) kind: Option<Kind>,
}

impl Name {
    pub(super) fn of_row(key: &[u8], value: &[u8]) -> Result<Option<Self>, Failure> {
        Ok(if let Some(parent) = Row::Entry.owner(key) {
            let Entry { ino, kind, cookie } = Entry::decode(value)?;
            Some(Self { parent, cookie, text: rows::suffix(key).to_vec(), ino, kind: Some(kind) })
        } else if let Some(parent) = Row::Listing.owner(key) {
            let DirectoryEntry { name, cookie, ino, kind, .. } = DirectoryEntry::decode(key, value)?;
            Some(Self { parent, cookie, text: name, ino, kind: Some(kind) })
        } else if let Some(ino) = Row::Link.owner(key) {
            let (parent, cookie) = parse_link_key(key)?;
            Some(Self { parent, cookie, text: value.to_vec(), ino, kind: None })
        } else {
            None
        })
    }

    /// Its entry, its listing and its link. If its type is unknown, they call it a file.
    pub(super) fn rows(&self) -> [(Vec<u8>, Vec<u8>); 3] {
        let Self { parent, cookie, ref text, ino, kind } = *self;
        let (number, kind) = (&ino.0.to_be_bytes()[..], &[kind.unwrap_or(Kind::File) as u8][..]);
        [
            (Row::Entry.key(parent, text), [number, kind, &cookie.to_be_bytes()].concat()),
            (Row::Listing.numbered(parent, cookie), [number, kind, text].concat()),
            (link_key(ino, parent, cookie), text.clone()),
        ]
    }

    pub(super) fn has_row(&self, key: &[u8], value: &[u8]) -> bool {
        self.rows().iter().any(|row| row.0 == key && row.1 == value)
    }

    pub(super) fn is_possible(&self) -> bool {
        check_name(&self.text).is_ok()
            && self.parent != VAULT
            && self.ino > Ino::ROOT
            && self.cookie > 0
            && self.parent.0.max(self.ino.0).max(self.cookie) < MAX_COUNT
    }
}

impl Txn<'_> {
    /// Puts a name's rows, and leaves the directory's counts as they are.
    pub(super) fn put_name(&mut self, name: &Name) {
        name.rows().into_iter().for_each(|(key, value)| self.put(key, value));
    }

    pub(super) fn has_all_rows(&self, name: &Name) -> Step<bool> {
        name.rows().iter().try_fold(true, |all, (key, value)| {
            Ok(all && self.get(key)?.is_some_and(|found| found == *value))
        })
    }
}
