//! Tells whether a failed write took effect, and which failures a caller can recover from.

use std::sync::Arc;

use chainleaf_bwtree::{Error as TreeError, StorageError};
use chainleaf_vectorindex::Error as IndexError;

use crate::Error;

impl Error {
    /// Whether the write that failed took effect, so that readers see it.
    ///
    /// That is so if it was applied but could not be made durable, and for [`Error::PartlyApplied`].
    /// After any other error the write changed nothing, and can be tried again.
    pub fn was_applied(&self) -> bool {
        match self {
            Self::Database(error) => error.was_applied(),
            Self::PartlyApplied(_) => true,
            _ => false,
        }
    }

    /// Whether the disk, or the user's quota on it, is full. Deleting documents, dropping a collection
    /// and [compacting](crate::Database::compact) still work.
    pub fn is_disk_full(&self) -> bool {
        self.storage_error().is_some_and(StorageError::is_disk_full)
    }

    /// Whether the operation ran into damage in the store's files.
    /// [`Store::salvage`](crate::Store::salvage) copies what is still readable.
    pub fn is_damage(&self) -> bool {
        matches!(self.storage_error(), Some(StorageError::Damaged { .. }))
    }

    fn storage_error(&self) -> Option<&StorageError> {
        match self {
            Self::Database(TreeError::Storage(error)) => Some(error),
            Self::Index(error) => IndexError::storage_error(error),
            Self::PartlyApplied(cause) => cause.storage_error(),
            _ => None,
        }
    }

    /// Converts the failure of a sync into the error for a write that was applied and was waiting
    /// for that sync.
    pub(crate) fn after_write(self) -> Self {
        let is_marked = self.was_applied();
        match self {
            Self::Database(TreeError::Storage(cause)) if !is_marked => {
                TreeError::from(StorageError::NotDurable(Arc::new(cause))).into()
            }
            error => error,
        }
    }

    /// Converts the failure of another batch into the error for a write that it blocked, so that
    /// the write is not reported as applied.
    pub(crate) fn before_write(self) -> Self {
        match self {
            Self::Database(TreeError::Storage(StorageError::NotDurable(cause))) => {
                TreeError::from(Arc::unwrap_or_clone(cause)).into()
            }
            error => error,
        }
    }
}
