//! Keeps memory and the log within their limits.
//!
//! | Who | When | Does |
//! |---|---|---|
//! | A reader that loaded pages | The cache is nearly full | Evicts cold pages that are on disk |
//! | Upkeep | The cache is nearly full | Also writes cold pages that are not |
//! | A writer | The cache is full | The same, or waits for whoever is doing it |
//! | Upkeep | The log is half full | Takes a checkpoint |
//! | A writer | The log is full | The same, or waits for it |

use std::collections::HashSet;
use std::time::Duration;

use super::flush::{Flush, Flusher, Located, Purpose};
use super::{Engine, Goal};
use crate::tree::{PageId, epoch};
use crate::{CachePriority, Result};

/// Enough laps of the clock to evict the hottest page.
const LAPS: u32 = CachePriority::High.heat() as u32 + 2;
/// The two buffers of the log, at their usual largest.
const LOG_BUFFER_BYTES: u64 = 512 << 10;
/// Under a tiny limit, waiting for less garbage than this would be all that a writer did.
const GARBAGE_BYTES_MIN: u64 = 256 << 10;
/// A writer gives up waiting for garbage after this many naps: a reader that is stuck in its own
/// code must not stop writes for good.
const GARBAGE_NAPS_MAX: u32 = 10_000;
/// After passing this many pages that it cannot evict, a reader leaves the rest to the flusher.
const UNWRITTEN_PASSED_MAX: u32 = 32;
const NAP: Duration = Duration::from_micros(100);

impl Engine {
    /// How many bytes of pages are gathered for one write, or read ahead for it.
    pub(super) fn staging_bytes(&self) -> u64 {
        (self.memory_bytes.get() / 64).min(1 << 20)
    }

    fn log_bytes_max(&self) -> u64 {
        self.options.log_bytes_max(self.memory_bytes.get())
    }

    /// The memory that eviction cannot free.
    pub fn index_bytes(&self) -> u64 {
        self.tree.mapping.memory().index.get() + self.tree.mapping.table_bytes()
    }

    /// What the limit leaves for leaves, deltas and garbage.
    fn cache_bytes_max(&self) -> u64 {
        let limit = self.memory_bytes.get();
        let buffers = 3 * self.staging_bytes() + LOG_BUFFER_BYTES.min(limit / 16);
        limit
            .saturating_sub(self.index_bytes() + buffers)
            .max(limit / 8)
    }

    fn cache_bytes(&self) -> u64 {
        self.tree.mapping.memory().cache.get()
    }

    /// By how much the cache is past nearly full.
    fn excess_bytes(&self) -> u64 {
        self.cache_bytes()
            .saturating_sub(self.cache_bytes_max() / 16 * 15)
    }

    /// Evicts what can go without writing. It never waits.
    pub(super) fn trim(&self, loaded_bytes: u64) {
        // More than was loaded, so that the excess shrinks; not all of it, or a cache full of
        // unwritten pages would cost every miss several laps of the clock.
        let wanted = self.excess_bytes().min(4 * loaded_bytes);
        if wanted > 0 {
            let mut unwritten = 0;
            self.tree.sweep(wanted, LAPS, |id| {
                let _ = self.cold_dirty.push(id);
                unwritten += 1;
                unwritten > UNWRITTEN_PASSED_MAX
            });
            if self.cold_dirty.is_full() {
                self.ring_alarm();
            }
        }
    }

    /// Waits until `bytes` more fit in memory, or until all that can be freed has been.
    pub(super) fn make_room(&self, bytes: u64) -> Result<()> {
        let bytes_max = self.cache_bytes_max();
        let allowed = bytes_max - bytes.min(bytes_max / 4);
        while self.cache_bytes() > allowed {
            if let Some(mut flusher) = self.flusher.try_lock_for(10 * NAP) {
                self.evict(&mut flusher, self.cache_bytes().saturating_sub(allowed))?;
                break;
            }
            // A checkpoint has the flusher, and leaves pages behind it that can go.
            self.tree.sweep(self.excess_bytes(), 1, |_| false);
        }
        self.wait_for_garbage();
        Ok(())
    }

    /// Waits, for about a second at most, until the retired nodes fit beside the cache.
    pub(super) fn wait_for_garbage(&self) {
        let (garbage, bytes_max) = (&self.tree.mapping.memory().garbage, self.cache_bytes_max());
        for attempt in 0..GARBAGE_NAPS_MAX {
            let room = bytes_max
                .saturating_sub(self.cache_bytes())
                .max(bytes_max / 16)
                .max(GARBAGE_BYTES_MIN);
            if garbage.get() <= room || epoch::is_pinned() {
                break;
            }
            epoch::collect();
            // Garbage is free after two epochs, unless a pinned thread has lost its processor.
            if attempt > 4 {
                std::thread::sleep(NAP);
            }
        }
    }

    /// Frees at least `bytes` if it can, and enough that the next call is some way off.
    fn evict(&self, flusher: &mut Flusher, bytes: u64) -> Result<()> {
        let queued = (0..self.cold_dirty.len()).map_while(|_| self.cold_dirty.pop());
        let mut dirty: Vec<PageId> = queued.collect();
        let mut seen: HashSet<PageId> = HashSet::new();
        dirty.retain(|&id| seen.insert(id));
        let wanted = bytes.max(self.excess_bytes());
        if wanted > 0 {
            self.tree.sweep(wanted + self.staging_bytes(), LAPS, |id| {
                let is_new = seen.insert(id);
                dirty.extend(is_new.then_some(id));
                is_new
            });
        }
        let snapshot = self.tree.hold_snapshot();
        let leaves: Vec<Located> = dirty.into_iter().filter_map(|id| self.locate(id)).collect();
        let purpose = Purpose::Eviction(&leaves);
        let mut flush = Flush::new(self, flusher, snapshot.sequence(), purpose);
        while let Purpose::Eviction([(space, low), rest @ ..]) = flush.purpose {
            flush.purpose = Purpose::Eviction(rest);
            flush.leaf(space, low)?;
        }
        flush.finish()
    }

    /// The keyspace and low fence of the page that has `id` now.
    pub(super) fn locate(&self, id: PageId) -> Option<Located> {
        let (space, low) = {
            let guard = &epoch::pin();
            let page = self.tree.mapping.get(id, guard)?.page();
            (page.space, page.range().low.to_vec())
        };
        Some((self.space(space)?, low))
    }

    pub(super) fn make_room_in_log(&self) -> Result<()> {
        let bytes_max = self.log_bytes_max();
        if self.is_checkpoint_due(bytes_max) {
            self.checkpoint(Goal::IfLogExceeds(bytes_max))?;
        }
        Ok(())
    }

    pub(super) fn needs_upkeep(&self) -> bool {
        self.excess_bytes() > 0
            || !self.tree.shrunken.is_empty()
            || self.is_checkpoint_due(self.log_bytes_max() / 2)
    }

    /// One round of the work that keeps writers from having to wait.
    pub(super) fn upkeep(&self) -> Result<()> {
        {
            let mut flusher = self.flusher.lock();
            self.shrink_reported(&mut flusher)?;
            self.evict(&mut flusher, 0)?;
        }
        self.checkpoint(Goal::IfLogExceeds(self.log_bytes_max() / 2))
    }
}
