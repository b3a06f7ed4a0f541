//! What can go wrong.

use crate::{BATCH_BYTES_MAX, KEY_BYTES_MAX, MergeOperator, StorageError, VALUE_BYTES_MAX};

/// The result of an operation on a database.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation failed.
///
/// A write that fails has changed nothing, unless [`Error::was_applied`] returns true. In that case
/// all of it was applied.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The database's files cannot be reached, are in use, or are damaged.
    #[error(transparent)]
    Storage(#[from] StorageError),
    /// A key is longer than [`KEY_BYTES_MAX`].
    #[error("a key of {bytes} bytes is over the limit of {KEY_BYTES_MAX}")]
    #[non_exhaustive]
    KeyTooLarge {
        /// Its length.
        bytes: usize,
    },
    /// A value is longer than [`VALUE_BYTES_MAX`], or a merge operand would make it so.
    #[error(
        "a value of {bytes} bytes for key {} is over the limit of {VALUE_BYTES_MAX}",
        excerpt(key)
    )]
    #[non_exhaustive]
    ValueTooLarge {
        /// Its key.
        key: Vec<u8>,
        /// Its length.
        bytes: usize,
    },
    /// A batch is larger than [`BATCH_BYTES_MAX`].
    #[error("a batch is over the limit of {BATCH_BYTES_MAX} bytes; split it")]
    BatchTooLarge,
    /// A merge was written to a keyspace that has no merge operator.
    #[error("keyspace {keyspace:?} has no merge operator; give it one in its options")]
    #[non_exhaustive]
    NoMergeOperator {
        /// The keyspace's name.
        keyspace: String,
    },
    /// A keyspace was opened without the merge operator that its data was written with.
    #[error(
        "keyspace {keyspace:?} needs the merge operator {required:?}; pass that in its options"
    )]
    #[non_exhaustive]
    WrongMergeOperator {
        /// The keyspace's name.
        keyspace: String,
        /// The name of the operator that it needs.
        required: String,
    },
    /// A merge operator does not accept an operand.
    #[error(
        "the merge operator {operator:?} does not accept the operand for key {}",
        excerpt(key)
    )]
    #[non_exhaustive]
    InvalidOperand {
        /// The operator's name.
        operator: String,
        /// The key that was merged into.
        key: Vec<u8>,
    },
    /// A merge operator panicked on a key's operands. Reads of that key fail until it is put or
    /// deleted, and nothing else is affected.
    #[error("the merge operator {operator:?} panicked on key {}", excerpt(key))]
    #[non_exhaustive]
    MergePanicked {
        /// The operator's name.
        operator: String,
        /// The key that was being read.
        key: Vec<u8>,
    },
    /// Something that a transaction read has been changed since it began. Run it again.
    #[error("another write changed what the transaction read; run it again")]
    Conflict,
    /// The keyspace has been dropped, or does not exist in a read-only database.
    #[error("there is no keyspace {keyspace:?}")]
    #[non_exhaustive]
    NoSuchKeyspace {
        /// The keyspace's name.
        keyspace: String,
    },
    /// A bulk load was to create a keyspace that exists.
    #[error(
        "keyspace {keyspace:?} exists; a bulk load creates its keyspace, so drop that one first"
    )]
    #[non_exhaustive]
    KeyspaceExists {
        /// The keyspace's name.
        keyspace: String,
    },
    /// A bulk load was given a key that is not greater than the one before it.
    #[error(
        "a bulk load needs ascending keys, but {} came after {}",
        excerpt(key),
        excerpt(previous)
    )]
    #[non_exhaustive]
    KeyOutOfOrder {
        /// The key that was refused.
        key: Vec<u8>,
        /// The key before it.
        previous: Vec<u8>,
    },
    /// A time to live was given where keys cannot expire.
    #[error("the keys of keyspace {keyspace:?} cannot expire: {reason}")]
    #[non_exhaustive]
    CannotExpire {
        /// The keyspace's name.
        keyspace: String,
        /// Why not.
        reason: &'static str,
    },
    /// A keyspace uses a [`Compression`](crate::Compression) that this build of the crate lacks.
    #[error(
        "keyspace {keyspace:?} is compressed, and needs the feature {feature:?} of chainleaf-bwtree"
    )]
    #[non_exhaustive]
    MissingCodec {
        /// The keyspace's name.
        keyspace: String,
        /// The Cargo feature to turn on.
        feature: &'static str,
    },
    /// A [`Feed`](crate::Feed) cannot give its next batch. The subscriber must start again from a
    /// snapshot or a backup.
    #[error(
        "the feed cannot give batch {sequence}: {reason}; start again from a snapshot or a backup"
    )]
    #[non_exhaustive]
    FeedGap {
        /// The batch's sequence number.
        sequence: u64,
        /// Why not.
        reason: &'static str,
    },
    /// The child database has been removed, or its name is not valid.
    #[error("there can be no part {part:?}")]
    #[non_exhaustive]
    #[doc(hidden)]
    NoSuchPart {
        /// The child database's name.
        part: String,
    },
    /// A keyspace was used with a database other than its own.
    #[error("keyspace {keyspace:?} belongs to another database")]
    #[non_exhaustive]
    ForeignKeyspace {
        /// The keyspace's name.
        keyspace: String,
    },
    /// A write was made to a database that was opened read-only.
    #[error("the database was opened read-only")]
    ReadOnly,
    /// The directory is a node of a replica set, so only that set's log may change it.
    #[error("{} is a replica; write through its server, or open it read-only", path.display())]
    #[non_exhaustive]
    Replica {
        /// The directory.
        path: std::path::PathBuf,
    },
    /// An option is out of its range.
    #[error("{name} must be from {min} to {max}, not {value}")]
    #[non_exhaustive]
    InvalidOption {
        /// The option's name.
        name: &'static str,
        /// What it was set to.
        value: u64,
        /// The smallest valid value.
        min: u64,
        /// The largest valid value.
        max: u64,
    },
    /// The operating system would not start a thread, or one has panicked.
    #[error("a background thread failed: {0}")]
    Thread(String),
    /// [`Database::verify`](crate::Database::verify) found a broken invariant in the tree in
    /// memory.
    #[error("keyspace {keyspace:?} is inconsistent in memory: {reason}")]
    #[non_exhaustive]
    Inconsistent {
        /// The keyspace's name.
        keyspace: String,
        /// What was found.
        reason: String,
    },
}

