//! Takes a batch through the three steps of a write, in every local partition that the batch
//! touches.
//!
//! 1. A batch is prepared for one partition map, and for each partition's current set of indexes.
//!    If either has changed by the time the locks are held, the locks are released and the batch is
//!    prepared again.
//! 2. Partitions are locked in order of slot, so batches cannot deadlock. Batches that have no
//!    partition in common run concurrently.
//! 3. The sync comes after the locks are released, so concurrent writers share syncs.
//! 4. Partitions commit one after another. An [isolated](Job::is_isolated) batch keeps readers from
//!    taking snapshots meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLockReadGuard;

use super::change::{Change, FilteredDelete, sort_by_partition};
use super::locked::{Locked, commit_locked};
use super::sequence::Writer;
use super::sequencer::Ticket;
use crate::catalog::map::Map;
use crate::catalog::partition_key::PartitionKey;
use crate::document::memory_bytes;
use crate::index::set::IndexSet;
use crate::partition::Partition;
use crate::partition::ordinals::OrdinalPlan;
use crate::partition::routing::{Gate, Router, Routing};
use crate::{Durability, Error, Receipt, Result, Stats, Written};

/// Everything that a batch must hold to commit: the gate, its partitions' locks and a ticket.
struct CommitPermit<'a> {
    partitions: Vec<&'a Partition>,
    locked: Vec<Locked<'a>>,
    ticket: Ticket,
    gate: RwLockReadGuard<'a, Gate>,
}

/// A batch on its way to the partitions.
#[derive(Default)]
pub(crate) struct Job<'a> {
    pub changes: Vec<Change>,
    /// In order of position.
    pub filtered_deletes: Vec<FilteredDelete>,
    /// Whether readers must see it in all its partitions at once.
    pub is_isolated: bool,
    /// Whether to stop with [`REHEARSED`] instead of committing.
    pub is_rehearsal: bool,
    pub log: Option<&'a mut Log>,
}

/// The message of the error that ends a rehearsal which nothing has refused.
pub(crate) const REHEARSED: &str = "the batch was only rehearsed";

/// What became of each change of a batch.
#[derive(Default)]
pub(crate) struct Log {
    /// By the position of the change.
    pub receipts: BTreeMap<u64, Receipt>,
    /// The position of the operation that was refused.
    pub refused: Option<u64>,
    /// The memory that the receipts' documents take.
    body_bytes: usize,
}

impl Log {
    const BODY_BYTES_MAX: usize = 16 << 20;

    /// A batch of a few bytes could otherwise ask for gigabytes. One document is always allowed.
    fn record(&mut self, position: u64, receipt: Receipt) -> Result<()> {
        if let Some(body) = &receipt.body {
            let is_first = self.body_bytes == 0;
            self.body_bytes += memory_bytes(body);
            if self.body_bytes > Self::BODY_BYTES_MAX && !is_first {
                return Err(Error::Unsupported(
                    "the documents that one batch reads or patches can take at most 16 MiB of memory",
                ));
            }
        }
        self.receipts.insert(position, receipt);
        Ok(())
    }
}

impl Job<'_> {
    pub fn isolated() -> Self {
        Self {
            is_isolated: true,
            ..Self::default()
        }
    }

    /// Sorts the changes by partition. Returns the slot of each partition that the batch touches,
    /// with its number of changes.
    fn shares(&mut self, key: &PartitionKey, map: &Map) -> Result<Vec<(usize, usize)>> {
        let mut shares = sort_by_partition(map, &mut self.changes);
        for FilteredDelete { filter, .. } in &self.filtered_deletes {
            let ranges = key.hash_ranges(filter.condition()?.conjuncts(), map.has_mismatched_ids);
            for slot in map.slots(&ranges) {
                if let Err(at) = shares.binary_search_by_key(&slot, |share| share.0) {
                    shares.insert(at, (slot, 0));
                }
            }
        }
        Ok(shares)
    }

    /// Applies one partition's `changes`, and the deletes by filter, in the caller's order.
    fn apply(
        &mut self,
        writer: &mut Writer<'_>,
        changes: impl Iterator<Item = Change>,
        ordinals: OrdinalPlan,
    ) -> Result<()> {
        let mut deletes = self.filtered_deletes.iter().peekable();
        for change in changes {
            let position = change.position;
            while let Some(delete) = deletes.next_if(|delete| delete.position < position) {
                writer.delete_all_matching(&delete.filter)?;
            }
            let Some(log) = &mut self.log else {
                writer.apply(change, ordinals)?;
                continue;
            };
            let receipt = writer.apply_with_receipt(change, ordinals);
            let recorded = receipt.and_then(|receipt| log.record(position, receipt));
            recorded.inspect_err(|_| log.refused = Some(position))?;
        }
        deletes.try_for_each(|delete| writer.delete_all_matching(&delete.filter))
    }
}

impl Router {
    pub fn write(
        &self,
        stats: &mut Stats,
        mut job: Job<'_>,
        durability: Durability,
    ) -> Result<Written> {
        let has_mismatched_id = self.description.partition_key.is_id()
            && job.changes.iter().any(Change::stores_mismatched_id);
        loop {
            let routing = &self.routing();
            let map = &routing.map;
            // A collection that is still in its root partition routes nothing, so its map needs no
            // flag. The first split sets the flag from the partition's counts.
            if has_mismatched_id && !map.has_mismatched_ids && !map.is_in_root() {
                self.amend_map(|map| map.has_mismatched_ids = true)
                    .map_err(Error::before_write)?;
            }
            let shares = job.shares(&self.description.partition_key, map)?;
            let Some(permit) = self.acquire_permit(routing, &shares, &mut job.changes)? else {
                continue;
            };
            let first_ordinal = permit.ticket.first_ordinal;
            let is_isolated = job.is_isolated && shares.len() > 1;
            return self.commit(permit, stats, durability, |writers| {
                let mut changes = std::mem::take(&mut job.changes).into_iter();
                for (writer, (slot, count)) in writers.iter_mut().zip(shares) {
                    let ordinals = OrdinalPlan::new(first_ordinal, slot, map.partitions.len());
                    job.apply(writer, changes.by_ref().take(count), ordinals)?;
                }
                match job.is_rehearsal {
                    true => Err(Error::Unsupported(REHEARSED)),
                    false => Ok(is_isolated),
                }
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
                writers.iter_mut().try_for_each(delete).map(|()| false)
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

    /// `fill` makes the changes, and returns whether they are to be isolated.
    fn commit(
        &self,
        permit: CommitPermit<'_>,
        stats: &mut Stats,
        durability: Durability,
        fill: impl FnOnce(&mut [Writer<'_>]) -> Result<bool>,
    ) -> Result<Written> {
        let playback = self.context.playback();
        let version_min = playback.map_or(permit.ticket.version, |_| 0);
        let syncs_later = durability == Durability::Synced && playback.is_none();
        let durability = if durability == Durability::Synced {
            Durability::Buffered
        } else {
            durability
        };
        let mut isolation = None;
        let outcome = commit_locked(permit.locked, version_min, durability, |writers| {
            let is_isolated =
                fill(writers).inspect_err(|_| self.sequencer.cancel(permit.ticket))?;
            isolation = is_isolated.then(|| self.visibility.write());
            if let (Some(playback), [writer]) = (playback, &mut *writers)
                && writer.has_changes()
            {
                playback.stage_progress(writer.keys());
            }
            // Log before committing, because a commit that fails may still have been applied.
            self.sequencer
                .log(writers.iter().flat_map(Writer::addresses));
            Ok(())
        });
        drop(isolation);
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
