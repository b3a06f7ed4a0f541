//! A collection's writes: it finds each one's address, checks and encodes its document, and hands it on.

use std::collections::HashMap;
use std::sync::Arc;

use super::Backend;
use crate::catalog::map::Map;
use crate::catalog::partition_key::Address;
use crate::query::fan_out::Route;
use crate::write::change::{Change, Effect};
use crate::write::prepare::DetachedPaths;
use crate::{
    Collection, Document, Filter, Operation, Patch, Prepared, Result, Stats, VectorIndex, Written,
};

impl Collection {
    /// Checks `document` without storing it, and says about how many bytes it would add to a batch.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidDocument`](crate::Error::InvalidDocument) if [`Self::upsert`] would refuse it.
    pub fn validate(&self, document: &Document) -> Result<usize> {
        Ok(self.prepare(document.clone(), None)?.bytes())
    }

    /// [`Self::validate`], but it keeps the work for [`Self::upsert_prepared`]. The document must also fit
    /// `planned`, an index that the caller is about to add, unless that path has an index already.
    #[doc(hidden)]
    pub fn prepare(&self, document: Document, planned: Option<&VectorIndex>) -> Result<Prepared> {
        self.open.key.address(&document.id, &document.body)?;
        let mut paths = self.detached_paths();
        if let Some(index) = planned {
            Arc::make_mut(&mut paths).add(index.paths()?.0, index.options.clone());
        }
        Prepared::new(document, &paths)
    }

    /// [`Self::upsert`], for documents that have been [prepared](Self::prepare).
    #[doc(hidden)]
    pub fn upsert_prepared(&self, documents: Vec<Prepared>) -> Result<Written> {
        let stats = &mut self.begin("write")?.stats;
        let change = |(prepared, position): (Prepared, u64)| {
            let Document { id, body, .. } = &prepared.document;
            let address = self.open.key.address(id, body)?;
            Ok(Change {
                position,
                ..Change::new(address, Effect::Upsert(prepared))
            })
        };
        let changes = documents
            .into_iter()
            .zip(0..)
            .map(change)
            .collect::<Result<_>>()?;
        self.commit(stats, changes)
    }

    fn detached_paths(&self) -> Arc<DetachedPaths> {
        match &self.open.backend {
            Backend::Local(local, _) => {
                let indexes = local.routing().partitions[0].state.indexes();
                indexes.detached_paths.clone()
            }
            Backend::Remote(remote) => remote.detached_paths.clone(),
        }
    }

    /// Applies `operations` in order, all or none. Each sees what those before it did.
    ///
    /// In a collection with several partitions, a batch is atomic within one partition key. If it has
    /// several keys, a reader, a crash or a failure of the disk can find the writes to some partitions
    /// applied and others not. A batch that is refused still changes nothing.
    ///
    /// While a vector index has a long backlog, a batch that changes any of its vectors waits for it.
    pub fn write(&self, operations: impl IntoIterator<Item = Operation>) -> Result<Written> {
        let stats = &mut self.begin("write")?.stats;
        let paths = self.detached_paths();
        // Where the batch itself has put documents, if an id alone does not tell.
        let mut stored: HashMap<String, Address> = HashMap::new();
        let mut changes = Vec::new();
        for (operation, position) in operations.into_iter().zip(0..) {
            let address = match operation.document() {
                Some(document) => self.open.key.address(&document.id, &document.body)?,
                None if let Some(address) = stored.get(operation.id()) => address.clone(),
                None => self.locate(stats, operation.id())?,
            };
            if operation.document().is_some() && !self.knows_addresses() {
                stored.insert(operation.id().to_owned(), address.clone());
            }
            let change = Change::of(address, operation, position, &paths);
            changes.push(change.inspect_err(|_| stats.request_units += Stats::default().price())?);
        }
        self.commit(stats, changes)
    }

    fn commit(&self, stats: &mut Stats, changes: Vec<Change>) -> Result<Written> {
        let written = match &self.open.backend {
            Backend::Local(local, _) => local.write(stats, changes, self.durability),
            Backend::Remote(remote) => remote.write(stats, changes),
        };
        Ok(Written {
            request_units: stats.request_units,
            ..written?
        })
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

    /// Deletes up to `limit` of the documents that match `filter`, as one batch. To delete them all, call
    /// it until it deletes fewer than `limit`.
    pub fn delete_matching(&self, filter: &Filter, limit: usize) -> Result<Written> {
        let stats = &mut self.begin("write")?.stats;
        let route = Route::Matching(filter.condition()?.conjuncts());
        let slots = |map: &Map| self.slots(map, route);
        let limit = limit as u64;
        let written = match &self.open.backend {
            Backend::Local(local, _) => {
                local.delete_matching(stats, slots, filter, limit, self.durability)
            }
            Backend::Remote(remote) => {
                remote.delete_matching(stats, &slots(&remote.map), filter, limit)
            }
        };
        Ok(Written {
            request_units: stats.request_units,
            ..written?
        })
    }
}
