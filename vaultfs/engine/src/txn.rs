//! One operation's reads and changes, which are applied together or not at all.

use std::sync::Arc;

use bytes::Bytes;

use crate::packs::BlobRef;
use crate::state::{Layers, State, Totals};
use crate::tree::{Delta, Node, Nodes, View, successor};
use crate::{Error, Ino, Result};

/// Why a transaction stopped. It has changed nothing.
pub(crate) enum Abort {
    /// It needs a node that is not in memory.
    Miss(BlobRef),
    Failed(Error),
}

impl<E: Into<Error>> From<E> for Abort {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

pub(crate) type Step<T> = Result<T, Abort>;

/// One operation's view of the map, with its own changes on top.
pub(crate) struct Txn<'a> {
    pub(crate) state: &'a State,
    layers: &'a Layers,
    /// Whether to wait for a missing node instead of aborting.
    patient: bool,
    pub(crate) effects: Effects,
}

pub(crate) struct Effects {
    pub(crate) changes: Delta,
    pub(crate) totals: Totals,
    pub(crate) held: Vec<Ino>,
    pub(crate) nameless: Option<(Ino, u64)>,
}

impl<'a> Txn<'a> {
    pub(crate) fn new(state: &'a State, layers: &'a Layers, patient: bool) -> Self {
        let effects =
            Effects { changes: Delta::default(), totals: layers.totals, held: Vec::new(), nameless: None };
        Self { state, layers, patient, effects }
    }

    pub(crate) fn get(&self, key: &[u8]) -> Step<Option<Bytes>> {
        self.view(|view| view.get(key))
    }

    /// The first entry from `start` up to but not including `end`.
    pub(crate) fn first(&self, start: &[u8], end: &[u8]) -> Step<Option<(Bytes, Bytes)>> {
        self.view(|view| view.first(start, end))
    }

    /// Up to `limit` entries from `start` up to but not including `end`.
    pub(crate) fn scan(&self, mut start: Vec<u8>, end: &[u8], limit: usize) -> Step<Vec<(Bytes, Bytes)>> {
        let mut found = Vec::new();
        while found.len() < limit
            && let Some(entry) = self.first(&start, end)?
        {
            start = successor(&entry.0);
            found.push(entry);
        }
        Ok(found)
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
        Ok(())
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
        self.effects.held.push(ino);
    }

    /// Notes that `ino` has lost its last name. It goes, with about `bytes`, once nobody holds it.
    pub(crate) fn drop_nameless(&mut self, ino: Ino, bytes: u64) {
        self.effects.nameless = Some((ino, bytes));
    }

    fn view<T>(&self, read: impl FnOnce(View<Self>) -> T) -> T {
        let layers = [&self.effects.changes, &self.layers.fresh, &self.layers.settled];
        read(View { layers: &layers, root: self.layers.root, nodes: self })
    }
}

impl Nodes for Txn<'_> {
    type Error = Abort;

    fn load(&self, pointer: &BlobRef) -> Step<Arc<Node>> {
        match self.patient {
            true => Ok(self.state.load(pointer)?),
            false => self.state.nodes.get(&pointer.hash).ok_or(Abort::Miss(*pointer)),
        }
    }
}
