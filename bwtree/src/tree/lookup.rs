//! Reads one leaf as of one sequence number.

use std::borrow::Cow;
use std::ops::Range;

use bumpalo::Bump;
use chainleaf_lss::{PageAddress, SequenceNumber};
use smallvec::SmallVec;

use super::consolidator::{Consolidator, apply};
use super::epoch::Guard;
use super::node::prefetch;
use super::{Content, PageRef, Space, Tree};
use crate::expiry::ReadTime;
use crate::page::{IdKey, KeyFilter, KeyRange, Op, OpKind, Row, Stored, Table};
use crate::time::LiveSnapshots;

const PREFETCH_BYTES_MAX: usize = 8 << 10;
const NEXT_LEAF_PREFETCH_BYTES: usize = 640;

/// Why a leaf cannot answer.
#[derive(Clone, Debug)]
pub(crate) enum Miss {
    /// The answer depends on rows that are not in memory.
    OnDisk,
    /// The answer depends on rows that were in this damaged page.
    Lost(PageAddress),
    /// The merge operator failed on this key.
    MergeOperatorFailed(Box<[u8]>),
}

/// Rows copied out of a leaf, so that they can outlive an epoch guard.
#[derive(Debug, Default)]
pub(crate) struct Rows {
    bytes: Vec<u8>,
    /// Where each key and each value starts, and last where the last value ends.
    bounds: Vec<usize>,
}

/// What a scan returns of each row. The default is the row as it is stored.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Projection {
    pub time: ReadTime,
    pub omits_values: bool,
}

impl Projection {
    fn changes_rows(self) -> bool {
        self.omits_values || self.time.0.is_some()
    }

