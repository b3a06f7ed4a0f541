//! Distributes the operations of a run among the pieces of a split.

use crate::page::{KeyRange, Op, sort_ops};

pub(super) struct Pieces<'r, 'a> {
    ops: &'r [Op<'a>],
    range_tombstones: Vec<Op<'a>>,
    /// For each range tombstone, the greatest high fence among it and those before it. `None` means
    /// no upper bound.
    reach: Vec<Option<&'a [u8]>>,
}

impl<'r, 'a> Pieces<'r, 'a> {
    pub fn new(ops: &'r [Op<'a>]) -> Self {
        let range_tombstones: Vec<Op> =
            ops.iter().copied().filter(Op::is_range_tombstone).collect();
        let mut furthest = Some(&[][..]);
        let reach = range_tombstones.iter().filter_map(|op| {
            let high = op.deleted_range()?.high;
            furthest = furthest.zip(high).map(|(before, own)| before.max(own));
            Some(furthest)
        });
        Self {
            ops,
            reach: reach.collect(),
            range_tombstones,
        }
    }

    pub fn within<'b>(&self, range: KeyRange<'b>) -> Vec<Op<'b>>
    where
        'a: 'b,
    {
        let start = self.ops.partition_point(|op| op.key < range.low);
        let inside = self.ops[start..]
            .iter()
            .take_while(|op| range.ends_after(op.key));
        let falls_short = |high: &Option<&[u8]>| high.is_some_and(|high| high <= range.low);
        let reaching_in = self.range_tombstones[self.reach.partition_point(falls_short)..]
            .iter()
            .take_while(|op| op.key < range.low);
        let mut ops: Vec<Op> = reaching_in
            .chain(inside)
            .filter_map(|op| op.within(range))
            .collect();
        sort_ops(&mut ops);
        ops
    }
}
