//! Schedules the background work of any number of indexes on one set of threads.
//!
//! 1. An index with work to do is queued or running, unless its last round failed. Whoever commits
//!    a write queues it afterwards, even if it is running, so no round can miss the write for good.
//! 2. One round runs at a time, and indexes take turns. One whose work is capped rests after each
//!    round, and keeps its place in the queue.
//! 3. Once [`Linker::forget`] returns, the linker holds nothing of the index. So dropping the last
//!    handle to a database closes it there and then.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Maintenance;
use super::workers::{Workers, thread_failure};
use crate::{Error, Result};

/// The threads that link, repair and sweep graphs and train quantizers.
///
/// Clones share them, so give one to every index of a database. They start with the first work,
/// and end when the linker and its indexes have been dropped.
#[derive(Clone)]
pub struct Linker(Arc<Handle>);

struct Handle {
    schedule: Arc<Schedule>,
    /// Without one, callers who wait do the work themselves.
    has_thread: bool,
    thread: Mutex<Option<JoinHandle<()>>>,
}

struct Schedule {
    threads: usize,
    state: Mutex<State>,
    changed: Condvar,
}

/// An index is known by its address.
type Name = usize;

fn name(index: &Arc<Maintenance>) -> Name {
    Arc::as_ptr(index).addr()
}

#[derive(Default)]
struct State {
    queue: VecDeque<Arc<Maintenance>>,
    /// The indexes in `queue`, so that opening many indexes does not scan it for each.
    queued: FxHashSet<Name>,
    running: Option<Name>,
    /// Lets a waiter tell that there was one while it was not looking.
    announcements: u64,
    /// The indexes whose last round failed, with the failure until a caller has been told of it.
    failures: FxHashMap<Name, Option<Error>>,
    caps: FxHashMap<Name, Cap>,
    stopping: bool,
}

struct Cap {
    cores: f64,
    rests_until: Instant,
}

/// A quarter of a contested core. With less, a busy host would starve its own writers.
#[cfg(target_os = "linux")]
const NICENESS: i32 = 5;
const CORES_MIN: f64 = 0.001;

impl State {
    fn is_queued(&self, index: &Arc<Maintenance>) -> bool {
        self.queued.contains(&name(index))
    }

    fn enqueue(&mut self, index: &Arc<Maintenance>) {
        if !index.closed.load(Relaxed) && self.queued.insert(name(index)) {
            self.queue.push_back(index.clone());
        }
    }

    /// The next index that may run, or else when one may, if only time stands in the way.
    fn next(&mut self) -> std::result::Result<Arc<Maintenance>, Option<Instant>> {
        if self.running.is_some() {
            return Err(None);
        }
        let now = Instant::now();
        let ready_at = |index| {
            self.caps
                .get(&name(index))
                .map_or(now, |cap| cap.rests_until.max(now))
        };
        let Some(position) = self.queue.iter().position(|index| ready_at(index) == now) else {
            return Err(self.queue.iter().map(ready_at).min());
        };
        let index = self.queue.remove(position).ok_or(None)?;
        self.queued.remove(&name(&index));
        Ok(index)
    }

    fn report(&mut self, index: &Arc<Maintenance>) -> Result<()> {
        self.failures
            .get_mut(&name(index))
            .and_then(Option::take)
            .map_or(Ok(()), |error| Err(Error::Background(Arc::new(error))))
    }
}

impl Schedule {
    /// Runs a round of the next index. If it cannot, it waits for a change.
    fn advance(&self, state: &mut MutexGuard<'_, State>, workers: &mut Option<Workers>) {
        let index = match state.next() {
            Ok(index) => index,
            Err(Some(time)) => {
                self.changed.wait_until(state, time);
                return;
            }
            Err(None) => return self.changed.wait(state),
        };
        let meter = &index.data.meter;
        let (started, spent_before) = (Instant::now(), meter.total());
        state.running = Some(name(&index));
        state
            .failures
            .retain(|&failed, error| failed != name(&index) || error.is_some());
        let announce = &|| self.announce(&mut self.state.lock());
        let round = AssertUnwindSafe(|| match workers {
            Some(workers) => index.round(workers, announce),
            None => index.round(workers.insert(Workers::new(self.threads)?), announce),
        });
        let panicked = |_| Err(Error::Internal("it panicked".to_owned()));
        let round = || {
            meter
                .measure(|| catch_unwind(round))
                .unwrap_or_else(panicked)
        };
        let outcome = MutexGuard::unlocked(state, round);
        let is_disk_full = outcome.as_ref().is_err_and(Error::is_disk_full);
        index.out_of_space.store(is_disk_full, Relaxed);
        match outcome {
            Ok(true) => state.enqueue(&index),
            Ok(false) => {}
            Err(error) => drop(state.failures.insert(name(&index), Some(error))),
        }
        if let Some(cap) = state.caps.get_mut(&name(&index)) {
            cap.rests_until = started + (meter.total() - spent_before).div_f64(cap.cores);
        }
        drop(index);
        state.running = None;
        self.announce(state);
    }

