//! One operation's reads and changes, which are applied together or not at all.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use bytes::Bytes;

use crate::batch::Origins;
use crate::fs::{Attributes, rows};
use crate::layers::{Layers, Totals};
use crate::packs::BlobRef;
use crate::state::State;
use crate::tree::{Delta, Node, Nodes, View, successor};
use crate::{Error, Ino, Result};

/// How many rows a transaction may look for under the vault's lock.
const MAX_LOCKED_LOOKUPS: u32 = 2048;

/// Why a transaction stopped. It has changed nothing.
pub(crate) enum Abort {
    /// It needs a node that is not in memory.
    Miss(BlobRef),
    /// It needs more rows than may be read under the lock.
    Long,
    Failed(Error),
}

impl Abort {
    /// Why one that ran without the lock stopped.
    pub(crate) fn into_error(self) -> Error {
        match self {
            Self::Failed(error) => error,
            Self::Miss(_) | Self::Long => unreachable!("without the lock, a transaction takes its time"),
        }
    }
}

impl<E: Into<Error>> From<E> for Abort {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

pub(crate) type Step<T> = Result<T, Abort>;

/// Where a transaction runs.
pub(crate) enum Setting {
    /// Under the vault's lock, with this many lookups left.
    Locked(Cell<u32>),
    /// On a copy of the vault's layers, with the inodes that it has read.
    Copy(RefCell<Inodes>),
    /// On layers that nothing changes.
    Apart,
}

type Inodes = HashSet<RangeInclusive<Ino>>;

impl Setting {
    pub(crate) fn locked() -> Self {
        Self::Locked(MAX_LOCKED_LOOKUPS.into())
    }
}

/// One operation's view of the map, with its own changes on top.
pub(crate) struct Txn<'a> {
    pub(crate) state: &'a State,
    layers: &'a Layers,
    setting: Setting,
    pub(crate) effects: Effects,
    /// Whether it is a user's change, whose origins a merge would need.
    is_counted: bool,
}

pub(crate) struct Effects {
    pub(crate) changes: Delta,
    pub(crate) origins: RefCell<Origins>,
    /// The first data pack that it has written to.
    pub(crate) first_pack: Option<u64>,
    pub(crate) totals: Totals,
    /// By alias.
    pub(crate) held: Vec<Ino>,
    pub(crate) nameless: Option<(Ino, u64)>,
    pub(crate) named: Option<Ino>,
}

impl<'a> Txn<'a> {
    pub(crate) fn new(state: &'a State, layers: &'a Layers, setting: Setting) -> Self {
        let effects = Effects {
            changes: Delta::default(),
            origins: RefCell::default(),
            first_pack: None,
            totals: layers.totals,
            held: Vec::new(),
            nameless: None,
            named: None,
        };
        Self { state, layers, setting, effects, is_counted: false }
    }

    /// The inodes that it has read, if it ran on a copy, and what it has done.
    pub(crate) fn finish(self) -> (Inodes, Effects) {
        (if let Setting::Copy(read) = self.setting { read.into_inner() } else { Inodes::new() }, self.effects)
    }

    pub(crate) fn get(&self, key: &[u8]) -> Step<Option<Bytes>> {
        self.view(key, key, |view| view.get(key))
    }

    /// The first entry from `start` up to but not including `end`.
    pub(crate) fn first(&self, start: &[u8], end: &[u8]) -> Step<Option<(Bytes, Bytes)>> {
        self.view(start, end, |view| view.first(start, end))
    }

    /// Up to `limit` entries from `start` up to but not including `end`.
    pub(crate) fn scan(&self, start: Vec<u8>, end: &[u8], limit: usize) -> Step<Vec<(Bytes, Bytes)>> {
        self.rows(start..end.to_vec()).take(limit).collect()
    }

    /// The entries with those keys, one at a time. An error is the last item.
    pub(crate) fn rows(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Step<(Bytes, Bytes)>> {
        let mut start = Some(keys.start);
        std::iter::from_fn(move || {
            let found = self.first(&start.take()?, &keys.end).transpose()?;
            start = found.as_ref().ok().map(|(key, _)| successor(key));
            Some(found)
        })
    }

    pub(crate) fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.effects.changes.put(key.into_boxed_slice().into(), value.into_boxed_slice().into());
    }

