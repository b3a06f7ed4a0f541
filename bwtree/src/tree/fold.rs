//! Folds operations into rows, keeping the versions that snapshots still need.

use std::borrow::Cow;

use bumpalo::Bump;
use chainleaf_lss::SequenceNumber;
use smallvec::SmallVec;

use crate::MergeOperator;
use crate::page::{KeyRange, Op, OpKind, Row, Table, sort_ops};
use crate::time::Horizon;

/// The value that a key's `history` makes of `base`. With no operator, it must have no merges.
pub(crate) fn apply<'a>(
    operator: Option<&dyn MergeOperator>,
    key: &[u8],
    base: Option<&'a [u8]>,
    history: &[Op<'a>],
) -> Option<Cow<'a, [u8]>> {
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
        return base.map(Cow::Borrowed);
    }
    let operator = operator.expect("a keyspace with merges is opened only with its operator");
    let operands: SmallVec<[&[u8]; 16]> = merges.iter().map(|op| op.value).collect();
    let merged = operator.merge(key, base, &operands);
    (!operator.deletes(&merged)).then_some(Cow::Owned(merged))
}

/// A leaf's content, as rows that every reader sees and the operations that some do not.
#[derive(Default)]
pub(super) struct Folded<'a> {
    pub rows: Vec<Row<'a>>,
    /// In the order of a run. Each key has at most one version for each point of the horizon, and
    /// then the operations of batches that are still being installed.
    pub unsettled: Vec<Op<'a>>,
    /// The newest operation that went into the rows.
    pub newest_folded: SequenceNumber,
}

pub(super) struct Folder<'a, 'c> {
    pub operator: Option<&'c dyn MergeOperator>,
    pub horizon: &'c Horizon,
    /// Holds merged values, and keys that had to be made whole.
    pub arena: &'a Bump,
}

impl<'a> Folder<'a, '_> {
    /// Folds `ops`, which lie in `range`, over the part of `base` that does.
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

    /// Turns each erasure below the watermark into deletes of the keys that it hit. One above it
    /// stays, since an earlier batch may yet install a key that it must hit.
    fn spell_out_erasures(&self, base: Table<'a>, ops: &mut Vec<Op<'a>>) {
        let is_due =
            |op: &mut Op| op.kind == OpKind::Erase && op.sequence <= self.horizon.visible();
        let erasures: Vec<Op> = ops.extract_if(.., is_due).collect();
        let mut deletes = Vec::new();
        for erasure in erasures {
            let range = KeyRange::from_fences(erasure.key, erasure.value);
            let rows = base.rows(base.span(range));
            let rows = rows.map(|row| &*self.arena.alloc_slice_copy(&row.key.to_vec()));
            let earlier = ops.iter().filter(|op| op.sequence < erasure.sequence);
            let earlier = earlier.filter(|op| op.kind != OpKind::Erase && range.contains(op.key));
            let delete = |key| Op {
                kind: OpKind::Delete,
                key,
                value: &[],
                ..erasure
            };
            deletes.extend(rows.chain(earlier.map(|op| op.key)).map(delete));
        }
        // In front, so that the stable sort puts them before the rest of their batch.
        ops.splice(..0, deletes);
    }

    fn fold_key(&self, mut value: Option<&'a [u8]>, mut history: &[Op<'a>], out: &mut Folded<'a>) {
        let key = history[0].key;
        let mut settled = value;
        while let Some(point) = history
            .first()
            .and_then(|op| self.horizon.first_to_see(op.sequence))
        {
            let mut span = 0..history.partition_point(|op| op.sequence <= point);
            if self.operator.is_none() {
                // Merges must wait for their operator, but what a put or a delete hides can go.
                let Some(last) = history[span]
                    .iter()
                    .rposition(|op| op.kind != OpKind::Merge)
                else {
                    break;
                };
                span = last..last + 1;
            }
            let seen;
            (seen, history) = (&history[span.clone()], &history[span.end..]);
            value = apply(self.operator, key, value, seen).map(|value| match value {
                Cow::Borrowed(value) => value,
                Cow::Owned(value) => self.arena.alloc_slice_copy(&value),
            });
            let sequence = seen[seen.len() - 1].sequence;
            if point == self.horizon.oldest() {
                settled = value;
                out.newest_folded = out.newest_folded.max(sequence);
            } else {
                let kind = if value.is_some() {
                    OpKind::Put
                } else {
                    OpKind::Delete
                };
                out.unsettled.push(Op {
                    sequence,
                    kind,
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
