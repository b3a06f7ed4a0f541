//! One write on its way to a partition.

use super::operation::Action;
use crate::catalog::map::Map;
use crate::catalog::partition_key::{Address, has_mismatched_id};
use crate::document::detached::DetachedPaths;
use crate::document::path::Path;
use crate::index::Entry;
use crate::partition::reader::StoredDocument;
use crate::{Condition, Document, Error, Filter, Operation, Patch, Prepared, Result, Version};

pub(crate) struct Change {
    pub address: Address,
    pub effect: Effect,
    pub condition: Option<Condition>,
    pub guard: Option<Filter>,
    /// The change's position in the caller's batch, which may span partitions.
    pub position: u64,
    /// One index entry for each index of the partition, once the change has been
    /// [prepared](crate::partition::Partition::prepare).
    pub entries: Vec<Option<Entry>>,
}

pub(crate) enum Effect {
    Upsert(Prepared),
    /// A document copied from another partition, which keeps its version, ordinal and time. If the
    /// document is new to this partition, its ordinal must be greater than any already there.
    Copy {
        prepared: Prepared,
        version: Version,
        ordinal: u64,
        written_ms: Option<u64>,
    },
    /// The document's id, and the patch.
    Patch(String, Patch),
    /// The document's id.
    Delete(String),
    /// The document's id.
    Read(String),
}

/// A delete by filter within a batch. It goes to every partition that can have a match.
pub(crate) struct FilteredDelete {
    /// Its position in the caller's batch.
    pub position: u64,
    pub filter: Filter,
}

impl Change {
    pub fn new(address: Address, effect: Effect) -> Self {
        Self {
            address,
            effect,
            condition: None,
            guard: None,
            position: 0,
            entries: Vec::new(),
        }
    }

    /// Checks and encodes the document of `operation`, if it has one.
    pub fn of(
        address: Address,
        operation: Operation,
        position: u64,
        paths: &DetachedPaths,
    ) -> Result<Self> {
        let effect = match operation.action {
            Action::Upsert(document) => Effect::Upsert(Prepared::new(document, paths)?),
            Action::Patch(id, patch) => Effect::Patch(id, patch),
            Action::Delete(id) => Effect::Delete(id),
            Action::Read(id) => Effect::Read(id),
            // It has no address, so only a malformed message from a cluster's client leads here.
            Action::DeleteMatching(_) => return Err(Error::InvalidMessage),
        };
        Ok(Self {
            condition: operation.condition,
            guard: operation.guard,
            position,
            ..Self::new(address, effect)
        })
    }

    /// The arguments from which [`Self::of`] can rebuild this change in another process.
    pub fn into_operation(self) -> (Address, Operation, u64) {
        let action = match self.effect {
            Effect::Upsert(prepared) | Effect::Copy { prepared, .. } => {
                Action::Upsert(prepared.document)
            }
            Effect::Patch(id, patch) => Action::Patch(id, patch),
            Effect::Delete(id) => Action::Delete(id),
            Effect::Read(id) => Action::Read(id),
        };
        let operation = Operation {
            action,
            condition: self.condition,
            guard: self.guard,
        };
        (self.address, operation, self.position)
    }

    /// A copy of a stored document, which will have this `ordinal`. The document is not validated
    /// again, because one that is older than an index need not fit that index.
    pub fn copy(
        address: Address,
        stored: StoredDocument,
        vectors: Vec<(Path, Vec<f32>)>,
        ordinal: u64,
        written_ms: Option<u64>,
    ) -> Result<Self> {
        let version = stored.version();
        let prepared = Prepared::unchecked(Document {
            id: stored.id,
            body: stored.body,
            vectors,
        })?;
        Ok(Self::new(
            address,
            Effect::Copy {
                prepared,
                version,
                ordinal,
                written_ms,
            },
        ))
    }

    /// An unconditional delete of whatever is at `address`. The id is left empty, because only the
    /// error for a failed condition would use it.
    pub fn remove(address: Address) -> Self {
        Self::new(address, Effect::Delete(String::new()))
    }

    /// The whole document that an upsert or a copy stores.
    pub fn prepared(&self) -> Option<&Prepared> {
        match &self.effect {
            Effect::Upsert(prepared) | Effect::Copy { prepared, .. } => Some(prepared),
            Effect::Patch(..) | Effect::Delete(_) | Effect::Read(_) => None,
        }
    }

    pub fn id(&self) -> &str {
        match &self.effect {
            Effect::Upsert(prepared) | Effect::Copy { prepared, .. } => prepared.document.id(),
            Effect::Patch(id, _) | Effect::Delete(id) | Effect::Read(id) => id,
        }
    }

    /// Whether the change can be refused because of the document that is already stored.
    pub fn may_conflict(&self) -> bool {
        self.condition.is_some()
            || self.guard.is_some()
            || matches!(self.effect, Effect::Patch(..) | Effect::Read(_))
    }

    pub fn stores_mismatched_id(&self) -> bool {
        self.prepared().is_some_and(|Prepared { document, .. }| {
            has_mismatched_id(&document.id, &document.body)
        })
    }
}

/// Sorts `changes` by partition, keeping the order within each. Returns each partition's slot in
/// `map`, with its number of changes. An empty batch goes to the first partition.
pub(crate) fn sort_by_partition(map: &Map, changes: &mut [Change]) -> Vec<(usize, usize)> {
    if changes.is_empty() {
        return vec![(0, 0)];
    }
    let slot = |change: &Change| map.slot(change.address.hash);
    changes.sort_by_cached_key(|change| (slot(change), change.position));
    let shares = changes.chunk_by(|a, b| slot(a) == slot(b));
    shares.map(|share| (slot(&share[0]), share.len())).collect()
}
