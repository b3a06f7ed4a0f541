//! A delta: a run of operations, with a summary of the whole chain from it down.

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::sync::Ordering::Relaxed;
use chainleaf_lss::sync::relaxed::AtomicU32;

use super::node::{Delta, Draft, Node};
use crate::page::{KeyFilter, KeyRange, Op, OpKind, Run, Table, sort_ops};

/// A delta this large is never joined with others again. That would take much memory, and would
/// rarely win its compare-and-swap on a busy leaf.
const SEALED_BYTES_MIN: usize = 128 << 10;

#[derive(Debug)]
pub(crate) struct DeltaHeader {
    pub keys: KeyFilter,
    pub newest: SequenceNumber,
    pub oldest: SequenceNumber,
    /// The lowest sequence number at which a read without a snapshot may read this chain. Versions
    /// that only earlier readers could see may have been dropped.
    floor: SequenceNumber,
    pub length: u32,
    /// The length of the chain from its topmost sealed delta down. A delta is sealed if it is too
    /// large to be joined.
    pub sealed_length: u32,
    pub run_bytes: u32,
    /// The part of `run_bytes` that no consolidation has seen.
    pub fresh_bytes: u32,
    /// The work that the chain has cost readers, in deltas visited.
    read_cost: AtomicU32,
    /// Whether this delta itself, and not just one below it, has a range tombstone.
    pub has_range_tombstone: bool,
}

/// Where the operations of a new delta come from.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Origin {
    Commit,
    /// They were moved from the deltas of a chain with this floor.
    Moved(SequenceNumber),
    /// A consolidation at this watermark could not apply them to the rows, and kept them as
    /// operations.
    Retained(SequenceNumber),
}

impl DeltaHeader {
    /// How many deltas from this one down can be joined.
    #[inline]
    pub fn joinable_length(&self) -> u32 {
        self.length - self.sealed_length
    }

    /// Adds to the readers' work and returns the sum. Racing additions may be lost.
    #[inline]
    pub fn charge_read(&self, cost: u32) -> u32 {
        let sum = self.read_cost.load(Relaxed).saturating_add(cost);
        self.read_cost.store(sum, Relaxed);
        sum
    }

    pub fn reset_read_cost(&self) {
        self.read_cost.store(0, Relaxed);
    }
}

impl<'g> Delta<'g> {
    #[inline]
    pub fn run(self) -> Run<'g> {
        Run::new(self.bytes)
    }
}

impl<'g> Node<'g> {
    /// The lowest sequence number at which a read without a snapshot may read this chain.
    #[inline]
    pub fn floor(self) -> SequenceNumber {
        self.top()
            .map_or_else(|| self.page().floor, |delta| delta.floor)
    }

    /// The operations in the chain's deltas, in no useful order.
    pub fn ops(self) -> impl Iterator<Item = Op<'g>> {
        self.deltas().flat_map(|delta| delta.run().ops())
    }

    /// The operations that `wanted` accepts, in the order of a run.
    pub fn sorted_ops(self, wanted: impl Fn(SequenceNumber) -> bool) -> Vec<Op<'g>> {
        let mut ops: Vec<Op> = self.ops().filter(|op| wanted(op.sequence)).collect();
        sort_ops(&mut ops);
        ops
    }

    /// Whether a range tombstone that is visible at sequence number `at` covers all of `range`.
    pub fn is_range_deleted_at(self, range: KeyRange<'_>, at: SequenceNumber) -> bool {
        let visible = self.deltas().take_while(|delta| delta.oldest <= at);
        let with_tombstones = visible.filter(|delta| delta.has_range_tombstone);
        let seen =
            with_tombstones.flat_map(|delta| delta.run().ops().filter(|op| op.sequence <= at));
        seen.filter_map(Op::deleted_range)
            .any(|deleted| deleted.covers(range))
    }

    /// The memory of the deltas on a stub.
    pub fn delta_memory_bytes(self) -> u64 {
        self.footprint(None).blind
    }

    /// The size of the page's content, wherever it is, and of the deltas.
    pub fn content_bytes(self) -> usize {
        self.page().content_bytes() + self.top().map_or(0, |delta| delta.run_bytes as usize)
    }
}

impl Draft<'_> {
    /// Adds `ops`, which are in the order of a run, as one delta. No operations make no delta.
    pub fn with_ops(mut self, ops: &[Op<'_>], origin: Origin) -> Self {
        if ops.is_empty() {
            return self;
        }
        let len = Table::encoded_len(ops);
        let (floor, fresh_bytes) = match origin {
            Origin::Commit => (SequenceNumber::ZERO, len as u32),
            Origin::Moved(floor) => (floor, len as u32),
            Origin::Retained(floor) => (floor, 0),
        };
        let mut header = DeltaHeader {
            keys: KeyFilter::default(),
            newest: SequenceNumber::ZERO,
            oldest: SequenceNumber::MAX,
            floor: floor.max(self.head().floor()),
            length: 1,
            sealed_length: 0,
            run_bytes: len as u32,
            fresh_bytes,
            read_cost: AtomicU32::new(0),
            has_range_tombstone: false,
        };
        if let Some(below) = self.head().top() {
            (header.keys, header.newest, header.oldest) = (below.keys, below.newest, below.oldest);
            header.length += below.length;
            header.sealed_length = below.sealed_length;
            header.run_bytes = header.run_bytes.saturating_add(below.run_bytes);
            header.fresh_bytes = header.fresh_bytes.saturating_add(below.fresh_bytes);
            header.read_cost = AtomicU32::new(below.read_cost.load(Relaxed));
        }
        if len >= SEALED_BYTES_MIN {
            header.sealed_length = header.length;
        }
        for op in ops {
            let has_range_tombstone = op.kind == OpKind::DeleteRange;
            let keys = if has_range_tombstone {
                KeyFilter::EVERYTHING
            } else {
                KeyFilter::of(op.key)
            };
            header.keys = header.keys.union(keys);
            header.newest = header.newest.max(op.sequence);
            header.oldest = header.oldest.min(op.sequence);
            header.has_range_tombstone |= has_range_tombstone;
        }
        self.push_bytes(len, |bytes| {
            Table::encode(ops, bytes);
            header
        });
        self
    }
}
