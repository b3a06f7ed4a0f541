//! Creates, changes and drops keyspaces.
//!
//! Each change is a log record, appended and applied under the catalog's lock. A checkpoint cuts
//! the log under the same lock, so its catalog is exactly that of its cut.

use std::convert::Infallible;
use std::sync::Arc;

use chainleaf_lss::SequenceNumber;

use super::Engine;
use super::catalog::{Catalog, Definition, Member};
use super::record::encode_definition;
use crate::options::in_range;
use crate::page::{KeyRange, Op};
use crate::tree::{Space, SpaceId, Write};
use crate::{Error, KEY_BYTES_MAX, KeyspaceOptions, Result};

impl Engine {
    pub fn keyspace_names(&self) -> Vec<String> {
        let catalog = self.catalog.lock();
        let mut names: Vec<_> = catalog
            .live()
            .map(|member| member.definition.name.clone())
            .collect();
        names.sort_unstable();
        names
    }

    pub(super) fn space(&self, id: SpaceId) -> Option<Arc<Space>> {
        self.catalog
            .lock()
            .members
            .get(&id)
            .map(|member| member.space.clone())
    }

    pub fn open_keyspace(&self, name: &str, options: &KeyspaceOptions) -> Result<Arc<Space>> {
        let operator = options
            .operator
            .as_ref()
            .map(|operator| operator.name().to_owned());
        let bytes = name.len().max(operator.as_ref().map_or(0, String::len));
        if bytes > KEY_BYTES_MAX {
            return Err(Error::KeyTooLarge { bytes });
        }
        let mut catalog = self.catalog.lock();
        let stored = catalog.named(name).map(|member| member.definition.clone());
        let required = stored.as_ref().and_then(|stored| stored.operator.clone());
        if let Some(required) = required.filter(|required| operator.as_ref() != Some(required)) {
            return Err(Error::WrongMergeOperator {
                keyspace: name.to_owned(),
                required,
            });
        }
        if stored.is_none() {
            let made = u64::from(catalog.next_id) + 1;
            in_range(
                "the count of keyspaces ever made",
                made,
                1..=u32::MAX.into(),
            )?;
        }
        let definition = Definition {
            id: stored
                .as_ref()
                .map_or(SpaceId(catalog.next_id), |stored| stored.id),
            name: name.to_owned(),
            operator,
            settings: options.settings(stored.as_ref().map(|stored| stored.settings))?,
            dropped: false,
        };
        let id = definition.id;
        match (&self.log, stored) {
            (None, None) => {
                return Err(Error::NoSuchKeyspace {
                    keyspace: definition.name,
                });
            }
            (Some(log), stored) if stored.as_ref() != Some(&definition) => {
                let sequence = log.append(&encode_definition(&definition))?;
                self.define(&mut catalog, definition, sequence);
            }
            _ => {}
        }
        let space = &catalog.members[&id].space;
        if let Some(operator) = &options.operator {
            space.operator.get_or_init(|| operator.clone());
        }
        Ok(space.clone())
    }

    /// Drops the keyspace, and says whether there was one.
    pub fn drop_keyspace(&self, name: &str) -> Result<bool> {
        let log = self.log()?;
        let mut catalog = self.catalog.lock();
        let Some(member) = catalog.named(name) else {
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
        let Ok(sequence) = log.append_if(&encode_definition(&definition), refuse_writes)?;
        self.define(&mut catalog, definition, sequence);
        drop(catalog);
        self.reach(sequence, self.options.durability)?;
        self.request_upkeep();
        Ok(true)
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
        let space = match catalog.members.remove(&id) {
            Some(member) => member.space,
            None => Arc::new(self.tree.plant(id, settings, &[])),
        };
        space.configure(settings);
        if dropped {
            space.dropped.get_or_init(|| definition.name.clone());
        }
        catalog.members.insert(
            id,
            Member {
                definition,
                space: space.clone(),
            },
        );
        catalog.next_id = catalog.next_id.max(id.0.saturating_add(1));

        let erasure = dropped.then(|| Write {
            space: &space,
            op: Op::erasure(sequence, KeyRange::ALL),
        });
        let overgrown = self.tree.install(sequence, erasure.as_slice());
        self.tree.watermark.wait_for(sequence);
        self.tree.tidy(overgrown);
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
