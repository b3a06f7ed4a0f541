//! Splits and merges partitions in the background, to keep them within the collection's size limit.
//!
//! A collection that has a limit checks the sizes of its partitions at intervals. Closing the collection
//! abandons a split that is under way.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use chainleaf_scheduler::{Fault, Scheduler, Task};
use parking_lot::{Mutex, MutexGuard};

use crate::partition::Partition;
use crate::partition::routing::Router;
use crate::{Error, PARTITIONS_MAX, Result};

const SAMPLE_DOCUMENTS: u64 = 4096;
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// For each partition that could not be split because it has a single partition key: its size at
/// that time, by partition number.
pub(crate) type Unsplittable = HashMap<u32, u64>;

pub(crate) struct Balancer {
    task: Arc<Balancing>,
    scheduler: Scheduler<Balancing>,
}

struct Balancing {
    router: Arc<Router>,
    is_stopping: AtomicBool,
    next_check: Mutex<Instant>,
}

/// The first hash of each partition after the next split or merge, or `None` if none is due.
fn plan(
    router: &Router,
    unsplittable: &mut MutexGuard<'_, Unsplittable>,
) -> Result<Option<Vec<u64>>> {
    let (routing, snapshots) = router.snapshots();
    let (map, Some(bytes_max)) = (&routing.map, routing.map.bytes_max) else {
        return Ok(None);
    };
    let measure = |(partition, snapshot): (&Partition, _)| Ok(partition.measure(snapshot)?.1);
    let sizes: Vec<u64> = routing
        .partitions
        .iter()
        .zip(&snapshots)
        .map(measure)
        .collect::<Result<_>>()?;
    let mut starts: Vec<_> = map
        .partitions
        .iter()
        .map(|entry| entry.first_hash)
        .collect();
    let may_split = sizes.len() < PARTITIONS_MAX
        && router
            .admit_partitions(2, &routing.partitions[0].definitions())
            .is_ok();
    for (slot, &size) in sizes.iter().enumerate().filter(|_| may_split) {
        let number = map.partitions[slot].number;
        if size
            > unsplittable
                .get(&number)
                .map_or(0, |size| size + size / 4)
                .max(bytes_max)
        {
            let hashes = routing.partitions[slot]
                .reader(&snapshots[slot])
                .sample_hashes(SAMPLE_DOCUMENTS)?;
            if let Some(&median) = hashes[hashes.len() / 2..]
                .iter()
                .find(|&&hash| hash > hashes[0])
            {
                starts.insert(slot + 1, median);
                return Ok(Some(starts));
            }
            unsplittable.insert(number, size);
        }
    }
    let small = sizes
        .windows(2)
        .position(|pair| pair[0] + pair[1] < bytes_max / 4);
    Ok(small.filter(|_| sizes.len() > map.count_min).map(|slot| {
        starts.remove(slot + 1);
        starts
    }))
}

impl Balancing {
    /// Performs one split or merge. Returns whether one was due and finished.
    fn balance(&self) -> Result<bool> {
        let mut repartition_lock = self.router.repartitioning.lock();
        let Some(starts) = plan(&self.router, &mut repartition_lock)? else {
            return Ok(false);
        };
        let keep_going = |_| !self.is_stopping.load(Relaxed);
        self.router
            .replace_partitions(&repartition_lock, &starts, None, keep_going)
    }
}

impl Task for Balancing {
    type Error = Error;
    type ThreadState = ();
    const THREAD_NAME: &'static str = "chainleaf-split";
    const IS_PERIODIC: bool = true;

    fn step(&self, (): &mut (), _: &dyn Fn()) -> Result<bool> {
        // If the step panics, this delay stays in force.
        *self.next_check.lock() = Instant::now() + RETRY_INTERVAL;
        let outcome = self.balance();
        let rest = match outcome {
            Ok(true) => Duration::ZERO,
            Ok(false) => CHECK_INTERVAL,
            Err(_) => RETRY_INTERVAL,
        };
        *self.next_check.lock() = Instant::now() + rest;
        outcome
    }

    fn resting_until(&self) -> Option<Instant> {
        Some(*self.next_check.lock())
    }

    fn error_for(fault: Fault) -> Error {
        Error::from_fault(fault)
    }

    /// Writers never run into a split's failure themselves, so even a full disk must be reported.
    fn is_transient(_: &Error) -> bool {
        false
    }
}

impl Balancer {
    pub fn new(router: Arc<Router>) -> Self {
        Self {
            scheduler: Scheduler::new(!router.context.threads),
            task: Arc::new(Balancing {
                router,
                is_stopping: AtomicBool::new(false),
                next_check: Mutex::new(Instant::now()),
            }),
        }
    }

    fn has_work(&self) -> bool {
        let router = &self.task.router;
        !router.root().is_read_only()
            && router.with_routing(|routing| routing.map.bytes_max.is_some())
    }

    /// Starts the background checks, if the collection has a limit.
    pub fn start(&self) -> Result<()> {
        match self.has_work() {
            true => self.scheduler.try_wake(&self.task),
            false => Ok(()),
        }
    }

    /// Abandons any split that is under way, and starts no other.
    pub fn stop(&self) {
        self.task.is_stopping.store(true, Relaxed);
        self.scheduler.forget(&self.task);
    }

    /// Waits until no split or merge is due, or until `deadline`. Returns whether none is due.
    pub fn catch_up(&self, deadline: Option<Instant>) -> Result<bool> {
        let router = &self.task.router;
        // A split on this thread would have to be abandoned at the deadline. So with a deadline,
        // the background thread does the work and this thread polls.
        let Some(deadline) = deadline.filter(|_| router.context.threads) else {
            while self.has_work() && self.task.balance()? {}
            return Ok(true);
        };
        while self.has_work() {
            self.scheduler.report(&self.task)?;
            if let Some(mut repartition_lock) = router.repartitioning.try_lock_until(deadline)
                && plan(router, &mut repartition_lock)?.is_none()
            {
                break;
            }
            if Instant::now() >= deadline {
                return Ok(false);
            }
            *self.task.next_check.lock() = Instant::now();
            self.scheduler.notify();
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(true)
    }
}

impl Drop for Balancer {
    fn drop(&mut self) {
        self.stop();
    }
}
