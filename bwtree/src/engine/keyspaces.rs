//! Creates, changes and drops keyspaces.
//!
//! Each change is a record in the write-ahead log, appended and applied under the catalog's lock. A
//! checkpoint rotates the log under the same lock, so it stores the catalog exactly as of its
//! sequence number.
//!
//! A caller waits for the record to be durable after it releases the lock, so that a sync holds up
//! no other keyspace. Other callers can therefore see a change that is not durable yet, and each of
//! them waits for the same record before it returns.

use std::convert::Infallible;
use std::sync::Arc;

use chainleaf_lss::{Format, SequenceNumber};

use super::catalog::{Catalog, Definition};
use super::flusher::Flusher;
use super::record::encode_definition;
use super::{Engine, Loader};
use crate::page::{KeyRange, Op};
use crate::tree::{Space, SpaceId, Write};
use crate::{Durability, Error, KeyspaceOptions, MergeOperator, Result};

/// A new keyspace, which is to get the contents of another.
pub(crate) enum Duplicate {
    Loading(Loader),
    /// To be filled by batches. Only they can write merge operands.
    Empty(Arc<Space>),
}

impl Engine {
    pub fn keyspace_names(&self) -> Vec<String> {
        self.keyspace_names_with_prefix("")
    }

    pub fn keyspace_names_with_prefix(&self, prefix: &str) -> Vec<String> {
        self.catalog.lock().names_with_prefix(prefix)
    }

    pub fn has_keyspace(&self, name: &str) -> bool {
        self.catalog.lock().named(name).is_some()
    }

    pub fn register_operator(&self, operator: &Arc<dyn MergeOperator>) {
        self.catalog.lock().register(operator);
    }

    pub fn registered_operators(&self) -> Vec<Arc<dyn MergeOperator>> {
        self.catalog.lock().operators().to_vec()
    }

    pub(super) fn space(&self, id: SpaceId) -> Option<Arc<Space>> {
        self.catalog
            .lock()
            .members
            .get(&id)
            .map(|member| member.space.clone())
    }

    /// The first keyspace from `id` on.
    pub(super) fn first_space_from(&self, id: SpaceId) -> Option<Arc<Space>> {
        let catalog = self.catalog.lock();
        let (_, member) = catalog.members.range(id..).next()?;
        Some(member.space.clone())
    }

    /// Opens the keyspace called `name` without its merge operator, and starts one like it in `other`.
    pub fn duplicate_keyspace(&self, name: &str, other: &Self) -> Result<(Arc<Space>, Duplicate)> {
        let member = self.catalog.lock().named(name).cloned();
        let member = member.ok_or_else(|| Error::NoSuchKeyspace {
            keyspace: name.to_owned(),
        })?;
        let mut catalog = other.catalog.lock();
        if catalog.named(name).is_some() {
            return Err(other.store.refuse_to_overwrite().into());
        }
        let with_id = |id| Definition {
            id,
            ..member.definition.clone()
        };
        // A bulk load ends in a checkpoint, which would cost a small keyspace more than it saves.
        let is_large = (self.directory.root(member.space.id)).is_some_and(|root| root.len() > 1);
        if is_large && member.definition.operator.is_none() {
            drop(catalog);
            let loader = other.start_load_of(|id| Ok(with_id(id)))?;
            return Ok((member.space, Duplicate::Loading(loader)));
        }
        let id = catalog.unused_id()?;
        other.log_definition(&mut catalog, with_id(id))?;
        Ok((
            member.space,
            Duplicate::Empty(catalog.members[&id].space.clone()),
        ))
    }

    pub fn open_keyspace(&self, name: &str, options: &KeyspaceOptions) -> Result<Arc<Space>> {
        self.open_keyspace_at(name, options, self.options.durability)
    }

    /// Opens, creates or reconfigures a keyspace, and returns once its definition has reached
    /// `durability`.
    pub fn open_keyspace_at(
        &self,
        name: &str,
        options: &KeyspaceOptions,
        durability: Durability,
    ) -> Result<Arc<Space>> {
        let mut catalog = self.catalog.lock();
        let stored = catalog.named(name).map(|member| member.definition.clone());
        let id = (stored.as_ref()).map_or_else(|| catalog.unused_id(), |stored| Ok(stored.id))?;
        let definition = Definition::new(id, name, options, stored.as_ref())?;
        match (&self.log, stored) {
            (None, None) => {
                return Err(Error::NoSuchKeyspace {
                    keyspace: definition.name,
                });
            }
            (Some(_), stored) if stored.as_ref() != Some(&definition) => {
                self.log_definition(&mut catalog, definition)?;
            }
            _ => {}
        }
        let member = &catalog.members[&id];
        let space = member.space.clone();
        let defined_at = member.defined_at;
        options.attach_code(&space);
        drop(catalog);
        if self.log.is_some() {
            self.wait_until_durable(defined_at, durability)?;
        }
        Ok(space)
    }

