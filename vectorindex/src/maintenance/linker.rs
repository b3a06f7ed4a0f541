//! Runs the background work of any number of indexes on one set of threads.
//!
//! The indexes take turns, one round of [`Maintenance`] at a time. An index whose work is capped
//! rests after each round.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use chainleaf_scheduler::{Fault, Scheduler, Task};

use super::Maintenance;
use super::workers::Workers;
use crate::{Error, Result};

/// This gives a quarter of a contested core. With less, a busy host would starve its own writers.
#[cfg(target_os = "linux")]
const NICENESS: i32 = 5;
const CORES_MIN: f64 = 0.001;

/// The threads that insert rows into graphs, repair graphs after deletes, and train quantizers.
///
/// Clones share the threads, so give one linker to every index of a database. The threads start when
/// there is work, and end after a few idle seconds or when the linker and its indexes have been dropped.
#[derive(Clone)]
pub struct Linker(Pool);

#[derive(Clone)]
struct Pool {
    scheduler: Arc<Scheduler<Maintenance>>,
    threads: usize,
}

/// A limit on the average number of cores that an index's background work uses.
pub(super) struct Cap {
    cores: f64,
    rests_until: Instant,
}

impl Task for Maintenance {
    type Error = Error;
    type ThreadState = Option<Workers>;
    const THREAD_NAME: &'static str = "chainleaf-link";

    fn step(&self, workers: &mut Option<Workers>, announce: &dyn Fn()) -> Result<bool> {
        let meter = &self.data.meter;
        let started = Instant::now();
        let spent_before = meter.total();
        let outcome = meter.measure(|| match workers {
            Some(workers) => self.round(workers, announce),
            None => self.round(workers.insert(Workers::new(self.threads)?), announce),
        });
        let is_disk_full = outcome.as_ref().is_err_and(Error::is_disk_full);
        self.out_of_space.store(is_disk_full, Relaxed);
        if let Some(cap) = &mut *self.cap.lock() {
            cap.rests_until = started + (meter.total() - spent_before).div_f64(cap.cores);
        }
        outcome
    }

    fn resting_until(&self) -> Option<Instant> {
        let capped_until = self.cap.lock().as_ref().map(|cap| cap.rests_until);
        capped_until.max(self.paused_until())
    }

    /// Searches come first. Only Linux has a priority for each thread. The workers inherit it.
    fn set_up_thread() {
        #[cfg(target_os = "linux")]
        let _refused = rustix::process::nice(NICENESS);
    }

    fn error_for(fault: Fault) -> Error {
        Error::Internal(fault.to_string())
    }

    fn is_transient(error: &Error) -> bool {
        error.is_disk_full()
    }
}

impl Default for Linker {
    /// A linker that uses every core.
    fn default() -> Self {
        Self::new(std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN))
    }
}

impl std::fmt::Debug for Linker {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Linker")
            .field("threads", &self.0.threads)
            .finish()
    }
}

impl Linker {
    /// A linker that keeps up to `threads` cores busy.
    pub fn new(threads: NonZeroUsize) -> Self {
        Self(Pool {
            scheduler: Arc::new(Scheduler::new(false)),
            threads: threads.get(),
        })
    }

    /// A linker with no thread. Work is done by callers who wait for it, and by
    /// [`Index::work`](crate::Index::work).
    #[cfg(feature = "simulation")]
    pub fn manual() -> Self {
        Self(Pool {
            scheduler: Arc::new(Scheduler::new(true)),
            threads: 1,
        })
    }

    pub(crate) fn threads(&self) -> usize {
        self.0.threads
    }

    /// Has `index` look for work. If no thread can start, the next writer of the index is told.
    pub(crate) fn wake(&self, index: &Arc<Maintenance>) {
        self.0.scheduler.wake(index);
    }

    /// Returns when `enough` says so or `index` has no work left, or with a failure of that work.
    pub(crate) fn wait(
        &self,
        index: &Arc<Maintenance>,
        mut enough: impl FnMut() -> Result<bool>,
    ) -> Result<()> {
        let mut outcome = Ok(false);
        let has_ended = || {
            outcome = enough();
            !matches!(outcome, Ok(false))
        };
        self.0
            .scheduler
            .wait(index, has_ended)
            .map_err(|cause| Error::Background(Arc::new(cause)))?;
        outcome.map(drop)
    }

    /// Returns the failure of `index` that no caller has been told of, without waiting.
    pub(crate) fn report(&self, index: &Arc<Maintenance>) -> Result<()> {
        self.0
            .scheduler
            .report(index)
            .map_err(|cause| Error::Background(Arc::new(cause)))
    }

    /// [`Self::wait`], but a failure is left for the next caller who can return it.
    pub(crate) fn wait_quietly(&self, index: &Arc<Maintenance>, enough: impl FnMut() -> bool) {
        self.0.scheduler.wait_quietly(index, enough);
    }

    pub(crate) fn cap(&self, index: &Maintenance, cores: Option<f64>) {
        *index.cap.lock() = cores.map(|cores| Cap {
            cores: cores.max(CORES_MIN),
            rests_until: Instant::now(),
        });
        self.0.scheduler.notify();
    }

    /// Stops work on `index`, after the round under way.
    pub(crate) fn forget(&self, index: &Arc<Maintenance>) {
        self.0.scheduler.forget(index);
    }
}
