//! The vault's current contents, and transactions on them.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use strongroom_common::Failure;

use crate::fs::{Ino, rows};
use crate::packs::{BlobRef, Packs};
use crate::tree::{Delta, Node, NodeCache, Nodes, View, successor};
use crate::{Error, Result};

/// After this many misses a transaction loads nodes under the lock, which ensures that it ends.
const MAX_RETRIES: usize = 8;

/// The map, in three layers.
pub(crate) struct Layers {
    /// Changes since the last commit was made.
    pub(crate) fresh: Delta,
    /// Changes in the journal, or in the commit on its way there.
    pub(crate) settled: Arc<Delta>,
    /// The tree as of the last checkpoint.
    pub(crate) root: Option<BlobRef>,
    /// Inode numbers are never used twice.
    pub(crate) next_inode: u64,
}

pub(crate) struct State {
    pub(crate) layers: RwLock<Layers>,
    pub(crate) packs: Packs,
    nodes: NodeCache,
    held: Mutex<HashMap<Ino, Hold>>,
}

/// A caller knows this inode, so it outlives its last name.
#[derive(Default)]
struct Hold {
    count: u64,
    nameless: bool,
}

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

impl State {
    pub(crate) fn new(layers: Layers, packs: Packs) -> Self {
        Self { layers: RwLock::new(layers), packs, nodes: NodeCache::new(), held: Mutex::default() }
    }

    /// Runs `body` on one consistent state. It may run more than once.
    pub(crate) fn read<T>(&self, body: impl Fn(&mut Txn) -> Step<T>) -> Result<T> {
        self.retry(|patient| {
            let layers = self.layers.read();
            let mut txn = Txn::new(self, &layers, patient);
            let value = body(&mut txn)?;
            self.hold(&txn.effects.held);
            Ok(value)
        })
    }

    /// Runs `body` and applies all of its changes, or none. It may run more than once.
    pub(crate) fn change<T>(&self, body: impl Fn(&mut Txn) -> Step<T>) -> Result<T> {
        self.retry(|patient| {
            let mut layers = self.layers.write();
            let mut txn = Txn::new(self, &layers, patient);
            let value = body(&mut txn)?;
            let Effects { changes, next_inode, held, nameless } = txn.effects;
            layers.fresh.absorb(changes);
            layers.next_inode = next_inode;
            self.hold(&held);
            if let Some(ino) = nameless {
                match self.held.lock().get_mut(&ino) {
                    Some(hold) => {
                        hold.nameless = true;
                        layers.fresh.put(rows::orphan(ino).into(), Bytes::new());
                    }
                    None => rows::erase(&mut layers.fresh, ino),
                }
            }
            Ok(value)
        })
    }

    pub(crate) fn release(&self, ino: Ino, count: u64) {
        let mut held = self.held.lock();
        let Some(hold) = held.get_mut(&ino) else { return };
        hold.count = hold.count.saturating_sub(count);
        if hold.count == 0 && held.remove(&ino).is_some_and(|hold| hold.nameless) {
            drop(held);
            rows::erase_orphan(&mut self.layers.write().fresh, ino);
        }
    }

    pub(crate) fn save_node(&self, bytes: &[u8]) -> Result<BlobRef, Failure> {
        let pointer = self.packs.writer.append_node(bytes)?;
        self.nodes.insert(pointer.hash, Arc::new(Node::decode(bytes)?));
        Ok(pointer)
    }

    fn hold(&self, inodes: &[Ino]) {
        if !inodes.is_empty() {
            let mut held = self.held.lock();
            inodes.iter().for_each(|&ino| held.entry(ino).or_default().count += 1);
        }
    }

    /// Loads missing nodes between attempts, so that a slow read stalls no other operation.
    fn retry<T>(&self, attempt: impl Fn(bool) -> Step<T>) -> Result<T> {
        let mut misses = 0;
        loop {
            match attempt(misses >= MAX_RETRIES) {
                Ok(value) => return Ok(value),
                Err(Abort::Failed(error)) => return Err(error),
                Err(Abort::Miss(node)) => self.load(&node)?,
            };
            misses += 1;
        }
    }
}

impl Nodes for State {
    type Error = Failure;

    fn load(&self, pointer: &BlobRef) -> Result<Arc<Node>, Failure> {
        if let Some(node) = self.nodes.get(&pointer.hash) {
            return Ok(node);
        }
        let node = Arc::new(Node::decode(&self.packs.read(pointer)?)?);
        self.nodes.insert(pointer.hash, node.clone());
        Ok(node)
    }
}

/// One operation's view of the map, with its own changes on top.
pub(crate) struct Txn<'a> {
    pub(crate) state: &'a State,
    layers: &'a Layers,
    /// Whether to wait for a missing node instead of aborting.
    patient: bool,
    effects: Effects,
}

struct Effects {
    changes: Delta,
    next_inode: u64,
    held: Vec<Ino>,
    nameless: Option<Ino>,
}

impl<'a> Txn<'a> {
    fn new(state: &'a State, layers: &'a Layers, patient: bool) -> Self {
        let effects = Effects {
            changes: Delta::default(),
            next_inode: layers.next_inode,
            held: Vec::new(),
            nameless: None,
        };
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

    pub(crate) fn delete(&mut self, key: Vec<u8>) {
        let end = successor(&key);
        self.clear(key, end);
    }

    pub(crate) fn clear(&mut self, start: Vec<u8>, end: Vec<u8>) {
        self.effects.changes.clear(start.into(), end.into());
    }

    pub(crate) fn new_inode(&mut self) -> Ino {
        self.effects.next_inode += 1;
        Ino(self.effects.next_inode - 1)
    }

    /// Counts a hold on `ino` for the caller, before any other operation can remove it.
    pub(crate) fn hold(&mut self, ino: Ino) {
        self.effects.held.push(ino);
    }

    /// Notes that `ino` has lost its last name. It goes once nobody holds it.
    pub(crate) fn drop_nameless(&mut self, ino: Ino) {
        self.effects.nameless = Some(ino);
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
