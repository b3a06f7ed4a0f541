//! How long the link queue may grow, and when linking is put off so that one wave can take many rows.
//!
//! Every search compares the query with the code of each queued row. So the queue may hold
//! [`BACKLOG_MIN`] rows, and as many more as have been written since the last search. A load that no one
//! searches can therefore queue all that a wave can take, while steady searches keep the queue short.
//!
//! The limit can fall far below the queue's length: at a search, at a cap, or when a wave does not fit. Writers
//! then do not wait for the whole excess to be linked. They may write one row for every two that are.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::bulk::{WAVE_ROWS_MAX, WAVE_SHARE_MIN};
use crate::records::meta::Summary;

/// The length that the link queue may always have.
pub(super) const BACKLOG_MIN: u64 = 2048;
/// While a wave is under way, the queue may grow by 1 row for this many of the wave's.
const WAVE_ROWS_PER_WRITE: u64 = 8;
/// A load goes on for as long as this many rows are written in each such time.
const LOAD_ROWS: u64 = 1000;
const LOAD_TIME: Duration = Duration::from_millis(500);

pub(crate) struct BacklogPolicy {
    /// The index's count of writes, as the latest search saw it.
    writes_at_search: AtomicU64,
    /// Whether any row has been written since the index was opened.
    has_writes: AtomicBool,
    /// Writers may go on, whatever the limit, while the queue is shorter than this. It starts as the length
    /// at which a writer was last within the limit, and each row written takes 1 from it.
    tolerated: AtomicU64,
    /// The callers who are waiting for the queue to be empty.
    waiters: AtomicUsize,
    /// The count of writes, and the time, when the load was last seen to go on.
    load: Mutex<(u64, Instant)>,
}

/// A caller who is waiting for the queue to be empty. Linking is not put off while there is one.
pub(crate) struct Waiter<'a>(&'a AtomicUsize);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl BacklogPolicy {
    pub fn new() -> Self {
        Self {
            writes_at_search: AtomicU64::new(0),
            has_writes: AtomicBool::new(false),
            tolerated: AtomicU64::new(0),
            waiters: AtomicUsize::new(0),
            load: Mutex::new((0, Instant::now())),
        }
    }

    pub fn note_writes(&self, rows: u64) {
        self.has_writes.fetch_or(rows > 0, Relaxed);
        let lower = |tolerated: u64| Some(tolerated.saturating_sub(rows));
        let _always_succeeds = self.tolerated.fetch_update(Relaxed, Relaxed, lower);
    }

    pub fn has_writes(&self) -> bool {
        self.has_writes.load(Relaxed)
    }

    pub fn note_search(&self, summary: &Summary) {
        // Most searches only read, so that they do not contend for the cache line.
        if self.writes_at_search.load(Relaxed) < summary.writes {
            self.writes_at_search.fetch_max(summary.writes, Relaxed);
        }
    }

    /// Whether there has been a search during the latest writes.
    pub fn is_searched(&self, summary: &Summary) -> bool {
        let at_search = self.writes_at_search.load(Relaxed);
        at_search > 0 && summary.writes.saturating_sub(at_search) <= BACKLOG_MIN
    }

    pub fn waiter(&self) -> Waiter<'_> {
        self.waiters.fetch_add(1, Relaxed);
        Waiter(&self.waiters)
    }

    pub fn has_waiters(&self) -> bool {
        self.waiters.load(Relaxed) > 0
    }

    /// Whether writers may go on. The rows `in_wave` and those that are `committing` are about to leave the
    /// queue together, so they do not count towards its limit.
    pub fn admits(
        &self,
        mut summary: Summary,
        in_wave: u64,
        committing: u64,
        members_max: impl FnOnce() -> u64,
    ) -> bool {
        let length = summary.backlog;
        summary.backlog = length.saturating_sub(in_wave + committing);
        let is_within_limit = summary.backlog < BACKLOG_MIN.max(in_wave / WAVE_ROWS_PER_WRITE)
            || summary.backlog < self.limit(&summary, members_max());
        if is_within_limit {
            self.tolerated.store(length, Relaxed);
            return true;
        }
        length < self.tolerated.fetch_min(length + BACKLOG_MIN, Relaxed)
    }

    /// The length of the queue at which writers wait, if a wave can have `members_max` rows, old and new.
    fn limit(&self, summary: &Summary, members_max: u64) -> u64 {
        let linked = summary.rows.saturating_sub(summary.backlog);
        let wave_rows = members_max.saturating_sub(linked).min(WAVE_ROWS_MAX);
        if wave_rows < summary.rows / WAVE_SHARE_MIN {
            return BACKLOG_MIN;
        }
        let unsearched = summary
            .writes
            .saturating_sub(self.writes_at_search.load(Relaxed));
        (BACKLOG_MIN + unsearched).min(wave_rows).max(BACKLOG_MIN)
    }

    /// Whether to leave the queue alone for now, because a load is outrunning the linker, and can go on.
    pub fn should_defer(&self, summary: &Summary, members_max: u64) -> bool {
        let mut load = self.load.lock();
        if summary.writes >= load.0 + LOAD_ROWS {
            *load = (summary.writes, Instant::now());
        }
        load.1.elapsed() < LOAD_TIME
            && !self.has_waiters()
            && (BACKLOG_MIN..self.limit(summary, members_max)).contains(&summary.backlog)
    }
}
