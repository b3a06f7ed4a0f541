//! The threads over which a step is spread.

use tokio::runtime::{Builder, Runtime};

use crate::meter::Meter;
use crate::{Error, Result};

pub(super) struct Workers {
    threads: usize,
    runtime: Runtime,
}

pub(super) fn thread_failure(cause: std::io::Error) -> Error {
    Error::Internal(format!("cannot start a thread: {cause}"))
}

impl Workers {
    pub fn new(threads: usize) -> Result<Self> {
        let runtime = match threads {
            1 => Builder::new_current_thread().build(),
            _ => Builder::new_multi_thread()
                .worker_threads(threads)
                .thread_name("chainleaf-link")
                .build(),
        };
        Ok(Self {
            threads,
            runtime: runtime.map_err(thread_failure)?,
        })
    }

    /// Runs a future that spawns tokio tasks.
    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(future)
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
                std::thread::Builder::new()
                    .spawn_scoped(scope, move || meter.measure(|| work(share)))
            };
            let others: Vec<_> = shares.map(spawn).collect();
            let mut all = work(own)?;
            for other in others {
                let joined = other.map_err(thread_failure)?.join();
                all.extend(joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok(all)
        })
    }
}
