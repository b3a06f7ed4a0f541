//! Decides what the maintenance thread does next, so that writers need not and nobody has to ask.
//!
//! | When | It does |
//! |---|---|
//! | The cache is nearly full | Evicts |
//! | Leaves have become small | Merges them |
//! | The log is half full | Cleans in proportion to what has been written, and takes a checkpoint |
//! | Space could be freed, and the last checkpoint was a while ago | Cleans to the end, and takes a checkpoint |
//!
//! Without a thread, the writers do all but the last of these after their commits.

use std::time::{Duration, Instant};

use chainleaf_lss::sync::Ordering::Relaxed;
use chainleaf_lss::sync::relaxed::AtomicBool;
use crossbeam_channel::Sender;
use parking_lot::Mutex;

use super::Engine;
use super::checkpoint::Goal;
use super::clean::DEAD_SHARE;
use crate::Result;

/// A checkpoint that only frees space comes at least this long after the last one.
const PAUSE_MIN: Duration = Duration::from_secs(2);
/// It waits one more second for each of these that it would have to write. So it never comes while a
/// fast writer is filling the log, which calls for checkpoints of its own.
const DIRTY_BYTES_PER_SECOND: u64 = 8 << 20;

#[derive(Debug)]
pub(super) struct Maintenance {
    /// Wakes the thread, if there is one.
    pub alarm: Option<Sender<()>>,
    /// The thread is there, and its last round did not fail.
    is_running: AtomicBool,
    /// Something has been deleted since the last checkpoint began.
    has_deletes: AtomicBool,
    last_checkpoint: Mutex<Instant>,
}

impl Maintenance {
    pub fn new() -> Self {
        Self {
            alarm: None,
            is_running: AtomicBool::new(false),
            has_deletes: AtomicBool::new(false),
            last_checkpoint: Mutex::new(Instant::now()),
        }
    }

    pub fn wake(&self) {
        if let Some(alarm) = self.alarm.as_ref().filter(|alarm| alarm.is_empty()) {
            let _ = alarm.try_send(());
        }
    }

    /// Whether a writer can leave the work to the thread. If not, it does the work, and meets any error.
    pub fn is_running(&self) -> bool {
        self.is_running.load(Relaxed)
    }

    pub fn set_running(&self, is_running: bool) {
        self.is_running.store(is_running, Relaxed);
    }

    #[inline]
    pub fn note_delete(&self) {
        if !self.has_deletes.load(Relaxed) {
            self.has_deletes.store(true, Relaxed);
        }
    }

    pub fn note_checkpoint(&self) {
        self.has_deletes.store(false, Relaxed);
        *self.last_checkpoint.lock() = Instant::now();
    }
}

impl Engine {
    /// Has maintenance done if any is due, on this thread if there is no other to do it.
    #[inline]
    pub(super) fn request_maintenance(&self) {
        let is_due = self.excess_bytes() > 0
            || !self.tree.shrunken.is_empty()
            || self.is_checkpoint_due(self.log_bytes_max() / 2);
        if is_due && self.maintenance.alarm.is_some() {
            self.maintenance.wake();
        } else if is_due && let Err(error) = self.keep_up_with_writers() {
            tracing::warn!(%error, "maintenance failed");
        }
    }

    /// One round of the thread's work. Says whether there is more to do at once.
    pub(super) fn maintain(&self) -> Result<bool> {
        self.keep_up_with_writers()?;
        let pause = Duration::from_secs(self.unwritten_bytes() / DIRTY_BYTES_PER_SECOND);
        if self.maintenance.last_checkpoint.lock().elapsed() < PAUSE_MIN + pause {
            return Ok(false);
        }
        self.free_space()
    }

    fn keep_up_with_writers(&self) -> Result<()> {
        {
            let mut flusher = self.flusher.lock();
            self.evict(&mut flusher)?;
            self.with_reserve(|| self.shrink_reported(&mut flusher))?;
        }
        let half = self.log_bytes_max() / 2;
        if self.is_checkpoint_due(half) {
            if !self.disk_space.is_short() {
                self.start_cleaning(DEAD_SHARE)?;
                // The checkpoint matters more, and it may still fit.
                if let Err(error) = self.pay_cleaning_debt() {
                    tracing::warn!(%error, "cannot clean segments");
                }
            }
            self.checkpoint(Goal::IfLogExceeds(half))?;
        }
        Ok(())
    }

    /// Takes one step towards giving back the space of what was deleted or overwritten.
    fn free_space(&self) -> Result<bool> {
        // A compaction does this work itself.
        if self.cleaning.is_locked() {
            return Ok(false);
        }
        let has_deletes = self.maintenance.has_deletes.load(Relaxed);
        if self.disk_space.is_short() {
            let has_room = || self.check_disk_space(0).is_ok();
            if !has_room() && has_deletes {
                self.reclaim(has_room)?;
            }
            return Ok(false);
        }
        let (needs_cleaning, has_cleaned) = {
            let flusher = self.flusher.lock();
            (
                self.needs_cleaning(&flusher),
                flusher.cleaner.has_ended_a_pass,
            )
        };
        if has_cleaned || has_deletes && !needs_cleaning || self.store.owes_removal() {
            self.checkpoint(Goal::IfUseful)?;
            self.settle_reserve();
        } else if needs_cleaning {
            self.start_cleaning(DEAD_SHARE)?;
            return self.clean_if(|_| true);
        }
        Ok(false)
    }
}
