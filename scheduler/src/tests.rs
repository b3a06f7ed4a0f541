use std::collections::VecDeque;

use super::*;

/// A task whose steps have the outcomes that it was given. After those it has no work.
struct Scripted {
    name: char,
    outcomes: Mutex<VecDeque<Result<bool, &'static str>>>,
    resting_until: Mutex<Option<Instant>>,
    /// The names of the tasks that took steps, in order.
    log: Arc<Mutex<String>>,
}

impl Task for Scripted {
    type Error = String;
    type ThreadState = ();
    const THREAD_NAME: &'static str = "scripted";

    fn step(&self, (): &mut (), _: &dyn Fn()) -> Result<bool, String> {
        self.log.lock().push(self.name);
        let outcome = self.outcomes.lock().pop_front().unwrap_or(Ok(false));
        assert_ne!(outcome, Err("panic"));
        outcome.map_err(str::to_owned)
    }

    fn resting_until(&self) -> Option<Instant> {
        *self.resting_until.lock()
    }

    fn error_for(fault: Fault) -> String {
        fault.to_string()
    }

    fn is_transient(error: &String) -> bool {
        error == "transient"
    }
}

fn task(
    name: char,
    outcomes: &[Result<bool, &'static str>],
    log: &Arc<Mutex<String>>,
) -> Arc<Scripted> {
    Arc::new(Scripted {
        name,
        outcomes: Mutex::new(outcomes.iter().copied().collect()),
        resting_until: Mutex::default(),
        log: log.clone(),
    })
}

#[test]
fn tasks_take_turns_and_a_resting_task_is_passed_over() {
    let (scheduler, log) = (Scheduler::new(true), Arc::default());
    let [a, b, c] = ['a', 'b', 'c'].map(|name| task(name, &[Ok(true), Ok(true)], &log));
    *b.resting_until.lock() = Some(Instant::now() + Duration::from_secs(3600));
    scheduler.wake(&a);
    scheduler.wake(&b);
    scheduler.wait(&c, || false).unwrap();
    assert_eq!(*log.lock(), "acacac");
    *b.resting_until.lock() = None;
    scheduler.wait(&b, || false).unwrap();
    assert_eq!(*log.lock(), "acacacbbb");
}

#[test]
fn a_failure_is_reported_once_and_the_work_is_then_retried() {
    for is_manual in [true, false] {
        let (scheduler, log) = (Scheduler::new(is_manual), Arc::default());
        let task = task('a', &[Err("broken"), Err("panic"), Ok(true)], &log);
        assert_eq!(scheduler.wait(&task, || false).unwrap_err(), "broken");
        assert_eq!(scheduler.wait(&task, || false).unwrap_err(), "it panicked");
        assert_eq!(scheduler.wait(&task, || false), Ok(()));
        assert_eq!(*log.lock(), "aaaa");
    }
}

#[test]
fn a_quiet_wait_leaves_the_failure_for_the_next_caller_unless_it_is_transient() {
    for (error, reported) in [("broken", Err("broken".to_owned())), ("transient", Ok(()))] {
        let (scheduler, log) = (Scheduler::new(true), Arc::default());
        let task = task('a', &[Err(error), Err(error)], &log);
        scheduler.wait_quietly(&task, || false);
        scheduler.wait_quietly(&task, || false);
        assert_eq!(*log.lock(), "a");
        assert_eq!(scheduler.report(&task), reported);
        scheduler.wait_quietly(&task, || false);
        assert_eq!(scheduler.wait(&task, || false), reported);
    }
}

#[test]
fn a_forgotten_task_is_released_even_if_it_has_more_work() {
    let (scheduler, log) = (Scheduler::new(false), Arc::default());
    for _ in 0..200 {
        let task = task('a', &[Ok(true); 10_000], &log);
        scheduler
            .wait(&task, || task.outcomes.lock().len() < 10_000)
            .unwrap();
        scheduler.forget(&task);
        assert_eq!(Arc::strong_count(&task), 1);
    }
}
