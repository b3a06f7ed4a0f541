//! Loads a leaf: replaces its stub with the rows read from disk, and keeps the stub's deltas.

use chainleaf_lss::PageAddress;

use super::epoch::Guard;
use super::{Place, Space, Tree};
use crate::page::{Fragment, Table};

impl Tree {
    /// Replaces the stub at `place`, unless another thread changes it first. Either way the caller
    /// must find its leaf again. `fragments` has the bytes of each, or `None` for one that is damaged.
    ///
    /// A damaged fragment may have overwritten any row of the fragments before it, so the leaf
    /// keeps only the later fragments. Returns the address of the damaged fragment, if there is one
    /// and the stub was replaced.
    pub fn load<'g>(
        &'g self,
        space: &Space,
        place: Place<'g>,
        fragments: &[Option<&[u8]>],
        guard: &'g Guard,
    ) -> Option<PageAddress> {
        let mut frame = place.head.page().frame();
        let stored = frame.stored.as_ref()?;
        let (mut rows, mut ops, mut damaged) = (&[][..], Vec::new(), None);
        for (index, bytes) in fragments.iter().enumerate() {
            match bytes
                .and_then(|bytes| Fragment::decode(bytes, index, frame.range, stored.through))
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
        frame.lost = damaged.or(frame.lost);

        let loaded = if ops.is_empty() && damaged.is_none() && place.head.top().is_none() {
            let page = frame.with_table(rows);
            self.mapping
                .replace(place.id, place.head, page, guard)
                .is_some()
        } else {
            let (_claim, horizon) = (self.claim(space, place, true), self.horizon());
            let place = self.newest_if_large(space, place, guard);
            ops.extend(place.head.ops());
            self.rebuild(
                space,
                place,
                frame,
                (Table::new(rows), ops),
                &horizon,
                guard,
            )
        };
        self.counters.loads.add(loaded.into());
        damaged.filter(|_| loaded)
    }
}
