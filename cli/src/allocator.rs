//! Keeps the process's size close to `--memory`.
//!
//! glibc's allocator keeps what one thread frees from the others, and can hold twice the limit.
#![allow(unsafe_code)]

use libmimalloc_sys::{mi_option_get, mi_option_set, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// mimalloc's `mi_option_purge_delay`, which its bindings do not name.
const PURGE_DELAY: mi_option_t = 15;

/// Call it before any other thread is started.
pub fn fit(memory_bytes: u64) {
    // SAFETY: mimalloc's options are not thread-safe, and `main` calls this before it starts a thread.
    unsafe {
        // A cache that churns frees tens of megabytes in the default's second.
        if memory_bytes < 1 << 30 && mi_option_get(PURGE_DELAY) == 1000 {
            mi_option_set(PURGE_DELAY, 10);
        }
    }
    // Huge pages are quicker, and waste about 25 MiB.
    #[cfg(target_os = "linux")]
    if memory_bytes < 256 << 20 {
        let _refused = rustix::thread::disable_transparent_huge_pages(true);
    }
}