    /// Has those who wait look again.
    fn announce(&self, state: &mut State) {
        state.announcements += 1;
        self.changed.notify_all();
    }

    fn run(&self) {
        // Searches come first. Only Linux has a priority for each thread; the workers inherit it.
        #[cfg(target_os = "linux")]
        let _refused = rustix::process::nice(NICENESS);
        let (mut workers, mut state) = (None, self.state.lock());
        while !state.stopping {
            self.advance(&mut state, &mut workers);
        }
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
            .field("threads", &self.threads())
            .finish()
    }
}

impl Linker {
    /// A linker that keeps up to `threads` cores busy.
    pub fn new(threads: NonZeroUsize) -> Self {
        Self::with(threads.get(), true)
    }

    /// A linker with no thread. Work is done by callers who wait for it, and by
    /// [`Index::work`](crate::Index::work).
    #[cfg(feature = "simulation")]
    pub fn manual() -> Self {
        Self::with(1, false)
    }

    fn with(threads: usize, has_thread: bool) -> Self {
        let schedule = Arc::new(Schedule {
            threads,
            state: Mutex::default(),
            changed: Condvar::new(),
        });
        Self(Arc::new(Handle {
            schedule,
            has_thread,
            thread: Mutex::default(),
        }))
    }

    pub(crate) fn threads(&self) -> usize {
        self.0.schedule.threads
    }

    /// Has `index` look for work. If that cannot be done, its next writer is told.
    pub(crate) fn wake(&self, index: &Arc<Maintenance>) {
        let started = self.start();
        let mut state = self.0.schedule.state.lock();
        match started {
            Ok(()) => state.enqueue(index),
            Err(error) => drop(state.failures.insert(name(index), Some(error))),
        }
        self.0.schedule.changed.notify_all();
    }

    fn start(&self) -> Result<()> {
        let mut thread = self.0.thread.lock();
        if self.0.has_thread && thread.is_none() {
            let (schedule, builder) = (self.0.schedule.clone(), std::thread::Builder::new());
            let spawned = builder
                .name("chainleaf-link".to_owned())
                .spawn(move || schedule.run());
            *thread = Some(spawned.map_err(thread_failure)?);
        }
        Ok(())
    }

    /// Returns when `enough` says so or `index` has no work left, or with a failure of that work.
    pub(crate) fn wait(
        &self,
        index: &Arc<Maintenance>,
        mut enough: impl FnMut() -> Result<bool>,
    ) -> Result<()> {
        let (schedule, mut workers, mut woken) = (&self.0.schedule, None, false);
        let mut state = schedule.state.lock();
        // Space may have been freed since an earlier round failed, so that work is retried instead.
        if let Some(failure) = state.failures.get_mut(&name(index)) {
            failure.take_if(|error| error.is_disk_full());
        }
        loop {
            state.report(index)?;
            let announcements = state.announcements;
            if MutexGuard::unlocked(&mut state, &mut enough)? {
                return Ok(());
            }
            if !std::mem::replace(&mut woken, true) {
                MutexGuard::unlocked(&mut state, || self.wake(index));
            }
            if !state.is_queued(index) && state.running != Some(name(index)) {
                state.report(index)?;
                if !state.failures.contains_key(&name(index)) {
                    return Ok(());
                }
                // Another caller was told of the failure, and the work is still to do.
                woken = false;
                continue;
            }
            match self.0.has_thread {
                _ if state.announcements != announcements => {}
                true => schedule.changed.wait(&mut state),
                false => schedule.advance(&mut state, &mut workers),
            }
        }
    }

    pub(crate) fn cap(&self, index: &Arc<Maintenance>, cores: Option<f64>) {
        let mut state = self.0.schedule.state.lock();
        match cores.map(|cores| cores.max(CORES_MIN)) {
            Some(cores) => state.caps.insert(
                name(index),
                Cap {
                    cores,
                    rests_until: Instant::now(),
                },
            ),
            None => state.caps.remove(&name(index)),
        };
        self.0.schedule.changed.notify_all();
    }

    /// Stops work on `index`, after the round under way.
    pub(crate) fn forget(&self, index: &Arc<Maintenance>) {
        let schedule = &self.0.schedule;
        let mut state = schedule.state.lock();
        index.closed.store(true, Relaxed);
        if state.queued.remove(&name(index)) {
            state.queue.retain(|queued| !Arc::ptr_eq(queued, index));
        }
        schedule
            .changed
            .wait_while(&mut state, |state| state.running == Some(name(index)));
        state.failures.remove(&name(index));
        state.caps.remove(&name(index));
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.schedule.state.lock().stopping = true;
        self.schedule.changed.notify_all();
        // Rounds catch their panics, so the thread has none to report.
        drop(self.thread.get_mut().take().map(JoinHandle::join));
    }
}
