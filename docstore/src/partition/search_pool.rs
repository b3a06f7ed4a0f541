//! Lets one request search several local partitions at once, on cores that other requests are not using.

use std::num::NonZeroUsize;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{LazyLock, OnceLock};

use parking_lot::Mutex;
use rayon_core::{ThreadPool, ThreadPoolBuilder};

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get));

#[derive(Debug)]
pub(crate) struct SearchPool {
    /// How many threads may search at once, including the callers. Beyond that, a caller gets no
    /// helpers.
    threads_max: usize,
    busy_threads: AtomicUsize,
    /// The helper threads, which start with the first request that can use them. `None` if they
    /// could not start.
    helpers: OnceLock<Option<ThreadPool>>,
}

/// Threads that count as busy until this is dropped.
struct Busy<'a>(&'a AtomicUsize, usize);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Default for SearchPool {
    fn default() -> Self {
        Self::new(*CORES)
    }
}

impl SearchPool {
    pub fn new(threads_max: usize) -> Self {
        Self {
            threads_max,
            busy_threads: AtomicUsize::new(0),
            helpers: OnceLock::new(),
        }
    }

    /// Counts the caller as busy, and as many helpers as are free, up to `wanted` threads in all.
    fn reserve(&self, wanted: usize) -> Busy<'_> {
        let granted = |busy| self.threads_max.saturating_sub(busy).clamp(1, wanted);
        let before = self
            .busy_threads
            .update(Relaxed, Relaxed, |busy| busy + granted(busy));
        Busy(&self.busy_threads, granted(before))
    }

    fn helpers(&self) -> Option<&ThreadPool> {
        let start = || {
            let builder = ThreadPoolBuilder::new().num_threads(self.threads_max - 1);
            builder
                .thread_name(|_| "chainleaf-query".to_owned())
                .build()
                .ok()
        };
        self.helpers.get_or_init(start).as_ref()
    }

    /// Runs `work` once on each of `jobs`. The caller's thread takes its share.
    pub fn run<T: Send>(&self, jobs: &mut [T], work: impl Fn(&mut T) + Sync) {
        let busy = (jobs.len() > 1).then(|| self.reserve(jobs.len()));
        let threads = busy.as_ref().map_or(1, |busy| busy.1);
        let Some(helpers) = (threads > 1).then(|| self.helpers()).flatten() else {
            return jobs.iter_mut().for_each(work);
        };
        let queue = Mutex::new(jobs.iter_mut());
        let drain = || std::iter::from_fn(|| queue.lock().next()).for_each(&work);
        helpers.in_place_scope(|scope| {
            for _ in 1..threads {
                scope.spawn(|_| drain());
            }
            drain();
        });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn jobs_run_side_by_side_only_while_cores_are_free() {
        let pool = SearchPool::new(3);
        let all_running = Barrier::new(3);
        let mut results = [0; 3];
        pool.run(&mut results, |result| {
            all_running.wait();
            let mut threads = [None; 4];
            pool.run(&mut threads, |thread| {
                *thread = Some(std::thread::current().id())
            });
            assert_eq!(threads, [Some(std::thread::current().id()); 4]);
            *result += 1;
        });
        assert_eq!((results, pool.busy_threads.into_inner()), ([1; 3], 0));
    }
}
