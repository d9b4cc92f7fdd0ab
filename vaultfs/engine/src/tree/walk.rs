//! Visits every node and row of one tree, in key order.

use std::sync::Arc;

use bytes::Bytes;
use strongroom_common::Result;

use super::Node;
use crate::packs::BlobRef;

pub(crate) trait Visitor {
    /// Loads a node, or gives `None` to pass over all that lies under it.
    fn enter(&mut self, pointer: &BlobRef) -> Result<Option<Arc<Node>>>;
    fn row(&mut self, key: Bytes, value: Bytes) -> Result<()>;
}

pub(crate) fn walk(root: Option<BlobRef>, visitor: &mut impl Visitor) -> Result<()> {
    root.map_or(Ok(()), |root| descend(&root, None, visitor))
}

fn descend(pointer: &BlobRef, level: Option<u8>, visitor: &mut impl Visitor) -> Result<()> {
    let Some(node) = visitor.enter(pointer)? else { return Ok(()) };
    node.check_level(level)?;
    (0..node.len()).try_for_each(|index| match node.level().checked_sub(1) {
        Some(below) => descend(&node.child(index)?, Some(below), visitor),
        None => {
            let (key, value) = node.entry(index);
            visitor.row(key, value)
        }
    })
}
