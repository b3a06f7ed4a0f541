//! Keeps the cache of leaves and deltas within its share of memory.
//!
//! | Who | When | Does |
//! |---|---|---|
//! | A reader that loaded pages | The cache is nearly full | Evicts cold pages that are clean |
//! | The evictor thread | The cache is nearly full | Also writes and evicts cold pages that are dirty |
//! | A writer | The cache is full | The same, or waits for whoever is doing it |
//!
//! A read-only database has no evictor thread, so its readers also write dirty pages, to temporary
//! files.

use std::collections::HashSet;

use super::Engine;
use super::flush::{Flush, Located, Purpose};
use super::flusher::Flusher;
use crate::Result;
use crate::tree::{LAPS, Node, PageId, epoch};

/// After skipping this many dirty pages, a reader leaves the rest of the eviction to the evictor
/// thread.
const UNWRITTEN_PASSED_MAX: u32 = 32;

impl Engine {
    /// Evicts what it can without writing to the store, after `loaded_bytes` were loaded. It never
    /// waits for the flusher lock.
    pub(super) fn evict_after_load(&self, loaded_bytes: u64) {
        let unwritten = self.evict_written_leaves(loaded_bytes);
        let must_spill = self.options.read_only
            && unwritten > 0
            && self.memory().cache_bytes() > self.cache_bytes_max();
        if (must_spill || self.is_index_too_large())
            && let Some(mut flusher) = self.flusher.try_lock()
        {
            self.evict_index(&mut flusher);
            if must_spill && let Err(error) = self.evict(&mut flusher) {
                tracing::warn!(%error, "cannot spill pages, so the memory limit is exceeded");
            }
        }
    }

    /// Evicts cold, clean leaves, and takes no lock. Returns how many dirty leaves it skipped.
    pub(super) fn evict_written_leaves(&self, loaded_bytes: u64) -> u32 {
        // Evict more than was loaded, so that the excess shrinks. But do not aim for the whole
        // excess: in a cache full of dirty pages, that would cost every miss several turns of the
        // clock.
        let wanted = self.excess_bytes().min(4 * loaded_bytes);
        let mut unwritten = 0;
        if wanted > 0 {
            self.tree.clock_sweep(wanted, LAPS, |id| {
                let _ = self.cold_dirty.push(id);
                unwritten += 1;
                unwritten > UNWRITTEN_PASSED_MAX
            });
            if self.cold_dirty.is_full() {
                self.maintenance.evictor.wake();
            }
        }
        unwritten
    }

    /// Brings the cache some way below nearly full, if it can.
    pub(super) fn evict(&self, flusher: &mut Flusher) -> Result<()> {
        self.evict_until(flusher, None)
    }

    /// [`Self::evict`], for a writer that stops as soon as the cache is down to `enough_bytes`.
    pub(super) fn evict_until(
        &self,
        flusher: &mut Flusher,
        enough_bytes: Option<u64>,
    ) -> Result<()> {
        self.with_reserve(|| self.evict_once(flusher, enough_bytes))
    }

    fn evict_once(&self, flusher: &mut Flusher, enough_bytes: Option<u64>) -> Result<()> {
        let queued = (0..self.cold_dirty.len()).map_while(|_| self.cold_dirty.pop());
        let mut dirty: Vec<PageId> = queued.collect();
        let mut seen: HashSet<PageId> = HashSet::new();
        dirty.retain(|&id| seen.insert(id));
        let overrun = enough_bytes.map(|enough| self.memory().cache_bytes().saturating_sub(enough));
        let wanted = self.excess_bytes().max(overrun.unwrap_or(0));
        if wanted > 0 {
            self.tree
                .clock_sweep(wanted + self.staging_bytes(), LAPS, |id| {
                    let is_new = seen.insert(id);
                    dirty.extend(is_new.then_some(id));
                    is_new
                });
        }
        if self.should_write_runs(flusher) {
            // The clock decides how much memory the stubs' deltas give up, but not which stubs. Its
            // choice is scattered, and a run should be dense.
            let mut blind_bytes = 0;
            dirty.retain(|&id| {
                let guard = &epoch::pin();
                let bytes = (self.tree.mapping.get(id, guard)).map_or(0, Node::delta_memory_bytes);
                blind_bytes += bytes;
                bytes == 0
            });
            if blind_bytes > 0 {
                self.free_stub_deltas(flusher, blind_bytes.max(self.staging_bytes()))?;
            }
        }
        let mut leaves: Vec<Located> = dirty.into_iter().filter_map(|id| self.locate(id)).collect();
        sort_leaves(&mut leaves);
        // Without an evictor thread to do the rest, stopping early would only bring the next call closer.
        let enough_bytes = enough_bytes.filter(|_| self.maintenance.is_running());
        self.write_leaves(flusher, &leaves, Some(enough_bytes.unwrap_or(0)))?;
        self.evict_index(flusher);
        self.back_pressure.note_freed();
        Ok(())
    }

    /// Writes `leaves` as they are now. With `evict_to_bytes` it also evicts them, and stops once the
    /// cache is smaller than that.
    pub(super) fn write_leaves(
        &self,
        flusher: &mut Flusher,
        leaves: &[Located],
        evict_to_bytes: Option<u64>,
    ) -> Result<()> {
        if leaves.is_empty() {
            return Ok(());
        }
        let snapshot = self.tree.hold_snapshot();
        let mut flush = Flush::new(self, flusher, snapshot.sequence(), Purpose::Checkpoint);
        for (index, (space, range)) in leaves.iter().enumerate() {
            let next = &leaves[index + 1..];
            flush.purpose = Purpose::Queued {
                next,
                evict: evict_to_bytes.is_some(),
            };
            let is_enough = || Some(self.memory().cache_bytes()) < evict_to_bytes;
            flush.range_until(space, range.range(), is_enough)?;
        }
        flush.finish()
    }

    /// The keyspace and the key range of the leaf that now has `id`, if there is one.
    pub(super) fn locate(&self, id: PageId) -> Option<Located> {
        let (space, range) = {
            let guard = &epoch::pin();
            let page = self.tree.mapping.get(id, guard)?.page();
            (page.level == 0).then(|| (page.space, page.range().to_owned()))?
        };
        Some((self.space(space)?, range))
    }
}

/// Sorts `leaves` by keyspace and key, and removes duplicates.
pub(super) fn sort_leaves(leaves: &mut Vec<Located>) {
    leaves.sort_unstable_by(|a, b| (a.0.id, &a.1.low).cmp(&(b.0.id, &b.1.low)));
    leaves.dedup_by(|a, b| a.0.id == b.0.id && a.1.low == b.1.low);
}
