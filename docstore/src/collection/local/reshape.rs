//! Splits and merges: it makes new partitions, has them filled, and switches the map.
//!
//! | A crash | Leaves | And the next open |
//! |---|---|---|
//! | Before the new map is durable | The old map, whose partitions took every write | Removes the new partitions |
//! | After | The new map, whose partitions were synced before it, with writers paused | Removes the old ones |

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::copier::{Copier, only_in};
use super::{Local, Routing, Stuck};
use crate::catalog::{Description, parse_part_name, part_prefix};
use crate::map::{Listed, Map};
use crate::partition::Partition;
use crate::partition::write::together;
use crate::{Durability, Result};

/// Lets writers go on when a copy ends, however it does.
struct Watch<'a>(&'a Local);

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.0.writers.lock().changed = None;
        self.0.copied.notify_all();
    }
}

impl Local {
    /// With `leaves_home`, even one partition is moved out of the store's own database.
    pub fn repartition(
        &self,
        count: usize,
        leaves_home: bool,
        keep_going: impl FnMut(u64) -> bool,
    ) -> Result<bool> {
        let turn = self.reshaping.lock();
        let starts: Vec<_> = (0..count as u128)
            .map(|slot| ((slot << 64) / count as u128) as u64)
            .collect();
        let map = self.routing().map.clone();
        if map
            .partitions
            .iter()
            .map(|listed| listed.first_hash)
            .eq(starts.iter().copied())
            && !leaves_home
        {
            return self.amend_map(|map| map.count_min = count).map(|()| true);
        }
        self.reshape(&turn, &starts, Some(count), keep_going)
    }

    /// Gives the collection partitions that start at these hashes. Those that it has already are kept.
    pub(super) fn reshape(
        &self,
        _turn: &MutexGuard<'_, Stuck>,
        starts: &[u64],
        count_min: Option<usize>,
        keep_going: impl FnMut(u64) -> bool,
    ) -> Result<bool> {
        self.writers.lock().check()?;
        self.drop_extra_indexes()?;
        let old = self.routing();
        let outcome = self
            .plan(&old, starts)
            .and_then(|new| self.fill_and_switch(&old, &new, count_min, keep_going));
        drop(old);
        // While it is not known which map is durable, both sets of partitions must stay.
        let is_known = self.writers.lock().check();
        let swept = is_known.and_then(|()| self.sweep());
        outcome.and_then(|is_done| swept.map(|()| is_done))
    }

    fn plan(&self, old: &Routing, starts: &[u64]) -> Result<Routing> {
        let partitions = starts
            .iter()
            .map(|&first_hash| Listed {
                number: 0,
                first_hash,
            })
            .collect();
        let mut map = Map::clone(&old.map);
        map.partitions = partitions;
        let (mut partitions, mut number) = (Vec::new(), self.last_number(old)?);
        for (slot, &start) in starts.iter().enumerate() {
            let before = old.map.slot(start);
            if old.map.hashes(before) == map.hashes(slot) && !old.map.is_home() {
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

    /// The numbers of the collection's parts of the database, listed or not.
    fn part_numbers(&self) -> Result<Vec<u32>> {
        let prefix = part_prefix(self.description.number);
        let names = self.root().part_names_with_prefix(&prefix)?;
        let parsed = names.iter().filter_map(|name| parse_part_name(name));
        Ok(parsed.map(|(_, partition)| partition).collect())
    }

    fn last_number(&self, routing: &Routing) -> Result<u32> {
        let listed = routing.map.partitions.iter().map(|listed| listed.number);
        Ok(listed.chain(self.part_numbers()?).max().unwrap_or(0))
    }

    fn create(&self, number: u32, model: &Partition) -> Result<Partition> {
        let Description {
            properties,
            partition_key,
            ..
        } = self.description.clone();
        let database = self
            .root()
            .create_part(&self.description.part_name(number))?;
        let context = self.context.in_part(database);
        let partition = Partition::create(
            context,
            &self.name,
            &Description::new(0, properties, partition_key),
        )?;
        model
            .vector_indexes()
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
        let (_watch, mut copier, mut is_near_end) = (Watch(self), Copier::new(old, new), false);
        let mut writers = loop {
            if !keep_going(copier.documents) {
                return Ok(false);
            }
            let mut writers = self.writers.lock();
            let changed = writers.changed.replace(Vec::new()).unwrap_or_default();
            writers.copier = Some(std::thread::current().id());
            let moments: Vec<_> = old.partitions.iter().map(Partition::moment).collect();
            self.copied.notify_all();
            // What is left is no more than was written during one step, so writers wait for it.
            let paused = is_near_end.then_some(writers);
            is_near_end = copier.step(&moments, changed)?;
            if let Some(writers) = paused.filter(|_| is_near_end) {
                break writers;
            }
        };

        writers.observe(&old.partitions)?;
        for partition in only_in(new, old).map(|slot| &new.partitions[slot]) {
            // Neither a version nor an ordinal may be used again, even that of a deleted document.
            let (written, _) = together(
                &[partition],
                writers.last_version,
                Durability::Synced,
                |batches| {
                    batches[0].raise(writers.next_ordinal);
                    Ok(())
                },
            );
            let version = written?.version;
            writers.last_version = writers.last_version.max(version.0);
        }
        let mut map = self.routing().map.clone();
        (map.generation, map.partitions) = (map.generation + 1, new.map.partitions.clone());
        map.identity = RandomState::new().hash_one(map.generation);
        map.count_min = count_min.unwrap_or(map.count_min);
        map.has_stray_ids |= writers.has_stray_ids;
        let _replaced: Arc<Routing> = self.publish(
            &mut writers,
            Routing {
                map,
                partitions: new.partitions.clone(),
            },
        )?;
        let cores = self.background_cores.lock();
        new.partitions
            .iter()
            .for_each(|partition| partition.cap_background_work(*cores));
        Ok(true)
    }

    /// Removes whatever holds documents of the collection and is not in its map.
    pub(super) fn sweep(&self) -> Result<()> {
        let (routing, root) = (self.routing(), self.root());
        for number in self.part_numbers()? {
            if routing
                .map
                .partitions
                .iter()
                .all(|listed| listed.number != number)
            {
                root.remove_part(&self.description.part_name(number))?;
            }
        }
        if !routing.map.is_home() {
            for keyspace in root.keyspace_names_with_prefix(&self.description.keyspace_name("")) {
                root.drop_keyspace(&keyspace)?;
            }
        }
        Ok(())
    }
}
