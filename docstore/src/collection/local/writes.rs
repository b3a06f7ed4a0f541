//! Commits batches to the partitions, one batch at a time.
//!
//! 1. A batch takes its version and commits under `writers`. It syncs after, so writers share syncs.
//! 2. During a split or a merge, its addresses go into `changed` before it commits.
//! 3. Once a write of the map has failed, every write is refused until the store is opened again. A
//!    full disk that refuses the map leaves no doubt about it, and so does not count.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::{Local, Routing};
use crate::collection::shares::{divide, has_stray};
use crate::map::Map;
use crate::partition::Partition;
use crate::partition::write::{Writer, together};
use crate::partition_key::Address;
use crate::{Durability, Error, Filter, Operation, Result, Stats, Written};

/// Writers wait while the copier has this many changes to follow. It bounds their pause at the switch.
const CHANGED_MAX: usize = 1024;

#[derive(Default)]
pub(super) struct Writers {
    /// With several partitions, it is beyond every ordinal that any has given out.
    pub next_ordinal: u64,
    /// No partition has a greater one.
    pub last_version: u64,
    /// Whether a partition had a stray document when it was last observed.
    pub has_stray_ids: bool,
    /// The thread that copies. It cannot wait for itself.
    pub copier: Option<std::thread::ThreadId>,
    /// During a split or a merge: the documents written since the copier last took its snapshots.
    pub changed: Option<Vec<Address>>,
    /// Why it is not known which map is durable. Only a recovery can tell.
    doubt: Option<Error>,
}

impl Writers {
    pub fn after(partitions: &[Partition]) -> Result<Self> {
        let mut writers = Self::default();
        writers.observe(partitions).map(|()| writers)
    }

    pub fn observe(&mut self, partitions: &[Partition]) -> Result<()> {
        for partition in partitions {
            let (counts, _) = partition.measure(&partition.moment())?;
            self.next_ordinal = self.next_ordinal.max(counts.next_ordinal);
            self.has_stray_ids |= counts.has_stray_ids;
            self.last_version = self.last_version.max(counts.last_version);
        }
        Ok(())
    }

    pub fn check(&self) -> Result<()> {
        self.doubt.clone().map_or(Ok(()), Err)
    }
}

impl Local {
    fn take_turn(&self) -> Result<MutexGuard<'_, Writers>> {
        let mut writers = self.writers.lock();
        let is_far_ahead = |writers: &mut Writers| {
            writers
                .changed
                .as_ref()
                .is_some_and(|changed| changed.len() >= CHANGED_MAX)
                && writers.copier != Some(std::thread::current().id())
        };
        self.copied.wait_while(&mut writers, is_far_ahead);
        writers.check().map(|()| writers)
    }

    /// Makes `routing` durable and current, and returns the one before.
    pub(super) fn publish(&self, writers: &mut Writers, routing: Routing) -> Result<Arc<Routing>> {
        writers.check()?;
        let stored = self.catalog.put_map(self.root(), &self.name, &routing.map);
        if let Err(error) = stored {
            if error.was_applied() || !error.is_disk_full() {
                writers.doubt = Some(error.clone().before_write());
            }
            return Err(error);
        }
        Ok(std::mem::replace(
            &mut *self.routing.write(),
            Arc::new(routing),
        ))
    }

    fn amend(&self, writers: &mut Writers, change: impl FnOnce(&mut Map)) -> Result<()> {
        let routing = self.routing();
        let mut map = routing.map.clone();
        change(&mut map);
        if map != routing.map {
            self.publish(
                writers,
                Routing {
                    map,
                    partitions: routing.partitions.clone(),
                },
            )?;
        }
        Ok(())
    }

    /// Changes anything in the map but its partitions.
    pub fn amend_map(&self, change: impl FnOnce(&mut Map)) -> Result<()> {
        self.amend(&mut self.writers.lock(), change)
    }

    pub fn write(
        &self,
        stats: &mut Stats,
        operations: Vec<(Address, Operation)>,
        durability: Durability,
    ) -> Result<Written> {
        let mut writers = self.take_turn()?;
        // Those at home are noticed when they are copied out.
        if self.description.partition_key.is_id()
            && !self.routing().map.is_home()
            && has_stray(&operations)
        {
            self.amend(&mut writers, |map| map.has_stray_ids = true)
                .map_err(Error::before_write)?;
        }
        let shares = divide(&self.routing().map, operations, &mut writers.next_ordinal);
        let slots: Vec<_> = shares
            .iter()
            .map(|share| share.lane.slot as usize)
            .collect();
        self.commit(writers, stats, &slots, durability, |batches| {
            for (batch, share) in batches.iter_mut().zip(shares) {
                share
                    .changes
                    .into_iter()
                    .try_for_each(|change| batch.apply(change, share.lane))?;
            }
            Ok(())
        })
    }

    pub fn delete_matching(
        &self,
        stats: &mut Stats,
        slots: impl FnOnce(&Map) -> Vec<usize>,
        (filter, limit): (&Filter, u64),
        durability: Durability,
    ) -> Result<Written> {
        let writers = self.take_turn()?;
        self.commit(
            writers,
            stats,
            &slots(&self.routing().map),
            durability,
            |batches| {
                batches
                    .iter_mut()
                    .try_fold(limit, |left, batch| {
                        Ok(left - batch.delete_matching(filter, left)?)
                    })
                    .map(drop)
            },
        )
    }

    fn commit(
        &self,
        mut writers: MutexGuard<'_, Writers>,
        stats: &mut Stats,
        slots: &[usize],
        durability: Durability,
        fill: impl FnOnce(&mut [Writer<'_>]) -> Result<()>,
    ) -> Result<Written> {
        let (routing, syncs) = (self.routing(), durability == Durability::Synced);
        let partitions: Vec<_> = slots
            .iter()
            .map(|&slot| &routing.partitions[slot])
            .collect();
        let (version, level) = (
            writers.last_version + 1,
            if syncs {
                Durability::Buffered
            } else {
                durability
            },
        );
        let (written, request_units) = together(&partitions, version, level, |batches| {
            fill(batches)?;
            // Before the commits, since one that fails may have been made.
            writers.last_version = version;
            if let Some(changed) = &mut writers.changed {
                changed.extend(batches.iter().flat_map(Writer::addresses).cloned());
            }
            Ok(())
        });
        stats.request_units += request_units;
        // The syncs come after the lock is released, so that concurrent writers share them.
        drop(writers);
        let written = written?;
        partitions
            .iter()
            .filter(|_| syncs)
            .try_for_each(|partition| partition.database().sync())
            .map_err(|error| Error::from(error).after_write())?;
        Ok(written)
    }
}
