//! The recently used nodes, within a fixed amount of memory.

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use strongroom_common::Hash;

use super::Node;

const BUDGET_BYTES: usize = 48 << 20;

/// Keyed by hash, so an entry is never stale.
pub(crate) struct NodeCache(Mutex<(LruCache<Hash, Arc<Node>>, usize)>);

impl NodeCache {
    pub(crate) fn new() -> Self {
        Self(Mutex::new((LruCache::unbounded(), 0)))
    }

    pub(crate) fn get(&self, hash: &Hash) -> Option<Arc<Node>> {
        self.0.lock().0.get(hash).cloned()
    }

    pub(crate) fn insert(&self, hash: Hash, node: Arc<Node>) {
        let (nodes, weight) = &mut *self.0.lock();
        *weight += node.weight();
        *weight -= nodes.put(hash, node).map_or(0, |replaced| replaced.weight());
        while *weight > BUDGET_BYTES
            && let Some((_, evicted)) = nodes.pop_lru()
        {
            *weight -= evicted.weight();
        }
    }
}
