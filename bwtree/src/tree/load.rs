//! Joins a stub's deltas to its copy on disk: to load the leaf, or to read one key without loading it.

use std::borrow::Cow;

use chainleaf_lss::SequenceNumber;

use super::epoch::Guard;
use super::{Miss, Node, PageRef, Space, Tree, apply};
use crate::page::{DiskCopy, Op, Table};

impl Tree {
    /// Replaces the stub at `page_ref` by the rows of `copy`, and keeps the stub's deltas. Returns
    /// false if another thread changed it first. Either way the caller must find its leaf again.
    ///
    /// With `is_for_rewrite`, the leaf forgets its copy on disk. It then splits if it is too large,
    /// and cannot be evicted until it has been written.
    pub fn load<'g>(
        &'g self,
        space: &Space,
        page_ref: PageRef<'g>,
        copy: DiskCopy<'_>,
        is_for_rewrite: bool,
        guard: &'g Guard,
    ) -> bool {
        let mut meta = page_ref.head.page().meta();
        let DiskCopy { rows, ops, damaged } = copy;
        meta.lost = damaged.or(meta.lost);
        meta.stored.take_if(|_| is_for_rewrite);

        let loaded = if ops.is_empty() && damaged.is_none() && page_ref.head.top().is_none() {
            let page = meta.with_table(&rows);
            self.mapping
                .replace(page_ref.id, page_ref.head, page, guard)
                .is_some()
        } else {
            let (_claim, live_snapshots) =
                (self.claim(space, page_ref, true), self.live_snapshots());
            let page_ref = self.newest_if_large(space, page_ref, guard);
            let mut ops: Vec<Op> = ops;
            ops.extend(page_ref.head.ops());
            self.rebuild(
                space,
                page_ref,
                meta,
                (Table::new(&rows), ops),
                &live_snapshots,
                guard,
            )
        };
        self.counters.loads.add(loaded.into());
        loaded
    }

    /// The value of `key` at sequence number `at`, in the stub `head`. `copy` must be undamaged, and
    /// have everything that is on disk for `key`.
    pub fn lookup_in_copy<'a>(
        space: &Space,
        head: Node<'a>,
        copy: &'a DiskCopy<'a>,
        key: &[u8],
        at: SequenceNumber,
    ) -> Result<Option<Cow<'a, [u8]>>, Miss> {
        let hits = |op: &Op| match op.deleted_range() {
            Some(range) => range.contains(key),
            None => op.key == key,
        };
        let ops = head.ops().chain(copy.ops.iter().copied());
        let mut history: Vec<Op> = ops.filter(|op| op.sequence <= at && hits(op)).collect();
        history.sort_by_key(Op::history_order);
        apply(
            space.operator(),
            key,
            Table::new(&copy.rows).get(key),
            &history,
        )
        .map_err(|_| Miss::MergeOperatorFailed(key.into()))
    }
}
