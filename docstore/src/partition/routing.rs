//! The partitions of a collection that is open in this process, and the map that routes to them.
//!
//! Locks are taken in the order `repartitioning`, `gate`, `background_cores`, `routing`, and then
//! each partition's locks in order of slot. Then comes `visibility`, and the sequencer's lock is last.
//!
//! 1. A writer holds `gate` shared from before it locks its partitions until it has committed. The
//!    routing is replaced only with `gate` held exclusively, after the new map is durable. So no
//!    write is acknowledged in a partition that a crash would leave out of the map.
//! 2. A reader takes its snapshots under the lock of `routing`. So it reads a partition as of a
//!    time when that partition was current, and its handle keeps the partition's files from being
//!    deleted.
//! 3. Partitions and indexes are added and removed only under `repartitioning`.
//! 4. The collection has an index if every partition has it. An index that a crash, a failure or a backup
//!    leaves in only some partitions is dropped at the next open or change of indexes.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::Partition;
use super::context::PartitionContext;
use super::counts::Counts;
use super::reader::PartitionSnapshot;
use super::split::balancer::Unsplittable;
use crate::catalog::Catalog;
use crate::catalog::description::{Definition, Description};
use crate::catalog::map::{Map, ROOT_PARTITION};
use crate::index::setting::Setting;
use crate::index::unique::UniqueKeys;
use crate::write::sequencer::Sequencer;
use crate::{Database, Error, Result};

pub(crate) struct Router {
    pub name: String,
    pub context: PartitionContext,
    pub catalog: Catalog,
    /// Only the fields that never change may be read from this copy, since it is not kept up to
    /// date.
    pub description: Description,
    pub repartitioning: Mutex<Unsplittable>,
    pub gate: RwLock<Gate>,
    /// Held exclusively while an isolated batch commits in several partitions, and shared while a reader
    /// takes snapshots.
    pub visibility: RwLock<()>,
    pub sequencer: Sequencer,
    routing: RwLock<Arc<Routing>>,
    /// The cap on background work. The lock is held while the cap is applied to the partitions.
    pub background_cores: Mutex<Option<f64>>,
}

/// The state behind the lock that every writer holds shared. Holding the lock exclusively pauses
/// all writes between batches.
#[derive(Default)]
pub(crate) struct Gate {
    /// The error of a failed write of the map, after which it is unknown whether the old or the new
    /// map is durable. Only recovery can tell, so every write is refused until the store is
    /// reopened.
    failed_map_write: Option<Error>,
}

impl Gate {
    pub fn check(&self) -> Result<()> {
        self.failed_map_write.clone().map_or(Ok(()), Err)
    }
}

pub(crate) struct Routing {
    pub map: Map,
    /// One for each entry of the map.
    pub partitions: Vec<Partition>,
}

impl Router {
    pub fn open(
        context: PartitionContext,
        catalog: Catalog,
        name: &str,
        description: Description,
    ) -> Result<Self> {
        let mut map = catalog.map(name)?;
        let root = &context.database;
        let open = |number| {
            let database = match number {
                ROOT_PARTITION => root.clone(),
                number => root.open_part(&description.child_name(number), root.is_read_only())?,
            };
            Partition::open(context.in_database(database), name)
        };
        let partitions: Vec<_> = map
            .partitions
            .iter()
            .map(|entry| open(entry.number))
            .collect::<Result<_>>()?;
        let counts: Vec<_> = partitions
            .iter()
            .map(Partition::counts)
            .collect::<Result<_>>()?;
        // A backup can hold a partition from a later time than its map.
        map.has_mismatched_ids |= counts.iter().any(|counts| counts.has_mismatched_ids);
        let sequencer = Sequencer::default();
        sequencer.observe(counts);
        let router = Self {
            name: name.to_owned(),
            gate: RwLock::default(),
            visibility: RwLock::default(),
            sequencer,
            routing: RwLock::new(Arc::new(Routing { map, partitions })),
            context,
            catalog,
            description,
            repartitioning: Mutex::default(),
            background_cores: Mutex::default(),
        };
        if !router.root().is_read_only() {
            router.remove_orphans()?;
            match router.drop_extra_indexes() {
                // The collection must open, so that documents can be deleted to free space.
                Err(error) if error.is_disk_full() => {}
                outcome => outcome?,
            }
        }
        Ok(router)
    }

    pub fn root(&self) -> &Database {
        &self.context.database
    }

    pub fn routing(&self) -> Arc<Routing> {
        self.routing.read().clone()
    }

