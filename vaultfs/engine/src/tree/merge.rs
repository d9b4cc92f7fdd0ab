//! Builds a new tree from an old one and a delta, in one pass and a few nodes of memory.

use std::ops::Range;

use bytes::Bytes;
use strongroom_common::{Failure, FailureKind, Result};

use super::{Delta, END, Node, Nodes};
use crate::packs::BlobRef;

/// Returns the new root, and the changes that must stay on top of it because they fall in a
/// damaged node. Untouched subtrees are shared, and new nodes go to `save`.
///
/// Nodes come out between a quarter of `node_bytes` and one and a half times it.
pub(crate) fn merge<N: Nodes<Error = Failure>>(
    root: Option<BlobRef>,
    delta: &Delta,
    nodes: &N,
    node_bytes: usize,
    save: impl FnMut(&[u8]) -> Result<BlobRef>,
) -> Result<(Option<BlobRef>, Delta)> {
    let mut merger = Merger {
        delta,
        nodes,
        carried: Delta::default(),
        builder: Builder { levels: Vec::new(), node_bytes, save },
    };
    match root {
        Some(_) if delta.is_empty() => return Ok((root, Delta::default())),
        Some(root) if delta.cleared_until(&[]) != Some(END) => {
            merger.rewrite(&*nodes.load(&root)?, &[], END)?
        }
        _ => merger.take_puts(&[], END)?,
    }
    Ok((merger.builder.finish()?, merger.carried))
}

struct Merger<'a, N, S> {
    delta: &'a Delta,
    nodes: &'a N,
    carried: Delta,
    builder: Builder<S>,
}

impl<N: Nodes<Error = Failure>, S: FnMut(&[u8]) -> Result<BlobRef>> Merger<'_, N, S> {
    /// Passes on everything from `start` up to `end`, the range that `node` answers for.
    fn rewrite(&mut self, node: &Node, start: &[u8], end: &[u8]) -> Result<()> {
        let Some(child_level) = node.level().checked_sub(1) else {
            return self.rewrite_leaf(node, start, end);
        };
        for index in 0..node.len() {
            let Range { start, end } = node.keys_of_child(index, &(start..end));
            if self.delta.cleared_until(start).is_some_and(|until| until >= end) {
                self.take_puts(start, end)?;
            } else if !self.delta.touches(start, end) && self.builder.close_up_to(child_level, false)? {
                self.builder.push(node.level(), node.entry(index))?;
            } else {
                // An untouched child comes here too, to fill out a node that would be too small.
                match self.nodes.load(&node.child(index)?) {
                    Err(failure) if failure.kind() == FailureKind::Integrity => {
                        self.carried.absorb(self.delta.part(start, end));
                        self.builder.close_up_to(child_level, true)?;
                        self.builder.push(node.level(), node.entry(index))?;
                    }
                    child => {
                        let child = child?;
                        child.check_level(Some(child_level))?;
                        self.rewrite(&child, start, end)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn rewrite_leaf(&mut self, leaf: &Node, start: &[u8], end: &[u8]) -> Result<()> {
        let delta = self.delta;
        let mut puts = delta.puts_in(start, end).peekable();
        for (key, value) in (0..leaf.len()).map(|index| leaf.entry(index)) {
            let mut replaced = false;
            while let Some(put) = puts.next_if(|(put_key, _)| *put_key <= key) {
                replaced = put.0 == key;
                self.builder.push(0, put)?;
            }
            if !replaced && delta.cleared_until(&key).is_none() {
                self.builder.push(0, (key, value))?;
            }
        }
        puts.try_for_each(|put| self.builder.push(0, put))
    }

    fn take_puts(&mut self, start: &[u8], end: &[u8]) -> Result<()> {
        self.delta.puts_in(start, end).try_for_each(|put| self.builder.push(0, put))
    }
}

/// Takes entries in key order, and holds one unfinished node for each level.
struct Builder<S> {
    levels: Vec<Unfinished>,
    node_bytes: usize,
    save: S,
}

#[derive(Default)]
struct Unfinished {
    entries: Vec<(Bytes, Bytes)>,
    bytes: usize,
}

impl<S: FnMut(&[u8]) -> Result<BlobRef>> Builder<S> {
    fn push(&mut self, level: u8, entry: (Bytes, Bytes)) -> Result<()> {
        if self.levels.len() <= level.into() {
            self.levels.resize_with(usize::from(level) + 1, Unfinished::default);
        }
        let node = &mut self.levels[usize::from(level)];
        node.bytes += Node::entry_size(&entry);
        node.entries.push(entry);
        // Waiting for half a node more than is written leaves enough to stand as a node of its own.
        if node.bytes >= self.node_bytes + self.node_bytes / 2 && node.entries.len() >= 2 {
            let mut bytes = 0;
            let has_room = |entry: &&(Bytes, Bytes)| {
                bytes += Node::entry_size(entry);
                bytes <= self.node_bytes
            };
            let count = node.entries.iter().take_while(has_room).count();
            self.write(level, count.max(if level == 0 { 1 } else { 2 }))?;
        }
        Ok(())
    }

    /// Writes the unfinished nodes up to `top`, so that a whole subtree of that level can follow.
    /// Returns false if one is too small, unless `however_small`.
    fn close_up_to(&mut self, top: u8, however_small: bool) -> Result<bool> {
        for level in 0..=top {
            match self.levels.get(usize::from(level)) {
                Some(node) if node.bytes > if however_small { 0 } else { self.node_bytes / 4 } => {
                    self.write(level, node.entries.len())?
                }
                Some(node) if node.bytes > 0 => return Ok(false),
                _ => {}
            }
        }
        Ok(true)
    }

    fn write(&mut self, level: u8, count: usize) -> Result<()> {
        let node = &mut self.levels[usize::from(level)];
        let encoded = Node::encode(level, &node.entries[..count]);
        let first_key = node.entries[0].0.clone();
        node.bytes -= node.entries.drain(..count).map(|entry| Node::entry_size(&entry)).sum::<usize>();
        let mut pointer = Vec::new();
        (self.save)(&encoded)?.encode(&mut pointer);
        self.push(level + 1, (first_key, pointer.into()))
    }

    fn finish(mut self) -> Result<Option<BlobRef>> {
        let mut level = 0;
        while let Some(node) = self.levels.get(usize::from(level)) {
            let is_top = self.levels[usize::from(level) + 1..].iter().all(|above| above.entries.is_empty());
            match &node.entries[..] {
                [] => {}
                [(_, pointer)] if level > 0 && is_top => {
                    return BlobRef::decode(&mut crate::codec::Decoder::new("a branch", pointer)).map(Some);
                }
                entries => self.write(level, entries.len())?,
            }
            level += 1;
        }
        Ok(None)
    }
}
