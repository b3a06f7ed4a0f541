//! Tells when the databases of the process have little memory for the threads that use them.
//!
//! An allocator keeps memory for each thread, and more that it has yet to give back. No database can
//! count that. Once it would be a large part of the limits, the tree trades some speed for less of it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// About what mimalloc comes to hold for a thread that allocates nodes of every size.
const BYTES_PER_THREAD: u64 = 2 << 20;
/// That may be this fraction of the limits.
const OVERHEAD_DIVISOR: u64 = 4;

/// The live threads that have allocated a node.
static THREADS: AtomicU64 = AtomicU64::new(0);
/// How many threads the memory limits of the open databases leave room for.
static SEATS: AtomicU64 = AtomicU64::new(0);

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

/// Counts a memory limit for as long as it lives.
#[derive(Debug)]
pub(crate) struct Seats(u64);

impl Seats {
    pub fn within(limit_bytes: u64) -> Self {
        let seats = limit_bytes / OVERHEAD_DIVISOR / BYTES_PER_THREAD;
        SEATS.fetch_add(seats, Relaxed);
        Self(seats)
    }
}

impl Drop for Seats {
    fn drop(&mut self) {
        SEATS.fetch_sub(self.0, Relaxed);
    }
}

/// The threads that use the tree. The calling one is counted from now until it ends.
#[inline]
pub(crate) fn thread_count() -> u64 {
    let _has_ended = COUNTED.try_with(|_| ());
    THREADS.load(Relaxed)
}

#[cfg(all(feature = "mimalloc", not(feature = "simulation")))]
#[inline]
pub(super) fn is_crowded() -> bool {
    /// What mimalloc holds while a cache churns counts as this many more threads.
    const CHURN_THREADS: u64 = 8;
    /// With more memory than this many seats stand for, slabs could use up the process's mappings.
    const SEATS_MAX: u64 = 128;
    let seats = SEATS.load(Relaxed);
    thread_count() + CHURN_THREADS > seats && seats <= SEATS_MAX
}
