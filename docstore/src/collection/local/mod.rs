//! A collection whose partitions are open in this process.
//!
//! Locks are taken in the order `reshaping`, `writers`, `background_cores`, `routing`, then each
//! partition's in order of slot.
//!
//! 1. The routing is replaced under `writers`, after the map that it has is durable. So no write is
//!    acknowledged in a partition that a crash would leave out of the map.
//! 2. A reader takes its snapshots under `routing`. So it reads a partition as of a time when that
//!    was current, and its handle keeps the partition's files.
//! 3. Partitions come and go, and indexes too, only under `reshaping`.
//! 4. The collection has an index if every partition has it. One that a crash, a failure or a backup
//!    leaves in only some is dropped at the next open or change of indexes.

mod balancer;
mod copier;
mod reshape;
mod writes;

use std::sync::Arc;

pub(super) use balancer::Balancer;
use balancer::Stuck;
use parking_lot::{Condvar, Mutex, RwLock};
use writes::Writers;

use crate::catalog::{Catalog, Description};
use crate::map::{HOME, Map};
use crate::partition::{Moment, Partition, PartitionContext};
use crate::{Database, Result, VectorIndex};

pub(super) struct Local {
    name: String,
    context: PartitionContext,
    catalog: Catalog,
    /// Only what never changes is read from it.
    pub description: Description,
    reshaping: Mutex<Stuck>,
    writers: Mutex<Writers>,
    /// Tells writers that the copier has taken their changes.
    copied: Condvar,
    routing: RwLock<Arc<Routing>>,
    /// Held while it is given to the partitions.
    background_cores: Mutex<Option<f64>>,
}

pub(super) struct Routing {
    pub map: Map,
    /// One for each of the map's.
    pub partitions: Vec<Partition>,
}

impl Local {
    pub fn open(
        context: PartitionContext,
        catalog: Catalog,
        name: &str,
        description: Description,
    ) -> Result<Self> {
        let (mut map, root) = (catalog.map(name)?, &context.database);
        let open = |number| {
            let database = match number {
                HOME => root.clone(),
                number => root.open_part(&description.part_name(number), root.is_read_only())?,
            };
            Partition::open(context.in_part(database), name)
        };
        let partitions: Vec<_> = map
            .partitions
            .iter()
            .map(|listed| open(listed.number))
            .collect::<Result<_>>()?;
        let writers = Writers::after(&partitions)?;
        // A backup can have a partition as of a later time than its map.
        map.has_stray_ids |= writers.has_stray_ids;
        let local = Self {
            name: name.to_owned(),
            writers: Mutex::new(writers),
            routing: RwLock::new(Arc::new(Routing { map, partitions })),
            context,
            catalog,
            description,
            reshaping: Mutex::default(),
            copied: Condvar::new(),
            background_cores: Mutex::default(),
        };
        if !local.root().is_read_only() {
            local.sweep()?;
            match local.drop_extra_indexes() {
                // The collection must open, so that documents can be deleted to make room.
                Err(error) if error.is_disk_full() => {}
                outcome => outcome?,
            }
        }
        Ok(local)
    }

    fn root(&self) -> &Database {
        &self.context.database
    }

    pub fn routing(&self) -> Arc<Routing> {
        self.routing.read().clone()
    }

    /// No split or merge ends while `read` runs.
    pub fn with_routing<T>(&self, read: impl FnOnce(&Arc<Routing>) -> T) -> T {
        read(&self.routing.read())
    }

    /// Each partition as it is now.
    pub fn moments(&self) -> (Arc<Routing>, Vec<Moment>) {
        self.with_routing(|routing| {
            (
                routing.clone(),
                routing.partitions.iter().map(Partition::moment).collect(),
            )
        })
    }

    /// Does `work` on each partition, and starts again if they are replaced meanwhile.
    pub fn for_each<T>(&self, work: impl Fn(&Partition) -> Result<T>) -> Result<Vec<T>> {
        loop {
            let routing = self.routing();
            let outcome = routing.partitions.iter().map(&work).collect();
            if self.routing().map.generation == routing.map.generation {
                return outcome;
            }
        }
    }

    pub fn cap_background_work(&self, cores: Option<f64>) {
        let mut cap = self.background_cores.lock();
        *cap = cores;
        self.routing()
            .partitions
            .iter()
            .for_each(|partition| partition.cap_background_work(cores));
    }

    pub fn add_index(&self, index: &VectorIndex) -> Result<()> {
        // A program that names its index at every start should not wait for a split.
        if self.routing().has_index(index)? {
            return Ok(());
        }
        let _turn = self.reshaping.lock();
        self.drop_extra_indexes()?;
        self.routing()
            .partitions
            .iter()
            .try_for_each(|partition| partition.add_index(index))
    }

    pub fn drop_index(&self, path: &str) -> Result<()> {
        let _turn = self.reshaping.lock();
        self.routing().partitions[0]
            .drop_index(path)
            .and(self.drop_extra_indexes())
    }

    fn drop_extra_indexes(&self) -> Result<()> {
        let routing = self.routing();
        for partition in &routing.partitions {
            for index in partition.vector_indexes() {
                if !routing.has_index(&index)? {
                    partition.drop_index(&index.path)?;
                }
            }
        }
        Ok(())
    }
}

impl Routing {
    fn has_index(&self, index: &VectorIndex) -> Result<bool> {
        self.partitions.iter().try_fold(true, |all, partition| {
            Ok(all && partition.has_index(index)?)
        })
    }
}
