//! Visits every node and row of one tree, in key order.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use strongroom_common::Result;

use super::{END, Node};
use crate::packs::BlobRef;

/// What a node's parent says of it.
pub(crate) struct Slot<'a> {
    level: Option<u8>,
    keys: Range<&'a [u8]>,
}

impl Slot<'_> {
    /// Whether a walk can go through the node.
    pub(crate) fn can_hold(&self, node: &Node) -> bool {
        node.check_level(self.level).is_ok()
            && (node.level() == 0 || (0..node.len()).all(|index| node.child(index).is_ok()))
    }

    /// Whether a search can, too.
    pub(crate) fn suits(&self, node: &Node) -> bool {
        self.can_hold(node) && [0, node.len() - 1].iter().all(|&index| self.keys.contains(&node.key(index)))
    }
}

pub(crate) trait Visitor {
    /// Loads a node, or gives `None` to pass over all that lies under it.
    fn enter(&mut self, pointer: &BlobRef) -> Result<Option<Arc<Node>>>;
    /// Whether to go into a node that `enter` gave, and of which its parent says `slot`.
    fn accepts(&mut self, _pointer: &BlobRef, node: &Node, slot: &Slot) -> Result<bool> {
        node.check_level(slot.level).map(|()| true)
    }
    fn row(&mut self, key: Bytes, value: Bytes) -> Result<()>;
    /// Follows each `enter`, once all under that node is done, with the keys that it answers for.
    fn leave(&mut self, _pointer: &BlobRef, _keys: Range<&[u8]>) {}
}

pub(crate) fn walk(root: Option<BlobRef>, visitor: &mut impl Visitor) -> Result<()> {
    root.map_or(Ok(()), |root| descend(&root, None, &[]..END, visitor))
}

fn descend(
    pointer: &BlobRef,
    level: Option<u8>,
    keys: Range<&[u8]>,
    visitor: &mut impl Visitor,
) -> Result<()> {
    if let Some(node) = visitor.enter(pointer)?
        && visitor.accepts(pointer, &node, &Slot { level, keys: keys.clone() })?
    {
        (0..node.len()).try_for_each(|index| match node.level().checked_sub(1) {
            Some(below) => {
                descend(&node.child(index)?, Some(below), node.keys_of_child(index, &keys), visitor)
            }
            None => {
                let (key, value) = node.entry(index);
                visitor.row(key, value)
            }
        })?;
    }
    visitor.leave(pointer, keys);
    Ok(())
}
