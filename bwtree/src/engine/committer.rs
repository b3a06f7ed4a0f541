//! The committer thread, which makes `async` writes and does their waiting. It starts with the
//! first such write.
//!
//! 1. Jobs are written in the order of their first polls, whether or not their futures still live.
//! 2. A queued job is its caller's memory while its future lives. Once the future is dropped, the
//!    job is abandoned, and its bytes count in the [`Backlog`] until it has been written.
//! 3. If dropping a future takes the backlog above its share of the memory limit, the drop waits
//!    for the committer. So the backlog exceeds that share by at most one job for each thread. The
//!    exception is a thread that a committer may itself be waiting for: such a thread never waits.

use std::cell::Cell;
use std::sync::Arc;

use chainleaf_lss::sync::relaxed::Counter;
use chainleaf_lss::{PageRead, SequenceNumber};
use crossbeam_channel::{Receiver, Sender};
use futures_channel::oneshot;
use parking_lot::{Condvar, Mutex};

use super::{Background, Engine};
use crate::{Durability, Error, Result};

/// The most `async` writes that share one sync.
const GROUP_JOBS_MAX: usize = 1024;
/// A job's memory besides its batch: its queue entry, its closure and its reply channel.
const JOB_OVERHEAD_BYTES: u64 = 512;
/// Abandoned jobs may take the memory limit divided by this.
const BACKLOG_DIVISOR: u64 = 16;

thread_local! {
    /// Whether this thread is the committer of any database.
    static IS_COMMITTER: Cell<bool> = const { Cell::new(false) };
}

/// It returns the sequence number that its caller waits for.
type BufferedWrite = Box<dyn FnOnce(&Engine) -> Result<SequenceNumber> + Send>;

/// A write to make with [`Durability::Buffered`], and the durability that its caller then waits
/// for.
struct Job {
    write: BufferedWrite,
    durability: Durability,
    charge: Arc<Charge>,
    reply: oneshot::Sender<Result<SequenceNumber>>,
}

/// The queue of the committer thread.
#[derive(Debug, Default)]
pub(super) struct Committer {
    jobs: Mutex<Option<Sender<Job>>>,
    backlog: Arc<Backlog>,
}

/// The abandoned jobs that have not been written yet.
#[derive(Debug, Default)]
struct Backlog {
    bytes: Mutex<u64>,
    shrunk: Condvar,
}

/// One job's bytes in the backlog, which are zero until the job is abandoned. The job and its
/// future share the charge, and whichever is dropped last subtracts it from the backlog. That also
/// holds for the jobs that a panicking committer drops.
struct Charge {
    backlog: Arc<Backlog>,
    bytes: Counter,
}

impl Drop for Charge {
    fn drop(&mut self) {
        if self.bytes.get() > 0 {
            *self.backlog.bytes.lock() -= self.bytes.get();
            self.backlog.shrunk.notify_all();
        }
    }
}

/// Abandons a job if its future is dropped before the job has been written.
struct AbandonOnDrop<'a> {
    engine: &'a Engine,
    charge: Option<Arc<Charge>>,
    job_bytes: u64,
}

impl Drop for AbandonOnDrop<'_> {
    fn drop(&mut self) {
        let is_queued = |charge: &Arc<Charge>| Arc::strong_count(charge) > 1;
        let Some(charge) = self.charge.take().filter(is_queued) else {
            return;
        };
        let backlog = charge.backlog.clone();
        *backlog.bytes.lock() += self.job_bytes;
        charge.bytes.set(self.job_bytes);
        drop(charge);
        // A waker can drop a future on a committer thread, or on the thread that completes a
        // committer's reads. Waiting on either would deadlock (3).
        if IS_COMMITTER.get() || PageRead::is_waking() {
            return;
        }
        let mut bytes = backlog.bytes.lock();
        while *bytes > self.engine.memory().limit.get() / BACKLOG_DIVISOR {
            backlog.shrunk.wait(&mut bytes);
        }
    }
}

impl Committer {
    /// Lets the thread end once it has written the jobs in its queue.
    pub fn close(&mut self) {
        *self.jobs.get_mut() = None;
    }
}

impl Engine {
    fn serve_jobs(&self, jobs: &Receiver<Job>) {
        IS_COMMITTER.set(true);
        while let Ok(first) = jobs.recv() {
            let group = [first]
                .into_iter()
                .chain(jobs.try_iter().take(GROUP_JOBS_MAX));
            let written = group.map(|job| {
                let result = (job.write)(self);
                drop(job.charge);
                (result, job.durability, job.reply)
            });
            for (result, durability, reply) in written.collect::<Vec<_>>() {
                // The caller may have stopped waiting, which changes nothing for the write.
                let wait = |last| self.wait_until_durable(last, durability).map(|()| last);
                let _ = reply.send(result.and_then(wait));
            }
        }
    }
}

impl Background {
    /// Has the committer call `write`, which owns `write_bytes` of memory, and then wait until the
    /// log has reached `durability`.
    pub async fn submit(
        &self,
        write: impl FnOnce(&Engine) -> Result<SequenceNumber> + Send + 'static,
        write_bytes: usize,
        durability: Durability,
    ) -> Result<SequenceNumber> {
        let jobs = self.job_queue()?;
        let charge = Arc::new(Charge {
            backlog: self.committer.backlog.clone(),
            bytes: Counter::default(),
        });
        // Declared before `answer`, so that the task's waker is unregistered before a drop waits.
        let _abandon = AbandonOnDrop {
            engine: self.engine(),
            charge: Some(charge.clone()),
            job_bytes: write_bytes as u64 + JOB_OVERHEAD_BYTES,
        };
        let (reply, answer) = oneshot::channel();
        // If the committer is gone, the job is dropped, and with it the reply.
        let _ = jobs.send(Job {
            write: Box::new(write),
            durability,
            charge,
            reply,
        });
        // A sender in a live future must not keep the thread from ending.
        drop(jobs);
        answer
            .await
            .unwrap_or_else(|_| Err(Error::Thread("the committer has panicked".to_owned())))
    }

    fn job_queue(&self) -> Result<Sender<Job>> {
        let mut queue = self.committer.jobs.lock();
        if let Some(queue) = &*queue {
            return Ok(queue.clone());
        }
        let (sender, jobs) = crossbeam_channel::unbounded();
        self.spawn("chainleaf-commit", move |engine| engine.serve_jobs(&jobs))?;
        Ok(queue.insert(sender).clone())
    }
}
