//! Adds up the processor time of work that is spread over threads.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

#[derive(Debug, Default)]
pub(crate) struct Meter {
    nanoseconds: AtomicU64,
}

thread_local! {
    static STARTED: Cell<Option<Duration>> = const { Cell::new(None) };
}

impl Meter {
    pub fn total(&self) -> Duration {
        Duration::from_nanos(self.nanoseconds.load(Relaxed))
    }

    /// Counts the time that this thread spends running `work`, but not the time that it waits.
    pub fn measure<T>(&self, work: impl FnOnce() -> T) -> T {
        Self::start();
        let outcome = work();
        self.stop();
        outcome
    }

    /// Starts this thread's clock.
    pub fn start() {
        STARTED.set(Some(thread_time()));
    }

    /// Counts this thread's time since [`Self::start`].
    pub fn stop(&self) {
        if let Some(started) = STARTED.take() {
            let spent = thread_time().saturating_sub(started);
            self.nanoseconds.fetch_add(spent.as_nanos() as u64, Relaxed);
        }
    }

    /// Adds the time that `other` has counted to this meter, and resets `other`.
    pub fn absorb(&self, other: &Self) {
        self.nanoseconds
            .fetch_add(other.nanoseconds.swap(0, Relaxed), Relaxed);
    }
}

#[cfg(unix)]
fn thread_time() -> Duration {
    use rustix::time::{ClockId, clock_gettime};
    clock_gettime(ClockId::ThreadCPUTime)
        .try_into()
        .unwrap_or_default()
}

/// Without a per-thread CPU clock this uses elapsed time, so time spent waiting counts too.
#[cfg(not(unix))]
fn thread_time() -> Duration {
    static START: std::sync::LazyLock<std::time::Instant> =
        std::sync::LazyLock::new(std::time::Instant::now);
    START.elapsed()
}
