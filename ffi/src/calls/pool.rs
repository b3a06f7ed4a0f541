//! The threads on which calls run.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use chainleaf_lss::sync::{Mutex, lock};
use tokio::runtime::{Builder, Runtime};

use super::task::Job;

/// Calls wait for the disk on these threads, so there are more of them than cores.
const THREADS_MAX: usize = 64;

/// Only the runtime's blocking pool is used. Its threads start on demand and exit when they are
/// idle, so there is nothing to shut down, and a callback can free any handle.
static THREADS: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = Builder::new_current_thread();
    builder
        .max_blocking_threads(THREADS_MAX)
        .thread_keep_alive(Duration::from_secs(1));
    builder
        .thread_name("chainleaf-call")
        .build()
        .expect("a runtime with no drivers makes no system call")
});

/// Runs `job` exactly once: on the pool, or on this thread if no other can be started.
pub fn spawn(job: Job) {
    let job = Arc::new(Mutex::new(Some(job)));
    let run = move || {
        let taken = lock(&job).take();
        taken.into_iter().for_each(|job| job());
    };
    // If the pool has no thread and cannot start one, tokio panics but leaves the job queued.
    if catch_unwind(AssertUnwindSafe(|| THREADS.spawn_blocking(run.clone()))).is_err() {
        run();
    }
}
