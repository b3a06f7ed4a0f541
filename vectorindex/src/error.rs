//! What can go wrong.

use std::sync::Arc;

use crate::element::NORM_MAX;
use crate::{DocumentId, Element};

/// The result of an operation on an index.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The database failed.
    #[error(transparent)]
    Database(#[from] chainleaf_bwtree::Error),
    /// The [`Host`](crate::Host) of the index failed.
    #[error("the host's store failed: {0}")]
    Host(Arc<dyn std::error::Error + Send + Sync>),
    /// The vector of one row of several does not fit the index.
    #[error("row {}: {cause}", id.0)]
    #[non_exhaustive]
    InvalidRow {
        /// The row.
        id: DocumentId,
        /// Why.
        cause: InvalidVector,
    },
    /// A vector does not fit the index.
    #[error(transparent)]
    InvalidVector(#[from] InvalidVector),
    /// An option is out of its range.
    #[error("{name} must be from {min} to {max}, not {value}")]
    #[non_exhaustive]
    InvalidOption {
        /// The option's name.
        name: &'static str,
        /// What it was set to.
        value: usize,
        /// The least that it can be.
        min: usize,
        /// The most that it can be.
        max: usize,
    },
    /// The database has no index of this name.
    #[error("there is no index {0:?}")]
    NoSuchIndex(String),
    /// The database already has an index of this name.
    #[error("there already is an index {0:?}")]
    IndexExists(String),
    /// The index's keyspaces hold something that this release did not write.
    #[error("index {index:?} cannot be read: {reason}")]
    #[non_exhaustive]
    Unreadable {
        /// The index's name.
        index: String,
        /// What was found.
        reason: String,
    },
    /// Background work failed since the last call. It lost nothing, and the next call retries it.
    #[error("background work on the index failed: {0}")]
    Background(Arc<Error>),
    /// A thread could not start, or the graph algorithms failed.
    #[error("{0}")]
    Internal(String),
}

impl Error {
    /// Whether the write that failed took effect, so that searches see it, though a crash may lose it.
    /// After an error of a [`Host`](crate::Host), only the host can tell.
    pub fn was_applied(&self) -> bool {
        matches!(self, Self::Database(error) if error.was_applied())
    }

    /// The failure of the database's files that caused it, in the foreground or the background.
    #[doc(hidden)]
    pub fn storage_error(&self) -> Option<&chainleaf_bwtree::StorageError> {
        match self {
            Self::Database(chainleaf_bwtree::Error::Storage(error)) => Some(error),
            Self::Background(cause) => cause.storage_error(),
            _ => None,
        }
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        self.storage_error()
            .is_some_and(chainleaf_bwtree::StorageError::is_disk_full)
    }
}

/// Why a vector was refused.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidVector {
    /// It has the wrong length.
    #[error("the vector has {found} dimensions, and the index has {expected}")]
    #[non_exhaustive]
    Dimensions {
        /// The index's dimensions.
        expected: usize,
        /// The vector's.
        found: usize,
    },
    /// It holds NaN or an infinity.
    #[error("component {position} of the vector is {value}, not a finite number")]
    NotFinite {
        /// Where, counting from 0.
        position: usize,
        /// What.
        value: f32,
    },
    /// It holds a number that the index's element type cannot.
    #[error("component {position} of the vector is {value}, which {element} cannot hold")]
    #[non_exhaustive]
    OutOfRange {
        /// Where, counting from 0.
        position: usize,
        /// What.
        value: f32,
        /// The index's element type.
        element: Element,
    },
    /// It is so long that distances to it would overflow.
    #[error("the vector's norm is over {NORM_MAX:e}, so distances would overflow; scale the data")]
    TooLong,
}
