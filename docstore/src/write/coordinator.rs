//! Takes a batch through the three steps of a write, in every local partition that the batch
//! touches.
//!
//! 1. A batch is prepared for one partition map, and for each partition's current set of indexes.
//!    If either has changed by the time the locks are held, the locks are released and the batch is
//!    prepared again.
//! 2. Partitions are locked in order of slot, so batches cannot deadlock. Batches that have no
//!    partition in common run concurrently.
//! 3. The sync comes after the locks are released, so concurrent writers share syncs.

use std::sync::Arc;

use parking_lot::RwLockReadGuard;

use super::change::{Change, sort_by_partition};
use super::locked::{Locked, commit_locked};
use super::sequence::Writer;
use super::sequencer::Ticket;
use crate::catalog::map::Map;
use crate::index::set::IndexSet;
use crate::partition::Partition;
use crate::partition::ordinals::OrdinalPlan;
use crate::partition::routing::{Gate, Router, Routing};
use crate::{Durability, Error, Result, Stats, Written};

/// Everything that a batch must hold to commit: the gate, its partitions' locks and a ticket.
struct CommitPermit<'a> {
    partitions: Vec<&'a Partition>,
    locked: Vec<Locked<'a>>,
    ticket: Ticket,
    gate: RwLockReadGuard<'a, Gate>,
}

impl Router {
    pub fn write(
        &self,
        stats: &mut Stats,
        mut changes: Vec<Change>,
        durability: Durability,
    ) -> Result<Written> {
        let has_mismatched_id = self.description.partition_key.is_id()
            && changes.iter().any(Change::stores_mismatched_id);
        loop {
            let routing = &self.routing();
            let map = &routing.map;
            // A collection that is still in its root partition routes nothing, so its map needs no
            // flag. The first split sets the flag from the partition's counts.
            if has_mismatched_id && !map.has_mismatched_ids && !map.is_in_root() {
                self.amend_map(|map| map.has_mismatched_ids = true)
                    .map_err(Error::before_write)?;
            }
            let shares = sort_by_partition(map, &mut changes);
            let Some(permit) = self.acquire_permit(routing, &shares, &mut changes)? else {
                continue;
            };
            let first_ordinal = permit.ticket.first_ordinal;
            return self.commit(permit, stats, durability, |writers| {
                let mut changes = changes.into_iter();
                for (writer, (slot, count)) in writers.iter_mut().zip(shares) {
                    let ordinals = OrdinalPlan::new(first_ordinal, slot, map.partitions.len());
                    writer.apply_all(changes.by_ref().take(count), ordinals)?;
                }
                Ok(())
            });
        }
    }

    /// Commits the deletes that `delete` makes in each of the partitions that `slots` picks.
    pub fn delete(
        &self,
        stats: &mut Stats,
        slots: impl Fn(&Map) -> Vec<usize>,
        durability: Durability,
        delete: impl FnMut(&mut Writer<'_>) -> Result<()>,
    ) -> Result<Written> {
        loop {
            let routing = &self.routing();
            let shares = Vec::from_iter(slots(&routing.map).into_iter().map(|slot| (slot, 0)));
            let Some(permit) = self.acquire_permit(routing, &shares, &mut [])? else {
                continue;
            };
            return self.commit(permit, stats, durability, |writers| {
                writers.iter_mut().try_for_each(delete)
            });
        }
    }

    /// Prepares `changes`, locks their partitions and takes a ticket. `shares` has each partition's
    /// slot and its number of changes. Returns `None` if the caller must start again.
    fn acquire_permit<'a>(
        &'a self,
        routing: &'a Routing,
        shares: &[(usize, usize)],
        changes: &mut [Change],
    ) -> Result<Option<CommitPermit<'a>>> {
        let is_current = || self.routing().map.generation == routing.map.generation;
        let ordinals = OrdinalPlan::span(changes.len(), routing.partitions.len());
        let partitions = Vec::from_iter(shares.iter().map(|&(slot, _)| &routing.partitions[slot]));

        let first_hash = |&(slot, _): &(usize, usize)| routing.map.partitions[slot].first_hash;
        self.sequencer
            .wait_for_copier(shares.iter().map(first_hash));
        let mut prepared_for = Vec::new();
        let mut rest = changes;
        for (partition, &(_, count)) in partitions.iter().zip(shares) {
            let share;
            (share, rest) = rest.split_at_mut(count);
            match partition.prepare(share) {
                Ok(indexes) => prepared_for.push(indexes),
                // A partition that a split has replaced can return any error, so retry with the new
                // map.
                Err(error) if !matches!(error, Error::InvalidDocument { .. }) && !is_current() => {
                    return Ok(None);
                }
                Err(error) => return Err(error),
            }
        }

        let gate = self.gate.read();
        gate.check()?;
        if !is_current() {
            return Ok(None);
        }
        let lock =
            |(&partition, indexes): (&&'a Partition, &Arc<IndexSet>)| partition.lock(indexes);
        let Some(locked) = partitions.iter().zip(&prepared_for).map(lock).collect() else {
            return Ok(None);
        };
        Ok(Some(CommitPermit {
            partitions,
            locked,
            ticket: self.sequencer.issue(ordinals),
            gate,
        }))
    }

    fn commit(
        &self,
        permit: CommitPermit<'_>,
        stats: &mut Stats,
        durability: Durability,
        fill: impl FnOnce(&mut [Writer<'_>]) -> Result<()>,
    ) -> Result<Written> {
        let syncs_later = durability == Durability::Synced;
        let durability = if syncs_later {
            Durability::Buffered
        } else {
            durability
        };
        let outcome = commit_locked(
            permit.locked,
            permit.ticket.version,
            durability,
            |writers| {
                fill(writers).inspect_err(|_| self.sequencer.cancel(permit.ticket))?;
                // Log before committing, because a commit that fails may still have been applied.
                self.sequencer
                    .log(writers.iter().flat_map(Writer::addresses));
                Ok(())
            },
        );
        drop(permit.gate);
        self.sequencer.note_commit();
        stats.request_units += outcome.request_units;
        if syncs_later && outcome.written.is_ok() {
            for partition in permit.partitions {
                let synced = partition.database().sync();
                synced.map_err(|error| Error::from(error).after_write())?;
            }
        }
        outcome.throttle()
    }
}
