//! Reads one leaf as of one time.

use std::borrow::Cow;

use bumpalo::Bump;
use chainleaf_lss::SequenceNumber;
use smallvec::SmallVec;

use super::epoch::Guard;
use super::fold::{Folder, apply};
use super::{Content, Place, Space, Tree};
use crate::page::{IdKey, KeyFilter, KeyRange, Op, OpKind, Row};
use crate::time::Horizon;

/// The answer depends on rows that are not in memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OnDisk;

/// Rows copied out of a leaf, so that they can outlive an epoch guard.
#[derive(Debug, Default)]
pub(crate) struct Rows {
    bytes: Vec<u8>,
    /// Where each key and each value starts, and last where the last value ends.
    bounds: Vec<usize>,
}

impl Rows {
    pub fn copy<'a>(rows: impl Iterator<Item = Row<'a>>, bytes_hint: usize) -> Self {
        let mut bytes = Vec::with_capacity(bytes_hint);
        let mut bounds = Vec::with_capacity(2 * rows.size_hint().0 + 1);
        for row in rows {
            bounds.extend([bytes.len(), bytes.len() + row.key.len()]);
            for part in [row.key.prefix, row.key.suffix, row.value] {
                bytes.extend_from_slice(part);
            }
        }
        bounds.push(bytes.len());
        Self { bytes, bounds }
    }

    pub fn len(&self) -> usize {
        self.bounds.len() / 2
    }

    pub fn key(&self, index: usize) -> &[u8] {
        &self.bytes[self.bounds[2 * index]..self.bounds[2 * index + 1]]
    }

    pub fn value(&self, index: usize) -> &[u8] {
        &self.bytes[self.bounds[2 * index + 1]..self.bounds[2 * index + 2]]
    }
}

impl Tree {
    /// The value of `key` at time `at`, in the leaf that covers it.
    #[inline]
    pub fn lookup<'g>(
        &'g self,
        space: &Space,
        place: Place<'g>,
        key: &[u8],
        at: SequenceNumber,
        guard: &'g Guard,
    ) -> Result<Option<Cow<'g, [u8]>>, OnDisk> {
        let page = place.head.page();
        page.set_heat(space.heat());
        let mut history = SmallVec::<[Op; 8]>::new();
        // The newest operation so far that makes older ones irrelevant.
        let mut overwritten_at = None;
        if place.head.top().is_some() {
            let (filter, mut visits) = (KeyFilter::of(key), 1);
            for delta in place.head.deltas() {
                if !delta.keys.may_hold(filter) || overwritten_at > Some(delta.newest) {
                    break;
                }
                let known = history.len();
                history.extend(delta.run().ops_on(key).filter(|op| op.sequence <= at));
                if delta.erases {
                    let hits = |op: &Op| op.erased_range().is_some_and(|range| range.contains(key));
                    history.extend(delta.run().ops().filter(|op| op.sequence <= at && hits(op)));
                }
                let overwrites = history[known..]
                    .iter()
                    .filter(|op| op.kind != OpKind::Merge);
                overwritten_at = overwritten_at.max(overwrites.map(|op| op.sequence).max());
                visits += 1;
            }
            self.charge_read(space, place, visits + history.len() / 4, guard);
        }
        let base = match page.content {
            _ if overwritten_at.is_some() => None,
            Content::Rows => IdKey::parse(key)
                .and_then(|id| page.dense_value(id))
                .or_else(|| page.table().get(key)),
            _ => return Err(OnDisk),
        };
        if history.is_empty() {
            return Ok(base.map(Cow::Borrowed));
        }
        history.sort_by_key(Op::turn);
        Ok(apply(space.operator(), key, base, &history))
    }

    /// The leaf's rows in `range` at time `at`, after a transaction's `uncommitted` operations.
    pub fn scan<'g>(
        &'g self,
        space: &Space,
        place: Place<'g>,
        range: KeyRange<'_>,
        (at, uncommitted): (SequenceNumber, &[Op<'_>]),
        guard: &'g Guard,
    ) -> Result<Rows, OnDisk> {
        let page = place.head.page();
        if page.content != Content::Rows {
            return Err(OnDisk);
        }
        page.set_heat(space.heat());
        let (table, span) = (page.table(), page.table().span(range));
        let bytes_hint = page.table_bytes().len() / table.len().max(1) * span.len();
        if place.head.top().is_none() && uncommitted.is_empty() {
            return Ok(Rows::copy(table.rows(span), bytes_hint));
        }
        let ops = place.head.ops().filter(|op| op.sequence <= at);
        let mut ops: Vec<Op> = ops.filter_map(|op| op.within(range)).collect();
        ops.extend(uncommitted.iter().map(|&op| Op { sequence: at, ..op }));
        self.charge_read(space, place, 1 + ops.len() + span.len() / 4, guard);
        let (horizon, arena) = (&Horizon::at(at), &Bump::new());
        let folded = Folder {
            operator: space.operator(),
            horizon,
            arena,
        }
        .fold(table, range, ops);
        Ok(Rows::copy(folded.rows.into_iter(), bytes_hint))
    }

    /// Whether the leaf has an operation in `range` that is newer than `since`. Some live snapshot
    /// must be no newer than that, or the operation might have been folded.
    pub fn has_changed(
        place: Place<'_>,
        range: KeyRange<'_>,
        since: SequenceNumber,
    ) -> Result<bool, OnDisk> {
        let newer = place.head.deltas().take_while(|delta| delta.newest > since);
        let mut ops = newer.flat_map(|delta| delta.run().ops());
        if ops.any(|op| op.sequence > since && op.within(range).is_some()) {
            return Ok(true);
        }
        let page = place.head.page();
        match page.stored() {
            Some(stored) if page.content != Content::Rows && stored.through > since => Err(OnDisk),
            _ => Ok(false),
        }
    }
}
