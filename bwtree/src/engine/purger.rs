//! Makes sure that mimalloc gives freed memory back to the operating system.
//!
//! mimalloc purges freed memory after a delay, on a timer. In its version 3.3, a free that races
//! with a purge leaves the timer stopped, and the process then keeps all that it frees. A forced
//! purge starts the timer again.
#![allow(unsafe_code)]

use std::time::{Duration, Instant};

use libmimalloc_sys::{mi_collect, mi_option_get, mi_option_t, mi_thread_init};
use parking_lot::Mutex;

/// mimalloc's `mi_option_purge_delay`, in milliseconds, which its bindings do not name.
const PURGE_DELAY: mi_option_t = 15;

/// A purge is of the whole process, so its stores share one timer.
static TIMER: Timer = Timer(Mutex::new(None));

struct Timer(Mutex<Option<Instant>>);

impl Timer {
    /// Whether `interval` has passed since this last returned true, or since its first call.
    fn is_due(&self, now: Instant, interval: Duration) -> bool {
        let mut last = self.0.lock();
        let is_due = now.duration_since(*last.get_or_insert(now)) >= interval;
        if is_due {
            *last = Some(now);
        }
        is_due
    }
}

/// Purges once a second, or less often if the host program has set a longer purge delay.
pub(super) fn tick() {
    // SAFETY: the options are set up when the process starts, and this only reads one.
    let delay = unsafe { mi_option_get(PURGE_DELAY) };
    let interval = Duration::from_millis(delay.max(1000).try_into().unwrap_or(u64::MAX));
    if TIMER.is_due(Instant::now(), interval) {
        purge();
    }
}

fn purge() {
    // SAFETY: any thread may call these at any time. Without the first, the second does nothing on
    // a thread that has yet to allocate.
    unsafe {
        mi_thread_init();
        mi_collect(true);
    }
}

#[cfg(test)]
#[cfg(all(target_os = "linux", not(loom)))]
mod tests {
    use std::alloc::{GlobalAlloc, Layout};

    use super::*;

    #[test]
    fn of_the_stores_that_ask_in_one_interval_only_the_first_purges() {
        let (timer, start, second) = (
            Timer(Mutex::new(None)),
            Instant::now(),
            Duration::from_secs(1),
        );
        let answers = [0, 0, 1, 1, 0, 2, 2].map(|at| timer.is_due(start + at * second, second));
        assert_eq!(answers, [false, false, true, false, false, true, false]);
    }

    fn resident_mib() -> i64 {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let rest = status.split_once("VmRSS:").unwrap().1;
        rest.split_whitespace()
            .next()
            .unwrap()
            .parse::<i64>()
            .unwrap()
            >> 10
    }

    #[test]
    fn a_thread_that_never_allocated_can_purge_what_another_freed() {
        let layout = Layout::new::<[u8; 128 << 20]>();
        // SAFETY: the block is written within its size, and then freed once.
        let before = unsafe {
            let block = mimalloc::MiMalloc.alloc(layout);
            block.write_bytes(1, layout.size());
            std::hint::black_box(block);
            let before = resident_mib();
            mimalloc::MiMalloc.dealloc(block, layout);
            before
        };
        std::thread::spawn(purge).join().unwrap();
        assert!(before - resident_mib() > 64);
    }
}