    /// Puts a row back as it is, which makes the next checkpoint rewrite every node above it.
    pub(crate) fn touch(&mut self, key: &[u8]) -> Step<()> {
        if let Some(value) = self.get(key)? {
            self.put(key.to_vec(), value.to_vec());
        }
        Ok(())
    }

    pub(crate) fn delete(&mut self, key: Vec<u8>) {
        let end = successor(&key);
        self.clear(key, end);
    }

    pub(crate) fn clear(&mut self, start: Vec<u8>, end: Vec<u8>) {
        self.effects.changes.clear(start.into(), end.into());
    }

    /// Every operation that changes a file starts with this.
    pub(crate) fn count_change(&mut self) -> Step<()> {
        if self.layers.closing {
            return Err(Error::ReadOnly.into());
        }
        self.effects.totals.changes += 1;
        self.is_counted = true;
        Ok(())
    }

    /// Has `note` add to the origins, unless `ino` is as new as the fresh changes and so has none.
    pub(crate) fn note_origin(&self, ino: Ino, note: impl FnOnce(&mut Origins)) {
        if self.is_counted && ino.0 < self.layers.fresh.first_inode.unwrap_or(self.layers.totals.next_inode) {
            note(&mut self.effects.origins.borrow_mut());
        }
    }

    /// The stored number of the inode that callers know as `alias`.
    pub(crate) fn unalias(&self, alias: Ino) -> Ino {
        self.layers.aliases.unalias(alias)
    }

    pub(crate) fn alias(&self, stored: Ino) -> Ino {
        self.layers.aliases.alias(stored)
    }

    /// Attributes as callers are to see them.
    pub(crate) fn aliased(&self, inode: Attributes) -> Attributes {
        Attributes { ino: self.alias(inode.ino), ..inode }
    }

    pub(crate) fn totals(&mut self) -> &mut Totals {
        &mut self.effects.totals
    }

    pub(crate) fn new_inode(&mut self) -> Ino {
        self.effects.totals.next_inode += 1;
        Ino(self.effects.totals.next_inode - 1)
    }

    /// Counts a hold on `ino` for the caller, before any other operation can remove it.
    pub(crate) fn hold(&mut self, ino: Ino) {
        self.effects.held.push(self.alias(ino));
    }

    /// Notes that `ino` has lost its last name. It goes, with about `bytes`, once nobody holds it.
    pub(crate) fn drop_nameless(&mut self, ino: Ino, bytes: u64) {
        self.effects.nameless = Some((ino, bytes));
    }

    /// Notes that `ino`, which this mount kept without a name, has one now.
    pub(crate) fn name_nameless(&mut self, ino: Ino) {
        self.delete(rows::orphan(ino));
        self.effects.named = Some(ino);
    }

    /// For a `read` of keys from `first` to `last`.
    fn view<T>(&self, first: &[u8], last: &[u8], read: impl FnOnce(View<Self>) -> Step<T>) -> Step<T> {
        match &self.setting {
            Setting::Locked(left) => left.set(left.get().checked_sub(1).ok_or(Abort::Long)?),
            Setting::Copy(inodes) => {
                let first = rows::owner(first).unwrap_or(rows::VAULT);
                inodes.borrow_mut().insert(first..=rows::owner(last).unwrap_or(Ino(u64::MAX)).max(first));
            }
            Setting::Apart => {}
        }
        let Layers { fresh, kept, sent, settled, root, .. } = self.layers;
        let (mut layers, mut count) = ([&self.effects.changes; 5], 0);
        // Most are empty, and each one that is passed costs a search.
        for layer in [&self.effects.changes, &fresh.changes, &kept.changes, &sent.changes, settled] {
            layers[count] = layer;
            count += usize::from(!layer.is_empty());
        }
        read(View { layers: &layers[..count], root: *root, nodes: self })
    }
}

impl Nodes for Txn<'_> {
    type Error = Abort;

    fn load(&self, pointer: &BlobRef) -> Step<Arc<Node>> {
        match self.setting {
            Setting::Locked(_) => self.state.nodes.get(&pointer.hash).ok_or(Abort::Miss(*pointer)),
            Setting::Copy(_) | Setting::Apart => Ok(self.state.load(pointer)?),
        }
    }
}
