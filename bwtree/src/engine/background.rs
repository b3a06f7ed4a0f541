//! The threads of a writable database.
//!
//! - [Maintenance](super::maintenance) merges small pages, cleans segments and takes checkpoints
//!   before writers would have to.
//! - The evictor frees memory. It has a thread of its own, so that it goes on while a checkpoint syncs.
//! - The syncer syncs the write-ahead log, which bounds what a power loss can take. It has a thread
//!   of its own, so that a long checkpoint cannot delay it.
//! - The [committer](super::committer) does the waiting for `async` writes.
//!
//! An error on one of the first three threads is only logged. If its cause persists, memory or the
//! log fills up, and a writer then gets the error.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use chainleaf_lss::PageRead;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, TryRecvError, select};
use parking_lot::Mutex;

use super::committer::Committer;
use super::maintenance::Alarm;
use super::{Engine, SharedBudget};
use crate::{Error, Result};

/// Writes are promised to be synced within 1 second. Half of that is left for the sync itself.
const SYNC_INTERVAL: Duration = Duration::from_millis(500);

/// Stops and joins the threads when it is dropped.
#[derive(Debug)]
pub(crate) struct Background {
    engine: Arc<Engine>,
    pub shared_budget: Arc<SharedBudget>,
    /// Nothing is ever sent on this channel. Closing it stops maintenance, the evictor and the
    /// syncer.
    stop: Option<Sender<()>>,
    pub(super) committer: Committer,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

fn report(work: &str, result: Result<()>) {
    if let Err(error) = result {
        tracing::warn!(%error, "background {work} failed");
    }
}

impl Engine {
    fn serve_maintenance(
        &self,
        shared_budget: &SharedBudget,
        alarm: &Receiver<()>,
        stop: &Receiver<()>,
    ) {
        /// However the thread ends, writers must stop waiting for it.
        struct Running<'e>(&'e Engine);
        impl Drop for Running<'_> {
            fn drop(&mut self) {
                self.0.maintenance.set_running(false);
            }
        }
        let _running = Running(self);
        self.maintenance.set_running(true);
        while stop.try_recv() != Err(TryRecvError::Disconnected) {
            select! {
                recv(stop) -> _ => return,
                recv(alarm) -> _ => {}
                default(SYNC_INTERVAL) => {}
            }
            #[cfg(feature = "mimalloc")]
            super::purger::tick();
            shared_budget.balance();
            let round = self.maintain();
            self.maintenance.set_running(round.is_ok());
            match round {
                Ok(true) => self.maintenance.thread.wake(),
                Ok(false) => {}
                Err(error) => {
                    report("maintenance", Err(error));
                    let _ = stop.recv_timeout(SYNC_INTERVAL);
                }
            }
        }
    }

    fn serve_evictions(&self, alarm: &Receiver<()>, stop: &Receiver<()>) {
        loop {
            select! {
                recv(stop) -> _ => return,
                recv(alarm) -> _ => {}
                default(SYNC_INTERVAL) => {}
            }
            if let Err(error) = self.evict_excess() {
                report("eviction", Err(error));
                let _ = stop.recv_timeout(SYNC_INTERVAL);
            }
        }
    }

    fn serve_syncs(&self, stop: &Receiver<()>) {
        while stop.recv_timeout(SYNC_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            report("sync", self.sync());
        }
    }
}

impl Background {
    pub fn start(mut engine: Engine, shared_budget: Arc<SharedBudget>) -> Result<Self> {
        let (alarm, rung) = crossbeam_channel::bounded(1);
        let (evictor_alarm, evictor_rung) = crossbeam_channel::bounded(1);
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let has_threads = engine.options.background_threads && engine.log.is_some();
        engine.shared_budget = Arc::downgrade(&shared_budget);
        engine.maintenance.thread = Alarm(has_threads.then_some(alarm));
        engine.maintenance.evictor = Alarm(has_threads.then_some(evictor_alarm));
        let background = Self {
            engine: Arc::new(engine),
            shared_budget: shared_budget.clone(),
            stop: Some(stop),
            committer: Committer::default(),
            threads: Mutex::default(),
        };
        shared_budget.join(&background.engine);
        if has_threads {
            let (also_stopped, evictor_stopped) = (stopped.clone(), stopped.clone());
            background.spawn("chainleaf-evict", move |engine| {
                engine.serve_evictions(&evictor_rung, &evictor_stopped)
            })?;
            background.spawn("chainleaf-maintenance", move |engine| {
                engine.serve_maintenance(&shared_budget, &rung, &stopped)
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

    pub fn shared_engine(&self) -> Arc<Engine> {
        self.engine.clone()
    }

    pub(super) fn spawn(
        &self,
        name: &str,
        work: impl FnOnce(&Engine) + Send + 'static,
    ) -> Result<()> {
        let engine = self.engine.clone();
        let thread = thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || work(&engine));
        self.threads
            .lock()
            .push(thread.map_err(|cause| Error::Thread(cause.to_string()))?);
        Ok(())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop = None;
        self.committer.close();
        self.shared_budget.leave(&self.engine);
        // A waker can own the last handle to the database, so this drop can run on one of the
        // database's own threads, which must not join itself.
        let mut threads = std::mem::take(self.threads.get_mut());
        let (engine, panicking) = (self.engine.clone(), thread::panicking());
        let finish = move || {
            threads.retain(|other| other.thread().id() != thread::current().id());
            threads.into_iter().for_each(|other| drop(other.join()));
            // After a panic the tree may be inconsistent, so only the log is synced and no
            // checkpoint is taken.
            report(
                "close",
                if engine.marked_for_deletion.get().is_some() {
                    engine.store.destroy().map_err(Error::from)
                } else if panicking {
                    engine.sync()
                } else {
                    engine.close()
                },
            );
        };
        if PageRead::is_waking() {
            // Closing reads pages and takes locks. This thread completes reads, so doing either
            // here could deadlock.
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
