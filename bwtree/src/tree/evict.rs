//! Evicts leaves by the clock algorithm, and records their copies on disk.

use arrayvec::ArrayVec;
use chainleaf_lss::SequenceNumber;

use super::clock::PROTECTED;
use super::delta::Origin;
use super::epoch::{self, Guard};
use super::{Content, PageId, PageRef, Tree};
use crate::CachePriority;
use crate::page::Stored;

/// How many page ids a thread takes from the clock hand at a time.
const STRIDE: u32 = 64;
const HEADER_BYTES: usize = 64;
/// A sweep spares protected leaves for at most this many turns, which is enough to evict all the others.
const SPARING_LAPS: u32 = CachePriority::Normal.heat() as u32 + 2;
/// Enough turns of the clock hand to evict the hottest page.
pub(crate) const LAPS: u32 = SPARING_LAPS + CachePriority::High.heat() as u32 + 2;

impl Tree {
    /// Moves the clock hand for at most `laps` full turns, until about `wanted_bytes` are freed. A
    /// cold leaf that must be written first is passed to `on_dirty`, which returns whether to count
    /// it as freed.
    pub fn clock_sweep(
        &self,
        wanted_bytes: u64,
        laps: u32,
        mut on_dirty: impl FnMut(PageId) -> bool,
    ) {
        let ids = self.mapping.highest_id().max(1);
        let stride = STRIDE.min(ids);
        let mut freed = 0;
        let strides_per_lap = u64::from(ids.div_ceil(stride));
        for step in 0..u64::from(laps) * strides_per_lap {
            let guard = &epoch::pin();
            let start = self.clock.advance(stride, ids);
            let spares_protected = step < u64::from(SPARING_LAPS) * strides_per_lap
                && self.clock.spares_protected(self.mapping.memory());
            // Most ids are stubs, and the other pages are rarely in the CPU cache. So prefetch a
            // whole stride, to overlap the misses.
            let mut page_refs = ArrayVec::<_, { STRIDE as usize }>::new();
            for before in (start..ids).chain(0..start).take(stride as usize) {
                if let Some(id) = PageId::from_index(before + 1)
                    && let Some(head) = self.mapping.get(id, guard)
                    && !head.is_bare_index_page()
                {
                    head.prefetch(HEADER_BYTES);
                    page_refs.push(PageRef { id, head });
                }
            }
            for page_ref in &page_refs {
                page_ref.head.prefetch_page(HEADER_BYTES);
            }
            let mut protected_bytes = 0;
            for &page_ref in &page_refs {
                let page = page_ref.head.page();
                if page.heat() & PROTECTED != 0 && page.content == Content::Rows {
                    protected_bytes += page_ref.head.footprint(None).cache();
                    if spares_protected {
                        continue;
                    }
                }
                freed += self.cool(page_ref, &mut on_dirty, guard);
            }
            self.clock.note_protected(protected_bytes);
            if freed >= wanted_bytes {
                return;
            }
        }
    }

    fn cool<'g>(
        &'g self,
        page_ref: PageRef<'g>,
        on_dirty: &mut impl FnMut(PageId) -> bool,
        guard: &'g Guard,
    ) -> u64 {
        let page = page_ref.head.page();
        let heat = page.heat();
        if heat & !PROTECTED > 0 {
            page.set_heat(heat - 1);
            return 0;
        }
        let cached_bytes = || page_ref.head.footprint(None).cache();
        if page.content == Content::Rows
            && let Some(stored) = page.stored()
        {
            let after = self.set_disk_copy(page_ref, stored, true, guard);
            after.map_or(0, |after| cached_bytes().saturating_sub(after))
        } else if on_dirty(page_ref.id) {
            cached_bytes()
        } else {
            0
        }
    }

    /// Records that the leaf's copy on disk is `stored`. If `evict` is set, it also drops from
    /// memory all that the copy holds. The leaf's rows must hold nothing that the copy lacks.
    /// Returns the leaf's cached bytes afterwards, or `None` if another thread changed the leaf
    /// first.
    pub fn set_disk_copy<'g>(
        &'g self,
        page_ref: PageRef<'g>,
        stored: Stored,
        evict: bool,
        guard: &'g Guard,
    ) -> Option<u64> {
        let page = page_ref.head.page();
        let (mut meta, origin) = (page.meta(), Origin::Moved(page_ref.head.floor()));
        let new = if page.content == Content::Rows && !evict {
            meta.stored = Some(stored);
            meta.with_table(page.table_bytes())
                .with_ops(&page_ref.head.sorted_ops(|_| true), origin)
        } else {
            let unwritten = page_ref
                .head
                .sorted_ops(|sequence| sequence > stored.through);
            meta.floor = page_ref.head.floor();
            let content = match page.content {
                Content::Range => Content::Range,
                _ => Content::Evicted,
            };
            meta.into_stub(content, stored).with_ops(&unwritten, origin)
        };
        let head = self
            .mapping
            .replace(page_ref.id, page_ref.head, new, guard)?;
        self.counters
            .evictions
            .add((evict && page.content == Content::Rows).into());
        Some(head.footprint(None).cache())
    }

    /// Records that a delta run has the deltas up to `through` of the stub that had `id` and the high
    /// fence `high`, and drops them from memory. The stub may have been expanded or loaded since, but
    /// no page may have been merged.
    pub fn note_deltas_written(&self, id: PageId, high: Option<&[u8]>, through: SequenceNumber) {
        let mut next = Some(id);
        while let Some(id) = next {
            let guard = &epoch::pin();
            let Some(head) = self.mapping.get(id, guard) else {
                return;
            };
            let page = head.page();
            // A piece with no copy on disk will be written whole, with those deltas.
            let is_noted = page.stored().is_none_or(|stored| {
                let stored = Stored { through, ..stored };
                (self.set_disk_copy(PageRef { id, head }, stored, false, guard)).is_some()
            });
            if is_noted {
                next = page.right.filter(|_| page.range().high != high);
            }
        }
    }
}
