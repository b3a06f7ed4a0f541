//! Which tasks are queued, which one is running, and which have failed.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use crate::Task;

/// A task is known by its address.
type TaskId = usize;

fn id<T>(task: &Arc<T>) -> TaskId {
    Arc::as_ptr(task).addr()
}

pub(crate) struct State<T: Task> {
    queue: VecDeque<Arc<T>>,
    /// The tasks in `queue`, so that waking many tasks does not scan it for each.
    queued: HashSet<TaskId>,
    running: Option<TaskId>,
    /// Whether the running task has been forgotten, and so must not be queued again.
    is_running_task_forgotten: bool,
    /// The tasks whose last step failed. The error stays until a caller has been told of it.
    failures: HashMap<TaskId, Option<T::Error>>,
    /// Lets a waiter tell that there was an announcement while it did not hold the lock.
    pub announcements: u64,
    pub has_thread: bool,
    pub is_stopping: bool,
}

impl<T: Task> Default for State<T> {
    fn default() -> Self {
        Self {
            queue: VecDeque::new(),
            queued: HashSet::new(),
            running: None,
            is_running_task_forgotten: false,
            failures: HashMap::new(),
            announcements: 0,
            has_thread: false,
            is_stopping: false,
        }
    }
}

impl<T: Task> State<T> {
    pub fn has_queued_tasks(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn is_queued_or_running(&self, task: &Arc<T>) -> bool {
        self.queued.contains(&id(task)) || self.running == Some(id(task))
    }

    pub fn enqueue(&mut self, task: &Arc<T>) {
        if self.queued.insert(id(task)) {
            self.queue.push_back(task.clone());
        }
    }

    pub fn dequeue(&mut self, task: &Arc<T>) {
        if self.queued.remove(&id(task)) {
            self.queue.retain(|queued| !Arc::ptr_eq(queued, task));
        }
        self.is_running_task_forgotten |= self.running == Some(id(task));
    }

    /// Marks the first task that may run as running, and returns it. If only rests stand in the way,
    /// the error is the time at which the first of them ends.
    pub fn start_next(&mut self) -> Result<Arc<T>, Option<Instant>> {
        if self.running.is_some() {
            return Err(None);
        }
        let now = Instant::now();
        let ready_at = |task: &Arc<T>| task.resting_until().map_or(now, |time| time.max(now));
        let Some(position) = self.queue.iter().position(|task| ready_at(task) == now) else {
            return Err(self.queue.iter().map(ready_at).min());
        };
        let task = self.queue.remove(position).ok_or(None)?;
        self.queued.remove(&id(&task));
        self.running = Some(id(&task));
        if !self.has_unreported_failure(&task) {
            self.clear_failure(&task);
        }
        Ok(task)
    }

    /// Records how the step of the running task ended.
    pub fn finish(&mut self, task: Arc<T>, outcome: Result<bool, T::Error>) {
        self.running = None;
        let is_forgotten = std::mem::take(&mut self.is_running_task_forgotten);
        if !is_forgotten && (T::IS_PERIODIC || matches!(outcome, Ok(true))) {
            self.enqueue(&task);
        }
        if let Err(error) = outcome {
            self.record_failure(&task, error);
        }
    }

    pub fn record_failure(&mut self, task: &Arc<T>, error: T::Error) {
        self.failures.insert(id(task), Some(error));
    }

    pub fn has_failed(&self, task: &Arc<T>) -> bool {
        self.failures.contains_key(&id(task))
    }

    pub fn has_unreported_failure(&self, task: &Arc<T>) -> bool {
        matches!(self.failures.get(&id(task)), Some(Some(_)))
    }

    /// The error that no caller has been told of. The task counts as failed until its next step.
    pub fn take_failure(&mut self, task: &Arc<T>) -> Option<T::Error> {
        self.failures.get_mut(&id(task))?.take()
    }

    pub fn discard_transient_failure(&mut self, task: &Arc<T>) {
        if let Some(failure) = self.failures.get_mut(&id(task)) {
            failure.take_if(|error| T::is_transient(error));
        }
    }

    pub fn clear_failure(&mut self, task: &Arc<T>) {
        self.failures.remove(&id(task));
    }
}
