//! The threads over which a step is spread.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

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
    /// If no thread can be started, the caller's does all the work.
    pub fn new(threads: usize) -> Result<Self> {
        Self::start(threads, Builder::new_multi_thread())
    }

    fn start(threads: usize, mut builder: Builder) -> Result<Self> {
        let spent = Arc::new(Meter::default());
        let meter = spent.clone();
        builder
            .worker_threads(threads)
            .thread_name("chainleaf-link")
            .on_thread_start(Meter::start)
            .on_thread_unpark(Meter::start)
            .on_thread_park(move || meter.stop());
        // When a thread is refused, tokio panics.
        let built = (threads > 1).then(|| catch_unwind(AssertUnwindSafe(|| builder.build())));
        let (threads, runtime) = match built {
            Some(Ok(runtime)) => (threads, runtime),
            _ => (1, Builder::new_current_thread().build()),
        };
        Ok(Self {
            threads,
            spent,
            runtime: runtime.map_err(thread_failure)?,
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
            std::thread::sleep(std::time::Duration::from_millis(10));
            workers.block_on(&meter, async {});
            meter.total() > 2 * once
        };
        assert!((0..3000).any(is_counted));
    }
}
