//! Applies operations to rows, keeping the versions that live snapshots still need. Consolidation
//! uses this to build a new base page, and a scan to build its private copy of a leaf.

use std::borrow::Cow;
use std::panic::{AssertUnwindSafe, catch_unwind};

use bumpalo::Bump;
use chainleaf_lss::SequenceNumber;
use smallvec::SmallVec;

use super::erasure_sweep::ErasureSweep;
use crate::MergeOperator;
use crate::page::{KeyRange, Op, OpKind, Row, Table, sort_ops};
use crate::time::Horizon;

/// A merge operator panicked, or there is none.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MergeFailed;

/// The value that results from applying a key's `history`, oldest first, to its `base` value.
pub(crate) fn apply<'a>(
    operator: Option<&dyn MergeOperator>,
    key: &[u8],
    base: Option<&'a [u8]>,
    history: &[Op<'a>],
) -> Result<Option<Cow<'a, [u8]>>, MergeFailed> {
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
    let operator = operator.ok_or(MergeFailed)?;
    let operands: SmallVec<[&[u8]; 16]> = merges.iter().map(|op| op.value).collect();
    let merge = AssertUnwindSafe(|| {
        let merged = operator.merge(key, base, &operands);
        (!operator.deletes(&merged)).then_some(Cow::Owned(merged))
    });
    catch_unwind(merge).map_err(|_reported| MergeFailed)
}

/// A leaf's content, as rows that every reader sees and the operations that some do not.
#[derive(Default)]
pub(super) struct Folded<'a> {
    pub rows: Vec<Row<'a>>,
    /// In the order of a run. Each key has at most one version for each entry of the
    /// [`LiveSnapshots`], and then the operations of batches that are still being installed. Merge
    /// operands that cannot be applied stay here too.
    pub unsettled: Vec<Op<'a>>,
    /// The sequence number of the newest operation that was applied to the rows.
    pub newest_folded: SequenceNumber,
}

impl<'a> Folded<'a> {
    /// The rows of `base` with all of `ops` retained and none applied. `ops` are in the order of a
    /// run.
    pub fn verbatim(base: Table<'a>, ops: Vec<Op<'a>>) -> Self {
        Self {
            rows: base.rows(0..base.len()).collect(),
            unsettled: ops,
            newest_folded: SequenceNumber::ZERO,
        }
    }
}

pub(super) struct Folder<'a, 'c> {
    pub operator: Option<&'c dyn MergeOperator>,
    pub horizon: &'c Horizon,
    /// Holds merged values, and keys whose prefix and suffix had to be joined.
    pub arena: &'a Bump,
    /// The leaf's rows were lost to damage, so a key that the base lacks may still have had a
    /// value.
    pub is_lost: bool,
}

impl<'a> Folder<'a, '_> {
    /// Applies `ops`, which lie in `range`, to the rows of `base` in that range.
    pub fn fold(&self, base: Table<'a>, range: KeyRange<'_>, mut ops: Vec<Op<'a>>) -> Folded<'a> {
        if ops.iter().any(|op| op.kind == OpKind::Erase) {
            self.spell_out_erasures(base, &mut ops);
        }
        sort_ops(&mut ops);
        let (span, mut folded) = (base.span(range), Folded::default());
        folded.rows.reserve(span.len() + ops.len());
        let mut next = span.start;
        for history in ops.chunk_by(|a, b| a.key == b.key) {
            let found = base.search(history[0].key);
            let index = found.unwrap_or_else(|index| index);
            folded.rows.extend(base.rows(next..index));
            next = index + usize::from(found.is_ok());
            self.fold_key(
                found.ok().map(|index| base.row(index).value),
                history,
                &mut folded,
            );
        }
        folded.rows.extend(base.rows(next..span.end));
        folded
    }

    /// Turns each range tombstone at or below the watermark into point deletes of the keys that it
    /// covers. One above the watermark stays, since an earlier batch may yet install a key that it
    /// must delete.
    fn spell_out_erasures(&self, base: Table<'a>, ops: &mut Vec<Op<'a>>) {
        let is_due =
            |op: &mut Op| op.kind == OpKind::Erase && op.sequence <= self.horizon.visible();
        let mut erasures: Vec<Op> = ops.extract_if(.., is_due).collect();
        erasures.sort_by_key(|erasure| erasure.key);
        sort_ops(ops);
        let delete = |erasure, key| Op {
            kind: OpKind::Delete,
            key,
            value: &[],
            ..erasure
        };
        // Only the first range tombstone after a row or an operation needs to delete it.
        let (mut deletes, mut sweep) = (Vec::new(), ErasureSweep::new(&erasures));
        let start = erasures
            .first()
            .map_or(base.len(), |first| base.rank(first.key));
        for row in base.rows(start..base.len()) {
            let key = row.key.to_vec();
            if let Some(erasure) = sweep.first_after(&key, SequenceNumber::ZERO) {
                deletes.push(delete(erasure, &*self.arena.alloc_slice_copy(&key)));
            }
        }
        let mut sweep = ErasureSweep::new(&erasures);
        for op in ops.iter().filter(|op| op.kind != OpKind::Erase) {
            let erasure = sweep.first_after(op.key, op.sequence);
            deletes.extend(erasure.map(|erasure| delete(erasure, op.key)));
        }
        // Put the deletes in front, so that the stable sort orders them before the rest of their
        // batch.
        ops.splice(..0, deletes);
    }

    fn fold_key(&self, mut value: Option<&'a [u8]>, mut history: &[Op<'a>], out: &mut Folded<'a>) {
        let key = history[0].key;
        let mut settled = value;
        if self.is_lost && value.is_none() {
            // Merging an operand into a lost value leaves the value unknown, so the operand is
            // dropped.
            let is_due = |op: &&Op| op.sequence <= self.horizon.visible();
            for merge in history.iter().take_while(is_due) {
                if merge.kind != OpKind::Merge {
                    break;
                }
                out.newest_folded = out.newest_folded.max(merge.sequence);
                history = &history[1..];
            }
        }
        while let Some(point) = history
            .first()
            .and_then(|op| self.horizon.first_to_see(op.sequence))
        {
            let mut seen = &history[..history.partition_point(|op| op.sequence <= point)];
            let mut folded = apply(self.operator, key, value, seen);
            if folded.is_err()
                && let Some(last) = seen.iter().rposition(|op| op.kind != OpKind::Merge)
            {
                // The merge operator failed, so the operands stay as they are. But the versions
                // under the last put or delete can go.
                seen = &seen[..=last];
                folded = apply(self.operator, key, value, seen);
            }
            let Ok(folded) = folded else { break };
            history = &history[seen.len()..];
            value = folded.map(|value| match value {
                Cow::Borrowed(value) => value,
                Cow::Owned(value) => self.arena.alloc_slice_copy(&value),
            });
            let sequence = seen[seen.len() - 1].sequence;
            let is_settled = point == self.horizon.oldest();
            if is_settled {
                settled = value;
                out.newest_folded = out.newest_folded.max(sequence);
            }
            if !is_settled || (self.is_lost && value.is_none()) {
                out.unsettled.push(Op {
                    sequence,
                    kind: value.map_or(OpKind::Delete, |_| OpKind::Put),
                    key,
                    value: value.unwrap_or_default(),
                });
            }
        }
        out.rows.extend(settled.map(|value| Row {
            key: key.into(),
            value,
        }));
        out.unsettled.extend_from_slice(history);
    }
}
