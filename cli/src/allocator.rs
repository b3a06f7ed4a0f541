//! Keeps the process's size close to `--memory`.
//!
//! glibc's malloc does not reuse memory that one thread frees for other threads, and can hold twice
//! the limit. So the command uses mimalloc.
#![allow(unsafe_code)]

use std::ffi::c_long;
use std::num::NonZeroUsize;

use libmimalloc_sys::{mi_option_get, mi_option_set, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The options of mimalloc that its bindings do not name, each with its default.
const PURGE_DELAY: (mi_option_t, c_long) = (15, 1000);
const GENERIC_COLLECT: (mi_option_t, c_long) = (34, 10_000);
const PAGE_RECLAIM_ON_FREE: (mi_option_t, c_long) = (35, 0);
const PAGE_FULL_RETAIN: (mi_option_t, c_long) = (36, 2);

/// With this many threads or more, mimalloc's per-thread memory is a large part of a small limit.
const MANY_THREADS: usize = 16;

/// Tunes mimalloc for this memory limit and thread count. Call it before starting any thread.
pub fn fit(memory_bytes: u64, threads: Option<NonZeroUsize>) {
    // An option that the environment has changed is left alone.
    let set = |(option, default), value| {
        // SAFETY: mimalloc's options are not thread-safe, and `main` calls this before it starts a thread.
        unsafe {
            if mi_option_get(option) == default {
                mi_option_set(option, value);
            }
        }
    };
    let threads = threads.or_else(|| std::thread::available_parallelism().ok());
    if memory_bytes < 256 << 20 && threads.is_some_and(|count| count.get() >= MANY_THREADS) {
        // Each thread gives up its spare pages at once, at the price of more system calls.
        set(PURGE_DELAY, 0);
        set(GENERIC_COLLECT, 100);
        set(PAGE_RECLAIM_ON_FREE, -1);
        set(PAGE_FULL_RETAIN, 0);
    } else if memory_bytes < 1 << 30 {
        // A cache that churns frees tens of megabytes within the default delay of 1 second.
        set(PURGE_DELAY, 10);
    }
    // Huge pages are quicker, and waste about 25 MiB.
    #[cfg(target_os = "linux")]
    if memory_bytes < 256 << 20 {
        let _refused = rustix::thread::disable_transparent_huge_pages(true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_numbers_of_the_options_are_those_of_this_version_of_mimalloc() {
        for (option, default) in [
            PURGE_DELAY,
            GENERIC_COLLECT,
            PAGE_RECLAIM_ON_FREE,
            PAGE_FULL_RETAIN,
        ] {
            // SAFETY: no test sets an option.
            assert_eq!(unsafe { mi_option_get(option) }, default, "option {option}");
        }
    }
}
