//! A collection of documents.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `documents` | the document's number, big-endian | its [record](crate::encoding) |
//! | `ids` | its id | its number, likewise |
//! | `ids` | empty | how many documents there are, the next number, and the last version |
//! | `properties` | see [`crate::properties`] | |
//! | `shards` | see [`shards`] | |
//!
//! A document keeps its number while it exists, and its indexes know it by that. A vector that is
//! written while its path has an index is stored there alone, with `null` in its place in the record.

mod check;
mod documents;
mod layout;
mod matches;
mod mover;
mod prepare;
mod query;
mod read;
mod search;
mod shards;
mod shared;
mod write;

use std::sync::Arc;
use std::time::Instant;

use serde_json::Value;

pub use check::Checked;
pub use documents::Documents;
pub use layout::{IndexInfo, IndexState};
use mover::Mover;
use prepare::Prepared;
use query::Memo;
pub use query::{Continuation, Merger, Page, Rows};
use read::Moment;
pub use search::{Cursor, Found, Hit, Search};
use shared::Shared;
pub(crate) use shared::Surroundings;

use crate::catalog::{Catalog, Description};
use crate::{
    Document, Durability, Error, Filter, IndexOptions, Operation, Patch, Policy, Result, Sql,
    VectorIndex, Version, Written,
};

/// The result of reading one document.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fetched {
    /// The document, if there is one, with its vectors at the precision of their indexes.
    pub document: Option<Value>,
    /// Its version, for a [`Condition`](crate::Condition).
    pub version: Option<Version>,
    /// The charge.
    pub request_units: f64,
}

/// JSON documents by id, with any number of vector indexes. Clones are handles to the same one.
#[derive(Clone)]
pub struct Collection {
    // The order matters: the mover's thread ends before the last handle lets go of the rest.
    mover: Arc<Mover>,
    shared: Arc<Shared>,
    durability: Durability,
}

impl std::fmt::Debug for Collection {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_tuple("Collection")
            .field(&self.name())
            .finish()
    }
}

impl Collection {
    pub(crate) fn open(
        surroundings: Surroundings,
        catalog: Catalog,
        name: &str,
        description: Description,
    ) -> Result<Self> {
        let shared = Arc::new(Shared::open(surroundings, catalog, name, description)?);
        let mover = Arc::new(Mover::new(shared.clone()));
        mover.resume()?;
        Ok(Self {
            mover,
            shared,
            durability: Durability::Synced,
        })
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.shared.name
    }

    /// A handle whose writes return once they have got as far as `durability`, instead of synced.
    #[must_use]
    pub fn with_durability(&self, durability: Durability) -> Self {
        Self {
            durability,
            ..self.clone()
        }
    }

    /// How many documents it has.
    pub fn count(&self) -> Result<u64> {
        Ok(self.shared.view().counts()?.documents)
    }

    /// The document with this id. [`Self::fetch`] also tells its version.
    pub fn get(&self, id: &str) -> Result<Option<Value>> {
        Ok(self.fetch(id)?.document)
    }

    /// The document with this id, its version, and what the read cost.
    pub fn fetch(&self, id: &str) -> Result<Fetched> {
        let (found, stats) = self.shared.read("get", None, |view| {
            view.find(id)?.map(|found| view.whole(found)).transpose()
        })?;
        let (document, version) = found.map(|found| (found.body, found.version)).unzip();
        Ok(Fetched {
            document,
            version,
            request_units: stats.request_units,
        })
    }

    /// The version of the document with this id. It is quicker than [`Self::fetch`].
    pub fn version(&self, id: &str) -> Result<Option<Version>> {
        let (mut versions, _) = self.shared.read("get", None, |view| {
            view.records(view.number_of(id)?.as_slice(), |_, record| {
                Some(record.version)
            })
        })?;
        Ok(versions.pop())
    }

    /// Every document, with its id.
    pub fn documents(&self) -> Documents {
        Documents::new(self)
    }

    /// Whether this is its only handle.
    pub(crate) fn is_unshared(&self) -> bool {
        Arc::strong_count(&self.mover) == 1
    }

    /// The vector of the document with this id at `path`, or at the only indexed path.
    pub fn vector(&self, id: &str, path: Option<&str>) -> Result<Option<Vec<f32>>> {
        let (vector, _) = self.shared.read("get", None, |view| {
            let index = view.layout.find(path)?;
            let Some(document) = view.find(id)? else {
                return Ok(None);
            };
            Ok(view
                .indexed(index, &document)?
                .or_else(|| document.inline_vector(index)))
        })?;
        Ok(vector)
    }

    /// The documents whose vectors are nearest to the search's.
    pub fn search(&self, search: &Search<'_>) -> Result<Found> {
        let (hits, stats) = self.shared.read("search", None, |view| search.run(view))?;
        Ok(Found { hits, stats })
    }

    /// Every match of `search`, in pages of its `k`.
    pub fn cursor(&self, search: &Search<'_>) -> Cursor {
        Cursor::new(self, search)
    }

    /// The result of a query, all from one snapshot.
    pub fn query(&self, sql: &Sql) -> Rows {
        Rows::new(self, sql)
    }

    /// One page of a query: the first, or the one after that which gave `continuation`. A
    /// [`Merger`] makes the result out of the pages.
    pub fn query_page(&self, sql: &Sql, continuation: Option<&Continuation>) -> Result<Page> {
        self.page(sql, continuation, None, &mut Memo::default())
    }

