//! The commit watermark: the highest sequence number up to which every batch is fully installed.
//! Readers see nothing past it.
//!
//! Batches take their sequence numbers in order under the write-ahead log's lock, and install in
//! any order.
//!
//! 1. Every batch at or below the watermark has called [`Watermark::finish`], and its deltas
//!    happen before any read that loads that watermark.
//! 2. The watermark never stalls just before a finished batch. A thread that finishes a batch sets
//!    its mark and then reads the watermark. A thread that advances the watermark moves it and then
//!    reads the next mark. Each has a sequentially consistent fence between its two steps, so at
//!    least one sees the other.
//! 3. A thread that goes to sleep and a thread that advances the watermark pair in the same way, so
//!    no wake-up is lost.

use chainleaf_lss::SequenceNumber;
use chainleaf_lss::sync::{AtomicU32, AtomicU64, Condvar, Mutex, Ordering, fence, lock};
use crossbeam_utils::{Backoff, CachePadded};

/// How far a finished batch may be ahead of the watermark before its thread waits.
const MARKS: usize = if cfg!(loom) { 2 } else { 256 };

#[derive(Debug)]
pub(crate) struct Watermark {
    visible: CachePadded<AtomicU64>,
    /// The mark at `n % MARKS` is `n` once batch `n` has finished.
    marks: [AtomicU64; MARKS],
    sleepers: CachePadded<AtomicU32>,
    sleep_lock: Mutex<()>,
    advanced: Condvar,
}

impl Watermark {
    pub fn new(visible: SequenceNumber) -> Self {
        Self {
            visible: CachePadded::new(AtomicU64::new(visible.0)),
            marks: std::array::from_fn(|_| AtomicU64::new(0)),
            sleepers: CachePadded::default(),
            sleep_lock: Mutex::new(()),
            advanced: Condvar::new(),
        }
    }

    #[inline]
    pub fn visible(&self) -> SequenceNumber {
        // Acquire pairs with the swap in `finish` (1).
        SequenceNumber(self.visible.load(Ordering::Acquire))
    }

    fn mark(&self, sequence: u64) -> &AtomicU64 {
        &self.marks[(sequence % MARKS as u64) as usize]
    }

    /// Reports that every delta of batch `sequence` is installed.
    pub fn finish(&self, sequence: SequenceNumber) {
        self.wait_for(SequenceNumber(sequence.0.saturating_sub(MARKS as u64)));
        // Release pairs with the load below, on whichever thread advances over this batch.
        self.mark(sequence.0).store(sequence.0, Ordering::Release);
        fence(Ordering::SeqCst);
        let mut visible = self.visible().0;
        let mut advanced = false;
        while self.mark(visible + 1).load(Ordering::Acquire) == visible + 1 {
            let (success, failure) = (Ordering::AcqRel, Ordering::Acquire);
            if self
                .visible
                .compare_exchange(visible, visible + 1, success, failure)
                .is_err()
            {
                // The thread that won the compare-and-swap continues to advance the watermark.
                break;
            }
            (visible, advanced) = (visible + 1, true);
            fence(Ordering::SeqCst);
        }
        if advanced && self.sleepers.load(Ordering::Relaxed) > 0 {
            drop(lock(&self.sleep_lock));
            self.advanced.notify_all();
        }
    }

    /// Returns once the watermark has reached `sequence`.
    #[inline]
    pub fn wait_for(&self, sequence: SequenceNumber) {
        if self.visible() < sequence {
            self.wait_slowly(sequence);
        }
    }

    #[cold]
    fn wait_slowly(&self, sequence: SequenceNumber) {
        let backoff = Backoff::new();
        while !cfg!(loom) && !backoff.is_completed() {
            backoff.snooze();
            if self.visible() >= sequence {
                return;
            }
        }
        let mut sleep_lock = lock(&self.sleep_lock);
        self.sleepers.fetch_add(1, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        while self.visible() < sequence {
            sleep_lock = self
                .advanced
                .wait(sleep_lock)
                .unwrap_or_else(std::sync::PoisonError::into_inner);
        }
        self.sleepers.fetch_sub(1, Ordering::Relaxed);
    }
}
