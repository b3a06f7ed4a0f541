//! Counts the tree's heap bytes.

use chainleaf_lss::sync::relaxed::Counter;
use crossbeam_utils::CachePadded;

/// The heap bytes of some nodes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Footprint {
    pub cache: u64,
    pub index: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Memory {
    /// Resident leaves and deltas, which eviction can free.
    pub cache: CachePadded<Counter>,
    /// Inner pages, stubs and leaf hints, which it cannot.
    pub index: CachePadded<Counter>,
    /// Nodes that have been replaced, and wait for their last reader.
    pub garbage: CachePadded<Counter>,
}

impl Footprint {
    pub fn total(self) -> u64 {
        self.cache + self.index
    }
}

impl Memory {
    pub fn publish(&self, nodes: Footprint) {
        self.cache.add(nodes.cache);
        if nodes.index > 0 {
            self.index.add(nodes.index);
        }
    }

    pub fn retire(&self, nodes: Footprint) {
        self.garbage.add(nodes.total());
        self.cache.subtract(nodes.cache);
        if nodes.index > 0 {
            self.index.subtract(nodes.index);
        }
    }
}
