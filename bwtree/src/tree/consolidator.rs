//! Applies operations to rows, keeping the versions that live snapshots still need. Consolidation
//! uses this to build a new base page, and a scan to build its private copy of a leaf.

use std::borrow::Cow;
use std::panic::{AssertUnwindSafe, catch_unwind};

use bumpalo::Bump;
use chainleaf_lss::SequenceNumber;
use smallvec::SmallVec;

use super::range_tombstone_cursor::RangeTombstoneCursor;
use crate::MergeOperator;
use crate::page::{KeyRange, Op, OpKind, Row, Table, sort_ops};
use crate::time::LiveSnapshots;

/// A merge operator panicked, or there is none.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MergeOperatorFailed;

/// The value that results from applying a key's `history`, oldest first, to its `base` value.
pub(crate) fn apply<'a>(
    operator: Option<&dyn MergeOperator>,
    key: &[u8],
    base: Option<&'a [u8]>,
    history: &[Op<'a>],
) -> Result<Option<Cow<'a, [u8]>>, MergeOperatorFailed> {
    let (base, merges) = match history.iter().rposition(|op| op.kind != OpKind::Merge) {
        Some(last) => {
            let op = history[last];
            (
                (op.kind == OpKind::Put).then_some(op.value),
                &history[last + 1..],
            )
        }
        None => (base, history),
    };
    if merges.is_empty() {
        return Ok(base.map(Cow::Borrowed));
    }
    let operator = operator.ok_or(MergeOperatorFailed)?;
    let operands: SmallVec<[&[u8]; 16]> = merges.iter().map(|op| op.value).collect();
    let merge = AssertUnwindSafe(|| {
        let merged = operator.merge(key, base, &operands);
        (!operator.deletes(&merged)).then_some(Cow::Owned(merged))
    });
    catch_unwind(merge).map_err(|_reported| MergeOperatorFailed)
}

/// A leaf's content, as rows that every reader sees and the operations that some do not.
#[derive(Default)]
pub(super) struct Consolidated<'a> {
    pub rows: Vec<Row<'a>>,
    /// In the order of a run. Each key has at most one version for each entry of the
    /// [`LiveSnapshots`], and then the operations of batches that are still being installed. Merge
    /// operands that cannot be applied stay here too.
    pub retained: Vec<Op<'a>>,
    /// The sequence number of the newest operation that was applied to the rows.
    pub newest_applied: SequenceNumber,
}

impl<'a> Consolidated<'a> {
    /// The rows of `base` with all of `ops` retained and none applied. `ops` are in the order of a
    /// run.
    pub fn verbatim(base: Table<'a>, ops: Vec<Op<'a>>) -> Self {
        Self {
            rows: base.rows(0..base.len()).collect(),
            retained: ops,
            newest_applied: SequenceNumber::ZERO,
        }
    }
}

pub(super) struct Consolidator<'a, 'c> {
    pub operator: Option<&'c dyn MergeOperator>,
    pub live_snapshots: &'c LiveSnapshots,
    /// Holds merged values, and keys whose prefix and suffix had to be joined.
    pub arena: &'a Bump,
    /// The leaf's rows were lost to damage, so a key that the base lacks may still have had a
    /// value.
    pub is_lost: bool,
}

