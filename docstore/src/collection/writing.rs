//! A collection's writes. Each document is given its address, validated and encoded, and then
//! passed to the local router or the cluster's client.

use std::collections::HashMap;
use std::sync::Arc;

use super::Backend;
#[cfg(doc)]
use crate::Error;
use crate::catalog::map::Map;
use crate::catalog::partition_key::Address;
use crate::index::expiry::Expiry;
use crate::query::fan_out::Route;
use crate::write::change::{Change, Effect};
use crate::write::deletion::DELETED_BYTES_MAX;
use crate::write::prepare::DetachedPaths;
use crate::{
    Collection, Document, Filter, Operation, Patch, Prepared, Result, Stats, VectorIndex, Written,
};

impl Collection {
    /// Checks `document` without storing it, and says about how many bytes it would add to a batch.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidDocument`] if [`Self::upsert`] would refuse the document.
    pub fn validate(&self, document: &Document) -> Result<usize> {
        Ok(self.prepare(document.clone(), None)?.bytes())
    }

    /// Like [`Self::validate`], but returns the encoded document for [`Self::upsert_prepared`].
    /// `planned` is an index that the caller is about to add. The document must fit that index too,
    /// unless its path already has an index.
    #[doc(hidden)]
    pub fn prepare(&self, document: Document, planned: Option<&VectorIndex>) -> Result<Prepared> {
        self.open.key.address(&document.id, &document.body)?;
        if let Some(expiry) = self.setting::<Expiry>() {
            expiry.ttl_of(&document.id, &document.body)?;
        }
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
            Backend::Local(router, _) => {
                // An index is added to the first partition first, and dropped from it first. So the collection has
                // the indexes of whichever of the first and the last partition has fewer.
                let partitions = &router.routing().partitions;
                let [first, last] = [0, partitions.len() - 1]
                    .map(|slot| partitions[slot].state.indexes().detached_paths.clone());
                std::cmp::min_by_key(first, last, |paths| paths.count())
            }
            Backend::Remote(client) => client.detached_paths.clone(),
        }
    }

    /// Applies `operations` in order, all or none. Each operation sees the effects of the earlier
    /// ones.
    ///
    /// In a collection with several partitions, a batch is atomic within one partition key. If a
    /// batch spans several keys, a reader may see it applied to only some partitions, and a crash
    /// or a disk failure may leave it so. A batch that is refused still changes nothing.
    ///
    /// While a vector index has a long backlog, a batch that changes any of its vectors waits for
    /// the backlog to shrink.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Condition, Document, Error, Operation, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// let insert = || Operation::upsert(Document::new("emma", json!({}))).when(Condition::Absent);
    /// books.write([insert()])?;
    /// assert!(matches!(books.write([insert()]), Err(Error::Conflict { .. })));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidDocument`] if a document is refused, or a patch cannot be applied.
    /// - [`Error::Conflict`] if a condition does not hold, or the document to patch does not exist.
    /// - [`Error::Duplicate`] if a document would share a unique key with another.
    /// - [`Error::AmbiguousId`] if a patch or a delete names an id that several partition keys
    ///   have.
    /// - [`Error::Throttled`] if the collection is over its budget.
    /// - [`Error::Database`] if the store is read-only, or the disk is full or fails.
    ///   [`Error::was_applied`] says whether the batch took effect.
    /// - [`Error::PartlyApplied`] if the disk failed after some partitions had committed.
    /// - [`Error::Index`] or [`Error::Thread`] if background work failed, or could not start.
    /// - [`Error::Unreadable`] if the stored data is malformed.
    pub fn write(&self, operations: impl IntoIterator<Item = Operation>) -> Result<Written> {
        let stats = &mut self.begin("write")?.stats;
        let paths = self.detached_paths();
        // The addresses of the documents that this batch has upserted, if an id alone does not give
        // the address.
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
            Backend::Local(router, _) => router.write(stats, changes, self.durability),
            Backend::Remote(client) => client.write(stats, changes),
        };
        Ok(Written {
            request_units: stats.request_units,
            ..written?
        })
    }

    /// Stores `documents` as one batch. Each replaces any document that has the same id and
    /// partition key. See [`Self::write`].
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.upsert([Document::from_json(json!({"id": "emma", "year": 1816}))?])?;
    /// books.upsert([Document::from_json(json!({"id": "emma", "year": 1815}))?])?;
    /// assert_eq!(books.get("emma")?, Some(json!({"id": "emma", "year": 1815})));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::InvalidDocument`] if a document is refused, for example because it is too large or
    /// its vector does not fit the index. The other errors of [`Self::write`] apply too, except
    /// [`Error::Conflict`] and [`Error::AmbiguousId`].
    pub fn upsert(&self, documents: impl IntoIterator<Item = Document>) -> Result<Written> {
        self.write(documents.into_iter().map(Operation::upsert))
    }

    /// Changes the document with this id, which must exist.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Patch, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.upsert([Document::new("emma", json!({"copies": 2}))])?;
    /// books.patch("emma", Patch::new().increment("/copies", 1))?;
    /// assert_eq!(books.get("emma")?, Some(json!({"copies": 3})));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::Conflict`] if there is no such document.
    /// - [`Error::InvalidDocument`] if the patch cannot be applied, would change the id or the
    ///   partition key, or leaves a document that is refused.
    /// - The other errors of [`Self::write`], except [`Error::PartlyApplied`].
    pub fn patch(&self, id: &str, patch: Patch) -> Result<Written> {
        self.write([Operation::patch(id, patch)])
    }

    /// Deletes the documents with these ids, as one batch. An id that has no document is ignored.
    /// See [`Self::write`].
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.upsert([Document::new("emma", json!({}))])?;
    /// assert_eq!(books.delete(["emma", "dune"])?.deleted, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::AmbiguousId`] if documents under several partition keys have one of the ids. The
    /// other errors of [`Self::write`] apply too, except [`Error::InvalidDocument`] and
    /// [`Error::Conflict`].
    pub fn delete<I: AsRef<str>>(&self, ids: impl IntoIterator<Item = I>) -> Result<Written> {
        self.write(ids.into_iter().map(|id| Operation::delete(id.as_ref())))
    }

    /// Deletes up to `limit` of the documents that match `filter`, as one batch. To delete them all, call
    /// it until it deletes fewer than `limit`. A collection that has a text index commits a batch for
    /// each 4 MiB of documents instead.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Filter, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.upsert([
    ///     Document::new("emma", json!({"year": 1815})),
    ///     Document::new("dune", json!({"year": 1965})),
    /// ])?;
    /// let old = Filter::parse("c.year < 1900")?;
    /// assert_eq!(books.delete_matching(&old, 1000)?.deleted, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::InvalidQuery`] if the filter is nested too deeply. The errors of [`Self::write`]
    /// apply too, except [`Error::InvalidDocument`], [`Error::Conflict`] and
    /// [`Error::AmbiguousId`].
    pub fn delete_matching(&self, filter: &Filter, limit: usize) -> Result<Written> {
        let stats = &mut self.begin("write")?.stats;
        let route = Route::Matching(filter.condition()?.conjuncts());
        let slots = |map: &Map| self.slots(map, route);
        let limit = limit as u64;
        let written = match &self.open.backend {
            Backend::Local(router, _) => {
                let mut total = Written::NOTHING;
                loop {
                    let mut left = limit - total.deleted;
                    let mut bytes_left = DELETED_BYTES_MAX;
                    total =
                        total.combine(router.delete(stats, slots, self.durability, |writer| {
                            left -= writer.delete_matching(filter, left, &mut bytes_left)?;
                            Ok(())
                        })?);
                    if left == 0 || bytes_left > 0 {
                        break Ok(total);
                    }
                }
            }
            Backend::Remote(client) => {
                client.delete_matching(stats, &slots(&client.map), filter, limit)
            }
        };
        Ok(Written {
            request_units: stats.request_units,
            ..written?
        })
    }
}
