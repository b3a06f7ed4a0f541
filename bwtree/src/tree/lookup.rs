//! Reads one leaf as of one sequence number.

use std::borrow::Cow;
use std::ops::Range;

use bumpalo::Bump;
use chainleaf_lss::{PageAddress, SequenceNumber};
use smallvec::SmallVec;

use super::epoch::Guard;
use super::fold::{Folder, apply};
use super::{Content, Place, Space, Tree};
use crate::page::{IdKey, KeyFilter, KeyRange, Op, OpKind, Row, Stored, Table};
use crate::time::Horizon;

/// Why a leaf cannot answer.
#[derive(Clone, Debug)]
pub(crate) enum Miss {
    /// The answer depends on rows that are not in memory.
    OnDisk,
    /// The answer depends on rows that were in this damaged page.
    Lost(PageAddress),
    /// The merge operator failed on this key.
    MergeFailed(Box<[u8]>),
}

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
        rows.for_each(|row| {
            bounds.extend([bytes.len(), bytes.len() + row.key.len()]);
            for part in [row.key.prefix, row.key.suffix, row.value] {
                bytes.extend_from_slice(part);
            }
        });
        bounds.push(bytes.len());
        Self { bytes, bounds }
    }

    /// [`Self::copy`], for rows straight from a table, where a suffix and its value can be copied as one.
    fn copy_table(table: Table<'_>, span: Range<usize>, bytes_hint: usize) -> Self {
        let mut bytes = Vec::with_capacity(bytes_hint + table.prefix().len() * span.len());
        let mut bounds = Vec::with_capacity(2 * span.len() + 1);
        for index in span {
            let (rest, suffix_len) = table.suffix_and_value(index);
            bounds.extend([bytes.len(), bytes.len() + table.prefix().len() + suffix_len]);
            bytes.extend_from_slice(table.prefix());
            bytes.extend_from_slice(rest);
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
    /// The value of `key` at sequence number `at`, in the leaf that covers it.
    #[inline]
    pub fn lookup<'g>(
        &'g self,
        space: &Space,
        place: Place<'g>,
        key: &[u8],
        at: SequenceNumber,
        guard: &'g Guard,
    ) -> Result<Option<Cow<'g, [u8]>>, Miss> {
        let page = place.head.page();
        page.set_heat(space.heat());
        let mut history = SmallVec::<[Op; 8]>::new();
        // The sequence number of the newest put or delete found so far. Older operations are
        // irrelevant.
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
            Content::Rows => {
                let dense = IdKey::parse(key).and_then(|id| page.dense_value(id));
                let row = dense.or_else(|| page.table().get(key));
                if let Some(damaged) = page.lost().filter(|_| row.is_none()) {
                    return Err(Miss::Lost(damaged));
                }
                row
            }
            _ if page.is_vacant_at(at) => None,
            _ => return Err(Miss::OnDisk),
        };
        if history.is_empty() {
            return Ok(base.map(Cow::Borrowed));
        }
        history.sort_by_key(Op::turn);
        apply(space.operator(), key, base, &history).map_err(|_| Miss::MergeFailed(key.into()))
    }

    /// The leaf's rows in `range` at sequence number `at`.
    pub fn scan<'g>(
        &'g self,
        space: &Space,
        place: Place<'g>,
        range: KeyRange<'_>,
        at: SequenceNumber,
        guard: &'g Guard,
    ) -> Result<Rows, Miss> {
        let page = place.head.page();
        let mut is_lost = false;
        if (page.content != Content::Rows || page.lost().is_some())
            && !page.is_vacant_at(at)
            && !place.head.is_erased_at(range, at)
        {
            match page.lost().filter(|_| page.content == Content::Rows) {
                None => return Err(Miss::OnDisk),
                Some(damaged) if !self.skips_damage => return Err(Miss::Lost(damaged)),
                Some(_) => is_lost = true,
            }
        }
        page.set_heat(space.heat());
        let (table, span) = (page.table(), page.table().span(range));
        let bytes_hint = page.table_bytes().len() / table.len().max(1) * span.len();
        if place.head.top().is_none() {
            if place.head.is_vacant_stub(at) {
                self.report_vacant_run(space, place, guard);
            }
            return Ok(Rows::copy_table(table, span, bytes_hint));
        }
        let ops = place.head.ops().filter(|op| op.sequence <= at);
        let ops: Vec<Op> = ops.filter_map(|op| op.within(range)).collect();
        self.charge_read(space, place, 1 + ops.len() + span.len() / 4, guard);
        if ops.is_empty() {
            return Ok(Rows::copy_table(table, span, bytes_hint));
        }
        let (horizon, arena) = (&Horizon::at(at), &Bump::new());
        let folded = Folder {
            operator: space.operator(),
            horizon,
            arena,
            is_lost,
        }
        .fold(table, range, ops);
        if let Some(merge) = folded.unsettled.iter().find(|op| op.kind == OpKind::Merge) {
            return Err(Miss::MergeFailed(merge.key.into()));
        }
        if folded.rows.is_empty() && page.content == Content::Rows && range == page.range() {
            // The leaf has only tombstones. Every scan would have to process them for as long as a
            // snapshot keeps them.
            self.report_shrunken(place.id);
            // Vacate the leaf now, since a small cache would evict it before maintenance got to it.
            if (place.head.top()).is_some_and(|top| top.oldest > self.horizon().oldest()) {
                self.vacate_if_written(place, at, guard);
            }
        }
        Ok(Rows::copy(folded.rows.into_iter(), bytes_hint))
    }

    /// Replaces the leaf at `page_ref` with a vacant stub, if its tombstones are on disk. The leaf
    /// must have no rows at sequence number `at`.
    pub fn vacate_if_written<'g>(&'g self, place: Place<'g>, at: SequenceNumber, guard: &'g Guard) {
        let page = place.head.page();
        if let Some((stored, top)) = page.stored().zip(place.head.top())
            && page.lost().is_none()
            && top.newest <= stored.through.min(at)
        {
            let vacant = Stored {
                is_vacant: true,
                ..stored
            };
            self.restate(place, vacant, true, guard);
        }
    }

    /// Whether the resident leaf at `page_ref` has no rows at sequence number `at`.
    pub fn is_empty_at(space: &Space, place: Place<'_>, at: SequenceNumber) -> bool {
        let page = place.head.page();
        let ops: Vec<Op> = place.head.ops().filter(|op| op.sequence <= at).collect();
        let deletes = ops.iter().filter(|op| op.kind == OpKind::Delete).count();
        let may_be_empty = deletes >= page.table().len() || ops.iter().any(Op::is_erasure);
        let folder = Folder {
            operator: space.operator(),
            horizon: &Horizon::at(at),
            arena: &Bump::new(),
            is_lost: false,
        };
        may_be_empty && page.lost().is_none() && {
            let folded = folder.fold(page.table(), KeyRange::ALL, ops);
            folded.rows.is_empty() && folded.unsettled.is_empty()
        }
    }

    /// Gives `visit` the writes that would recreate the resident leaf at `page_ref` as of sequence
    /// number `at`. Unlike a scan it needs no merge operator, and it leaves out the keys that are
    /// lost to damage.
    pub fn restate_as_writes(
        space: &Space,
        place: Place<'_>,
        range: KeyRange<'_>,
        at: SequenceNumber,
        mut visit: impl FnMut(OpKind, &[u8], &[u8]),
    ) {
        let page = place.head.page();
        let ops = place.head.ops().filter(|op| op.sequence <= at);
        let ops = ops.filter_map(|op| op.within(range)).collect();
        let folder = Folder {
            operator: space.operator(),
            horizon: &Horizon::at(at),
            arena: &Bump::new(),
            is_lost: page.lost().is_some() && !place.head.is_erased_at(range, at),
        };
        let folded = folder.fold(page.table(), range, ops);
        let merges = folded
            .unsettled
            .iter()
            .filter(|op| op.kind == OpKind::Merge);
        let mut merges = merges.peekable();
        for row in &folded.rows {
            while let Some(op) = merges.next_if(|op| row.key.compare(op.key).is_gt()) {
                visit(op.kind, op.key, op.value);
            }
            visit(OpKind::Put, &row.key.to_vec(), row.value);
        }
        merges.for_each(|op| visit(op.kind, op.key, op.value));
    }

    /// Whether the leaf has an operation in `range` that is newer than `since`. The caller must
    /// hold a snapshot at or before `since`, or the operation might have been consolidated into the
    /// rows.
    pub fn has_changed(
        place: Place<'_>,
        range: KeyRange<'_>,
        since: SequenceNumber,
    ) -> Result<bool, Miss> {
        let newer = place.head.deltas().take_while(|delta| delta.newest > since);
        let mut ops = newer.flat_map(|delta| delta.run().ops());
        if ops.any(|op| op.sequence > since && op.within(range).is_some()) {
            return Ok(true);
        }
        let page = place.head.page();
        match page.stored() {
            Some(stored) if page.content != Content::Rows && stored.through > since => {
                Err(Miss::OnDisk)
            }
            // The damaged page may have had such an operation.
            _ => Ok(page.content == Content::Rows
                && page.lost().is_some()
                && place.head.floor() > since
                && !Self::is_rewritten_at(place, range, since)),
        }
    }

    /// Whether every key of `range`, in a leaf that lost its rows to damage, has been put or
    /// deleted again by sequence number `at`.
    fn is_rewritten_at(place: Place<'_>, range: KeyRange<'_>, at: SequenceNumber) -> bool {
        let page = place.head.page();
        let range = range.intersect(page.range());
        let is_known = |key: &[u8]| {
            let mut ops = place.head.ops().filter(|op| op.key == key);
            page.table().get(key).is_some() || ops.any(|op| op.overwrites(range, at))
        };
        place.head.is_erased_at(range, at) || range.only_key().is_some_and(is_known)
    }
}