impl<'a> Consolidator<'a, '_> {
    /// Applies `ops`, which lie in `range`, to the rows of `base` in that range.
    pub fn consolidate(
        &self,
        base: Table<'a>,
        range: KeyRange<'_>,
        mut ops: Vec<Op<'a>>,
    ) -> Consolidated<'a> {
        if ops.iter().any(|op| op.kind == OpKind::DeleteRange) {
            self.convert_range_tombstones(base, &mut ops);
        }
        sort_ops(&mut ops);
        let (span, mut consolidated) = (base.span(range), Consolidated::default());
        consolidated.rows.reserve(span.len() + ops.len());
        let mut next = span.start;
        for history in ops.chunk_by(|a, b| a.key == b.key) {
            let found = base.search(history[0].key);
            let index = found.unwrap_or_else(|index| index);
            consolidated.rows.extend(base.rows(next..index));
            next = index + usize::from(found.is_ok());
            self.consolidate_key(
                found.ok().map(|index| base.row(index).value),
                history,
                &mut consolidated,
            );
        }
        consolidated.rows.extend(base.rows(next..span.end));
        consolidated
    }

    /// Turns each range tombstone at or below the watermark into point deletes of the keys that it
    /// covers. One above the watermark stays, since an earlier batch may yet install a key that it
    /// must delete.
    fn convert_range_tombstones(&self, base: Table<'a>, ops: &mut Vec<Op<'a>>) {
        let is_due = |op: &mut Op| {
            op.kind == OpKind::DeleteRange && op.sequence <= self.live_snapshots.visible()
        };
        let mut range_tombstones: Vec<Op> = ops.extract_if(.., is_due).collect();
        range_tombstones.sort_by_key(|tombstone| tombstone.key);
        sort_ops(ops);
        let delete = |tombstone, key| Op {
            kind: OpKind::Delete,
            key,
            value: &[],
            ..tombstone
        };
        // Only the first range tombstone after a row or an operation needs to delete it.
        let (mut deletes, mut cursor) = (Vec::new(), RangeTombstoneCursor::new(&range_tombstones));
        let start = range_tombstones
            .first()
            .map_or(base.len(), |first| base.rank(first.key));
        for row in base.rows(start..base.len()) {
            let key = row.key.to_vec();
            if let Some(tombstone) = cursor.first_after(&key, SequenceNumber::ZERO) {
                deletes.push(delete(tombstone, &*self.arena.alloc_slice_copy(&key)));
            }
        }
        let mut cursor = RangeTombstoneCursor::new(&range_tombstones);
        for op in ops.iter().filter(|op| op.kind != OpKind::DeleteRange) {
            let tombstone = cursor.first_after(op.key, op.sequence);
            deletes.extend(tombstone.map(|tombstone| delete(tombstone, op.key)));
        }
        // Put the deletes in front, so that the stable sort orders them before the rest of their
        // batch.
        ops.splice(..0, deletes);
    }

    fn consolidate_key(
        &self,
        mut value: Option<&'a [u8]>,
        mut history: &[Op<'a>],
        out: &mut Consolidated<'a>,
    ) {
        let key = history[0].key;
        let mut row_value = value;
        if self.is_lost && value.is_none() {
            // Merging an operand into a lost value leaves the value unknown, so the operand is
            // dropped.
            let is_due = |op: &&Op| op.sequence <= self.live_snapshots.visible();
            for merge in history.iter().take_while(is_due) {
                if merge.kind != OpKind::Merge {
                    break;
                }
                out.newest_applied = out.newest_applied.max(merge.sequence);
                history = &history[1..];
            }
        }
        while let Some(point) = history
            .first()
            .and_then(|op| self.live_snapshots.first_to_see(op.sequence))
        {
            let mut seen = &history[..history.partition_point(|op| op.sequence <= point)];
            let mut consolidated = apply(self.operator, key, value, seen);
            if consolidated.is_err()
                && let Some(last) = seen.iter().rposition(|op| op.kind != OpKind::Merge)
            {
                // The merge operator failed, so the operands stay as they are. But the versions
                // under the last put or delete can go.
                seen = &seen[..=last];
                consolidated = apply(self.operator, key, value, seen);
            }
            let Ok(consolidated) = consolidated else {
                break;
            };
            history = &history[seen.len()..];
            value = consolidated.map(|value| match value {
                Cow::Borrowed(value) => value,
                Cow::Owned(value) => self.arena.alloc_slice_copy(&value),
            });
            let sequence = seen[seen.len() - 1].sequence;
            let is_seen_by_all = point == self.live_snapshots.oldest();
            if is_seen_by_all {
                row_value = value;
                out.newest_applied = out.newest_applied.max(sequence);
            }
            if !is_seen_by_all || (self.is_lost && value.is_none()) {
                out.retained.push(Op {
                    sequence,
                    kind: value.map_or(OpKind::Delete, |_| OpKind::Put),
                    key,
                    value: value.unwrap_or_default(),
                });
            }
        }
        out.rows.extend(row_value.map(|value| Row {
            key: key.into(),
            value,
        }));
        out.retained.extend_from_slice(history);
    }
}
