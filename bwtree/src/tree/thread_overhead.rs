//! Detects when the process has too many threads for the memory limits of its databases.
//!
//! An allocator keeps memory for each thread, and freed memory that it has yet to return to the
//! system. No database can count that. Once it would be a large fraction of the limits, the tree
//! switches to a slower allocator that keeps less.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// About what mimalloc comes to hold for a thread that allocates nodes of every size.
const BYTES_PER_THREAD: u64 = 2 << 20;
/// That per-thread overhead may be 1/4 of the memory limits.
const OVERHEAD_DIVISOR: u64 = 4;

/// The live threads that have allocated a node.
static THREADS: AtomicU64 = AtomicU64::new(0);
/// How many threads the memory limits of the open databases allow for.
static ALLOWED_THREADS: AtomicU64 = AtomicU64::new(0);

struct Counted;

thread_local! {
    static COUNTED: Counted = {
        THREADS.fetch_add(1, Relaxed);
        Counted
    };
}

impl Drop for Counted {
    fn drop(&mut self) {
        THREADS.fetch_sub(1, Relaxed);
    }
}

/// One memory limit's contribution to [`ALLOWED_THREADS`], which is withdrawn when this is dropped.
#[derive(Debug)]
pub(crate) struct ThreadAllowance(u64);

impl ThreadAllowance {
    pub fn within(limit_bytes: u64) -> Self {
        let allowed_threads = limit_bytes / OVERHEAD_DIVISOR / BYTES_PER_THREAD;
        ALLOWED_THREADS.fetch_add(allowed_threads, Relaxed);
        Self(allowed_threads)
    }
}

impl Drop for ThreadAllowance {
    fn drop(&mut self) {
        ALLOWED_THREADS.fetch_sub(self.0, Relaxed);
    }
}

/// The number of threads that use the tree. The calling thread is counted from now until it ends.
#[inline]
pub(crate) fn thread_count() -> u64 {
    let _has_ended = COUNTED.try_with(|_| ());
    THREADS.load(Relaxed)
}

#[cfg(all(feature = "mimalloc", not(feature = "simulation")))]
#[inline]
pub(super) fn has_too_many_threads() -> bool {
    /// What mimalloc holds while a cache churns counts as this many more threads.
    const CHURN_THREADS: u64 = 8;
    /// Slabs are not used if the limits allow for more threads than this (1 GiB), since they could
    /// use up the process's memory mappings.
    const ALLOWED_THREADS_MAX: u64 = 128;
    let allowed_threads = ALLOWED_THREADS.load(Relaxed);
    thread_count() + CHURN_THREADS > allowed_threads && allowed_threads <= ALLOWED_THREADS_MAX
}
