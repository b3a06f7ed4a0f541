//! Deletes expired documents, and keeps the change feed in order, in the background.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chainleaf_scheduler::{Fault, Scheduler, Task};
use parking_lot::Mutex;

use super::Partition;
use super::routing::Router;
use crate::catalog::map::Map;
use crate::index::changes::ChangeFeed;
use crate::index::expiry::Expiry;
use crate::{Durability, Error, Result, Stats};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const STEP_TOMBSTONES: usize = 4096;

impl Partition {
    pub fn has_expired_documents(&self) -> Result<bool> {
        let first = self.state.reader().each_expired().next();
        first.transpose().map(|first| first.is_some())
    }

    /// Forgets some of the deletes that are past the feed's retention. Returns whether there were any.
    fn forget_old_deletes(&self) -> Result<bool> {
        let _write_lock = self.state.write_lock.lock();
        let reader = &self.state.reader();
        let Some(feed) = reader.indexes.setting::<ChangeFeed>() else {
            return Ok(false);
        };
        let mut batch = self.state.batch(Durability::Buffered).use_reserve();
        match feed.forget_old_deletes(reader, STEP_TOMBSTONES, &mut batch)? {
            0 => Ok(false),
            _ => Ok(batch.commit().map(|()| true)?),
        }
    }
}

impl Router {
    /// Tells other processes how far they may read the change feed of several partitions.
    pub fn settle_change_feed(&self) -> Result<()> {
        let routing = self.routing();
        let has_feed = routing.partitions[0]
            .state
            .indexes()
            .setting::<ChangeFeed>()
            .is_some();
        if !has_feed || routing.partitions.len() == 1 || self.root().is_read_only() {
            return Ok(());
        }
        let gate = self.gate.write();
        let routing = self.routing();
        let version = routing
            .counts()?
            .iter()
            .map(|counts| counts.last_version)
            .max();
        drop(gate);
        let settled = self.catalog.settled_version(&self.name)?;
        if let Some(version) = version.filter(|&version| version > settled) {
            for partition in &routing.partitions {
                partition.database().sync()?;
            }
            self.catalog.put_settled_version(&self.name, version)?;
        }
        Ok(())
    }

    /// Returns whether it had work. On a replica, only the log deletes documents.
    pub fn sweep_in_background(&self) -> Result<bool> {
        match self.context.playback() {
            Some(_) => Ok(self
                .for_each(Partition::forget_old_deletes)?
                .contains(&true)),
            None => Ok(self.sweep()?.is_some()),
        }
    }

    /// Takes one step in each partition. Returns how many documents it deleted, or `None` if it had no work.
    pub fn sweep(&self) -> Result<Option<u64>> {
        let routing = self.routing();
        let mut deleted = 0;
        for (partition, entry) in routing.partitions.iter().zip(&routing.map.partitions) {
            if partition.has_expired_documents()? {
                let slots = |map: &Map| vec![map.slot(entry.first_hash)];
                self.delete(
                    &mut Stats::default(),
                    slots,
                    Durability::Buffered,
                    |writer| {
                        deleted += writer.delete_expired()?;
                        Ok(())
                    },
                )?;
            }
        }
        let has_forgotten = self
            .for_each(Partition::forget_old_deletes)?
            .contains(&true);
        Ok((deleted > 0 || has_forgotten).then_some(deleted))
    }
}

/// Sweeps a collection at intervals, on a thread that ends when this is dropped.
pub(crate) struct Sweeper {
    task: Arc<Sweeping>,
    scheduler: Scheduler<Sweeping>,
}

struct Sweeping {
    router: Arc<Router>,
    next_check: Mutex<Instant>,
}

impl Task for Sweeping {
    type Error = Error;
    type ThreadState = ();
    const THREAD_NAME: &'static str = "chainleaf-expiry";
    const IS_PERIODIC: bool = true;

    fn step(&self, (): &mut (), _: &dyn Fn()) -> Result<bool> {
        *self.next_check.lock() = Instant::now() + CHECK_INTERVAL;
        let had_work = self.router.sweep_in_background()?;
        if had_work {
            *self.next_check.lock() = Instant::now();
        }
        self.router.settle_change_feed().map(|()| had_work)
    }

    fn resting_until(&self) -> Option<Instant> {
        Some(*self.next_check.lock())
    }

    fn error_for(fault: Fault) -> Error {
        Error::from_fault(fault)
    }

    /// Readers are right without the sweep, and a caller who waits for it takes the steps itself.
    fn is_transient(_: &Error) -> bool {
        true
    }
}

impl Sweeper {
    pub fn new(router: Arc<Router>) -> Self {
        Self {
            scheduler: Scheduler::new(!router.context.threads),
            task: Arc::new(Sweeping {
                router,
                next_check: Mutex::new(Instant::now()),
            }),
        }
    }

    pub fn has_work(&self) -> bool {
        let router = &self.task.router;
        let indexes = router.routing().partitions[0].state.indexes();
        !router.root().is_read_only()
            && (indexes.setting::<Expiry>().is_some() || indexes.setting::<ChangeFeed>().is_some())
    }

    /// Starts the thread, if the collection has expiry or a change feed.
    pub fn start(&self) -> Result<()> {
        match self.has_work() {
            true => self.scheduler.try_wake(&self.task),
            false => Ok(()),
        }
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        self.scheduler.forget(&self.task);
    }
}
