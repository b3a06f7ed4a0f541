//! Decides what the background threads do next, so that maintenance needs neither the writers' time
//! nor a call from the user.
//!
//! | When | Who | Does |
//! |---|---|---|
//! | The cache is nearly full | The evictor | Evicts |
//! | Leaves have become small | Maintenance | Merges them |
//! | Delta runs are over their limits | Maintenance | Applies some of them to their leaves |
//! | The log is half full | Maintenance | Cleans in proportion to what has been written, and takes a checkpoint |
//! | Space could be freed, and the last checkpoint was a while ago | Maintenance | Cleans to the end, and takes a checkpoint |
//! | Keys have expired | Maintenance | [Sweeps](super::expiry_sweep) their keyspace |
//! | There are delta runs, and nothing has been written for a while | Maintenance | Applies them all |
//!
//! Without the threads, writers do all but the last three of these after their commits.

use std::time::{Duration, Instant};

use chainleaf_lss::sync::Ordering::Relaxed;
use chainleaf_lss::sync::relaxed::AtomicBool;
use crossbeam_channel::Sender;
use parking_lot::Mutex;

use super::Engine;
use super::checkpoint::Goal;
use super::clean::DEAD_DIVISOR;
use crate::Result;

/// A checkpoint that only frees space comes at least this long after the last one.
const PAUSE_MIN: Duration = Duration::from_secs(2);
/// Such a checkpoint waits 1 more second for each 8 MiB that it would write. So it never runs while
/// a fast writer is filling the log, which triggers checkpoints anyway.
const DIRTY_BYTES_PER_SECOND: u64 = 8 << 20;
/// After this long without a write, delta runs are applied although they are within their limits.
const IDLE_TIME: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Maintenance {
    pub thread: Alarm,
    pub evictor: Alarm,
    /// The maintenance thread is running, and its last round did not fail.
    is_running: AtomicBool,
    /// Something has been deleted since the last checkpoint began.
    has_deletes: AtomicBool,
    last_checkpoint: Mutex<Instant>,
    /// The log's length at the last round of maintenance, and the first round that saw that length.
    last_write: Mutex<(u64, Instant)>,
}

/// Wakes a thread, if there is one.
#[derive(Debug, Default)]
pub(super) struct Alarm(pub Option<Sender<()>>);

impl Alarm {
    pub fn wake(&self) {
        if let Some(sender) = self.0.as_ref().filter(|sender| sender.is_empty()) {
            let _ = sender.try_send(());
        }
    }
}

impl Maintenance {
    pub fn new() -> Self {
        Self {
            thread: Alarm::default(),
            evictor: Alarm::default(),
            is_running: AtomicBool::new(false),
            has_deletes: AtomicBool::new(false),
            last_checkpoint: Mutex::new(Instant::now()),
            last_write: Mutex::new((0, Instant::now())),
        }
    }

    /// Whether a writer can leave maintenance to the background thread. If not, the writer does the
    /// work itself, and gets any error.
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

    /// Whether the log has had `appended_bytes` for a while.
    fn is_idle_at(&self, appended_bytes: u64) -> bool {
        let mut last_write = self.last_write.lock();
        if last_write.0 != appended_bytes {
            *last_write = (appended_bytes, Instant::now());
        }
        last_write.1.elapsed() >= IDLE_TIME
    }

    pub fn note_checkpoint(&self) {
        self.has_deletes.store(false, Relaxed);
        *self.last_checkpoint.lock() = Instant::now();
    }
}

impl Engine {
    /// Wakes the background threads if maintenance is due. If there are none, does the work on this
    /// thread.
    #[inline]
    pub(super) fn request_maintenance(&self) {
        let is_nearly_full = self.excess_bytes() > 0;
        let is_due = !self.tree.shrunken.is_empty()
            || self.is_push_down_due()
            || self.is_checkpoint_due(self.log_bytes_max() / 2);
        if self.maintenance.thread.0.is_some() {
            if is_nearly_full {
                self.maintenance.evictor.wake();
            }
            if is_due {
                self.maintenance.thread.wake();
            }
        } else if is_nearly_full || is_due {
            // The other work loads pages too, so evict both before it and after it.
            let evict = || self.evict(&mut self.flusher.lock());
            let done = evict().and_then(|()| self.keep_up_with_writers());
            if let Err(error) = done.and_then(|()| evict()) {
                tracing::warn!(%error, "maintenance failed");
            }
        }
    }

    /// One round of the evictor's work.
    pub(super) fn evict_excess(&self) -> Result<()> {
        match self.flusher.try_lock() {
            Some(mut flusher) => self.evict(&mut flusher),
            None => self.evict_down_to(self.cache_bytes_max() / 16 * 15, false),
        }
    }

    /// One round of the maintenance thread's work. Returns whether there is more to do at once.
    pub(super) fn maintain(&self) -> Result<bool> {
        self.keep_up_with_writers()?;
        let has_swept = self.sweep_expired()?;
        let is_idle = self.maintenance.is_idle_at(self.log()?.appended_bytes());
        if !self.runs.is_empty() && self.has_writes() && (is_idle || !self.has_space_for_a_copy()) {
            match self.take_push_down_step() {
                Ok(Some(_)) => return Ok(true),
                Ok(None) => {}
                Err(error) => tracing::warn!(%error, "cannot apply delta runs"),
            }
        }
        let pause = Duration::from_secs(self.unwritten_bytes() / DIRTY_BYTES_PER_SECOND);
        if self.maintenance.last_checkpoint.lock().elapsed() < PAUSE_MIN + pause {
            return Ok(has_swept);
        }
        Ok(self.free_space()? || has_swept)
    }

    fn keep_up_with_writers(&self) -> Result<()> {
        if !self.tree.shrunken.is_empty() {
            self.with_reserve(|| self.shrink_reported(&mut self.flusher.lock()))?;
        }
        // As with the cleaner below, a failure must not stop the checkpoint.
        if let Err(error) = self.keep_runs_in_bounds() {
            tracing::warn!(%error, "cannot apply delta runs");
        }
        let half = self.log_bytes_max() / 2;
        if self.is_checkpoint_due(half) {
            if !self.disk_space.is_short() {
                self.start_cleaning(DEAD_DIVISOR)?;
                // A failure here must not stop the checkpoint, which matters more and may still fit
                // on the disk.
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
            if self.check_disk_space(0).is_err() && has_deletes {
                self.make_space_for(0)?;
            }
            return Ok(false);
        }
        let (needs_cleaning, has_cleaned) = {
            let flusher = self.flusher.lock();
            (
                self.has_writes() && self.needs_cleaning(&flusher),
                flusher.cleaner.has_ended_a_pass,
            )
        };
        if has_cleaned || has_deletes && !needs_cleaning || self.store.can_remove_files() {
            self.checkpoint(Goal::IfUseful)?;
            self.resize_reserve();
        } else if needs_cleaning {
            self.start_cleaning(DEAD_DIVISOR)?;
            return self.clean_if(|_| true);
        }
        Ok(false)
    }
}
