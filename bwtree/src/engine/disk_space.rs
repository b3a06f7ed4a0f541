//! Keeps the store usable on a full disk.
//!
//! Two things are held back from ordinary writes. One is enough free space for the next checkpoint.
//! The other is the [`Reserve`], a preallocated file as large as three segments, which no other
//! program can take either. A write that would need this space is refused before it is applied.
//!
//! The store is then *short* of space, until such a write fits again:
//!
//! - Batches that free space are still admitted. The reserve is released when one of them, a flush or
//!   a checkpoint finds the disk full.
//! - Flushes add small fragments instead of rewriting leaves. A snapshot is held to keep deltas
//!   from being consolidated between checkpoints, since a consolidated leaf would have to be
//!   written whole.
//! - The cleaner works in rounds, each of which fits in the free space.

use chainleaf_lss::sync::Ordering::Relaxed;
use chainleaf_lss::sync::relaxed::{AtomicBool, Counter};
use chainleaf_lss::{Reserve, SegmentTable};
use parking_lot::Mutex;

use super::Engine;
use crate::time::SnapshotSlot;
use crate::tree::Tree;
use crate::{Error, Result};

/// The part of the reserve that is for the write-ahead log, the directory and the checkpoint file,
/// at the default segment size.
const SLACK_BYTES: u64 = 256 << 10;
/// The free space is checked again after at most this many bytes of log.
const RECHECK_LOG_BYTES_MAX: u64 = 1 << 20;
/// A small write can change a whole leaf, so a byte of log may cost this many bytes of pages.
const PAGE_BYTES_PER_LOG_BYTE_MAX: u64 = 256;

const RETRIES_MAX: usize = 8;

#[derive(Debug)]
pub(super) struct DiskSpace {
    reserve: Mutex<Reserve>,
    reserve_goal_bytes: Counter,
    is_short: AtomicBool,
    /// Blocks consolidation. It is held while the store is short of space and no checkpoint is in
    /// progress.
    snapshot: Mutex<Option<SnapshotSlot>>,
    /// The free space is known to be enough until the log's `appended_bytes` reaches this.
    checked_log_bytes: Counter,
    /// The log's `appended_bytes` when cleaning last failed to free enough space.
    exhausted_at: Mutex<Option<u64>>,
}

impl DiskSpace {
    pub fn new(reserve: Reserve) -> Self {
        Self {
            reserve: Mutex::new(reserve),
            reserve_goal_bytes: Counter::default(),
            is_short: AtomicBool::new(false),
            snapshot: Mutex::default(),
            checked_log_bytes: Counter::default(),
            exhausted_at: Mutex::default(),
        }
    }

    /// Notes that rows have been removed without a write to the log, so cleaning is worth another try.
    pub fn note_garbage(&self) {
        *self.exhausted_at.lock() = None;
    }

    #[inline]
    pub fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// Keeps deltas from being consolidated from now on, if the store is short of space.
    pub fn block_consolidation(&self, tree: &Tree) {
        let mut snapshot = self.snapshot.lock();
        if self.is_short() && snapshot.is_none() {
            *snapshot = Some(tree.snapshots.take(&tree.watermark));
        }
    }

    pub fn allow_consolidation(&self, tree: &Tree) {
        if let Some(slot) = self.snapshot.lock().take() {
            tree.snapshots.release(slot);
        }
    }
}

impl Engine {
    pub fn reserve_bytes(&self) -> u64 {
        self.disk_space.reserve.lock().bytes()
    }

    /// The space that maintenance can count on: what is free, and the reserve.
    pub(super) fn usable_bytes(&self) -> u64 {
        let held = self.reserve_bytes();
        match self.store.free_bytes() {
            Some(free) => free + held,
            None => self.disk_space.reserve_goal_bytes.get(),
        }
    }

    /// About how many bytes the next checkpoint must write, if it adds fragments instead of
    /// rewriting leaves wherever it can.
    pub(super) fn unwritten_bytes(&self) -> u64 {
        let by_log = PAGE_BYTES_PER_LOG_BYTE_MAX * self.uncheckpointed_log_bytes();
        self.memory().dirty_bytes().min(by_log) / 4 * 5
    }

    /// Sets how large the reserve should be for a store with these `segments`.
    pub(super) fn size_reserve_for(&self, segments: &SegmentTable) {
        let largest = segments.iter().map(|(_, used)| used.file_bytes).max();
        let slack = SLACK_BYTES.min(4 * self.options.segment_bytes);
        self.disk_space
            .reserve_goal_bytes
            .set(3 * largest.unwrap_or(0) + slack);
        self.disk_space.checked_log_bytes.set(0);
    }

    /// Brings the reserve to its target size, or as near to that as the free space allows.
    pub(super) fn resize_reserve(&self) {
        if self.check_disk_space(0).is_ok() {
            return;
        }
        let mut reserve = self.disk_space.reserve.lock();
        let most = reserve.bytes() + self.store.free_bytes().unwrap_or(0);
        if let Err(error) = reserve.resize(most.min(self.disk_space.reserve_goal_bytes.get())) {
            tracing::debug!(%error, "the disk has no room for the reserve");
        }
    }

    /// Marks the store as short of space while enough is still free to finish a checkpoint. That
    /// stops the rewriting of leaves and the cleaner, which take more space than a checkpoint
    /// needs.
    pub(super) fn guard_space_for_checkpoint(&self) {
        let needed = self.unwritten_bytes() + 2 * self.staging_bytes();
        if !self.disk_space.is_short() && self.store.free_bytes().is_some_and(|free| free < needed)
        {
            self.mark_short_of_space();
        }
    }

