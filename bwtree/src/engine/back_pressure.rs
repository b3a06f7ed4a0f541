//! Makes callers wait when memory or the log is full.
//!
//! No caller waits for a whole checkpoint or compaction. Both work in steps, and each step makes a little
//! room: it frees the memory of what it wrote, and it opens up some more of the log's last quarter.

use std::time::Duration;

use chainleaf_lss::ReadMode;
use chainleaf_lss::sync::relaxed::Counter;
use parking_lot::{Condvar, Mutex};

use super::checkpoint::Goal;
use super::{Engine, yield_now};
use crate::Result;
use crate::tree::{Charge, epoch};

/// Under a tiny limit, waiting for less garbage than this would be all that a writer did.
const GARBAGE_BYTES_MIN: u64 = 256 << 10;
/// A caller gives up waiting for garbage after this many naps: a reader that is stuck in its own
/// code must not stop others for good.
const GARBAGE_NAPS_MAX: u32 = 10_000;
/// Garbage is free after two epochs, unless a pinned thread has lost its processor.
const COLLECTIONS_PER_TRY: u32 = 4;
const NAP: Duration = Duration::from_micros(100);
/// Smaller batches are not counted, since every writer would then contend for the counter.
const COUNTED_BATCH_BYTES_MIN: u64 = 32 << 10;
/// After this many steps, half of the log's last quarter is open to writers.
const STEPS_TO_OPEN_HALF: u64 = 16;

/// Tells waiting writers that maintenance has taken a step.
#[derive(Debug, Default)]
pub(super) struct Progress {
    /// The steps since the log reached its last quarter.
    steps: Counter,
    lock: Mutex<()>,
    changed: Condvar,
    /// Of the callers that wait for memory, only the holder of each of these works, and the rest sleep.
    /// Otherwise they would take the processors from the very threads that they are waiting for.
    evictor: Mutex<()>,
    collector: Mutex<()>,
}

impl Progress {
    /// It also returns after a while, so a wake-up that is missed only delays the caller.
    fn wait(&self) {
        self.changed.wait_for(&mut self.lock.lock(), 20 * NAP);
    }

    pub fn restart(&self) {
        self.steps.set(0);
        self.changed.notify_all();
    }
}

impl Engine {
    pub(super) fn note_progress(&self) {
        if self.uncheckpointed_log_bytes() >= self.log_bytes_max() / 4 * 3 {
            self.progress.steps.add(1);
        }
        self.progress.changed.notify_all();
    }

    /// Counts a batch of `bytes` as a buffer, once the other batches leave room for it.
    #[inline]
    pub(super) fn charge_batch(&self, bytes: u64) -> Option<Charge<'_>> {
        if bytes < COUNTED_BATCH_BYTES_MIN {
            return None;
        }
        loop {
            let buffers = &self.memory().batch_buffers;
            match Charge::within(buffers, bytes, self.batch_buffer_bytes_max()) {
                None => self.progress.wait(),
                charge => return charge,
            }
        }
    }

    /// Waits until `bytes` more fit in memory, or until all that can be freed has been.
    #[inline]
    pub(super) fn make_room(&self, bytes: u64) -> Result<()> {
        let bytes_max = self.cache_bytes_max();
        let allowed = bytes_max - bytes.min(bytes_max / 4);
        if self.memory().cache_bytes() > allowed {
            self.evict_down_to(allowed)?;
        }
        if self.memory().garbage.get() > GARBAGE_BYTES_MIN {
            self.wait_for_garbage();
        }
        Ok(())
    }

    #[cold]
    fn evict_down_to(&self, allowed: u64) -> Result<()> {
        let overrun = || self.memory().cache_bytes().saturating_sub(allowed);
        let _evictor = self.progress.evictor.lock();
        while overrun() > 0 {
            if let Some(mut flusher) = self.flusher.try_lock_for(10 * NAP) {
                return self.evict(&mut flusher, overrun());
            }
            // A checkpoint has the flusher, and leaves pages behind it that can go.
            self.tree
                .sweep(overrun().max(self.excess_bytes()), 1, |_| false);
        }
        Ok(())
    }

    /// Whether the retired nodes do not fit beside the cache, and this thread can wait for them.
    fn has_too_much_garbage(&self) -> bool {
        let bytes_max = self.cache_bytes_max();
        let room = bytes_max
            .saturating_sub(self.memory().cache_bytes())
            .max(bytes_max / 16)
            .max(GARBAGE_BYTES_MIN);
        self.memory().garbage.get() > room && !epoch::is_pinned()
    }

    /// Waits, for about a second at most, until the retired nodes fit beside the cache.
    pub(super) fn wait_for_garbage(&self) {
        if !self.has_too_much_garbage() {
            return;
        }
        let Some(_collector) = self.progress.collector.try_lock_for(GARBAGE_NAPS_MAX * NAP) else {
            return;
        };
        for _ in (0..GARBAGE_NAPS_MAX).take_while(|_| self.has_too_much_garbage()) {
            if !self.collect_garbage() {
                std::thread::sleep(NAP);
            }
        }
    }

    /// Frees retired nodes, and says whether there were any that could go.
    fn collect_garbage(&self) -> bool {
        let before = self.memory().garbage.get();
        (0..COLLECTIONS_PER_TRY).for_each(|_| epoch::collect());
        self.memory().garbage.get() < before
    }

    /// [`Self::wait_for_garbage`], for a reader that has evicted pages to make room for its own.
    pub(super) async fn await_garbage(&self, mode: ReadMode) {
        if mode == ReadMode::Blocking {
            return self.wait_for_garbage();
        }
        for _ in 0..GARBAGE_NAPS_MAX {
            if !self.has_too_much_garbage() {
                return;
            }
            if (self.progress.collector.try_lock()).is_none_or(|_collector| !self.collect_garbage()) {
                // The thread that holds the epoch back may be waiting for this one's processor.
                std::thread::yield_now();
                yield_now().await;
            }
        }
    }

    #[inline]
    pub(super) fn make_room_in_log(&self) -> Result<()> {
        if self.uncheckpointed_log_bytes() < self.log_bytes_max() / 4 * 3 {
            return Ok(());
        }
        self.wait_for_log()
    }

    /// Each step opens a share of what is left of the last quarter. So the log never fills, however
    /// many steps a checkpoint takes, and nobody needs to know that number in advance.
    #[cold]
    fn wait_for_log(&self) -> Result<()> {
        loop {
            let (used, bytes_max) = (self.uncheckpointed_log_bytes(), self.log_bytes_max());
            if !self.maintenance.is_running() {
                return match used < bytes_max {
                    true => Ok(()),
                    false => self.checkpoint(Goal::IfLogExceeds(bytes_max)),
                };
            }
            let steps = self.progress.steps.get();
            let still_closed = bytes_max / 4 * STEPS_TO_OPEN_HALF / (STEPS_TO_OPEN_HALF + steps);
            if used < bytes_max - still_closed {
                return Ok(());
            }
            self.maintenance.wake();
            self.progress.wait();
        }
    }
}
