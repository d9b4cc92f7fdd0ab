//! Reads the map through its layers of changes.

use bytes::Bytes;

use super::{Delta, Nodes};
use crate::packs::BlobRef;

pub(crate) struct View<'a, N> {
    /// Newest first.
    pub(crate) layers: &'a [&'a Delta],
    pub(crate) root: Option<BlobRef>,
    pub(crate) nodes: &'a N,
}

impl<N: Nodes> View<'_, N> {
    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Bytes>, N::Error> {
        for layer in self.layers {
            if let Some(value) = layer.get(key) {
                return Ok(Some(value));
            }
            if layer.cleared_until(key).is_some() {
                return Ok(None);
            }
        }
        let (Some(mut pointer), mut level) = (self.root, None) else { return Ok(None) };
        loop {
            let node = self.nodes.load(&pointer)?;
            node.check_level(level)?;
            if node.level() == 0 {
                let index = node.lower_bound(key);
                return Ok((index < node.len() && node.key(index) == key).then(|| node.entry(index).1));
            }
            (pointer, level) = (node.child(node.child_for(key))?, Some(node.level() - 1));
        }
    }

    /// The first entry from `start` up to but not including `end`.
    pub(crate) fn first(&self, start: &[u8], end: &[u8]) -> Result<Option<(Bytes, Bytes)>, N::Error> {
        let Some((top, layers)) = self.layers.split_first() else {
            return self.root.map_or(Ok(None), |root| self.first_under(&root, None, start, end));
        };
        let own = top.puts_in(start, end).next();
        let (mut start, end) = (start, own.as_ref().map_or(end, |(key, _)| key));
        // Only the gaps between cleared ranges are searched, so hidden nodes are never loaded.
        loop {
            start = top.cleared_until(start).unwrap_or(start);
            if start >= end {
                return Ok(own);
            }
            let gap_end = top.next_cleared(start).map_or(end, |cleared| cleared.min(end));
            if let Some(found) =
                (View { layers, root: self.root, nodes: self.nodes }).first(start, gap_end)?
            {
                return Ok(Some(found));
            }
            start = gap_end;
        }
    }

    fn first_under(
        &self,
        pointer: &BlobRef,
        level: Option<u8>,
        start: &[u8],
        end: &[u8],
    ) -> Result<Option<(Bytes, Bytes)>, N::Error> {
        let node = self.nodes.load(pointer)?;
        node.check_level(level)?;
        if node.level() == 0 {
            let index = node.lower_bound(start);
            return Ok((index < node.len() && node.key(index) < end).then(|| node.entry(index)));
        }
        for index in (node.child_for(start)..node.len()).take_while(|&index| node.key(index) < end) {
            if let Some(found) = self.first_under(&node.child(index)?, Some(node.level() - 1), start, end)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}