impl Error {
    /// Whether the write that returned this error was applied anyway. If so, readers see it, but it
    /// may not survive a crash, and repeating it would apply it twice. If not, it is safe to
    /// repeat.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Counter, Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// let counts = db.keyspace("counts", KeyspaceOptions::new().merge_operator(Counter))?;
    /// match counts.merge("visits", 1_i64.to_le_bytes()) {
    ///     Err(error) if error.was_applied() => db.sync()?,
    ///     Err(_) => counts.merge("visits", 1_i64.to_le_bytes())?,
    ///     Ok(()) => {}
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn was_applied(&self) -> bool {
        matches!(self, Self::Storage(StorageError::NotDurable(_)))
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        matches!(self, Self::Storage(error) if error.is_disk_full())
    }

    pub(crate) fn merge_panicked(operator: Option<&dyn MergeOperator>, key: &[u8]) -> Self {
        Self::MergePanicked {
            operator: operator.map_or("", MergeOperator::name).to_owned(),
            key: key.to_vec(),
        }
    }
}

/// The start of a key, as a message quotes it.
pub(crate) fn excerpt(key: &[u8]) -> String {
    const SHOWN_BYTES: usize = 40;
    let more = if key.len() > SHOWN_BYTES { "..." } else { "" };
    format!(
        "\"{}\"{more}",
        key[..key.len().min(SHOWN_BYTES)].escape_ascii()
    )
}
