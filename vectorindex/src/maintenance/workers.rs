//! The worker threads that run a step of maintenance in parallel.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock};

use tokio::runtime::{Builder, Runtime};

use crate::meter::Meter;
use crate::{Error, Result};

pub(crate) struct Workers {
    threads: usize,
    runtime: Runtime,
    /// Counts all the CPU time of the runtime's threads. Timing each task would miss some, because
    /// the `diskann` crate spawns some tasks without calling its own hook.
    spent: Arc<Meter>,
}

fn thread_failure(cause: std::io::Error) -> Error {
    Error::Internal(format!("cannot start a thread: {cause}"))
}

impl Workers {
    /// Starts `threads` workers. If any of them cannot be started, the calling thread does all the
    /// work instead.
    pub fn new(threads: usize) -> Result<Self> {
        let mut builder = Builder::new_multi_thread();
        builder.thread_name("chainleaf-link");
        Self::start(threads, builder)
    }

    /// When the system refuses a thread, tokio panics, and never stops the threads that it has
    /// already started. So each new thread first waits on `is_wanted`, and exits if the runtime
    /// could not be built.
    fn start(threads: usize, mut builder: Builder) -> Result<Self> {
        let alone = Builder::new_current_thread().build();
        let alone = alone.map_err(thread_failure)?;
        let (spent, is_wanted) = (Arc::new(Meter::default()), Arc::new(OnceLock::new()));
        let (meter, verdict) = (spent.clone(), is_wanted.clone());
        builder
            .worker_threads(threads)
            .on_thread_start(move || match verdict.wait() {
                true => Meter::start(),
                false => resume_unwind(Box::new(())),
            })
            .on_thread_unpark(Meter::start)
            .on_thread_park(move || meter.stop());
        // Build inside another runtime. Outside one, tokio would wait for the started threads as it
        // unwinds, while they wait for `is_wanted`: a deadlock.
        let build = async { catch_unwind(AssertUnwindSafe(|| builder.build().ok())) };
        let built = (threads > 1).then(|| alone.block_on(build).ok().flatten());
        is_wanted.get_or_init(|| matches!(built, Some(Some(_))));
        let (threads, runtime) = built.flatten().map_or((1, alone), |all| (threads, all));
        Ok(Self {
            threads,
            runtime,
            spent,
        })
    }

    /// Runs a future that spawns tokio tasks, and adds the tasks' CPU time to `meter`. The time of
    /// a worker that has not gone idle yet is added by the next call.
    pub fn block_on<T>(&self, meter: &Meter, future: impl Future<Output = T>) -> T {
        let outcome = self.runtime.block_on(future);
        meter.absorb(&self.spent);
        outcome
    }

    /// Splits `items` between the threads, runs `work` on each part, and concatenates the results
    /// in order.
    pub fn share<T: Sync, U: Send>(
        &self,
        meter: &Meter,
        items: &[T],
        work: impl Fn(&[T]) -> Result<Vec<U>> + Sync,
    ) -> Result<Vec<U>> {
        const SHARE_MIN: usize = 32;
        let mut shares = items.chunks(items.len().div_ceil(self.threads).max(SHARE_MIN));
        let (own, work) = (shares.next().unwrap_or_default(), &work);
        std::thread::scope(|scope| {
            let spawn = |share| {
                let spawned = std::thread::Builder::new()
                    .spawn_scoped(scope, move || meter.measure(|| work(share)));
                (share, spawned)
            };
            let others: Vec<_> = shares.map(spawn).collect();
            let mut all = work(own)?;
            for (share, spawned) in others {
                all.extend(match spawned {
                    Ok(other) => other.join().unwrap_or_else(|panic| resume_unwind(panic))?,
                    Err(_refused) => work(share)?,
                });
            }
            Ok(all)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;
    use std::time::Duration;

    use super::*;

    #[test]
    fn when_no_thread_can_start_the_caller_runs_the_tasks() {
        let mut builder = Builder::new_multi_thread();
        builder.thread_stack_size(usize::MAX / 4);
        let workers = Workers::start(2, builder).unwrap();
        let task = async { tokio::spawn(async { std::thread::current().id() }).await };
        let ran_on = workers.block_on(&Meter::default(), task).unwrap();
        assert_eq!((workers.threads, ran_on), (1, std::thread::current().id()));
    }

    #[test]
    fn when_only_some_threads_can_start_the_caller_runs_the_tasks() {
        for granted in 1..4 {
            let (sender, receiver) = std::sync::mpsc::channel();
            std::thread::spawn(move || {
                let (mut builder, asked) = (Builder::new_multi_thread(), AtomicUsize::new(0));
                // Panic at the point where tokio panics when the system refuses a thread.
                builder.thread_name_fn(move || {
                    assert!(asked.fetch_add(1, Relaxed) < granted, "refused");
                    String::new()
                });
                let workers = Workers::start(4, builder).unwrap();
                let task = async { tokio::spawn(async { 7 }).await.unwrap() };
                sender.send((workers.threads, workers.block_on(&Meter::default(), task)))
            });
            assert_eq!(receiver.recv_timeout(Duration::from_secs(60)), Ok((1, 7)));
        }
    }

    #[test]
    fn the_time_of_a_task_that_was_spawned_directly_is_counted() {
        let (workers, meter) = (Workers::new(2).unwrap(), Meter::default());
        let task = async {
            let inside = Meter::default();
            // Measure on a separate thread, so as not to reset this thread's clock.
            let spin = || (0..3_000_000).for_each(|turn| _ = std::hint::black_box(turn));
            std::thread::scope(|scope| drop(scope.spawn(|| inside.measure(spin))));
            (0..20).for_each(|_| spin());
            inside.total()
        };
        let once = workers.block_on(&meter, async { tokio::spawn(task).await.unwrap() });
        let is_counted = |_| {
            std::thread::sleep(Duration::from_millis(10));
            workers.block_on(&meter, async {});
            meter.total() > 2 * once
        };
        assert!((0..3000).any(is_counted));
    }
}
