//! The threads of a writable database.
//!
//! - Upkeep evicts, merges and checkpoints before writers would have to.
//! - The syncer bounds what a power loss can take. It has a thread of its own, so that a long
//!   checkpoint cannot delay it.
//! - The committer does the waiting for `async` writes. It starts with the first of them.
//!
//! An error on the first two is only logged. If its cause lasts, a writer meets it at the limits.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use chainleaf_lss::PageRead;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, select};
use futures_channel::oneshot;
use parking_lot::Mutex;

use super::{Engine, Family};
use crate::{Durability, Error, Result};

/// Half of the second that is promised, to leave time for the sync itself.
const SYNC_INTERVAL: Duration = Duration::from_millis(500);
/// The most `async` writes that share one sync.
const GROUP_JOBS_MAX: usize = 1024;

type BufferedWrite = Box<dyn FnOnce(&Engine) -> Result<()> + Send>;

/// A write to make with [`Durability::Buffered`], and the level that its caller waits for.
struct Job {
    write: BufferedWrite,
    durability: Durability,
    reply: oneshot::Sender<Result<()>>,
}

/// Stops and joins the threads when it is dropped.
#[derive(Debug)]
pub(crate) struct Background {
    engine: Arc<Engine>,
    pub family: Arc<Family>,
    /// Nothing is sent. Closing it stops upkeep and the syncer.
    stop: Option<Sender<()>>,
    committer: Mutex<Option<Sender<Job>>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

fn report(work: &str, result: Result<()>) -> bool {
    result
        .inspect_err(|error| tracing::warn!(%error, "background {work} failed"))
        .is_ok()
}

impl Engine {
    pub(super) fn ring_alarm(&self) {
        if let Some(alarm) = self.alarm.as_ref().filter(|alarm| alarm.is_empty()) {
            let _ = alarm.try_send(());
        }
    }

    /// Has upkeep done, on this thread if there is no other to do it.
    pub(super) fn request_upkeep(&self) {
        if self.alarm.is_some() {
            self.ring_alarm();
        } else {
            report("upkeep", self.upkeep());
        }
    }

    fn serve_upkeep(&self, family: &Family, alarm: &Receiver<()>, stop: &Receiver<()>) {
        loop {
            select! {
                recv(stop) -> _ => return,
                recv(alarm) -> _ => {}
                default(SYNC_INTERVAL) => {}
            }
            #[cfg(feature = "mimalloc")]
            super::purger::tick();
            family.balance();
            if !report("upkeep", self.upkeep()) {
                let _ = stop.recv_timeout(SYNC_INTERVAL);
            }
        }
    }

    fn serve_syncs(&self, stop: &Receiver<()>) {
        while stop.recv_timeout(SYNC_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            report("sync", self.sync());
        }
    }

    fn serve_jobs(&self, jobs: &Receiver<Job>) {
        while let Ok(first) = jobs.recv() {
            let group = [first]
                .into_iter()
                .chain(jobs.try_iter().take(GROUP_JOBS_MAX));
            let written = group.map(|job| {
                let result = (job.write)(self).and_then(|()| Ok(self.log()?.last()));
                (result, job.durability, job.reply)
            });
            for (result, durability, reply) in written.collect::<Vec<_>>() {
                // The caller may have stopped waiting, which changes nothing for the write.
                let _ = reply.send(result.and_then(|last| self.reach(last, durability)));
            }
        }
    }
}

impl Background {
    pub fn start(mut engine: Engine, family: Arc<Family>) -> Result<Self> {
        let (alarm, rung) = crossbeam_channel::bounded(1);
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let has_threads = engine.options.background_threads && engine.log.is_some();
        engine.alarm = has_threads.then_some(alarm);
        let background = Self {
            engine: Arc::new(engine),
            family: family.clone(),
            stop: Some(stop),
            committer: Mutex::default(),
            threads: Mutex::default(),
        };
        family.join(&background.engine);
        if has_threads {
            let also_stopped = stopped.clone();
            background.spawn("chainleaf-upkeep", move |engine| {
                engine.serve_upkeep(&family, &rung, &stopped)
            })?;
            background.spawn("chainleaf-sync", move |engine| {
                engine.serve_syncs(&also_stopped)
            })?;
        }
        Ok(background)
    }

    #[inline]
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    fn spawn(&self, name: &str, work: impl FnOnce(&Engine) + Send + 'static) -> Result<()> {
        let engine = self.engine.clone();
        let thread = thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || work(&engine));
        self.threads
            .lock()
            .push(thread.map_err(|cause| Error::Thread(cause.to_string()))?);
        Ok(())
    }

    /// Has the committer call `write`, and then wait until the log has reached `durability`.
    pub async fn submit(
        &self,
        write: impl FnOnce(&Engine) -> Result<()> + Send + 'static,
        durability: Durability,
    ) -> Result<()> {
        let (reply, answer) = oneshot::channel();
        // If the committer is gone, the job is dropped, and with it the reply.
        let _ = self.committer()?.send(Job {
            write: Box::new(write),
            durability,
            reply,
        });
        answer
            .await
            .unwrap_or_else(|_| Err(Error::Thread("the committer has panicked".to_owned())))
    }

    fn committer(&self) -> Result<Sender<Job>> {
        let mut committer = self.committer.lock();
        if let Some(committer) = &*committer {
            return Ok(committer.clone());
        }
        let (sender, jobs) = crossbeam_channel::unbounded();
        self.spawn("chainleaf-commit", move |engine| engine.serve_jobs(&jobs))?;
        Ok(committer.insert(sender).clone())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        (self.stop, *self.committer.get_mut()) = (None, None);
        self.family.leave(&self.engine);
        // A waker can own the last handle to the database, so this can be any of our own threads.
        let mut threads = std::mem::take(self.threads.get_mut());
        let (engine, panicking) = (self.engine.clone(), thread::panicking());
        let finish = move || {
            threads.retain(|other| other.thread().id() != thread::current().id());
            threads.into_iter().for_each(|other| drop(other.join()));
            // After a panic the tree may be unsound, and the log is not.
            report(
                "close",
                if engine.doomed.get().is_some() {
                    engine.store.destroy().map_err(Error::from)
                } else if panicking {
                    engine.sync()
                } else {
                    engine.close()
                },
            );
        };
        if PageRead::is_waking() {
            // Closing reads pages and takes locks, and this thread may be needed for both.
            let closer = thread::Builder::new()
                .name("chainleaf-close".to_owned())
                .spawn(finish);
            report(
                "close",
                closer
                    .map(drop)
                    .map_err(|cause| Error::Thread(cause.to_string())),
            );
        } else {
            finish();
        }
    }
}
