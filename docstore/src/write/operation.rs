//! The operations that make up a batch of writes, and the batch's result.

use crate::{Document, Patch};

/// One write of an atomic batch.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[must_use]
pub struct Operation {
    pub(crate) action: Action,
    pub(crate) condition: Option<Condition>,
}

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Action {
    Upsert(Document),
    Patch(String, Patch),
    Delete(String),
}

impl Operation {
    /// Stores `document`, replacing any document that has the same id.
    pub fn upsert(document: Document) -> Self {
        Self {
            action: Action::Upsert(document),
            condition: None,
        }
    }

    /// Changes the document with this id, which must exist.
    pub fn patch(id: impl Into<String>, patch: Patch) -> Self {
        Self {
            action: Action::Patch(id.into(), patch),
            condition: None,
        }
    }

    /// Deletes the document with this id, if there is one.
    pub fn delete(id: impl Into<String>) -> Self {
        Self {
            action: Action::Delete(id.into()),
            condition: None,
        }
    }

    /// Makes the whole batch fail unless `condition` holds after the batch's earlier operations.
    pub fn when(self, condition: Condition) -> Self {
        Self {
            condition: Some(condition),
            ..self
        }
    }

    /// The document that an upsert stores.
    pub(crate) fn document(&self) -> Option<&Document> {
        match &self.action {
            Action::Upsert(document) => Some(document),
            _ => None,
        }
    }

    pub(crate) fn id(&self) -> &str {
        match &self.action {
            Action::Upsert(document) => document.id(),
            Action::Patch(id, _) | Action::Delete(id) => id,
        }
    }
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