    pub(super) fn note_if_short_of_space(&self) {
        if self.check_disk_space(0).is_err() {
            self.mark_short_of_space();
        }
    }

    /// Admits a batch of `bytes`, making space for it if need be, or refuses it.
    #[inline]
    pub(super) fn ensure_disk_space(&self, bytes: u64, frees_space: bool) -> Result<()> {
        if self.log()?.appended_bytes() + bytes <= self.disk_space.checked_log_bytes.get() {
            return Ok(());
        }
        match self.check_disk_space(bytes) {
            Err(_) => self.ensure_space_on_full_disk(bytes, frees_space),
            checked => checked,
        }
    }

    #[cold]
    pub(super) fn ensure_space_on_full_disk(&self, bytes: u64, frees_space: bool) -> Result<()> {
        self.mark_short_of_space();
        // Deletes take space before they free any, so cleaning must begin while there is still
        // space to copy a segment. But cleaning ends in a checkpoint, which takes space too, so it
        // must not run for every delete.
        let (usable, for_cleaning) = (
            self.usable_bytes(),
            self.disk_space.reserve_goal_bytes.get() / 3 * 2,
        );
        if frees_space
            && self.bytes_needed_for(bytes) <= usable.saturating_sub(for_cleaning).max(usable / 4)
        {
            return Ok(());
        }
        self.make_space_for(bytes)?;
        if frees_space {
            Ok(())
        } else {
            self.check_disk_space(bytes)
        }
    }

    /// Cleans until a batch of `bytes` fits, or until nothing more can be freed. Callers take turns, so
    /// none is refused while another is still making space.
    pub(super) fn make_space_for(&self, bytes: u64) -> Result<()> {
        let mut exhausted_at = self.disk_space.exhausted_at.lock();
        let has_space = || self.check_disk_space(bytes).is_ok();
        // If cleaning has failed and nothing has been written since, it would fail again. Skip it,
        // so that writes are refused quickly.
        let appended = Some(self.log()?.appended_bytes());
        if *exhausted_at != appended {
            if let Err(error) = self.reclaim(has_space) {
                tracing::warn!(%error, "cannot make space on the disk");
            }
            self.resize_reserve();
            *exhausted_at = appended.filter(|_| !has_space());
        }
        Ok(())
    }

    /// A batch takes its bytes in the log, and somewhat more in pages.
    fn bytes_needed_for(&self, batch_bytes: u64) -> u64 {
        self.unwritten_bytes() + 3 * batch_bytes
    }

    /// Fails unless the disk can hold the reserve, the next checkpoint and a batch of `bytes`. If it can,
    /// the store is no longer short of space.
    pub(super) fn check_disk_space(&self, bytes: u64) -> Result<()> {
        let (space, appended) = (&self.disk_space, self.log()?.appended_bytes());
        let mut reserve = space.reserve.lock();
        let goal = space.reserve_goal_bytes.get();
        let needed = self.bytes_needed_for(bytes) + goal.saturating_sub(reserve.bytes());
        let free = self.store.free_bytes().unwrap_or(u64::MAX);
        let Some(spare) = free.checked_sub(needed) else {
            return Err(self.store.refuse_for_space(needed, free).into());
        };
        match reserve.resize(goal) {
            Err(error) if error.is_disk_full() => return Err(error.into()),
            Err(error) => tracing::warn!(%error, "cannot hold disk space in reserve"),
            Ok(()) => {}
        }
        let unchecked = (spare / PAGE_BYTES_PER_LOG_BYTE_MAX).min(RECHECK_LOG_BYTES_MAX);
        space.checked_log_bytes.set(appended + bytes + unchecked);
        if space.is_short.swap(false, Relaxed) {
            space.allow_consolidation(&self.tree);
        }
        Ok(())
    }

    /// Marks the store as short of space. Returns whether it had enough until now.
    fn mark_short_of_space(&self) -> bool {
        let was_short = self.disk_space.is_short.swap(true, Relaxed);
        self.disk_space.checked_log_bytes.set(0);
        self.disk_space.block_consolidation(&self.tree);
        !was_short
    }

    /// Releases the reserve, and returns whether that freed any space.
    pub(super) fn release_reserve(&self) -> bool {
        let mut reserve = self.disk_space.reserve.lock();
        let is_released =
            !self.options.read_only && reserve.bytes() > 0 && reserve.resize(0).is_ok();
        if is_released {
            self.disk_space.checked_log_bytes.set(0);
        }
        is_released
    }

    /// Runs `work`. Each time that it fails on a full disk, releases a reserve and runs it again:
    /// first this database's reserve, and then those of its parent, child and sibling databases.
    pub(super) fn with_reserve<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let mut result = work();
        for _ in 0..RETRIES_MAX {
            if self.options.read_only || !result.as_ref().is_err_and(Error::is_disk_full) {
                break;
            }
            let was_ample = self.mark_short_of_space();
            let release_other = || {
                self.shared_budget
                    .upgrade()
                    .is_some_and(|shared_budget| shared_budget.release_a_reserve())
            };
            if !(self.release_reserve() || was_ample || release_other()) {
                break;
            }
            result = work();
        }
        result
    }
}
