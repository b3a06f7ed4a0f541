//! Finds the range tombstones that cover each key of an ascending sequence.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use chainleaf_lss::SequenceNumber;

use crate::page::Op;

pub(super) struct RangeTombstoneCursor<'r, 'a> {
    /// The tombstones that start after the last key looked up, in order of their low fences.
    ahead: &'r [Op<'a>],
    /// The tombstones that have started, by sequence number and position. One that has ended is
    /// removed when a lookup finds it.
    started: BTreeMap<(SequenceNumber, usize), Op<'a>>,
}

impl<'r, 'a> RangeTombstoneCursor<'r, 'a> {
    /// `range_tombstones` are in order of key.
    pub fn new(range_tombstones: &'r [Op<'a>]) -> Self {
        Self {
            ahead: range_tombstones,
            started: BTreeMap::new(),
        }
    }

    /// The oldest tombstone that covers `key` and is newer than `sequence`. Keys must be given in
    /// ascending order, and may repeat.
    pub fn first_after(&mut self, key: &[u8], sequence: SequenceNumber) -> Option<Op<'a>> {
        while let Some((first, rest)) = self
            .ahead
            .split_first()
            .filter(|(first, _)| first.key <= key)
        {
            self.started.insert((first.sequence, rest.len()), *first);
            self.ahead = rest;
        }
        loop {
            crate::work::tick(1);
            let mut newer = self
                .started
                .range((Excluded((sequence, usize::MAX)), Unbounded));
            let (&position, &tombstone) = newer.next()?;
            if tombstone
                .deleted_range()
                .is_some_and(|range| range.ends_after(key))
            {
                return Some(tombstone);
            }
            self.started.remove(&position);
        }
    }
}