    /// Creates or reconfigures a keyspace like `model`, which is the definition in another database.
    pub fn define_like(&self, model: &Definition) -> Result<()> {
        let mut catalog = self.catalog.lock();
        let stored = catalog.named(&model.name).map(|member| &member.definition);
        let mut definition = model.clone();
        definition.id = stored.map_or_else(|| catalog.unused_id(), |stored| Ok(stored.id))?;
        definition.features.codecs |= stored.map_or(0, |stored| stored.features.codecs);
        definition.check_can_replace(stored)?;
        self.log_definition(&mut catalog, definition)?;
        drop(catalog);
        self.subscribers.notify();
        Ok(())
    }

    /// The keyspace called `name`, with whatever merge operator it has been given.
    pub fn named_space(&self, name: &str) -> Option<Arc<Space>> {
        Some(self.catalog.lock().named(name)?.space.clone())
    }

    /// `None` only if the keyspace has been dropped, and nothing refers to it.
    pub fn definition(&self, id: SpaceId) -> Option<Definition> {
        Some(self.catalog.lock().members.get(&id)?.definition.clone())
    }

    fn log_definition(&self, catalog: &mut Catalog, definition: Definition) -> Result<()> {
        let log = self.log()?;
        self.require_format_for(&definition)?;
        let sequence = log.append(&encode_definition(&definition))?;
        self.define(catalog, definition, sequence);
        Ok(())
    }

    pub(super) fn require_format_for(&self, definition: &Definition) -> Result<()> {
        if definition.needs_format_2() {
            self.store.require_format(Format::V2)?;
        }
        Ok(())
    }

    /// Drops the keyspace, and returns whether there was one.
    pub fn drop_keyspace(&self, name: &str) -> Result<bool> {
        let log = self.log()?;
        let mut catalog = self.catalog.lock();
        let Some(member) = catalog.named(name) else {
            // Another caller may have dropped it, and still be waiting for its record.
            let last_drop = catalog.last_drop;
            drop(catalog);
            self.wait_until_durable(last_drop, self.options.durability)?;
            return Ok(false);
        };
        let definition = Definition {
            dropped: true,
            ..member.definition.clone()
        };
        let refuse_writes = |_| {
            member.space.dropped.get_or_init(|| name.to_owned());
            Ok::<(), Infallible>(())
        };
        let record = encode_definition(&definition);
        let Ok(sequence) = self.with_reserve(|| Ok(log.append_if(&record, refuse_writes)?))?;
        self.define(&mut catalog, definition, sequence);
        drop(catalog);
        self.wait_until_durable(sequence, self.options.durability)?;
        self.maintenance.note_delete();
        self.request_maintenance();
        Ok(true)
    }

    /// Forgets the dropped keyspaces that nothing refers to any more, and frees their pages in
    /// memory. The next checkpoint frees their pages on disk. Its sequence number is after their
    /// drops, so no record that a recovery from it replays can name them.
    pub(super) fn reap_dropped_keyspaces(&self, flusher: &mut Flusher) {
        let dropped = self.catalog.lock().remove_dropped();
        if dropped.is_empty() {
            return;
        }
        self.tree.drop_spaces(|space| dropped.contains(&space));
        for id in dropped {
            flusher.updates.remove_keyspace(id);
            self.remove_runs(flusher, id, None, u64::MAX);
        }
    }

    /// Applies log record `sequence`, which holds `definition`.
    pub(super) fn define(
        &self,
        catalog: &mut Catalog,
        definition: Definition,
        sequence: SequenceNumber,
    ) {
        let Definition {
            id,
            settings,
            dropped,
            ..
        } = definition;
        let space = match catalog.members.get(&id) {
            Some(member) => member.space.clone(),
            None => Arc::new(self.tree.create_keyspace(id, settings, false)),
        };
        space.configure(settings);
        if dropped {
            space.dropped.get_or_init(|| definition.name.clone());
        }
        catalog.insert(definition, space.clone(), sequence);

        let range_tombstone = dropped.then(|| Write {
            space: &space,
            op: Op::range_tombstone(sequence, KeyRange::ALL),
        });
        let long_chains = self.tree.install(sequence, range_tombstone.as_slice());
        self.tree.watermark.wait_for(sequence);
        self.tree.consolidate_long_chains(long_chains, |_, _| {});
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use crate::simulated::SimulatedDisk;
    use crate::{KeyspaceOptions, Options};

    #[test]
    fn a_database_that_has_used_every_number_for_a_keyspace_makes_no_more_and_still_opens() {
        let disk = SimulatedDisk::new();
        let db = Options::new().open_simulated(&disk).unwrap();
        db.engine().catalog.lock().next_id = u32::MAX - 1;
        db.keyspace("last", KeyspaceOptions::new()).unwrap();
        assert!(db.keyspace("more", KeyspaceOptions::new()).is_err());
        db.close().unwrap();
        assert_eq!(
            Options::new()
                .open_simulated(&disk)
                .unwrap()
                .keyspace_names(),
            ["last"]
        );
    }
}
