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
    /// A task can be polled within a round, on the same thread, and must not count twice.
    static MEASURING: Cell<bool> = const { Cell::new(false) };
}

impl Meter {
    pub fn total(&self) -> Duration {
        Duration::from_nanos(self.nanoseconds.load(Relaxed))
    }

    /// Counts the time that this thread spends running `work`, but not the time that it waits.
    pub fn measure<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Running<'a>(&'a Meter, Duration);
        impl Drop for Running<'_> {
            fn drop(&mut self) {
                let spent = thread_time().saturating_sub(self.1);
                self.0
                    .nanoseconds
                    .fetch_add(spent.as_nanos() as u64, Relaxed);
                MEASURING.set(false);
            }
        }
        let _running = (!MEASURING.replace(true)).then(|| Running(self, thread_time()));
        work()
    }
}

#[cfg(unix)]
fn thread_time() -> Duration {
    use rustix::time::{ClockId, clock_gettime};
    clock_gettime(ClockId::ThreadCPUTime)
        .try_into()
        .unwrap_or_default()
}

/// With no clock for a thread, waiting counts too.
#[cfg(not(unix))]
fn thread_time() -> Duration {
    static START: std::sync::LazyLock<std::time::Instant> =
        std::sync::LazyLock::new(std::time::Instant::now);
    START.elapsed()
}
