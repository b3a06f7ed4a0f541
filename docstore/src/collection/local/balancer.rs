//! Keeps partitions within the collection's limit, in the background.
//!
//! A collection that has a limit has a thread, which looks at the sizes every so often. Closing the
//! collection abandons a split that is under way.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Local;
use crate::{Error, PARTITIONS_MAX, Result};

const SAMPLE_DOCUMENTS: u64 = 4096;
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// The size at which each partition was found to have a single partition key, and so no place to split.
pub(super) type Stuck = HashMap<u32, u64>;

pub(in crate::collection) struct Balancer {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

struct Shared {
    collection: Arc<Local>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    is_stopping: bool,
    /// Until a caller has been told of it.
    failure: Option<Error>,
}

/// The hashes at which partitions should start, if that is not where they do.
fn plan(collection: &Local, stuck: &mut MutexGuard<'_, Stuck>) -> Result<Option<Vec<u64>>> {
    let (routing, moments) = collection.moments();
    let (map, Some(bytes_max)) = (&routing.map, routing.map.bytes_max) else {
        return Ok(None);
    };
    let measure =
        |(partition, moment): (&crate::partition::Partition, _)| Ok(partition.measure(moment)?.1);
    let sizes: Vec<u64> = routing
        .partitions
        .iter()
        .zip(&moments)
        .map(measure)
        .collect::<Result<_>>()?;
    let mut starts: Vec<_> = map
        .partitions
        .iter()
        .map(|listed| listed.first_hash)
        .collect();
    for (slot, &size) in sizes
        .iter()
        .enumerate()
        .filter(|_| sizes.len() < PARTITIONS_MAX)
    {
        let number = map.partitions[slot].number;
        if size
            > stuck
                .get(&number)
                .map_or(0, |size| size + size / 4)
                .max(bytes_max)
        {
            let hashes = routing.partitions[slot].sample_hashes(SAMPLE_DOCUMENTS)?;
            if let Some(&median) = hashes[hashes.len() / 2..]
                .iter()
                .find(|&&hash| hash > hashes[0])
            {
                starts.insert(slot + 1, median);
                return Ok(Some(starts));
            }
            stuck.insert(number, size);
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

impl Shared {
    /// Makes one split or merge, and says whether one was due.
    fn step(&self) -> Result<bool> {
        let mut turn = self.collection.reshaping.lock();
        let Some(starts) = plan(&self.collection, &mut turn)? else {
            return Ok(false);
        };
        self.collection
            .reshape(&turn, &starts, None, |_| !self.state.lock().is_stopping)
    }

    fn run(&self) {
        let mut state = self.state.lock();
        while !state.is_stopping {
            let rest = match MutexGuard::unlocked(&mut state, || self.step()) {
                Ok(true) => continue,
                Ok(false) => LOOK_INTERVAL,
                Err(error) => {
                    tracing::warn!(%error, "a background split or merge failed");
                    state.failure = Some(error);
                    RETRY_INTERVAL
                }
            };
            if !state.is_stopping {
                self.changed.wait_for(&mut state, rest);
            }
        }
    }
}

impl Balancer {
    pub fn new(collection: Arc<Local>) -> Self {
        Self {
            shared: Arc::new(Shared {
                collection,
                state: Mutex::default(),
                changed: Condvar::new(),
            }),
            thread: Mutex::default(),
        }
    }

    fn has_work(&self) -> bool {
        let collection = &self.shared.collection;
        !collection.root().is_read_only()
            && collection.with_routing(|routing| routing.map.bytes_max.is_some())
    }

    /// Starts the thread, if the collection has a limit.
    pub fn start(&self) -> Result<()> {
        let mut thread = self.thread.lock();
        if thread.is_none() && self.has_work() && self.shared.collection.context.threads {
            let (shared, builder) = (
                self.shared.clone(),
                std::thread::Builder::new().name("chainleaf-split".to_owned()),
            );
            *thread = Some(
                builder
                    .spawn(move || shared.run())
                    .map_err(|error| Error::Thread(error.to_string()))?,
            );
        }
        Ok(())
    }

    /// Waits until no split or merge is due, or until `deadline`, and says whether none is.
    pub fn catch_up(&self, deadline: Option<Instant>) -> Result<bool> {
        let Shared {
            collection,
            state,
            changed,
        } = &*self.shared;
        while self.has_work() {
            let Some(deadline) = deadline.filter(|_| collection.context.threads) else {
                match self.shared.step()? {
                    true => continue,
                    false => break,
                }
            };
            state.lock().failure.take().map_or(Ok(()), Err)?;
            if let Some(mut turn) = collection.reshaping.try_lock_until(deadline)
                && plan(collection, &mut turn)?.is_none()
            {
                break;
            }
            if Instant::now() >= deadline {
                return Ok(false);
            }
            changed.notify_all();
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(true)
    }
}

impl Drop for Balancer {
    fn drop(&mut self) {
        self.shared.state.lock().is_stopping = true;
        self.shared.changed.notify_all();
        drop(self.thread.get_mut().take().map(JoinHandle::join));
    }
}
