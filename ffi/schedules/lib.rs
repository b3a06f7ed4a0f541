//! The races between a host's answer, a poll and a cancel, under every schedule.
//!
//! This is a crate of its own because `--cfg loom` changes tokio, which the C ABI depends on.
#![cfg(all(test, loom))]

#[path = "../src/calls/mailbox.rs"]
mod mailbox;
#[path = "../src/calls/task.rs"]
mod task;

mod schedules {
    use std::sync::{Arc, Mutex};

    use loom::thread;

    use super::mailbox::mailbox;
    use super::task::Task;

    /// Runs a task that awaits `answers` replies while other threads send them, and cancels it if
    /// `cancels` is set. Each job runs on its own thread. Returns what the task reported.
    fn race(answers: usize, cancels: bool) -> Option<usize> {
        let (reports, jobs) = (
            Arc::new(Mutex::new(Vec::new())),
            Arc::new(Mutex::new(Vec::new())),
        );
        let (answer, handle) = (Arc::new(1), Arc::new(()));
        let (senders, receivers): (Vec<_>, Vec<_>) =
            (0..answers).map(|_| mailbox::<Arc<usize>>()).unzip();
        let (held, pool) = (handle.clone(), jobs.clone());
        let work = async move {
            let (_held, mut sum) = (held, 0);
            for receiver in receivers {
                sum += *receiver.await;
            }
            sum
        };
        let task = Task::new(Box::pin(work), move |job| {
            let thread = thread::spawn(job);
            pool.lock().unwrap().push(thread);
        });

        let sent = answer.clone();
        let host = thread::spawn(move || {
            for sender in senders.into_iter().rev() {
                assert!(cancels || !sender.is_abandoned());
                sender.send(sent.clone());
            }
        });
        let log = reports.clone();
        assert!(task.clone().start(Box::new(move |outcome| {
            assert_eq!(
                Arc::strong_count(&handle),
                1,
                "the future outlived the report"
            );
            log.lock().unwrap().push(outcome);
        })));
        if cancels {
            task.clone().cancel();
        }
        host.join().unwrap();
        let next_job = || jobs.lock().unwrap().pop();
        while let Some(job) = next_job() {
            job.join().unwrap();
        }
        assert!(!task.clone().start(Box::new(|_| panic!("it ran twice"))));
        assert_eq!(
            (Arc::strong_count(&answer), Arc::strong_count(&task)),
            (1, 1),
            "something leaked"
        );
        let [report] = reports.lock().unwrap()[..] else {
            panic!("it did not report exactly once");
        };
        report
    }

    #[test]
    fn no_answer_is_lost_to_a_poll() {
        for answers in [1, 2] {
            loom::model(move || assert_eq!(race(answers, false), Some(answers)));
        }
    }

    #[test]
    fn a_cancel_that_races_with_an_answer_gives_one_report_of_either() {
        let seen = Arc::new(Mutex::new(std::collections::BTreeSet::new()));
        let log = seen.clone();
        loom::model(move || {
            let report = race(1, true);
            log.lock().unwrap().insert(report);
        });
        assert_eq!(
            Vec::from_iter(seen.lock().unwrap().clone()),
            [None, Some(1)]
        );
    }
}
