//! Writes that take effect together.

use std::ops::RangeBounds;
use std::time::Duration;

use chainleaf_lss::SequenceNumber;

use super::bounds;
use crate::engine::{CommitOptions, Engine, ReadSet, Record, Spaces};
use crate::page::OpKind;
use crate::{BATCH_BYTES_MAX, Database, Durability, Error, Keyspace, Result};

/// Writes to any of a database's keyspaces, which readers and recovery see all or none of.
///
/// They take effect in the order in which they were added. If one is invalid, the commit returns
/// its error and changes nothing.
///
/// A batch holds at most [`BATCH_BYTES_MAX`] bytes. It may be larger than the memory limit: while it is
/// committed, the process then takes up to twice its size on top of the limit.
#[derive(Clone, Debug)]
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch {
    database: Database,
    durability: Durability,
    uses_reserve: bool,
    contents: Result<Contents>,
}

/// A batch's writes. They hold no handle to the database, so the committer thread can drop them.
#[derive(Clone, Debug, Default)]
struct Contents {
    record: Record,
    spaces: Spaces,
    /// Whether the batch has a put or a merge, as opposed to only deletes.
    adds_data: bool,
}

type Commit<'e> = Box<dyn FnOnce(Option<ReadSet<'_>>) -> Result<SequenceNumber> + 'e>;

impl Contents {
    fn commit(self, engine: &Engine, options: CommitOptions<'_>) -> Result<SequenceNumber> {
        let options = CommitOptions {
            uses_reserve: options.uses_reserve || !self.adds_data,
            ..options
        };
        engine.commit_record(self.record, &self.spaces, options)
    }
}

impl Batch {
    pub(super) fn new(database: Database) -> Self {
        let durability = database.engine().options.durability;
        Self {
            database,
            durability,
            uses_reserve: false,
            contents: Ok(Contents::default()),
        }
    }

