//! Sorts the errors of every layer by what a caller can do about them.

use chainleaf_bwtree::{Error as TreeError, StorageError};
use chainleaf_vectorindex::Error as IndexError;

use crate::Error;

/// A class of [`Error`]. The C statuses and the Python exceptions follow these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument, a document or a query was refused.
    Invalid,
    /// There is no such store, keyspace, collection or index.
    NotFound,
    /// A condition did not hold, or the operation conflicts with something that exists, such as
    /// another index.
    Conflict,
    /// The store or the collection is in use.
    Busy,
    /// A write was made to a store that was opened read-only.
    ReadOnly,
    /// The collection is over its budget of request units.
    Throttled,
    /// The disk failed, or the storage host or the cluster that serves the data did.
    Storage,
    /// What is stored is damaged, or in the format of a later release.
    Unreadable,
    /// The process is out of a resource, or the library has a bug.
    Internal,
}

impl ErrorKind {
    /// The class of a failure in background work. The request that is told of it is never at fault.
    fn in_background(self) -> Self {
        match self {
            Self::Invalid | Self::NotFound | Self::Conflict => Self::Internal,
            kind => kind,
        }
    }
}

impl Error {
    /// The error's class.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Database(error) => of_tree(error),
            Self::Index(error) => of_index(error),
            Self::PartlyApplied(cause) => cause.kind(),
            Self::InvalidDocument { .. }
            | Self::InvalidQuery(_)
            | Self::QueryLimit(_)
            | Self::InvalidSearch(_)
            | Self::UnknownLanguage(_)
            | Self::InvalidPatch(_)
            | Self::InvalidContinuation
            | Self::InvalidPolicy(_)
            | Self::InvalidName
            | Self::InvalidDestination { .. }
            | Self::AmbiguousId(_)
            | Self::InvalidPartitioning(_)
            | Self::InvalidMessage
            | Self::Unsupported(_)
            | Self::ReservedName(_)
            | Self::InvalidPath(_) => ErrorKind::Invalid,
            Self::NoSuchCollection(_)
            | Self::NoSuchIndex { .. }
            | Self::NoSuchTextIndex { .. }
            | Self::NoChangeFeed(_) => ErrorKind::NotFound,
            Self::Conflict { .. }
            | Self::UniqueKeyViolation { .. }
            | Self::Unmatched(_)
            | Self::CollectionExists(_)
            | Self::ChangesForgotten
            | Self::IndexExists(_)
            | Self::StaleMap(_) => ErrorKind::Conflict,
            Self::Transport(_) => ErrorKind::Storage,
            Self::InUse(_) => ErrorKind::Busy,
            Self::Throttled { .. } => ErrorKind::Throttled,
            Self::Unreadable { .. } => ErrorKind::Unreadable,
            Self::Thread(_) => ErrorKind::Internal,
        }
    }
}

fn of_index(error: &IndexError) -> ErrorKind {
    match error {
        IndexError::Database(error) => of_tree(error),
        IndexError::Background(cause) => of_index(cause).in_background(),
        IndexError::InvalidRow { .. }
        | IndexError::InvalidVector(_)
        | IndexError::CannotPack(_)
        | IndexError::InvalidOption { .. } => ErrorKind::Invalid,
        IndexError::NoSuchIndex(_) => ErrorKind::NotFound,
        IndexError::IndexExists(_) => ErrorKind::Conflict,
        IndexError::Host(_) => ErrorKind::Storage,
        IndexError::Unreadable { .. } => ErrorKind::Unreadable,
        _ => ErrorKind::Internal,
    }
}

fn of_tree(error: &TreeError) -> ErrorKind {
    match error {
        TreeError::Storage(StorageError::NotFound { .. })
        | TreeError::NoSuchKeyspace { .. }
        | TreeError::NoSuchPart { .. } => ErrorKind::NotFound,
        TreeError::Storage(StorageError::Locked { .. }) => ErrorKind::Busy,
        TreeError::Storage(StorageError::Damaged { .. } | StorageError::UnknownVersion { .. })
        | TreeError::MissingCodec { .. } => ErrorKind::Unreadable,
        TreeError::Storage(_) => ErrorKind::Storage,
        TreeError::Conflict => ErrorKind::Conflict,
        TreeError::ReadOnly | TreeError::Replica { .. } => ErrorKind::ReadOnly,
        TreeError::Thread(_) | TreeError::Inconsistent { .. } => ErrorKind::Internal,
        _ => ErrorKind::Invalid,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_of_background_work_is_not_blamed_on_the_request() {
        let in_background =
            |cause| Error::Index(IndexError::Background(std::sync::Arc::new(cause)));
        let missing = IndexError::NoSuchIndex("a".to_owned());
        assert_eq!(in_background(missing).kind(), ErrorKind::Internal);
        let refused = IndexError::Database(TreeError::ReadOnly);
        assert_eq!(in_background(refused).kind(), ErrorKind::ReadOnly);
    }
}
