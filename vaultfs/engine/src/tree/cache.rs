//! The recently used nodes, within a fixed amount of memory.

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use strongroom_common::Hash;

use super::Node;

/// Keyed by hash, so an entry is never stale.
pub(crate) struct NodeCache {
    /// With their weight.
    nodes: Mutex<(LruCache<Hash, Arc<Node>>, usize)>,
    limit: usize,
}

impl NodeCache {
    pub(crate) fn new(limit: usize) -> Self {
        Self { nodes: Mutex::new((LruCache::unbounded(), 0)), limit }
    }

    pub(crate) fn keep_last(&self, count: usize) {
        let (all, _) = std::mem::replace(&mut *self.nodes.lock(), (LruCache::unbounded(), 0));
        all.iter().take(count).rev().for_each(|(hash, node)| self.insert(*hash, node.clone()));
    }

    pub(crate) fn get(&self, hash: &Hash) -> Option<Arc<Node>> {
        self.nodes.lock().0.get(hash).cloned()
    }

    pub(crate) fn insert(&self, hash: Hash, node: Arc<Node>) {
        let (nodes, weight) = &mut *self.nodes.lock();
        *weight += node.weight();
        *weight -= nodes.put(hash, node).map_or(0, |replaced| replaced.weight());
        while *weight > self.limit
            && let Some((_, evicted)) = nodes.pop_lru()
        {
            *weight -= evicted.weight();
        }
    }
}
