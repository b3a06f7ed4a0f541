//! Splits and merges partitions: creates the new partitions, copies the documents, and switches the
//! map.
//!
//! | A crash | Leaves | And the next open |
//! |---|---|---|
//! | Before the new map is durable | The old map, whose partitions took every write | Removes the new partitions |
//! | After | The new map, whose partitions were synced before it, with writers paused | Removes the old ones |

pub(crate) mod balancer;
mod copier;
mod export;

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use parking_lot::MutexGuard;

use self::balancer::Unsplittable;
use self::copier::{Copier, only_in};
use super::Partition;
use super::routing::{Router, Routing};
use crate::catalog::description::{Description, child_prefix, parse_child_name};
use crate::catalog::map::{Map, MapEntry};
use crate::write::sequencer::Sequencer;
use crate::{Durability, Result};

/// How long the copier waits for a new graph before it copies the latest writes again.
const LINK_TIME: Duration = Duration::from_millis(50);

/// Stops the change log when a copy ends for any reason, so that writers no longer wait for the
/// copier.
struct StopLog<'a>(&'a Sequencer);

impl Drop for StopLog<'_> {
    fn drop(&mut self) {
        self.0.stop_log();
    }
}

/// The rows that the new partitions had still to link when the copy first reached the end. A split waits for that many
/// to be linked, and not for later ones, which a steady load would supply for ever.
#[derive(Default)]
struct LinkDebt {
    /// The rows that were left when last seen, and how many of those are owed.
    seen: Option<(u64, u64)>,
}

impl LinkDebt {
    /// Notes that `left` rows wait to be linked now.
    fn is_paid(&mut self, left: u64) -> bool {
        let (before, owed) = self.seen.unwrap_or((left, left));
        let owed = owed.saturating_sub(before.saturating_sub(left));
        self.seen = Some((left, owed));
        owed == 0
    }
}

impl Router {
    /// Divides the hash space evenly among `count` partitions. With `leaves_root`, even a single
    /// partition is moved from the store's own database to a child database.
    pub fn repartition(
        &self,
        count: usize,
        leaves_root: bool,
        keep_going: impl FnMut(u64) -> bool,
    ) -> Result<bool> {
        let repartition_lock = self.repartitioning.lock();
        let starts: Vec<_> = (0..count as u128)
            .map(|slot| ((slot << 64) / count as u128) as u64)
            .collect();
        let map = self.routing().map.clone();
        if map
            .partitions
            .iter()
            .map(|entry| entry.first_hash)
            .eq(starts.iter().copied())
            && !leaves_root
        {
            return self.amend_map(|map| map.count_min = count).map(|()| true);
        }
        self.replace_partitions(&repartition_lock, &starts, Some(count), keep_going)
    }

    /// Gives the collection partitions that start at the hashes `starts`. An existing partition
    /// whose range does not change is kept.
    pub(crate) fn replace_partitions(
        &self,
        _repartition_lock: &MutexGuard<'_, Unsplittable>,
        starts: &[u64],
        count_min: Option<usize>,
        keep_going: impl FnMut(u64) -> bool,
    ) -> Result<bool> {
        self.gate.read().check()?;
        self.drop_extra_indexes()?;
        let old = self.routing();
        self.admit_partitions(starts.len(), &old.partitions[0].definitions())?;
        let outcome = self
            .plan(&old, starts)
            .and_then(|new| self.fill_and_switch(&old, &new, count_min, keep_going));
        drop(old);
        // While it is not known which map is durable, both sets of partitions must stay.
        let is_known = self.gate.read().check();
        let removed = is_known.and_then(|()| self.remove_orphans());
        outcome.and_then(|is_done| removed.map(|()| is_done))
    }

    fn plan(&self, old: &Routing, starts: &[u64]) -> Result<Routing> {
        let partitions = starts
            .iter()
            .map(|&first_hash| MapEntry {
                number: 0,
                first_hash,
            })
            .collect();
        let mut map = Map::clone(&old.map);
        map.partitions = partitions;
        let mut partitions = Vec::new();
        let mut number = self.last_number(old)?;
        for (slot, &start) in starts.iter().enumerate() {
            let before = old.map.slot(start);
            if old.map.hashes(before) == map.hashes(slot) && !old.map.is_in_root() {
                map.partitions[slot] = old.map.partitions[before];
                partitions.push(old.partitions[before].clone());
            } else {
                number += 1;
                map.partitions[slot].number = number;
                partitions.push(self.create(number, &old.partitions[0])?);
            }
        }
        Ok(Routing { map, partitions })
    }

