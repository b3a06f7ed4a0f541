//! A collection of documents.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `documents` | the document's number, big-endian | its [record](crate::encoding) |
//! | `ids` | its id | its number, likewise |
//! | `ids` | empty | how many documents there are, and the next number |
//!
//! A document keeps its number while it exists, and its indexes know it by that. A vector that is
//! written while its path has an index is stored there alone, with `null` in its place in the record.

mod check;
mod layout;
mod mover;
mod read;
mod search;
mod shared;
mod write;

use std::sync::Arc;

use serde_json::Value;

pub use check::Checked;
pub use layout::{IndexInfo, IndexState};
use mover::Mover;
pub use search::{Found, Hit, Search};
use shared::Shared;
pub(crate) use shared::Surroundings;

use crate::catalog::{Catalog, Description};
use crate::path::Path;
use crate::{Document, Durability, IndexOptions, Result};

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

    /// The document with this id, and its vectors at the precision of their indexes.
    pub fn get(&self, id: &str) -> Result<Option<Value>> {
        let view = self.shared.view();
        view.number_of(id)?
            .map(|number| view.whole(number))
            .transpose()
    }

    /// The vector of the document with this id at `path`, or at the only indexed path.
    pub fn vector(&self, id: &str, path: Option<&str>) -> Result<Option<Vec<f32>>> {
        let view = self.shared.view();
        let index = view.layout.find(path)?;
        Ok(view
            .number_of(id)?
            .map(|number| view.vector(index, number))
            .transpose()?
            .flatten())
    }

    /// The documents whose vectors are nearest to the search's.
    pub fn search(&self, search: &Search<'_>) -> Result<Found> {
        search::run(&self.shared.view(), search)
    }

    /// Fails as [`Self::upsert`] would for a fault of `document`'s, or says about how many bytes it
    /// would add to a batch.
    pub fn validate(&self, document: &Document) -> Result<usize> {
        Ok(write::prepare(&self.shared.layout(), document.clone())?.bytes())
    }

    /// Stores `documents`, all or none, each in place of any that has its id.
    ///
    /// While an index is far behind with its graph, this first waits for it.
    pub fn upsert(&self, documents: impl IntoIterator<Item = Document>) -> Result<()> {
        self.mover.report()?;
        write::upsert(
            &self.shared,
            documents.into_iter().collect(),
            self.durability,
        )
    }

    /// Deletes the documents with these ids, all or none, and says how many there were.
    pub fn delete<I: AsRef<str>>(&self, ids: impl IntoIterator<Item = I>) -> Result<u64> {
        self.mover.report()?;
        write::delete(
            &self.shared,
            &ids.into_iter().collect::<Vec<_>>(),
            self.durability,
        )
    }

    /// Indexes the vectors at `path`. It does nothing if just such an index is there.
    ///
    /// Documents that are already stored are indexed in the background, and searches scan them
    /// until then. One whose value at `path` does not fit is kept as it is, and is never found.
    pub fn add_index(&self, path: &str, options: IndexOptions) -> Result<()> {
        layout::add(&self.shared, Path::parse(path)?, options)?;
        self.mover.resume()
    }

    /// Drops the index on `path`, and puts the vectors that it holds back into their documents.
    /// Reads and writes go on. If it is interrupted, it is finished in the background, or by another call.
    pub fn drop_index(&self, path: &str) -> Result<()> {
        layout::retire(&self.shared, path)?;
        self.mover
            .finish()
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
