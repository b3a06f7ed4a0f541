//! Installs a batch as deltas. This is blind: it never reads the disk, and cannot fail.

use std::collections::BTreeMap;

use arrayvec::ArrayVec;
use chainleaf_lss::SequenceNumber;
use smallvec::SmallVec;

use super::delta::Origin;
use super::node::Draft;
use super::{Content, PageId, PageRef, Space, SpaceId, Tree, epoch};
use crate::page::{KeyRange, Op, OpKind, RangeMap, Seek};

const AHEAD_OPS: usize = 16;
/// Leaves are prefetched only while each takes at most this many operations. With more, prefetching
/// would find the same leaves again and again.
const SCATTERED_OPS_MAX: usize = 3;
/// A stub cannot split, and loading one takes several times the memory of its deltas. So a stub is
/// loaded as soon as its deltas exceed this.
const STUB_DELTA_BYTES_MAX: usize = 512 << 10;

/// One operation of a batch. Its sequence number is filled in when it is installed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Write<'a> {
    pub space: &'a Space,
    pub op: Op<'a>,
}

/// The leaves whose chains a batch made too long.
pub(crate) type LongChains<'a> = SmallVec<[(&'a Space, PageId); 4]>;

/// The ranges that a batch deletes in its later pieces, which are arranged first.
#[derive(Debug, Default)]
pub(crate) struct LaterRangeTombstones(BTreeMap<SpaceId, RangeMap<()>>);

impl<'a> Write<'a> {
    /// Sorts writes into the order that [`Tree::install`] needs. A range tombstone takes effect
    /// before the rest of its batch, so earlier writes of the batch that it covers are dropped
    /// here. The pieces of a batch must be arranged last first, with the same `later`.
    pub fn arrange(writes: &mut Vec<Self>, later: &mut LaterRangeTombstones) {
        writes.reverse();
        writes.retain(|&Write { space, op }| match op.deleted_range() {
            Some(range) => {
                if !range.is_empty() {
                    later.0.entry(space.id).or_default().set(range, ());
                }
                true
            }
            None => (later.0.get(&space.id)).is_none_or(|deleted| deleted.get(op.key).is_none()),
        });
        writes.reverse();
        writes.sort_by_key(|write| {
            (
                write.space.id,
                write.op.kind == OpKind::DeleteRange,
                write.op.key,
            )
        });
    }
}

