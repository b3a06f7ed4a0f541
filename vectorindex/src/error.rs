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
    /// In a write of several rows, the vector of one row does not fit the index.
    #[error("row {}: {cause}", id.0)]
    #[non_exhaustive]
    InvalidRow {
        /// The id of the row.
        id: DocumentId,
        /// Why its vector was refused.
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
        /// The value that was given.
        value: usize,
        /// The smallest valid value.
        min: usize,
        /// The largest valid value.
        max: usize,
    },
    /// The packed layout was asked of an index that cannot have it.
    #[error("{0} cannot have the packed layout")]
    CannotPack(&'static str),
    /// The database has no index of this name.
    #[error("there is no index {0:?}")]
    NoSuchIndex(String),
    /// The database already has an index of this name.
    #[error("there already is an index {0:?}")]
    IndexExists(String),
    /// The index's stored data is malformed, or has a format version that this release cannot read.
    #[error("index {index:?} cannot be read: {reason}")]
    #[non_exhaustive]
    Unreadable {
        /// The index's name.
        index: String,
        /// What is wrong with the data.
        reason: String,
    },
    /// Background work has failed since the last write or wait. No data was lost, and the next
    /// write or wait retries the work.
    #[error("background work on the index failed: {0}")]
    Background(Arc<Error>),
    /// A thread could not start, or the graph algorithms failed.
    #[error("{0}")]
    Internal(String),
}

impl From<chainleaf_lss::Error> for Error {
    fn from(error: chainleaf_lss::Error) -> Self {
        Self::Database(error.into())
    }
}

impl Error {
    /// Whether the failed write took effect anyway. If so, searches see the write, but a crash may
    /// lose it. After an error of a [`Host`](crate::Host), only the host can tell.
    pub fn was_applied(&self) -> bool {
        matches!(self, Self::Database(error) if error.was_applied())
    }

    /// The storage error behind this error, if there is one, whether it occurred in the caller's
    /// operation or in background work.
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
    /// The vector has the wrong number of dimensions.
    #[error("the vector has {found} dimensions, and the index has {expected}")]
    #[non_exhaustive]
    Dimensions {
        /// The index's dimensions.
        expected: usize,
        /// The vector's dimensions.
        found: usize,
    },
    /// A component is NaN or infinite.
    #[error("component {position} of the vector is {value}, not a finite number")]
    NotFinite {
        /// The component's position, counting from 0.
        position: usize,
        /// The component's value.
        value: f32,
    },
    /// A component cannot be stored in the index's element type.
    #[error("component {position} of the vector is {value}, which {element} cannot hold")]
    #[non_exhaustive]
    OutOfRange {
        /// The component's position, counting from 0.
        position: usize,
        /// The component's value.
        value: f32,
        /// The index's element type.
        element: Element,
    },
    /// The vector's norm is over 10¹⁷, so distances to it would overflow.
    #[error("the vector's norm is over {NORM_MAX:e}, so distances would overflow; scale the data")]
    TooLong,
}