    fn copy<'a>(self, rows: impl Iterator<Item = Row<'a>>, bytes_hint: usize) -> Rows {
        if !self.changes_rows() {
            return Rows::copy(rows, bytes_hint);
        }
        let project = |row: Row<'a>| {
            let value = self.time.value_in(row.value)?;
            let value = if self.omits_values { &[] } else { value };
            Some(Row { value, ..row })
        };
        Rows::copy(
            rows.filter_map(project),
            if self.omits_values { 0 } else { bytes_hint },
        )
    }

    fn copy_table(self, table: Table<'_>, span: Range<usize>, bytes_hint: usize) -> Rows {
        match self.changes_rows() {
            true => self.copy(table.rows(span), bytes_hint),
            false => Rows::copy_table(table, span, bytes_hint),
        }
    }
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

    /// The total length of the keys and the values.
    pub fn bytes(&self) -> usize {
        self.bytes.len()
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
        page_ref: PageRef<'g>,
        key: &[u8],
        at: SequenceNumber,
        guard: &'g Guard,
    ) -> Result<Option<Cow<'g, [u8]>>, Miss> {
        let page = page_ref.head.page();
        page.set_heat(space.heat());
        let mut history = SmallVec::<[Op; 8]>::new();
        // The sequence number of the newest put or delete found so far. Older operations are
        // irrelevant.
        let mut overwritten_at = None;
        if page_ref.head.top().is_some() {
            let (filter, mut visits) = (KeyFilter::of(key), 1);
            for delta in page_ref.head.deltas() {
                if !delta.keys.may_hold(filter) || overwritten_at > Some(delta.newest) {
                    break;
                }
                let known = history.len();
                history.extend(delta.run().ops_on(key).filter(|op| op.sequence <= at));
                if delta.has_range_tombstone {
                    let hits =
                        |op: &Op| op.deleted_range().is_some_and(|range| range.contains(key));
                    history.extend(delta.run().ops().filter(|op| op.sequence <= at && hits(op)));
                }
                let overwrites = history[known..]
                    .iter()
                    .filter(|op| op.kind != OpKind::Merge);
                overwritten_at = overwritten_at.max(overwrites.map(|op| op.sequence).max());
                visits += 1;
            }
            self.charge_read(space, page_ref, visits + history.len() / 4, guard);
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
        history.sort_by_key(Op::history_order);
        apply(space.operator(), key, base, &history)
            .map_err(|_| Miss::MergeOperatorFailed(key.into()))
    }

    /// The leaf's rows in `range` at sequence number `at`.
    pub fn scan<'g>(
        &'g self,
        space: &Space,
        page_ref: PageRef<'g>,
        range: KeyRange<'_>,
        at: SequenceNumber,
        projection: Projection,
        guard: &'g Guard,
    ) -> Result<Rows, Miss> {
        let page = page_ref.head.page();
        let mut is_lost = false;
        if (page.content != Content::Rows || page.lost().is_some())
            && !page.is_vacant_at(at)
            && !page_ref.head.is_range_deleted_at(range, at)
        {
            match page.lost().filter(|_| page.content == Content::Rows) {
                None => return Err(Miss::OnDisk),
                Some(damaged) if !self.skips_damage => return Err(Miss::Lost(damaged)),
                Some(_) => is_lost = true,
            }
        }
        page.set_heat(space.heat());
        let (table, span) = (page.table(), page.table().span(range));
        // Overlap the CPU's cache misses on the rows with those on the leaf that is likely to be next.
        let rows = table.entry_span(span.clone());
        prefetch(rows.as_ptr(), rows.len().min(PREFETCH_BYTES_MAX));
        if let Some(right) = page.right.filter(|_| range.high == page.range().high)
            && let Some(next) = self.mapping.get(right, guard)
        {
            next.prefetch(NEXT_LEAF_PREFETCH_BYTES);
        }
        let bytes_hint = page.table_bytes().len() / table.len().max(1) * span.len();
        if page_ref.head.top().is_none() {
            if page_ref.head.is_vacant_stub(at) {
                self.report_vacant_run(space, page_ref, guard);
            }
            return Ok(projection.copy_table(table, span, bytes_hint));
        }
        let ops = page_ref.head.ops().filter(|op| op.sequence <= at);
        let ops: Vec<Op> = ops.filter_map(|op| op.within(range)).collect();
        self.charge_read(space, page_ref, 1 + ops.len() + span.len() / 4, guard);
        if ops.is_empty() {
            return Ok(projection.copy_table(table, span, bytes_hint));
        }
        let (live_snapshots, arena) = (&LiveSnapshots::at(at), &Bump::new());
        let consolidated = Consolidator {
            operator: space.operator(),
            live_snapshots,
            arena,
            is_lost,
        }
        .consolidate(table, range, ops);
        if let Some(merge) = consolidated
            .retained
            .iter()
            .find(|op| op.kind == OpKind::Merge)
        {
            return Err(Miss::MergeOperatorFailed(merge.key.into()));
        }
        if consolidated.rows.is_empty() && page.content == Content::Rows && range == page.range() {
            // The leaf has only tombstones. Every scan would have to process them for as long as a
            // snapshot keeps them.
            self.report_shrunken(page_ref.id);
            // Vacate the leaf now, since a small cache would evict it before maintenance got to it.
            if (page_ref.head.top()).is_some_and(|top| top.oldest > self.live_snapshots().oldest())
            {
                self.vacate_if_written(page_ref, at, guard);
            }
        }
        Ok(projection.copy(consolidated.rows.into_iter(), bytes_hint))
    }

    /// Replaces the leaf at `page_ref` with a vacant stub, if its tombstones are on disk. The leaf
    /// must have no rows at sequence number `at`.
    pub fn vacate_if_written<'g>(
        &'g self,
        page_ref: PageRef<'g>,
        at: SequenceNumber,
        guard: &'g Guard,
    ) {
        let page = page_ref.head.page();
        if let Some((stored, top)) = page.stored().zip(page_ref.head.top())
            && page.lost().is_none()
            && top.newest <= stored.through.min(at)
        {
            let vacant = Stored {
                is_vacant: true,
                ..stored
            };
            self.set_disk_copy(page_ref, vacant, true, guard);
        }
    }

    /// Whether the resident leaf at `page_ref` has no rows at sequence number `at`.
    pub fn is_empty_at(space: &Space, page_ref: PageRef<'_>, at: SequenceNumber) -> bool {
        let page = page_ref.head.page();
        let ops: Vec<Op> = page_ref.head.ops().filter(|op| op.sequence <= at).collect();
        let deletes = ops.iter().filter(|op| op.kind == OpKind::Delete).count();
        let may_be_empty = deletes >= page.table().len() || ops.iter().any(Op::is_range_tombstone);
        let consolidator = Consolidator {
            operator: space.operator(),
            live_snapshots: &LiveSnapshots::at(at),
            arena: &Bump::new(),
            is_lost: false,
        };
        may_be_empty && page.lost().is_none() && {
            let consolidated = consolidator.consolidate(page.table(), KeyRange::ALL, ops);
            consolidated.rows.is_empty() && consolidated.retained.is_empty()
        }
    }

    /// Gives `visit` the writes that would recreate the resident leaf at `page_ref` as of sequence
    /// number `at`. Unlike a scan it needs no merge operator, and it leaves out the keys that are
    /// lost to damage.
    pub fn export_as_writes(
        space: &Space,
        page_ref: PageRef<'_>,
        range: KeyRange<'_>,
        at: SequenceNumber,
        mut visit: impl FnMut(OpKind, &[u8], &[u8]),
    ) {
        let page = page_ref.head.page();
        let ops = page_ref.head.ops().filter(|op| op.sequence <= at);
        let ops = ops.filter_map(|op| op.within(range)).collect();
        let consolidator = Consolidator {
            operator: space.operator(),
            live_snapshots: &LiveSnapshots::at(at),
            arena: &Bump::new(),
            is_lost: page.lost().is_some() && !page_ref.head.is_range_deleted_at(range, at),
        };
        let consolidated = consolidator.consolidate(page.table(), range, ops);
        let merges = consolidated
            .retained
            .iter()
            .filter(|op| op.kind == OpKind::Merge);
        let mut merges = merges.peekable();
        for row in &consolidated.rows {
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
        page_ref: PageRef<'_>,
        range: KeyRange<'_>,
        since: SequenceNumber,
    ) -> Result<bool, Miss> {
        let newer = page_ref
            .head
            .deltas()
            .take_while(|delta| delta.newest > since);
        let mut ops = newer.flat_map(|delta| delta.run().ops());
        if ops.any(|op| op.sequence > since && op.within(range).is_some()) {
            return Ok(true);
        }
        let page = page_ref.head.page();
        match page.stored() {
            Some(stored) if page.content != Content::Rows && stored.through > since => {
                Err(Miss::OnDisk)
            }
            // The damaged page may have had such an operation.
            _ => Ok(page.content == Content::Rows
                && page.lost().is_some()
                && page_ref.head.floor() > since
                && !Self::is_rewritten_at(page_ref, range, since)),
        }
    }

    /// Whether every key of `range`, in a leaf that lost its rows to damage, has been put or
    /// deleted again by sequence number `at`.
    fn is_rewritten_at(page_ref: PageRef<'_>, range: KeyRange<'_>, at: SequenceNumber) -> bool {
        let page = page_ref.head.page();
        let range = range.intersect(page.range());
        let is_known = |key: &[u8]| {
            let mut ops = page_ref.head.ops().filter(|op| op.key == key);
            page.table().get(key).is_some() || ops.any(|op| op.overwrites(range, at))
        };
        page_ref.head.is_range_deleted_at(range, at) || range.only_key().is_some_and(is_known)
    }
}
