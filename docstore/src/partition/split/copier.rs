//! Fills new partitions from old ones that are still being written.
//!
//! Documents are copied in order of ordinal, and the *frontier* is the ordinal that the copy has
//! reached. Each step starts from snapshots of the old partitions, and from the log of documents
//! changed since the previous step. Both are taken while no batch is being committed.
//!
//! 1. After a step, the new partitions hold exactly those documents of the step's snapshots that
//!    are before the frontier. The step first copies or deletes each changed document, and then
//!    advances the frontier.
//! 2. A document that is inserted later is beyond the frontier, so it too arrives in order.
//! 3. A step advances the frontier past more documents than were changed, so the copy finishes.
//! 4. Each step also copies the change feed's deletes since the previous step.
//!
//! The new partitions build their graphs from scratch, which is faster than keeping a graph and
//! deleting the rows that move out.

use std::collections::BTreeMap;

use chainleaf_bwtree::Batch;

use crate::catalog::description::Definition;
use crate::catalog::partition_key::Address;
use crate::index::changes::{ChangeFeed, Rank, Tombstone};
use crate::index::setting::SettingIndex;
use crate::partition::ordinals::{Run, share_of};
use crate::partition::reader::PartitionSnapshot;
use crate::partition::routing::Routing;
use crate::write::change::Change;
use crate::{Durability, Prepared, Result};

const STEP_DOCUMENTS: usize = 256;
const BATCH_BYTES: usize = 2 << 20;

pub(crate) struct Copier<'a> {
    old: &'a Routing,
    new: &'a Routing,
    indexes: Vec<Definition>,
    frontier: u64,
    /// The rank from which the change feed's deletes are still to be copied.
    deletes_from: Rank,
    /// What has been read for each new partition, by slot, and not yet written.
    pending: BTreeMap<usize, Vec<Change>>,
    pending_bytes: usize,
    pub documents: u64,
}

/// The slots of `routing` whose partitions `other` does not have.
pub(crate) fn only_in<'a>(
    routing: &'a Routing,
    other: &'a Routing,
) -> impl Iterator<Item = usize> + 'a {
    let entries = &routing.map.partitions;
    (0..entries.len()).filter(|&slot| {
        other.map.partitions[other.map.slot(entries[slot].first_hash)] != entries[slot]
    })
}

impl<'a> Copier<'a> {
    pub fn new(old: &'a Routing, new: &'a Routing) -> Self {
        let indexes = old.partitions[0].definitions();
        Self {
            old,
            new,
            indexes,
            frontier: 0,
            deletes_from: Rank::default(),
            pending: BTreeMap::new(),
            pending_bytes: 0,
            documents: 0,
        }
    }

    /// Takes one step. `snapshots` has one snapshot for each old partition. Returns whether the
    /// frontier has reached the end of the snapshots.
    pub fn step(
        &mut self,
        snapshots: &[PartitionSnapshot],
        mut changed: Vec<Address>,
    ) -> Result<bool> {
        let old = self.old;
        let sources: Vec<_> = only_in(self.old, self.new).collect();
        changed.sort_unstable();
        changed.dedup();
        let goal = self.documents + (STEP_DOCUMENTS + 2 * changed.len()) as u64;
        for address in changed {
            let slot = old.map.slot(address.hash);
            let reader = old.partitions[slot].reader(&snapshots[slot]);
            self.put(reader.export(address, self.frontier, &self.indexes)?)?;
        }

        let mut is_at_end = false;
        let count = share_of(STEP_DOCUMENTS, sources.len());
        while !is_at_end && self.documents < goal {
            let export = |&slot: &usize| {
                old.partitions[slot].reader(&snapshots[slot]).export_from(
                    self.frontier,
                    count,
                    &self.indexes,
                )
            };
            let Run { items, next } =
                Run::interleave(sources.iter().map(export).collect::<Result<_>>()?);
            is_at_end = next.is_none();
            for (ordinal, document) in items {
                self.frontier = ordinal + 1;
                self.documents += 1;
                self.put(document)?;
            }
        }
        self.flush()?;
        self.copy_deletes(snapshots).map(|()| is_at_end)
    }

    fn copy_deletes(&mut self, snapshots: &[PartitionSnapshot]) -> Result<()> {
        let targets = &self.new.partitions;
        let write =
            |slot: usize, fill: &dyn Fn(&SettingIndex<ChangeFeed>, &mut Batch)| -> Result<()> {
                let state = &targets[slot].state;
                let mut batch = state.batch(Durability::Buffered);
                state
                    .indexes()
                    .setting()
                    .into_iter()
                    .for_each(|feed| fill(feed, &mut batch));
                Ok(batch.commit()?)
            };
        let from = self.deletes_from;
        let mut forgotten = None;
        for slot in only_in(self.old, self.new) {
            let reader = &self.old.partitions[slot].reader(&snapshots[slot]);
            let Some(feed) = reader.indexes.setting::<ChangeFeed>() else {
                return Ok(());
            };
            forgotten = forgotten.max(feed.forgotten(reader)?);
            let mut deletes = feed.deletes(reader, from..Rank::MAX);
            while let mut some = deletes
                .by_ref()
                .take(STEP_DOCUMENTS)
                .collect::<Result<Vec<_>>>()?
                && let Some((last, _)) = some.last()
            {
                self.deletes_from = self.deletes_from.max(last.successor());
                let target = |(_, tombstone): &(Rank, Tombstone)| self.new.map.slot(tombstone.hash);
                some.sort_by_key(target);
                for share in some.chunk_by(|a, b| target(a) == target(b)) {
                    write(target(&share[0]), &|feed, batch| {
                        share.iter().for_each(|(rank, tombstone)| {
                            feed.put_tombstone(*rank, tombstone, batch)
                        });
                    })?;
                }
            }
        }
        let Some(rank) = forgotten else {
            return Ok(());
        };
        only_in(self.new, self.old)
            .try_for_each(|slot| write(slot, &|feed, batch| feed.put_forgotten(rank, batch)))
    }

    fn put(&mut self, change: Change) -> Result<()> {
        self.pending_bytes += change.prepared().map_or(0, Prepared::bytes);
        let slot = self.new.map.slot(change.address.hash);
        self.pending.entry(slot).or_default().push(change);
        if self.pending_bytes > BATCH_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.pending_bytes = 0;
        for (slot, changes) in std::mem::take(&mut self.pending) {
            self.new.partitions[slot].write_copies(changes)?;
        }
        Ok(())
    }
}
