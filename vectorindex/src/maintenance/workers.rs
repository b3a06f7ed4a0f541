//! The threads over which a step is spread.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock};

use tokio::runtime::{Builder, Runtime};

use crate::meter::Meter;
use crate::{Error, Result};

pub(super) struct Workers {
    threads: usize,
    runtime: Runtime,
    /// Counts the whole of its threads' time, since the library spawns some tasks past its own hook.
    spent: Arc<Meter>,
}

pub(super) fn thread_failure(cause: std::io::Error) -> Error {
    Error::Internal(format!("cannot start a thread: {cause}"))
}

impl Workers {
    /// Unless all of the threads can be started, the caller's does the work.
    pub fn new(threads: usize) -> Result<Self> {
        let mut builder = Builder::new_multi_thread();
        builder.thread_name("chainleaf-link");
        Self::start(threads, builder)
    }

    /// When a thread is refused, tokio panics, and never tells those that did start to stop. So each
    /// waits to hear whether it is wanted before it takes up tokio's work.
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
        // Outside of a runtime, tokio's unwinding would wait for those threads, and they for us.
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

    /// Runs a future that spawns tokio tasks, and counts their time. That of a thread which has yet to
    /// go idle counts with the next call.
    pub fn block_on<T>(&self, meter: &Meter, future: impl Future<Output = T>) -> T {
        let outcome = self.runtime.block_on(future);
        meter.absorb(&self.spent);
        outcome
    }

    /// Gives each thread a share of `items`, and joins what they return, in order.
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
                // This panics where tokio does for a refusal.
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
            // On a thread of its own, which leaves the clock of this one alone.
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
