//! Runs background work in steps, and keeps each failure until a caller has been told of it.
//!
//! Graph linking, index backfill and automatic splits all run on a [`Scheduler`]. This crate is
//! internal to Chainleaf, and its interface may change in any release.
//!
//! 1. A task with work to do is queued or running, unless its last step failed. Whoever makes work
//!    wakes the task afterwards, even if it is running, so no step can miss that work for good.
//! 2. A scheduler runs one step at a time, and its tasks take turns. A task that is resting keeps its
//!    place in the queue.
//! 3. Once [`Scheduler::forget`] returns, the scheduler holds nothing of the task. So dropping the last
//!    handle to a database closes it there and then.

mod state;
#[cfg(test)]
mod tests;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use state::State;

/// A thread that has had no work for this long ends. The next wake starts another.
const IDLE_TIME_MAX: Duration = Duration::from_secs(5);

/// Work that is done in short steps.
pub trait Task: Send + Sync + 'static {
    /// Why a step failed.
    type Error: std::fmt::Display + Send;
    /// What the steps on one thread share, such as a pool of workers.
    type ThreadState: Default;
    /// The name of the scheduler's thread.
    const THREAD_NAME: &'static str;
    /// Whether the task stays queued after every step, even one that failed or found no work. Such a
    /// task must [rest](Self::resting_until) between steps.
    const IS_PERIODIC: bool = false;

    /// Takes one step, and says whether there was work. Calling `announce` makes the callers of
    /// [`Scheduler::wait`] test their conditions before the step ends.
    fn step(
        &self,
        thread: &mut Self::ThreadState,
        announce: &dyn Fn(),
    ) -> Result<bool, Self::Error>;

    /// The time before which the next step must not start. After making it earlier, call
    /// [`Scheduler::notify`].
    fn resting_until(&self) -> Option<Instant> {
        None
    }

    /// Runs once on each new thread, before its first step.
    fn set_up_thread() {}

    /// The task's own error for `fault`.
    fn error_for(fault: Fault) -> Self::Error;

    /// Whether the cause may be gone by the time that a caller comes, as a full disk may. The step is
    /// then tried again, and the old failure is not reported.
    fn is_transient(error: &Self::Error) -> bool;
}

/// A failure that no step returned.
#[derive(Debug)]
pub enum Fault {
    /// A step panicked.
    Panicked,
    /// The operating system would not start a thread, for this reason.
    NoThread(String),
}

impl std::fmt::Display for Fault {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Panicked => write!(formatter, "it panicked"),
            Self::NoThread(cause) => write!(formatter, "cannot start a thread: {cause}"),
        }
    }
}

/// A queue of tasks, and the thread that takes their steps. Dropping it ends the thread.
pub struct Scheduler<T: Task> {
    shared: Arc<Shared<T>>,
    /// If it is true there is no thread, and callers who wait take the steps themselves.
    is_manual: bool,
    /// It is locked after the state.
    thread: Mutex<Option<JoinHandle<()>>>,
}

struct Shared<T: Task> {
    state: Mutex<State<T>>,
    changed: Condvar,
}

impl<T: Task> Shared<T> {
    /// Takes a step of the next task. If no task is ready, it waits for a change instead.
    fn advance(&self, state: &mut MutexGuard<'_, State<T>>, thread: &mut T::ThreadState) {
        let task = match state.start_next() {
            Ok(task) => task,
            Err(Some(ready_at)) => {
                self.changed.wait_until(state, ready_at);
                return;
            }
            Err(None) => return self.changed.wait(state),
        };
        let announce = &|| self.announce(&mut self.state.lock());
        let outcome = MutexGuard::unlocked(state, || {
            catch_unwind(AssertUnwindSafe(|| task.step(thread, announce)))
                .unwrap_or_else(|_| Err(T::error_for(Fault::Panicked)))
                .inspect_err(|error| {
                    tracing::warn!(%error, thread = T::THREAD_NAME, "background work failed");
                })
        });
        state.finish(task, outcome);
        self.announce(state);
    }

    fn announce(&self, state: &mut State<T>) {
        state.announcements += 1;
        self.changed.notify_all();
    }

    fn run(&self) {
        T::set_up_thread();
        let mut thread = T::ThreadState::default();
        let mut state = self.state.lock();
        while !state.is_stopping {
            if state.has_queued_tasks() {
                self.advance(&mut state, &mut thread);
            } else if self.changed.wait_for(&mut state, IDLE_TIME_MAX).timed_out()
                && !state.has_queued_tasks()
            {
                break;
            }
        }
        state.has_thread = false;
    }
}

impl<T: Task> Scheduler<T> {
    /// A scheduler whose thread starts with the first work. One that `is_manual` never starts a thread.
    pub fn new(is_manual: bool) -> Self {
        Self {
            shared: Arc::new(Shared {
                state: Mutex::default(),
                changed: Condvar::new(),
            }),
            is_manual,
            thread: Mutex::default(),
        }
    }