impl Tree {
    /// Brings the leaves of a small batch into the processor's cache.
    #[inline]
    pub fn prefetch_for(&self, writes: &[Write<'_>]) {
        if writes.len() <= SCATTERED_OPS_MAX {
            let guard = &epoch::pin();
            for write in writes {
                self.find_leaf(write.space, Seek::At(write.op.key), guard);
            }
        }
    }

    /// Installs the arranged `writes` of batch `sequence`, and reports it to the watermark.
    #[inline]
    pub fn install<'a>(&self, sequence: SequenceNumber, writes: &[Write<'a>]) -> LongChains<'a> {
        let long_chains = self.install_piece(sequence, writes);
        self.watermark.finish(sequence);
        long_chains
    }

    /// Installs some of the writes of batch `sequence`. Among the operations of one batch on one key,
    /// those in a higher delta count as earlier. So the pieces of a batch are installed last first.
    pub fn install_piece<'a>(
        &self,
        sequence: SequenceNumber,
        writes: &[Write<'a>],
    ) -> LongChains<'a> {
        let mut long_chains = LongChains::new();
        let is_point = |write: &Write| write.op.kind != OpKind::DeleteRange;
        let together =
            |a: &Write, b: &Write| a.space.id == b.space.id && is_point(a) && is_point(b);
        for group in writes.chunk_by(together) {
            let space = group[0].space;
            let ops: SmallVec<[Op; 4]> = group
                .iter()
                .map(|write| Op {
                    sequence,
                    ..write.op
                })
                .collect();
            match ops[0].deleted_range() {
                Some(range) => {
                    self.install_range_tombstone(space, sequence, range, &mut long_chains)
                }
                None => self.install_ops(space, &ops, &mut long_chains),
            }
        }
        long_chains
    }

    fn install_ops<'a>(
        &self,
        space: &'a Space,
        mut ops: &[Op<'_>],
        long_chains: &mut LongChains<'a>,
    ) {
        // `ahead` counts the operations whose leaves have been prefetched, and `taken` those that
        // went to the last leaf.
        let (mut ahead, mut taken) = (0, 1);
        while let Some(first) = ops.first() {
            let guard = &epoch::pin();
            if ahead == 0 && taken <= SCATTERED_OPS_MAX && ops.len() > SCATTERED_OPS_MAX {
                ahead = ops.len().min(AHEAD_OPS);
                self.prefetch_leaves(space, &ops[..ahead], guard);
            }
            let page_ref = self.find_leaf(space, Seek::At(first.key), guard);
            let range = page_ref.head.page().range();
            let count = 1 + ops[1..]
                .iter()
                .take_while(|op| range.ends_after(op.key))
                .count();
            if self.push(space, page_ref, &ops[..count], long_chains, guard) {
                (ops, ahead, taken) = (&ops[count..], ahead.saturating_sub(count), count);
            }
        }
    }

    /// Overlaps the cache misses on each leaf's newest delta, and then those on its page.
    fn prefetch_leaves(&self, space: &Space, ops: &[Op<'_>], guard: &epoch::Guard) {
        const HEADER_BYTES: usize = 128;
        let heads = ops.iter().filter_map(|op| {
            self.mapping
                .get(self.leaf_id_from_parent(space, op.key, guard)?, guard)
        });
        let heads: ArrayVec<_, AHEAD_OPS> =
            heads.inspect(|head| head.prefetch(HEADER_BYTES)).collect();
        heads
            .iter()
            .for_each(|head| head.prefetch_page(HEADER_BYTES));
    }

    fn install_range_tombstone<'a>(
        &self,
        space: &'a Space,
        sequence: SequenceNumber,
        range: KeyRange<'_>,
        long_chains: &mut LongChains<'a>,
    ) {
        // Once every earlier batch is installed, a vacant stub can gain no key that this tombstone
        // must delete, so it can be skipped.
        let visible = self.watermark.visible();
        let is_next = visible.next() == sequence;
        let mut next = Some(range.low.to_vec());
        while let Some(low) = next.as_deref().filter(|low| range.ends_after(low)) {
            let guard = &epoch::pin();
            let page_ref = self.find_leaf(space, Seek::At(low), guard);
            let leaf = page_ref.head.page().range();
            // But if no snapshot needs the stub's old rows, the tombstone is installed anyway,
            // which frees them.
            if is_next
                && page_ref.head.is_vacant_stub(visible)
                && !page_ref.head.is_overwritten(&self.live_snapshots())
            {
                self.report_vacant_run(space, page_ref, guard);
                next = leaf.high.map(<[u8]>::to_vec);
                continue;
            }
            let op = Op::range_tombstone(sequence, KeyRange { low, ..range }.intersect(leaf));
            if self.push(space, page_ref, &[op], long_chains, guard) {
                next = leaf.high.map(<[u8]>::to_vec);
            }
        }
    }

    fn push<'a, 'g>(
        &'g self,
        space: &'a Space,
        page_ref: PageRef<'g>,
        ops: &[Op<'_>],
        long_chains: &mut LongChains<'a>,
        guard: &'g epoch::Guard,
    ) -> bool {
        let new = Draft::over(page_ref.head).with_ops(ops, Origin::Commit);
        let Some(head) = self.mapping.replace(page_ref.id, page_ref.head, new, guard) else {
            return false;
        };
        head.page().set_heat(space.heat());
        // A batch's range tombstones are in order of key, and many of them may fall on one leaf.
        let is_listed = long_chains.last().is_some_and(|&(_, id)| id == page_ref.id);
        if !is_listed
            && head
                .top()
                .is_some_and(|top| Self::is_chain_too_long(space, top))
        {
            long_chains.push((space, page_ref.id));
        }
        if space.features.is_huge(head.content_bytes()) {
            space.has_huge_leaf.get_or_init(|| ());
        }
        true
    }

    /// Shortens the chains that a batch left too long. The batch's own operations can be
    /// consolidated only once it is visible. `on_heavy` is given each stub that should be loaded,
    /// with its low fence, while no epoch guard is held.
    #[inline]
    pub fn consolidate_long_chains(
        &self,
        long_chains: LongChains<'_>,
        mut on_heavy: impl FnMut(&Space, &[u8]),
    ) {
        for (space, id) in long_chains {
            let heavy = {
                let guard = &epoch::pin();
                let Some(page_ref) = self.leaf_at(space, id, guard) else {
                    continue;
                };
                self.shorten(space, page_ref, guard);
                let (page, bytes) = (page_ref.head.page(), page_ref.head.content_bytes());
                let is_heavy = page.content != Content::Rows
                    && bytes > STUB_DELTA_BYTES_MAX + 2 * page.content_bytes()
                    && !page.is_claimed();
                is_heavy.then(|| page.range().low.to_vec())
            };
            heavy.inspect(|low| on_heavy(space, low));
        }
    }
}