    fn page(
        &self,
        sql: &Sql,
        from: Option<&Continuation>,
        moment: Option<&Moment>,
        memo: &mut Memo,
    ) -> Result<Page> {
        let ((content, continuation), stats) = self
            .shared
            .read("query", moment, |view| query::run(view, sql, from, memo))?;
        Ok(Page {
            continuation,
            stats,
            content,
        })
    }

    /// Fails as [`Self::upsert`] would for a fault of `document`'s, or says about how many bytes it
    /// would add to a batch.
    pub fn validate(&self, document: &Document) -> Result<usize> {
        Ok(Prepared::new(&self.shared.layout(), document.clone(), Version(0))?.bytes())
    }

    /// Makes `operations` in order, all or none. Each sees what those before it did.
    ///
    /// While an index is far behind with its graph, this first waits for it.
    pub fn write(&self, operations: impl IntoIterator<Item = Operation>) -> Result<Written> {
        self.mover.report()?;
        write::run(
            &self.shared,
            operations.into_iter().collect(),
            self.durability,
        )
    }

    /// Stores `documents`, all or none, each in place of any that has its id.
    pub fn upsert(&self, documents: impl IntoIterator<Item = Document>) -> Result<Written> {
        self.write(documents.into_iter().map(Operation::upsert))
    }

    /// Changes the document with this id, which must exist.
    pub fn patch(&self, id: &str, patch: Patch) -> Result<Written> {
        self.write([Operation::patch(id, patch)])
    }

    /// Deletes those documents with these ids that exist, all or none.
    pub fn delete<I: AsRef<str>>(&self, ids: impl IntoIterator<Item = I>) -> Result<Written> {
        self.write(ids.into_iter().map(|id| Operation::delete(id.as_ref())))
    }

    /// Deletes up to `limit` of the documents that match `filter`, all or none. Call it until it
    /// deletes fewer, to delete them all.
    pub fn delete_matching(&self, filter: &Filter, limit: usize) -> Result<Written> {
        self.mover.report()?;
        write::delete_matching(&self.shared, filter.condition()?, limit, self.durability)
    }

    /// Limits the request units that its operations may use each second, or lifts the limit, until
    /// the store is closed. Up to a second's worth is saved while it is idle. An operation that finds
    /// the budget overdrawn fails with [`Error::Throttled`].
    pub fn set_budget(&self, units_per_second: Option<f64>) {
        self.shared.budget.set(units_per_second);
    }

    /// Caps the background work of each of its vector indexes at this many cores on average, such as
    /// 0.25, or lifts the cap, until the store is closed. Writers slow down to match.
    pub fn set_background_cores(&self, cores: Option<f64>) {
        self.shared.cap_background_work(cores);
    }

    /// Indexes the vectors at `path`. It does nothing if such an index is there, however tuned.
    ///
    /// Documents that are already stored are indexed in the background, and searches scan them
    /// until then. One whose value at `path` does not fit is kept as it is, and is never found.
    pub fn add_index(&self, path: &str, options: IndexOptions) -> Result<()> {
        self.add_vector_index(&VectorIndex::new(path, options))
    }

    /// [`Self::add_index`], for an index that may have a shard key.
    pub fn add_vector_index(&self, index: &VectorIndex) -> Result<()> {
        layout::add(&self.shared, index)?;
        self.mover.resume()
    }

    pub(crate) fn conform_to(&self, policy: &Policy) -> Result<()> {
        if !self
            .shared
            .layout()
            .rest
            .properties
            .agree_with(&policy.rules)
        {
            let message = format!(
                "collection {:?} was made with other included and excluded paths",
                self.name()
            );
            return Err(Error::InvalidPolicy(message));
        }
        policy
            .indexes
            .iter()
            .try_for_each(|index| self.add_vector_index(index))
    }

    /// Drops the index on `path`, and puts the vectors that it holds back into their documents.
    /// Reads and writes go on. If it is interrupted, it is finished in the background, or by another call.
    pub fn drop_index(&self, path: &str) -> Result<()> {
        layout::retire(&self.shared, path)?;
        self.mover
            .finish_draining()
            .or_else(|error| self.mover.resume().and(Err(error)))?;
        Ok(self.shared.database().sync()?)
    }

    /// Its vector indexes.
    pub fn indexes(&self) -> Result<Vec<IndexInfo>> {
        layout::describe(&self.shared.view())
    }

    /// Returns when there is no background work left, or with a failure of that work. Searches do
    /// not need this; they are fastest after it. Writes that go on meanwhile prolong the wait.
    pub fn catch_up(&self) -> Result<()> {
        self.mover.finish()?;
        self.shared
            .layout()
            .active()
            .try_for_each(|index| Ok(index.index.catch_up()?))
    }

    /// [`Self::catch_up`], but it gives up after the first step that ends past `deadline`. It says
    /// whether it caught up.
    pub fn catch_up_by(&self, deadline: Instant) -> Result<bool> {
        while mover::step(&self.shared)? {
            if Instant::now() >= deadline {
                return Ok(false);
            }
        }
        let layout = self.shared.layout();
        layout.active().try_fold(true, |done, index| {
            Ok(done && index.index.catch_up_by(deadline)?)
        })
    }

    /// Does one step of each kind of background work, in a [manual](crate::Store::manual) store.
    #[cfg(feature = "simulation")]
    pub fn work(&self) -> Result<()> {
        mover::step(&self.shared)?;
        self.shared
            .layout()
            .active()
            .try_for_each(|index| Ok(index.index.work()?))
    }

    /// Reads every document and index term, compares them with each other, and walks each graph.
    pub fn check(&self) -> Result<Checked> {
        check::run(&self.shared.view())
    }
}
