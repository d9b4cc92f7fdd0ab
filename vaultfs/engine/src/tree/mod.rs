//! A sorted map of byte strings: an immutable B+tree of blobs, with changes laid over it.
//!
//! Changes gather in a [`Delta`], which a commit writes to the journal as it is. Only a checkpoint
//! rewrites nodes, in one pass for all the changes since the last.

mod cache;
mod delta;
mod key;
mod merge;
mod node;
#[cfg(test)]
mod tests;
mod view;
mod walk;

pub(crate) use cache::NodeCache;
pub(crate) use delta::Delta;
pub(crate) use merge::merge;
pub(crate) use node::Node;
pub(crate) use view::View;
pub(crate) use walk::{Slot, Visitor, walk};

use crate::packs::BlobRef;

/// Sorts after every key, since none is longer than 264 bytes.
pub(crate) const END: &[u8] = &[0xff; 265];

/// The size that nodes are built to.
pub(crate) const NODE_BYTES: usize = 8 << 10;

/// Where nodes are kept.
pub(crate) trait Nodes {
    /// Why a node could not be had.
    type Error: From<strongroom_common::Failure>;

    fn load(&self, node: &BlobRef) -> Result<std::sync::Arc<Node>, Self::Error>;
}

/// The first key after `key`.
pub(crate) fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}
