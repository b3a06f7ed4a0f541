//! Gives each write its address, and hands it on.

use std::collections::HashMap;

use super::reading::Reach;
use super::{Backend, Collection};
use crate::partition_key::Address;
use crate::{Document, Filter, Operation, Patch, Result, Stats, Written};

impl Collection {
    /// Fails as [`Self::upsert`] would for a fault of `document`'s, or says about how many bytes it
    /// would add to a batch.
    pub fn validate(&self, document: &Document) -> Result<usize> {
        self.open.key.address(&document.id, &document.body)?;
        let prepared = match &self.open.backend {
            Backend::Local(local, _) => local.routing().partitions[0].prepare(document.clone()),
            Backend::Remote(remote) => remote.prepare(document.clone()),
        };
        Ok(prepared?.bytes())
    }

    /// Makes `operations` in order, all or none. Each sees what those before it did.
    ///
    /// In a collection with several partitions, a batch is atomic within one partition key. If it has
    /// several, a reader, a crash or a failure of the disk can find the writes to some partitions made
    /// and others not. One that is refused still changes nothing.
    ///
    /// While an index is far behind with its graph, this first waits for it.
    pub fn write(&self, operations: impl IntoIterator<Item = Operation>) -> Result<Written> {
        let stats = &mut self.begin("write")?.stats;
        let operations = self.address(stats, operations)?;
        let written = match &self.open.backend {
            Backend::Local(local, _) => local.write(stats, operations, self.durability),
            Backend::Remote(remote) => remote.write(stats, operations),
        };
        Ok(Written {
            request_units: stats.request_units,
            ..written?
        })
    }

    pub(super) fn address(
        &self,
        stats: &mut Stats,
        operations: impl IntoIterator<Item = Operation>,
    ) -> Result<Vec<(Address, Operation)>> {
        let mut stored: HashMap<String, Address> = HashMap::new();
        let address = |operation: Operation| {
            let address = match operation.document() {
                Some(document) => self.open.key.address(&document.id, &document.body)?,
                None if let Some(address) = stored.get(operation.id()) => address.clone(),
                None => self.locate(stats, operation.id())?,
            };
            if operation.document().is_some() && !self.knows_addresses() {
                stored.insert(operation.id().to_owned(), address.clone());
            }
            Ok((address, operation))
        };
        operations.into_iter().map(address).collect()
    }

    /// Stores `documents`, each in place of any that has its id and partition key. See [`Self::write`].
    pub fn upsert(&self, documents: impl IntoIterator<Item = Document>) -> Result<Written> {
        self.write(documents.into_iter().map(Operation::upsert))
    }

    /// Changes the document with this id, which must exist.
    pub fn patch(&self, id: &str, patch: Patch) -> Result<Written> {
        self.write([Operation::patch(id, patch)])
    }

    /// Deletes those documents with these ids that exist. See [`Self::write`].
    pub fn delete<I: AsRef<str>>(&self, ids: impl IntoIterator<Item = I>) -> Result<Written> {
        self.write(ids.into_iter().map(|id| Operation::delete(id.as_ref())))
    }

    /// Deletes up to `limit` of the documents that match `filter`, as one batch. Call it until it
    /// deletes fewer, to delete them all.
    pub fn delete_matching(&self, filter: &Filter, limit: usize) -> Result<Written> {
        let (stats, reach) = (
            &mut self.begin("write")?.stats,
            Reach::Matching(filter.condition()?.conjuncts()),
        );
        let written = match &self.open.backend {
            Backend::Local(local, _) => local.delete_matching(
                stats,
                |map| self.slots(map, reach),
                (filter, limit as u64),
                self.durability,
            ),
            Backend::Remote(remote) => {
                remote.delete_matching(stats, &self.slots(&remote.map, reach), filter, limit as u64)
            }
        };
        Ok(Written {
            request_units: stats.request_units,
            ..written?
        })
    }
}