    /// The partition numbers of the collection's child databases, including any that are not in the
    /// map.
    fn child_numbers(&self) -> Result<Vec<u32>> {
        let prefix = child_prefix(self.description.number);
        let names = self.root().part_names_with_prefix(&prefix)?;
        let parsed = names.iter().filter_map(|name| parse_child_name(name));
        Ok(parsed.map(|(_, partition)| partition).collect())
    }

    fn last_number(&self, routing: &Routing) -> Result<u32> {
        let mapped = routing.map.partitions.iter().map(|entry| entry.number);
        Ok(mapped.chain(self.child_numbers()?).max().unwrap_or(0))
    }

    fn create(&self, number: u32, model: &Partition) -> Result<Partition> {
        let Description {
            properties,
            partition_key,
            ..
        } = self.description.clone();
        let database = self
            .root()
            .create_part(&self.description.child_name(number))?;
        let context = self.context.in_database(database);
        let partition = Partition::create(
            context,
            &self.name,
            &Description::new(0, properties, partition_key),
        )?;
        model
            .definitions()
            .iter()
            .try_for_each(|index| partition.add_index(index))?;
        Ok(partition)
    }

    fn fill_and_switch(
        &self,
        old: &Routing,
        new: &Routing,
        count_min: Option<usize>,
        mut keep_going: impl FnMut(u64) -> bool,
    ) -> Result<bool> {
        let _stop_log = StopLog(&self.sequencer);
        let mut copier = Copier::new(old, new);
        let copied_hashes = Vec::from_iter(only_in(old, new).map(|slot| old.map.hashes(slot)));
        let mut is_near_end = false;
        let mut link_debt = LinkDebt::default();
        let mut gate = loop {
            if !keep_going(copier.documents) {
                return Ok(false);
            }
            let gate = self.gate.write();
            let changed = self.sequencer.restart_log(copied_hashes.clone());
            let snapshots: Vec<_> = old.partitions.iter().map(Partition::snapshot).collect();
            // Near the end, only the writes made during one step are left to copy, so writers are
            // paused for this step.
            let paused = is_near_end.then_some(gate);
            is_near_end = copier.step(&snapshots, changed)?;
            match paused {
                Some(gate) if is_near_end => break gate,
                paused => drop(paused),
            }
            // Searches must not switch to partitions whose graphs are still to be built. The copy goes on
            // following the writers meanwhile.
            if is_near_end {
                let work = |slot: usize| new.partitions[slot].do_deferred_work(LINK_TIME);
                let left = only_in(new, old).map(work).sum::<Result<u64>>()?;
                is_near_end = link_debt.is_paid(left);
            }
        };

        // Neither a version nor an ordinal may be used again, even that of a deleted document.
        let old_counts = old.counts()?;
        let mut marks = self.sequencer.observe(old_counts.iter().copied());
        for partition in only_in(new, old).map(|slot| &new.partitions[slot]) {
            partition.raise(marks.last_version, marks.next_ordinal, Durability::Synced)?;
            marks = self.sequencer.observe([partition.counts()?]);
        }
        let mut map = self.routing().map.clone();
        map.generation += 1;
        map.partitions = new.map.partitions.clone();
        map.identity = RandomState::new().hash_one(map.generation);
        map.count_min = count_min.unwrap_or(map.count_min);
        map.has_mismatched_ids |= old_counts.iter().any(|counts| counts.has_mismatched_ids);
        let partitions = new.partitions.clone();
        let _replaced = self.publish(&mut gate, Routing { map, partitions })?;
        let cores = self.background_cores.lock();
        for partition in &new.partitions {
            partition.state.cap_background_work(*cores);
        }
        // A writer may still be waiting for a replaced partition's linker, whose cap no caller can lift now.
        for slot in only_in(old, new) {
            old.partitions[slot].state.cap_background_work(None);
        }
        Ok(true)
    }

    /// Removes the collection's child databases and root keyspaces that are not in its map.
    pub(crate) fn remove_orphans(&self) -> Result<()> {
        let routing = self.routing();
        let root = self.root();
        for number in self.child_numbers()? {
            if routing
                .map
                .partitions
                .iter()
                .all(|entry| entry.number != number)
            {
                root.remove_part(&self.description.child_name(number))?;
            }
        }
        if !routing.map.is_in_root() {
            for keyspace in root.keyspace_names_with_prefix(&self.description.keyspace_name("")) {
                root.drop_keyspace(&keyspace)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::LinkDebt;

    #[test]
    fn a_split_waits_for_the_copied_rows_and_not_for_a_load_that_goes_on() {
        let mut debt = LinkDebt::default();
        let paid = [90_000, 95_000, 100_000, 20_000, 30_000, 15_000].map(|left| debt.is_paid(left));
        assert_eq!(paid, [false, false, false, false, false, true]);
        assert!(LinkDebt::default().is_paid(0));
    }
}
