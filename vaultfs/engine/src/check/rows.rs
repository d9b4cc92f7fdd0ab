//! Finds what a writer has signed, and so passes every hash, but makes no filesystem.
//!
//! A snapshot mostly shares its nodes with the one after it, so only the inodes in which they differ are examined again.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use strongroom_common::{Failure, FailureKind, Result};
use strongroom_vault_format::PackId;

use super::{Checker, Damage, damage};
use crate::Ino;
use crate::fs::rows::{self, VAULT};
use crate::fs::{Rooted, concerned_by};
use crate::packs::BlobRef;
use crate::state::State;
use crate::tree::{Node, Nodes, Slot, Visitor, walk};

type NodeSet = HashSet<(PackId, u32)>;

/// A tree whose every inode has been examined.
#[derive(Default)]
struct Examined {
    root: Option<BlobRef>,
    nodes: NodeSet,
    flawed: BTreeSet<Ino>,
}

impl Checker<'_> {
    pub(super) fn examine_rows(&mut self) -> Result<()> {
        let (vault, mut last) = (self.vault.state(), Examined::default());
        let (root, journalled) = vault.committed();
        for state in std::iter::once(None).chain((0..self.snapshots.len()).rev().map(Some)) {
            let root = state.map_or(root, |index| Some(self.snapshots[index].root));
            let mut new = Difference::of(vault, root, &last.nodes)?;
            let Difference { own: gone, inodes: mut bereft, .. } =
                Difference::of(vault, last.root, &new.shared)?;
            if new.is_misplaced {
                self.diagnosis.has_misplaced_nodes = true;
                self.report(state, FailureKind::Integrity.because("a node of the tree is out of its place"));
                // No search of this tree can be trusted.
                last = Examined::default();
                continue;
            }
            let is_overlaid = state.is_none() && !journalled.is_empty();
            journalled.puts().filter(|_| is_overlaid).try_for_each(|(key, value)| new.row(key, value))?;
            let Difference { own, mut inodes, mut strays, .. } = new;
            inodes.append(&mut bereft);
            inodes.append(&mut last.flawed);
            inodes.insert(Ino::ROOT);
            last.flawed = self.examine(state, &inodes)?;
            strays.retain(|key| self.within(state, |txn| txn.get(key)).is_ok_and(|row| row.is_some()));
            if !strays.is_empty() {
                self.report(state, FailureKind::Integrity.because("a row's key in the vault is malformed"));
            }
            last.nodes.retain(|node| !gone.contains(node));
            last.nodes.extend(own);
            last.root = root;
            if is_overlaid || !strays.is_empty() {
                last = Examined::default();
            }
        }
        Ok(())
    }

    /// Returns those that are flawed.
    fn examine(&mut self, state: Option<usize>, inodes: &BTreeSet<Ino>) -> Result<BTreeSet<Ino>> {
        let (rooted, mut flawed) = (RefCell::new(Rooted::default()), BTreeSet::new());
        let next_inode = self.vault.state().totals().next_inode;
        for &ino in inodes {
            let found = self.within(state, |txn| match txn.examine(ino, &mut rooted.borrow_mut())? {
                None if state.is_none() && ino.0 >= next_inode && txn.inode(ino).is_ok() => {
                    Ok(Some(FailureKind::Integrity.because("its number has not been given out yet")))
                }
                flaw => Ok(flaw),
            });
            let flaw = match found {
                Ok(flaw) => flaw,
                // What a lost node costs has been reported.
                unread => damage(unread)?.filter(|_| !self.lost_nodes),
            };
            let Some(cause) = flaw else { continue };
            self.diagnosis.has_false_rows = true;
            flawed.insert(ino);
            match self.within(state, |txn| txn.path(ino)) {
                Ok(Some(path)) => self.report_file(state, ino, path, cause),
                _ if ino == VAULT => self.report(state, cause),
                _ => self.report(state, FailureKind::Integrity.because(format!("inode {}: {cause}", ino.0))),
            }
        }
        Ok(flawed)
    }

    fn report(&mut self, state: Option<usize>, cause: Failure) {
        let snapshot = state.map(|index| self.snapshots[index].name.clone());
        (self.found)(Damage { snapshot, ..Damage::in_store(cause) });
    }
}

/// What one tree has that another lacks.
struct Difference<'a> {
    state: &'a State,
    other: &'a NodeSet,
    /// The highest of the nodes that both have.
    shared: NodeSet,
    own: NodeSet,
    /// Those that the rows in its own nodes bear on.
    inodes: BTreeSet<Ino>,
    /// The keys among those that are no inode's.
    strays: Vec<Bytes>,
    is_misplaced: bool,
}

impl<'a> Difference<'a> {
    fn of(state: &'a State, root: Option<BlobRef>, other: &'a NodeSet) -> Result<Self> {
        let (shared, own, inodes, strays, is_misplaced) = Default::default();
        let mut difference = Self { state, other, shared, own, inodes, strays, is_misplaced };
        walk(root, &mut difference).map(|()| difference)
    }
}

impl Visitor for Difference<'_> {
    fn enter(&mut self, pointer: &BlobRef) -> Result<Option<Arc<Node>>> {
        match self.state.load(pointer) {
            Err(failure) if failure.kind() == FailureKind::Integrity => Ok(None),
            loaded => loaded.map(Some),
        }
    }

    fn accepts(&mut self, pointer: &BlobRef, node: &Node, slot: &Slot) -> Result<bool> {
        let (id, suits) = ((pointer.pack, pointer.offset), slot.suits(node));
        let is_shared = self.other.contains(&id);
        let kept = if is_shared { &mut self.shared } else { &mut self.own };
        kept.insert(id);
        self.is_misplaced |= !suits;
        Ok(suits && !is_shared)
    }

    fn row(&mut self, key: Bytes, value: Bytes) -> Result<()> {
        self.inodes.extend(concerned_by(&key, &value));
        if rows::is_stray(&key) {
            self.strays.push(key);
        }
        Ok(())
    }
}
