//! Installs a batch as deltas. This is blind: it never reads the disk, and cannot fail.

use arrayvec::ArrayVec;
use chainleaf_lss::SequenceNumber;
use smallvec::SmallVec;

use super::delta::Origin;
use super::node::Draft;
use super::{PageId, Place, Space, Tree, epoch};
use crate::page::{KeyRange, Op, OpKind, Seek};

const AHEAD_OPS: usize = 16;
/// While each leaf takes more than this, looking ahead would find the same ones again and again.
const SCATTERED_OPS_MAX: usize = 3;

/// One operation of a batch. Its sequence number is filled in when it is installed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Write<'a> {
    pub space: &'a Space,
    pub op: Op<'a>,
}

/// The leaves whose chains a batch made too long.
pub(crate) type Overgrown<'a> = SmallVec<[(&'a Space, PageId); 4]>;

impl<'a> Write<'a> {
    /// Puts a batch's writes into the order that [`Tree::install`] needs. An erasure takes effect
    /// before the rest of its batch, so the writes that it was meant to undo are dropped here.
    pub fn arrange(writes: &mut Vec<Self>) {
        let mut erasures: Vec<(&Space, KeyRange)> = Vec::new();
        writes.reverse();
        writes.retain(|&Write { space, op }| match op.erased_range() {
            Some(range) => {
                erasures.push((space, range));
                true
            }
            None => !erasures
                .iter()
                .any(|(of, range)| of.id == space.id && range.contains(op.key)),
        });
        writes.reverse();
        writes.sort_by_key(|write| (write.space.id, write.op.kind == OpKind::Erase, write.op.key));
    }
}

impl Tree {
    /// Installs the arranged `writes` of batch `sequence`, and reports it to the watermark.
    pub fn install<'a>(&self, sequence: SequenceNumber, writes: &[Write<'a>]) -> Overgrown<'a> {
        let mut overgrown = Overgrown::new();
        let is_point = |write: &Write| write.op.kind != OpKind::Erase;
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
            match ops[0].erased_range() {
                Some(range) => self.install_erasure(space, sequence, range, &mut overgrown),
                None => self.install_ops(space, &ops, &mut overgrown),
            }
        }
        self.watermark.finish(sequence);
        overgrown
    }

    fn install_ops<'a>(&self, space: &'a Space, mut ops: &[Op<'_>], overgrown: &mut Overgrown<'a>) {
        // The operations whose leaves are on their way, and those that the last leaf took.
        let (mut ahead, mut taken) = (0, 1);
        while let Some(first) = ops.first() {
            let guard = &epoch::pin();
            if ahead == 0 && taken <= SCATTERED_OPS_MAX && ops.len() > SCATTERED_OPS_MAX {
                ahead = ops.len().min(AHEAD_OPS);
                self.prefetch_leaves(space, &ops[..ahead], guard);
            }
            let place = self.find_leaf(space, Seek::At(first.key), guard);
            let range = place.head.page().range();
            let count = 1 + ops[1..]
                .iter()
                .take_while(|op| range.ends_after(op.key))
                .count();
            if self.push(space, place, &ops[..count], overgrown, guard) {
                (ops, ahead, taken) = (&ops[count..], ahead.saturating_sub(count), count);
            }
        }
    }

    /// Overlaps the cache misses on each leaf's newest delta, and then those on its page.
    fn prefetch_leaves(&self, space: &Space, ops: &[Op<'_>], guard: &epoch::Guard) {
        const HEADER_BYTES: usize = 128;
        let heads = ops.iter().filter_map(|op| {
            self.mapping
                .get(self.approach(space, op.key, guard)?, guard)
        });
        let heads: ArrayVec<_, AHEAD_OPS> =
            heads.inspect(|head| head.prefetch(HEADER_BYTES)).collect();
        heads
            .iter()
            .for_each(|head| head.prefetch_page(HEADER_BYTES));
    }

    fn install_erasure<'a>(
        &self,
        space: &'a Space,
        sequence: SequenceNumber,
        range: KeyRange<'_>,
        overgrown: &mut Overgrown<'a>,
    ) {
        let mut next = Some(range.low.to_vec());
        while let Some(low) = next.as_deref().filter(|low| range.ends_after(low)) {
            let guard = &epoch::pin();
            let place = self.find_leaf(space, Seek::At(low), guard);
            let leaf = place.head.page().range();
            let op = Op::erasure(sequence, KeyRange { low, ..range }.intersect(leaf));
            if self.push(space, place, &[op], overgrown, guard) {
                next = leaf.high.map(<[u8]>::to_vec);
            }
        }
    }

    fn push<'a, 'g>(
        &'g self,
        space: &'a Space,
        place: Place<'g>,
        ops: &[Op<'_>],
        overgrown: &mut Overgrown<'a>,
        guard: &'g epoch::Guard,
    ) -> bool {
        let new = Draft::over(place.head).with_ops(ops, Origin::Commit);
        let Some(head) = self.mapping.replace(place.id, place.head, new, guard) else {
            return false;
        };
        head.page().set_heat(space.heat());
        if head.top().is_some_and(|top| Self::is_overgrown(space, top)) {
            overgrown.push((space, place.id));
        }
        if head.content_bytes() > crate::VALUE_BYTES_MAX / 4 {
            space.has_huge_leaf.get_or_init(|| ());
        }
        true
    }

    /// Shortens the chains that a batch left too long. Call it once the batch is visible, since
    /// only then can its own operations be folded.
    pub fn tidy(&self, overgrown: Overgrown<'_>) {
        for (space, id) in overgrown {
            let guard = &epoch::pin();
            if let Some(place) = self.leaf_at(space, id, guard) {
                self.shorten(space, place, guard);
            }
        }
    }
}
