//! Loads a leaf: replaces its stub with the rows read from disk, and keeps the stub's deltas.

use chainleaf_lss::PageAddress;

use super::epoch::Guard;
use super::{PageRef, Space, Tree};
use crate::page::{Fragment, Table};

impl Tree {
    /// Replaces the stub at `page_ref`, unless another thread changes it first. Either way the caller
    /// must find its leaf again. `fragments` has the bytes of each, or `None` for one that is damaged.
    ///
    /// A damaged fragment may have overwritten any row of the fragments before it, so the leaf
    /// keeps only the later fragments. Returns the address of the damaged fragment, if there is one
    /// and the stub was replaced.
    pub fn load<'g>(
        &'g self,
        space: &Space,
        page_ref: PageRef<'g>,
        fragments: &[Option<&[u8]>],
        guard: &'g Guard,
    ) -> Option<PageAddress> {
        let mut meta = page_ref.head.page().meta();
        let stored = meta.stored.as_ref()?;
        let (mut rows, mut ops, mut damaged) = (&[][..], Vec::new(), None);
        for (index, bytes) in fragments.iter().enumerate() {
            match bytes.and_then(|bytes| Fragment::decode(bytes, index, meta.range, stored.through))
            {
                Some(fragment) => {
                    if index == 0 {
                        rows = fragment.rows;
                    }
                    ops.extend(fragment.run.ops());
                }
                None => (rows, ops, damaged) = (&[], Vec::new(), Some(stored.fragments[index])),
            }
        }
        meta.lost = damaged.or(meta.lost);

        let loaded = if ops.is_empty() && damaged.is_none() && page_ref.head.top().is_none() {
            let page = meta.with_table(rows);
            self.mapping
                .replace(page_ref.id, page_ref.head, page, guard)
                .is_some()
        } else {
            let (_claim, live_snapshots) =
                (self.claim(space, page_ref, true), self.live_snapshots());
            let page_ref = self.newest_if_large(space, page_ref, guard);
            ops.extend(page_ref.head.ops());
            self.rebuild(
                space,
                page_ref,
                meta,
                (Table::new(rows), ops),
                &live_snapshots,
                guard,
            )
        };
        self.counters.loads.add(loaded.into());
        damaged.filter(|_| loaded)
    }
}