    /// Has `task` look for work. If no thread can start, that counts as a failure of the task.
    pub fn wake(&self, task: &Arc<T>) {
        if let Err(error) = self.try_wake(task) {
            let mut state = self.shared.state.lock();
            state.record_failure(task, error);
            self.shared.announce(&mut state);
        }
    }

    /// Has `task` look for work, or fails if no thread can start.
    pub fn try_wake(&self, task: &Arc<T>) -> Result<(), T::Error> {
        let mut state = self.shared.state.lock();
        let ended_thread = self
            .start_thread(&mut state)
            .map_err(|cause| T::error_for(Fault::NoThread(cause.to_string())))?;
        state.enqueue(task);
        self.shared.changed.notify_all();
        drop(state);
        if let Some(thread) = ended_thread {
            join(thread);
        }
        Ok(())
    }

    /// Starts a thread if none is running, and returns the one before it, which has ended.
    fn start_thread(&self, state: &mut State<T>) -> std::io::Result<Option<JoinHandle<()>>> {
        if self.is_manual || state.has_thread {
            return Ok(None);
        }
        let shared = self.shared.clone();
        let builder = std::thread::Builder::new().name(T::THREAD_NAME.to_owned());
        let thread = builder.spawn(move || shared.run())?;
        state.has_thread = true;
        Ok(self.thread.lock().replace(thread))
    }

    /// Makes the scheduler ask its tasks again how long they rest.
    pub fn notify(&self) {
        let _state = self.shared.state.lock();
        self.shared.changed.notify_all();
    }

    /// Returns the failure of `task` that no caller has been told of, unless it is
    /// [transient](Task::is_transient). After any failure it wakes the task, to try again.
    pub fn report(&self, task: &Arc<T>) -> Result<(), T::Error> {
        let Some(error) = self.shared.state.lock().take_failure(task) else {
            return Ok(());
        };
        self.wake(task);
        match T::is_transient(&error) {
            true => Ok(()),
            false => Err(error),
        }
    }

    /// Returns when `enough` says so or `task` has no work left, or with a failure of that work.
    pub fn wait(&self, task: &Arc<T>, mut enough: impl FnMut() -> bool) -> Result<(), T::Error> {
        let mut state = self.shared.state.lock();
        state.discard_transient_failure(task);
        loop {
            state.take_failure(task).map_or(Ok(()), Err)?;
            if !self.wait_until_failure(&mut state, task, &mut enough) {
                return Ok(());
            }
            // If another caller takes the failure first, the work is still to do.
        }
    }

    /// [`Self::wait`], for a caller who cannot pass a failure on. It leaves that for the next caller.
    pub fn wait_quietly(&self, task: &Arc<T>, mut enough: impl FnMut() -> bool) {
        let mut state = self.shared.state.lock();
        if !state.has_unreported_failure(task) {
            self.wait_until_failure(&mut state, task, &mut enough);
        }
    }

    /// Wakes `task`, and waits as [`Self::wait`] does. It says whether a failure ended the wait.
    fn wait_until_failure(
        &self,
        state: &mut MutexGuard<'_, State<T>>,
        task: &Arc<T>,
        enough: &mut impl FnMut() -> bool,
    ) -> bool {
        let mut thread = T::ThreadState::default();
        let mut has_woken = false;
        loop {
            let announcements = state.announcements;
            if MutexGuard::unlocked(state, &mut *enough) {
                return false;
            }
            if !has_woken {
                MutexGuard::unlocked(state, || self.wake(task));
                has_woken = true;
            }
            if !state.is_queued_or_running(task) {
                return state.has_failed(task);
            }
            if state.announcements == announcements {
                match self.is_manual {
                    true => self.shared.advance(state, &mut thread),
                    false => self.shared.changed.wait(state),
                }
            }
            if state.has_unreported_failure(task) {
                return true;
            }
        }
    }

    /// Stops work on `task`, after the step under way. The caller must not wake it again.
    pub fn forget(&self, task: &Arc<T>) {
        let mut state = self.shared.state.lock();
        state.dequeue(task);
        self.shared
            .changed
            .wait_while(&mut state, |state| state.is_queued_or_running(task));
        state.clear_failure(task);
    }
}

/// Steps catch their panics, so the thread has none to report.
fn join(thread: JoinHandle<()>) {
    drop(thread.join());
}

impl<T: Task> Drop for Scheduler<T> {
    fn drop(&mut self) {
        self.shared.state.lock().is_stopping = true;
        self.shared.changed.notify_all();
        if let Some(thread) = self.thread.get_mut().take() {
            join(thread);
        }
    }
}