    /// Calls `read` with the current routing. No split or merge can replace the routing meanwhile, and no
    /// isolated batch is half committed.
    pub fn with_routing<T>(&self, read: impl FnOnce(&Arc<Routing>) -> T) -> T {
        let routing = self.routing.read();
        let _visibility = (routing.partitions.len() > 1).then(|| self.visibility.read());
        read(&routing)
    }

    /// The current routing, and a snapshot of each of its partitions.
    pub fn snapshots(&self) -> (Arc<Routing>, Vec<PartitionSnapshot>) {
        self.with_routing(|routing| {
            (
                routing.clone(),
                routing.partitions.iter().map(Partition::snapshot).collect(),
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
            .for_each(|partition| partition.state.cap_background_work(cores));
    }

    /// Makes `routing` durable and current, and returns the routing that it replaces.
    pub fn publish(&self, gate: &mut Gate, routing: Routing) -> Result<Arc<Routing>> {
        gate.check()?;
        if let Err(error) = self.catalog.put_map(self.root(), &self.name, &routing.map) {
            // If a full disk refused the write, the old map is certainly still the durable one.
            if error.was_applied() || !error.is_disk_full() {
                gate.failed_map_write = Some(error.clone().before_write());
            }
            return Err(error);
        }
        Ok(std::mem::replace(
            &mut *self.routing.write(),
            Arc::new(routing),
        ))
    }

    /// Changes anything in the map but its partitions.
    pub fn amend_map(&self, change: impl FnOnce(&mut Map)) -> Result<()> {
        let mut gate = self.gate.write();
        let routing = self.routing();
        let mut map = routing.map.clone();
        change(&mut map);
        if map != routing.map {
            let partitions = routing.partitions.clone();
            self.publish(&mut gate, Routing { map, partitions })?;
        }
        Ok(())
    }

    /// Fails unless the collection can have `count` partitions with these `indexes`. Each partition
    /// enforces a unique key by itself, so the documents that it compares must be in one.
    pub fn admit_partitions(&self, count: usize, indexes: &[Definition]) -> Result<()> {
        let has_unique_keys = indexes.iter().any(|index| index.kind == UniqueKeys::NAME);
        match count > 1 && has_unique_keys && self.description.partition_key.is_id() {
            true => Err(Error::InvalidPartitioning(
                "a collection that has unique keys and whose partition key is /id, the default, can have only one partition".to_owned(),
            )),
            false => Ok(()),
        }
    }

    pub fn add_index(&self, index: &Definition) -> Result<()> {
        // A program that calls `add_index` at every start should not have to wait for a split.
        if self.routing().has_index(index) {
            return Ok(());
        }
        let _repartition_lock = self.repartitioning.lock();
        self.drop_extra_indexes()?;
        let partitions = &self.routing().partitions;
        self.admit_partitions(partitions.len(), std::slice::from_ref(index))?;
        // An index whose drop was interrupted still occupies its path.
        for partition in partitions {
            partition.backfill.finish_drops()?;
        }
        let add = |partition: &Partition| partition.add_index(index);
        partitions.iter().try_for_each(add).inspect_err(|_| {
            let _otherwise_dropped_at_the_next_open = self.drop_extra_indexes();
        })
    }

    pub fn drop_index(&self, kind: &str, path: &str) -> Result<()> {
        let _repartition_lock = self.repartitioning.lock();
        self.routing().partitions[0]
            .drop_index(kind, path)
            .and(self.drop_extra_indexes())
    }

    /// Changes a setting of each partition, while no split is copying their settings.
    pub fn reconfigure(&self, change: impl Fn(&Partition) -> Result<()>) -> Result<()> {
        let _repartition_lock = self.repartitioning.lock();
        self.routing().partitions.iter().try_for_each(change)
    }

    /// Drops the indexes that only some partitions have.
    pub fn drop_extra_indexes(&self) -> Result<()> {
        let routing = self.routing();
        for partition in &routing.partitions {
            for index in partition.definitions() {
                if !routing.has_index(&index) {
                    partition.drop_index(&index.kind, &index.path)?;
                }
            }
        }
        Ok(())
    }
}

impl Routing {
    pub fn has_index(&self, index: &Definition) -> bool {
        self.partitions
            .iter()
            .all(|partition| partition.state.indexes().has(index))
    }

    /// The counts of each partition as they are now.
    pub fn counts(&self) -> Result<Vec<Counts>> {
        self.partitions.iter().map(Partition::counts).collect()
    }
}
