//! What can go wrong with a store's files.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

/// The result of an operation on a store's files.
pub type Result<T> = std::result::Result<T, Error>;

/// A failure of the store's files. It is `Clone` because one read can have many waiters.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused a call.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// What was attempted, as a verb.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// The operating system's answer.
        cause: Arc<io::Error>,
    },
    /// Data that was durably on disk has been corrupted or is missing.
    #[error("{} is damaged at offset {offset}: {reason}", path.display())]
    #[non_exhaustive]
    Damaged {
        /// The damaged file.
        path: PathBuf,
        /// Where the damaged record starts.
        offset: u64,
        /// What is wrong with it.
        reason: String,
    },
    /// A file was written in a format that this release does not know.
    #[error(
        "{} has format version {found}, and this release reads versions up to {supported}; \
         open it with a newer release",
        path.display()
    )]
    #[non_exhaustive]
    UnknownVersion {
        /// The file.
        path: PathBuf,
        /// The version in its header.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },
    /// The store is already open for writing, in this process or another.
    #[error("{} is in use by another process or handle; close that one first", path.display())]
    #[non_exhaustive]
    Locked {
        /// The store's directory.
        path: PathBuf,
    },
    /// A reader cannot hold all of the store's files open, which it must do while another process writes.
    #[error(
        "cannot read {} beside its writer, since this process may not open enough files; \
         raise its limit, as with `ulimit -n`",
        path.display()
    )]
    #[non_exhaustive]
    TooManyFiles {
        /// The store's directory.
        path: PathBuf,
    },
    /// There is no store at the path, and creating one was not asked for.
    #[error("there is no Chainleaf store at {}", path.display())]
    #[non_exhaustive]
    NotFound {
        /// The path that was tried.
        path: PathBuf,
    },
    /// An earlier sync failed, so it is unknown what the disk holds.
    #[error("writes are refused until the store is reopened, because a sync failed: {0}")]
    Poisoned(Arc<Error>),
    /// A write was applied, so readers see it, and then the write-ahead log failed to make it as
    /// durable as was requested. It must not be repeated. A later sync that succeeds makes it
    /// durable.
    #[error("the write was applied, but a crash may lose it: {0}")]
    NotDurable(Arc<Error>),
}

impl Error {
    pub(crate) fn io(action: &'static str, path: PathBuf, cause: io::Error) -> Self {
        let cause = Arc::new(cause);
        Self::Io {
            action,
            path,
            cause,
        }
    }

    #[doc(hidden)]
    pub fn damaged(path: PathBuf, offset: u64, reason: impl Into<String>) -> Self {
        let reason = reason.into();
        Self::Damaged {
            path,
            offset,
            reason,
        }
    }

    /// The kind of the operating system's error, if this is one.
    pub fn io_kind(&self) -> Option<io::ErrorKind> {
        match self {
            Self::Io { cause, .. } => Some(cause.kind()),
            Self::NotDurable(cause) => cause.io_kind(),
            _ => None,
        }
    }

    /// Whether the disk, or the user's quota on it, is full.
    pub fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self.io_kind(), Some(StorageFull | QuotaExceeded))
    }
}
