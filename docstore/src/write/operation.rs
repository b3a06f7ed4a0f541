//! The operations that make up a batch of writes, and the batch's result.

use crate::{Document, Error, Filter, Patch, Stamp};

/// One write of an atomic batch.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[must_use]
pub struct Operation {
    pub(crate) action: Action,
    pub(crate) condition: Option<Condition>,
    /// What the document must match, if it exists.
    pub(crate) guard: Option<Filter>,
}

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Action {
    Upsert(Document),
    Patch(String, Patch),
    Delete(String),
    DeleteMatching(Filter),
    Read(String),
}

impl Operation {
    fn new(action: Action) -> Self {
        Self {
            action,
            condition: None,
            guard: None,
        }
    }

    /// Stores `document`, replacing any document that has the same id.
    pub fn upsert(document: Document) -> Self {
        Self::new(Action::Upsert(document))
    }

    /// Changes the document with this id, which must exist.
    pub fn patch(id: impl Into<String>, patch: Patch) -> Self {
        Self::new(Action::Patch(id.into(), patch))
    }

    /// Deletes the document with this id, if there is one.
    pub fn delete(id: impl Into<String>) -> Self {
        Self::new(Action::Delete(id.into()))
    }

    /// Deletes every document that matches `filter` after the batch's earlier operations. It takes no
    /// [condition](Self::when), and is not supported on a cluster.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Operation, Property, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let chunks = store.collection_or_create("chunks")?;
    /// chunks.upsert([Document::new("old", json!({"file": "a.txt"}))])?;
    /// let written = chunks.write([
    ///     Operation::delete_matching(Property::new("file").equals("a.txt")),
    ///     Operation::upsert(Document::new("new", json!({"file": "a.txt"}))),
    /// ])?;
    /// assert_eq!((written.deleted, chunks.count()?), (1, 1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn delete_matching(filter: Filter) -> Self {
        Self::new(Action::DeleteMatching(filter))
    }

    /// Changes nothing, and gives the document with this id in its [`Receipt`]. It must exist.
    #[doc(hidden)]
    pub fn read(id: impl Into<String>) -> Self {
        Self::new(Action::Read(id.into()))
    }

    /// Makes the whole batch fail unless `condition` holds after the batch's earlier operations.
    pub fn when(self, condition: Condition) -> Self {
        Self {
            condition: Some(condition),
            ..self
        }
    }

    /// Makes the whole batch fail with [`Error::Unmatched`] if the document exists and does not match
    /// `filter` after the batch's earlier operations.
    pub fn when_matching(self, filter: Filter) -> Self {
        let guard = match self.guard {
            Some(earlier) => earlier.and(filter),
            None => filter,
        };
        Self {
            guard: Some(guard),
            ..self
        }
    }
}

/// What one operation of a batch did.
#[derive(Clone, Debug, PartialEq)]
pub struct Receipt {
    /// Whether the document existed before the operation.
    pub existed: bool,
    /// The document's stamp after the operation, if it exists.
    pub stamp: Option<Stamp>,
    /// For a patch or a read: the whole document after it.
    pub body: Option<serde_json::Value>,
}

/// Why a batch failed.
#[derive(Clone, Debug)]
pub struct Refusal {
    /// The position of the operation that failed, if the fault lies with one.
    pub position: Option<usize>,
    /// The cause.
    pub error: Error,
}

/// The number of the batch that last wrote a document. A collection never reuses a version, so a
/// document that is deleted and stored again has a new one.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct Version(pub u64);

/// What a write requires of the document that has its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Condition {
    /// No document has the id.
    Absent,
    /// A document has the id.
    Present,
    /// A document has the id, and is at this version.
    Version(Version),
}

impl Condition {
    pub(crate) fn holds(self, found: Option<Version>) -> bool {
        match self {
            Self::Absent => found.is_none(),
            Self::Present => found.is_some(),
            Self::Version(version) => found == Some(version),
        }
    }
}

/// The result of a batch.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Written {
    /// The new version of every document that the batch stored. On a cluster each partition counts
    /// its own versions, and this is the greatest of them.
    pub version: Version,
    /// How many documents the batch deleted.
    pub deleted: u64,
    /// The batch's charge, which includes the background work that it causes.
    pub request_units: f64,
}

impl Written {
    pub(crate) const NOTHING: Self = Self {
        version: Version(0),
        deleted: 0,
        request_units: 0.0,
    };

    /// Adds up the results of one batch in two disjoint sets of partitions.
    pub(crate) fn combine(self, other: Self) -> Self {
        Self {
            version: self.version.max(other.version),
            deleted: self.deleted + other.deleted,
            request_units: self.request_units + other.request_units,
        }
    }
}
