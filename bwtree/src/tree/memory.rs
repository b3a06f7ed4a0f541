//! Counts the tree's heap bytes, and the buffers of the work on it.

use chainleaf_lss::sync::relaxed::Counter;
use crossbeam_utils::CachePadded;

/// The heap bytes of some nodes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Footprint {
    pub clean: u64,
    pub dirty: u64,
    pub blind: u64,
    pub index: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Memory {
    /// This database's share of the memory limit.
    pub limit: Counter,
    /// Resident leaves that have a copy on disk.
    pub clean: CachePadded<Counter>,
    /// Resident leaves that have no copy on disk, and the deltas on all resident leaves.
    dirty: CachePadded<Counter>,
    /// The deltas on stubs.
    pub blind: CachePadded<Counter>,
    /// Inner pages, stubs and leaf hints.
    pub index: CachePadded<Counter>,
    /// Nodes that have been replaced, and await epoch reclamation.
    pub garbage: CachePadded<Counter>,
    /// Pages that readers have fetched from disk and still hold.
    pub read_buffers: CachePadded<Counter>,
    /// The copies that consolidations of large chains are making.
    pub copy_buffers: Counter,
    /// Large batches that are being committed.
    pub batch_buffers: Counter,
    /// The rows that bulk loads have yet to write, and the buffers of feeds.
    pub load_buffers: Counter,
}

/// Bytes that count in one of [`Memory`]'s buffers until this is dropped.
#[derive(Debug)]
pub(crate) struct Charge<'m> {
    counter: &'m Counter,
    bytes: u64,
}

impl Footprint {
    pub fn cache(self) -> u64 {
        self.clean + self.dirty + self.blind
    }

    pub fn total(self) -> u64 {
        self.cache() + self.index
    }
}

impl Memory {
    /// The leaves and deltas in memory.
    #[inline]
    pub fn cache_bytes(&self) -> u64 {
        self.clean.get() + self.dirty_bytes()
    }

    /// The leaves and deltas that are only in memory. A checkpoint must write about this much.
    #[inline]
    pub fn dirty_bytes(&self) -> u64 {
        self.dirty.get() + self.blind.get()
    }

    #[inline]
    pub fn buffer_bytes(&self) -> u64 {
        self.read_buffers.get()
            + self.copy_buffers.get()
            + self.batch_buffers.get()
            + self.load_buffers.get()
    }

    #[inline]
    fn each_class(&self, nodes: Footprint, change: impl Fn(&Counter, u64)) {
        let counters = [&self.clean, &self.dirty, &self.blind, &self.index];
        for (counter, bytes) in
            counters
                .into_iter()
                .zip([nodes.clean, nodes.dirty, nodes.blind, nodes.index])
        {
            if bytes > 0 {
                change(counter, bytes);
            }
        }
    }

    pub fn publish(&self, nodes: Footprint) {
        self.each_class(nodes, |counter, bytes| _ = counter.add(bytes));
    }

    pub fn retire(&self, nodes: Footprint, garbage_bytes: u64) {
        self.garbage.add(garbage_bytes);
        self.each_class(nodes, Counter::subtract);
    }
}

impl<'m> Charge<'m> {
    #[inline]
    pub fn empty(counter: &'m Counter) -> Self {
        Self { counter, bytes: 0 }
    }

    /// A charge of `bytes`, if the counter then stays within `bytes_max` or has no other charge.
    pub fn within(counter: &'m Counter, bytes: u64, bytes_max: u64) -> Option<Self> {
        let others = counter.add(bytes);
        let charge = Self { counter, bytes };
        (others == 0 || others.saturating_add(bytes) <= bytes_max).then_some(charge)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn resize(&mut self, bytes: u64) {
        self.counter.add(bytes.wrapping_sub(self.bytes));
        self.bytes = bytes;
    }
}

impl Drop for Charge<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.counter.subtract(self.bytes);
        }
    }
}
