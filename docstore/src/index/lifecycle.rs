//! Adds an index of any kind to a partition, or starts to drop one. The [backfill](super::backfill) does
//! the rest.

use super::{Index, kind_named};
use crate::catalog::description::{Definition, IndexDescription, Phase};
use crate::partition::Partition;
use crate::partition::state::PartitionState;
use crate::{Durability, Error, Result};

impl Partition {
    /// The definitions of the indexes that were added, and are not being dropped.
    pub fn definitions(&self) -> Vec<Definition> {
        let indexes = self.state.indexes();
        indexes.active().filter_map(Index::definition).collect()
    }

    /// Adds an index and starts its backfill. Does nothing if the partition already has such an
    /// index.
    pub fn add_index(&self, definition: &Definition) -> Result<()> {
        self.state.create_index(definition)?;
        self.backfill.resume();
        Ok(())
    }

    /// Returns once the index has been removed durably.
    pub fn drop_index(&self, kind: &str, path: &str) -> Result<()> {
        self.state.deactivate_index(kind, path)?;
        self.backfill
            .finish_drops()
            .inspect_err(|_| self.backfill.resume())?;
        Ok(self.database().sync()?)
    }
}

impl PartitionState {
    fn create_index(&self, definition: &Definition) -> Result<()> {
        let _write_lock = self.write_lock.lock();
        let reader = self.reader();
        if reader.indexes.has(definition) {
            return Ok(());
        }
        let number = reader.indexes.description.indexes_made;
        let kind = kind_named(&definition.kind)?;
        let index = kind.create(&self.context, &reader.indexes, definition, number)?;
        let cap = self.background_cores.lock();
        index.set_background_cores(*cap);
        let counts = reader.counts()?;
        let phase = match counts.documents {
            0 => Phase::Ready,
            _ => Phase::Building {
                next: 0,
                end: counts.next_number,
            },
        };
        let listed = IndexDescription::new(definition.clone(), number, phase);
        self.publish(
            reader.indexes.with(index, listed),
            self.batch(Durability::Synced),
        )
    }

    /// Takes the index out of use, unless it already is.
    fn deactivate_index(&self, kind: &str, path: &str) -> Result<()> {
        let _write_lock = self.write_lock.lock();
        let indexes = self.indexes();
        let of_kind = || indexes.description.indexes_of_kind(kind);
        let Some(listed) = of_kind().find(|listed| listed.path == path) else {
            let active = of_kind().filter(|listed| listed.phase.is_active());
            return Err(Error::NoSuchIndex {
                wanted: Some(path.to_owned()),
                indexed: active.map(|listed| listed.path.clone()).collect(),
            });
        };
        if !listed.phase.is_active() {
            return Ok(());
        }
        let _cap = self.background_cores.lock();
        // Writers may still be waiting for this index's backlog. Lift its cap on background work
        // now, so that they are not left waiting on a capped index that is out of use.
        if let Some(index) = indexes.with_number(listed.number) {
            index.set_background_cores(None);
        }
        let indexes = indexes.with_phase(listed.number, Phase::Dropping { next: 0 });
        self.publish(indexes, self.batch(Durability::Buffered).use_reserve())
    }
}
