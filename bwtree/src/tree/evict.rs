//! Takes leaves out of memory, by a clock, and records their copies on disk.

use chainleaf_lss::sync::Ordering::Relaxed;

use super::delta::Origin;
use super::epoch::{self, Guard};
use super::{Content, PageId, Place, Tree};
use crate::page::Stored;

impl Tree {
    /// Moves the clock over at most `laps` laps, until about `wanted_bytes` are freed. A cold leaf
    /// that must be written first goes to `on_dirty`, which says whether to count it as freed.
    pub fn sweep(&self, wanted_bytes: u64, laps: u32, mut on_dirty: impl FnMut(PageId) -> bool) {
        const STRIDE: u32 = 16;
        let ids = self.mapping.highest_id().max(1);
        let mut freed = 0;
        for _ in 0..u64::from(laps) * u64::from(ids.div_ceil(STRIDE)) {
            let guard = &epoch::pin();
            let start = self.clock_hand.fetch_add(STRIDE.min(ids), Relaxed);
            for step in 0..STRIDE.min(ids) {
                let id = PageId::from_index(start.wrapping_add(step) % ids + 1);
                let place = id.and_then(|id| {
                    Some(Place {
                        id,
                        head: self.mapping.get(id, guard)?,
                    })
                });
                if let Some(place) = place.filter(|place| !place.head.is_bare_index_page()) {
                    freed += self.cool(place, &mut on_dirty, guard);
                }
            }
            if freed >= wanted_bytes {
                return;
            }
        }
    }

    fn cool<'g>(
        &'g self,
        place: Place<'g>,
        on_dirty: &mut impl FnMut(PageId) -> bool,
        guard: &'g Guard,
    ) -> u64 {
        let page = place.head.page();
        if let Some(heat) = page.heat().checked_sub(1) {
            page.set_heat(heat);
            return 0;
        }
        let before = place.head.footprint(None).cache;
        match page.stored() {
            Some(stored) if page.content == Content::Rows => self
                .restate(place, stored, true, guard)
                .map_or(0, |after| before.saturating_sub(after)),
            _ if on_dirty(place.id) => before,
            _ => 0,
        }
    }

    /// Records that the leaf's copy on disk is `stored`, and drops what that holds from memory if
    /// `evict` is set. The leaf's rows must hold nothing that the copy lacks. Returns the leaf's
    /// cached bytes afterwards, or `None` if another thread changed it first.
    pub fn restate<'g>(
        &'g self,
        place: Place<'g>,
        stored: Stored,
        evict: bool,
        guard: &'g Guard,
    ) -> Option<u64> {
        let page = place.head.page();
        let (mut frame, origin) = (page.frame(), Origin::Moved(place.head.floor()));
        let new = if page.content == Content::Rows && !evict {
            frame.stored = Some(stored);
            frame
                .with_table(page.table_bytes())
                .with_ops(&place.head.sorted_ops(|_| true), origin)
        } else {
            let unwritten = place.head.sorted_ops(|sequence| sequence > stored.through);
            frame.floor = place.head.floor();
            frame
                .into_stub(Content::Evicted, stored)
                .with_ops(&unwritten, origin)
        };
        let head = self.mapping.replace(place.id, place.head, new, guard)?;
        self.counters
            .evictions
            .add((evict && page.content == Content::Rows).into());
        Some(head.footprint(None).cache)
    }
}
