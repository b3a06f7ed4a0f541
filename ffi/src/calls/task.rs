//! Runs a future on any free thread, and reports its completion exactly once.
//!
//! Any thread may wake or cancel a task at any time.
//!
//! 1. Only the thread that finds the task `Idle` or `New` schedules it, so at most one thread runs
//!    it at a time.
//! 2. A wake or a cancel that arrives while the task is `Scheduled` makes it run again, so neither
//!    is lost.
//! 3. The future is dropped only between polls, and before completion is reported. So work done
//!    within one poll is never interrupted, and the future's handles are released before the
//!    callback runs.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use chainleaf_lss::sync::{Mutex, lock};

pub type Job = Box<dyn FnOnce() + Send>;
type Work<T> = Pin<Box<dyn Future<Output = T> + Send>>;
/// The completion callback. It receives `None` if the task was cancelled.
type Report<T> = Box<dyn FnOnce(Option<T>) + Send>;

pub struct Task<T> {
    state: Mutex<State<T>>,
    spawn: Box<dyn Fn(Job) + Send + Sync>,
}

struct State<T> {
    phase: Phase<T>,
    is_cancelled: bool,
}

enum Phase<T> {
    New(Work<T>),
    /// A job holds the future, or held it last.
    Scheduled {
        is_woken: bool,
    },
    Idle(Work<T>, Report<T>),
}

impl<T: 'static> Task<T> {
    /// `spawn` must run each job exactly once. No lock is held while it is called.
    pub fn new(work: Work<T>, spawn: impl Fn(Job) + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(State {
                phase: Phase::New(work),
                is_cancelled: false,
            }),
            spawn: Box::new(spawn),
        })
    }

    /// Returns whether this call started the task. If not, `report` is dropped.
    pub fn start(self: Arc<Self>, report: Report<T>) -> bool {
        let mut state = lock(&self.state);
        match std::mem::replace(&mut state.phase, Phase::Scheduled { is_woken: false }) {
            Phase::New(work) => {
                drop(state);
                self.schedule(work, report);
                true
            }
            phase => {
                state.phase = phase;
                false
            }
        }
    }

    pub fn cancel(self: Arc<Self>) {
        lock(&self.state).is_cancelled = true;
        self.wake();
    }

    fn schedule(self: Arc<Self>, work: Work<T>, report: Report<T>) {
        let task = self.clone();
        (self.spawn)(Box::new(move || task.run(work, report)));
    }

    fn run(self: Arc<Self>, mut work: Work<T>, report: Report<T>) {
        let waker = Waker::from(self.clone());
        let mut state = lock(&self.state);
        let outcome = loop {
            if state.is_cancelled {
                drop(state);
                break None;
            }
            state.phase = Phase::Scheduled { is_woken: false };
            drop(state);
            if let Poll::Ready(outcome) = work.as_mut().poll(&mut Context::from_waker(&waker)) {
                break Some(outcome);
            }
            state = lock(&self.state);
            if let Phase::Scheduled { is_woken: false } = state.phase {
                state.phase = Phase::Idle(work, report);
                return;
            }
        };
        drop(work);
        report(outcome);
    }
}

impl<T: 'static> Wake for Task<T> {
    fn wake(self: Arc<Self>) {
        let mut state = lock(&self.state);
        match std::mem::replace(&mut state.phase, Phase::Scheduled { is_woken: true }) {
            Phase::Idle(work, report) => {
                drop(state);
                self.schedule(work, report);
            }
            new @ Phase::New(_) => state.phase = new,
            Phase::Scheduled { .. } => {}
        }
    }
}