    /// Sets how durable the batch must be when its commit returns.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, Durability, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// let mut batch = db.batch().durability(Durability::Synced);
    /// batch.put(&users, "ada", "London");
    /// batch.commit()?; // The put now survives a power loss.
    /// assert!(users.get("ada")?.is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn durability(mut self, durability: Durability) -> Self {
        self.durability = durability;
        self
    }

    /// Lets the batch use the disk space that the database holds in reserve, so that a full disk does
    /// not refuse it. Use it for a batch that frees space but has more than deletes, such as one that
    /// also updates a count. A batch of deletes alone may always use the reserve.
    #[doc(hidden)]
    pub fn use_reserve(mut self) -> Self {
        self.uses_reserve = true;
        self
    }

    /// Adds a [`Keyspace::put`].
    pub fn put(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.push(
            keyspace,
            OpKind::Put,
            key.as_ref(),
            &keyspace.stored_value(value.as_ref()),
        );
    }

    /// Adds a [`Keyspace::put_expiring`]. The time counts from this call.
    pub fn put_expiring(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        time_to_live: Duration,
    ) {
        match keyspace.expiring_value(value.as_ref(), time_to_live) {
            Ok(stored) => self.push(keyspace, OpKind::Put, key.as_ref(), &stored),
            Err(error) if self.contents.is_ok() => self.contents = Err(error),
            Err(_) => {}
        }
    }

    /// Adds a [`Keyspace::delete`].
    pub fn delete(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) {
        self.push(keyspace, OpKind::Delete, key.as_ref(), &[]);
    }

    /// Adds a [`Keyspace::merge`].
    pub fn merge(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>, operand: impl AsRef<[u8]>) {
        self.push(keyspace, OpKind::Merge, key.as_ref(), operand.as_ref());
    }

    /// Adds a [`Keyspace::delete_range`].
    pub fn delete_range<K: AsRef<[u8]>>(
        &mut self,
        keyspace: &Keyspace,
        range: impl RangeBounds<K>,
    ) {
        let cursor = bounds::of_range(range);
        if !cursor.range().is_empty() {
            self.push(
                keyspace,
                OpKind::DeleteRange,
                &cursor.low,
                cursor.range().high_fence(),
            );
        }
    }

    pub(super) fn push(&mut self, keyspace: &Keyspace, kind: OpKind, key: &[u8], value: &[u8]) {
        let Ok(contents) = &mut self.contents else {
            return;
        };
        match self
            .database
            .check_owns(keyspace)
            .and_then(|()| keyspace.checked_op(kind, key, value))
        {
            Ok(op) => contents.record.push(keyspace.space().id, op),
            Err(error) => return self.contents = Err(error),
        }
        let space = keyspace.space();
        contents
            .spaces
            .entry(space.id)
            .or_insert_with(|| space.clone());
        contents.adds_data |= matches!(kind, OpKind::Put | OpKind::Merge);
        if contents.record.len() > BATCH_BYTES_MAX {
            self.contents = Err(Error::BatchTooLarge);
        }
    }

    /// The batch's size so far, as [`BATCH_BYTES_MAX`] counts it.
    pub fn bytes(&self) -> usize {
        self.contents
            .as_ref()
            .map_or(0, |contents| contents.record.len())
    }

    /// Returns the error of a write that the batch has refused, which [`Self::commit`] would return.
    #[doc(hidden)]
    pub fn check(&self) -> Result<()> {
        self.contents.as_ref().map(drop).map_err(Error::clone)
    }

    /// Applies the writes atomically. Once it returns, every read sees them, and they and all
    /// earlier batches are as durable as was requested.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// let cities = db.keyspace("cities", KeyspaceOptions::new())?;
    /// let mut batch = db.batch();
    /// batch.put(&users, "ada", "London");
    /// batch.put(&cities, "London/ada", "");
    /// assert_eq!(users.get("ada")?, None);
    /// batch.commit()?;
    /// assert!(users.get("ada")?.is_some() && cities.get("London/ada")?.is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - The error of the first invalid write: [`Error::KeyTooLarge`], [`Error::ValueTooLarge`],
    ///   [`Error::NoMergeOperator`], [`Error::InvalidOperand`], [`Error::NoSuchKeyspace`] or
    ///   [`Error::ForeignKeyspace`].
    /// - [`Error::BatchTooLarge`] if the batch exceeds [`BATCH_BYTES_MAX`].
    /// - [`Error::ReadOnly`] if the database is read-only.
    /// - [`Error::Storage`] if the disk is full or I/O fails. See [`Error::was_applied`] before
    ///   retrying.
    pub fn commit(self) -> Result<()> {
        self.commit_unless_changed(None).map(drop)
    }

    /// [`Self::commit`], which returns the batch's [sequence number](crate::Snapshot::sequence).
    pub fn commit_with_sequence(self) -> Result<u64> {
        Ok(self.commit_unless_changed(None)?.0)
    }

    /// [`Self::commit`], without blocking. The first poll hands the batch to a background thread.
    /// From then on the whole batch is committed, even if the future is dropped.
    ///
    /// The batch counts as the caller's memory while the future lives. Batches whose futures were
    /// dropped may take 1/16 of the [memory limit](crate::Options::memory_bytes) while they wait to
    /// be committed. Beyond that, dropping an unfinished future blocks until they fit again, so do
    /// not drop one while holding a lock that a waker needs. A drop inside a waker that the
    /// database calls never blocks.
    ///
    /// # Errors
    ///
    /// As for [`Self::commit`], and [`Error::Thread`] if the background thread cannot be started or
    /// has panicked.
    pub async fn commit_async(self) -> Result<()> {
        self.commit_with_sequence_async().await.map(drop)
    }

    /// [`Self::commit_async`], which returns the batch's [sequence number](crate::Snapshot::sequence).
    pub async fn commit_with_sequence_async(self) -> Result<u64> {
        Ok(self.submit(|commit| commit(None)).await?.0)
    }

    /// Has the committer thread call `run`, with a function that commits the batch unless its reads have changed.
    pub(super) async fn submit(
        self,
        run: impl FnOnce(Commit<'_>) -> Result<SequenceNumber> + Send + 'static,
    ) -> Result<SequenceNumber> {
        let contents = self.contents?;
        // A buffer that has grown by doubling may be half empty.
        let (bytes, uses_reserve) = (2 * contents.record.len(), self.uses_reserve);
        let write = move |engine: &Engine| {
            run(Box::new(move |reads| {
                let options = CommitOptions {
                    reads,
                    durability: Durability::Buffered,
                    uses_reserve,
                };
                contents.commit(engine, options)
            }))
        };
        self.database.submit(write, bytes, self.durability).await
    }

    pub(super) fn commit_unless_changed(
        self,
        reads: Option<ReadSet<'_>>,
    ) -> Result<SequenceNumber> {
        let options = CommitOptions {
            reads,
            durability: self.durability,
            uses_reserve: self.uses_reserve,
        };
        self.contents?.commit(self.database.engine(), options)
    }
}
