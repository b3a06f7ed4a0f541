//! Optimistic, serializable transactions.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::time::Duration;

use chainleaf_lss::ReadMode;

use super::bounds;
use super::overlay::Overlay;
use crate::engine::{Cursor, ReadRange, ReadSet, block_on};
use crate::page::OpKind;
use crate::tree::SpaceId;
use crate::{Batch, Durability, Iter, Keyspace, Result, Snapshot};

/// Reads and writes, in any of a database's keyspaces, that take effect as if at one instant.
///
/// It reads from a snapshot, sees its own writes, and holds no lock. Its commit fails with
/// [`Error::Conflict`](crate::Error::Conflict) if any other write, in a transaction or not, has
/// touched a key or range that it read. Dropping it discards its writes.
#[derive(Debug)]
#[must_use = "a transaction changes nothing until it is committed"]
pub struct Transaction {
    snapshot: Snapshot,
    overlays: BTreeMap<SpaceId, Arc<Overlay>>,
    has_written: bool,
    batch: Batch,
}

impl Transaction {
    pub(super) fn new(snapshot: Snapshot) -> Self {
        let batch = snapshot.database().batch();
        Self {
            snapshot,
            overlays: BTreeMap::new(),
            has_written: false,
            batch,
        }
    }

    /// Sets how durable the writes must be when the commit returns.
    pub fn durability(mut self, durability: Durability) -> Self {
        self.batch = self.batch.durability(durability);
        self
    }

    /// The value of `key`, with this transaction's own writes applied.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// let mut transaction = db.transaction();
    /// transaction.put(&users, "ada", "London")?;
    /// assert_eq!(transaction.get(&users, "ada")?, Some(b"London".to_vec()));
    /// assert_eq!(users.get("ada")?, None); // Nobody else sees the write before the commit.
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::ForeignKeyspace`](crate::Error::ForeignKeyspace) if `keyspace` belongs to another
    ///   database.
    /// - [`Error::Storage`](crate::Error::Storage) if a page that is needed is damaged or cannot be
    ///   read.
    /// - [`Error::MergePanicked`](crate::Error::MergePanicked) if the merge operator panics on a
    ///   key that is read.
    pub fn get(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        block_on(self.read(keyspace, key.as_ref(), ReadMode::Blocking))
    }

    /// [`Self::get`], without blocking.
    ///
    /// # Errors
    ///
    /// As for [`Self::get`].
    pub async fn get_async(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        self.read(keyspace, key.as_ref(), ReadMode::Async).await
    }

    async fn read(
        &mut self,
        keyspace: &Keyspace,
        key: &[u8],
        mode: ReadMode,
    ) -> Result<Option<Vec<u8>>> {
        let overlay = self.overlay(keyspace)?.clone();
        let mut base = None;
        if overlay.depends_on_snapshot(key) {
            base = keyspace.read(key, Some(self.snapshot.at()), mode).await?;
            overlay.note_read(key);
        }
        overlay.get(key, base)
    }

    /// The entries whose keys are in `range`, with this transaction's writes so far. The iterator
    /// does not show later writes.
    ///
    /// Only the part of the range that the iterator has covered counts as read: from each end up to
    /// and including the last key returned there, or all of it once the iterator has returned
    /// `None`. The iterator may outlive the transaction, but the commit does not check what it
    /// returns after [`Self::commit`] was called.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// let jobs = db.keyspace("jobs", KeyspaceOptions::new())?;
    /// jobs.put("1", "first")?;
    /// let mut transaction = db.transaction();
    /// let job = transaction.range(&jobs, "0"..).next().unwrap()?;
    /// transaction.delete(&jobs, job.key())?;
    /// jobs.put("2", "second")?; // This is past what was read, so it is no conflict.
    /// transaction.commit()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The iterator yields at most one error, and then ends: any of those of [`Self::get`].
    pub fn range<K: AsRef<[u8]>>(
        &mut self,
        keyspace: &Keyspace,
        range: impl RangeBounds<K>,
    ) -> Iter {
        self.scan(keyspace, bounds::of_range(range))
    }

    /// [`Self::range`], for the keys that start with `prefix`.
    pub fn prefix(&mut self, keyspace: &Keyspace, prefix: impl AsRef<[u8]>) -> Iter {
        self.scan(keyspace, bounds::of_prefix(prefix.as_ref()))
    }

    fn scan(&mut self, keyspace: &Keyspace, range: Cursor) -> Iter {
        // If the keyspace belongs to another database, the iterator returns that error.
        let overlay = self.overlay(keyspace).ok();
        let overlay = overlay.map(|overlay| overlay.scan(&range));
        Iter::new(self.snapshot.clone(), keyspace, range).with_overlay(overlay)
    }

    fn overlay(&mut self, keyspace: &Keyspace) -> Result<&Arc<Overlay>> {
        self.snapshot.database().check_owns(keyspace)?;
        let space = keyspace.space();
        let new = || Arc::new(Overlay::new(space.clone()));
        Ok(self.overlays.entry(space.id).or_insert_with(new))
    }

    /// Adds a [`Keyspace::put`].
    ///
    /// # Errors
    ///
    /// - [`Error::KeyTooLarge`](crate::Error::KeyTooLarge) if `key` is longer than
    ///   [`KEY_BYTES_MAX`](crate::KEY_BYTES_MAX).
    /// - [`Error::ValueTooLarge`](crate::Error::ValueTooLarge) if `value` is longer than
    ///   [`VALUE_BYTES_MAX`](crate::VALUE_BYTES_MAX).
    /// - [`Error::NoSuchKeyspace`](crate::Error::NoSuchKeyspace) if the keyspace has been dropped.
    /// - [`Error::ForeignKeyspace`](crate::Error::ForeignKeyspace) if `keyspace` belongs to another
    ///   database.
    pub fn put(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        let value = value.as_ref();
        self.write(
            keyspace,
            OpKind::Put,
            key.as_ref(),
            value,
            &keyspace.stored_value(value),
        )
    }

    /// Adds a [`Keyspace::put_expiring`]. The transaction itself sees the key, however soon that expires.
    ///
    /// # Errors
    ///
    /// As for [`Self::put`], and [`Error::CannotExpire`](crate::Error::CannotExpire) if the keyspace has no time
    /// to live.
    pub fn put_expiring(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        time_to_live: Duration,
    ) -> Result<()> {
        let stored = keyspace.expiring_value(value.as_ref(), time_to_live)?;
        self.write(keyspace, OpKind::Put, key.as_ref(), value.as_ref(), &stored)
    }

    /// Adds a [`Keyspace::delete`].
    ///
    /// # Errors
    ///
    /// - [`Error::KeyTooLarge`](crate::Error::KeyTooLarge) if `key` is longer than
    ///   [`KEY_BYTES_MAX`](crate::KEY_BYTES_MAX).
    /// - [`Error::NoSuchKeyspace`](crate::Error::NoSuchKeyspace) if the keyspace has been dropped.
    /// - [`Error::ForeignKeyspace`](crate::Error::ForeignKeyspace) if `keyspace` belongs to another
    ///   database.
    pub fn delete(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(keyspace, OpKind::Delete, key.as_ref(), &[], &[])
    }

    /// Adds a [`Keyspace::delete_range`]. It does not count as a read.
    ///
    /// # Errors
    ///
    /// As for [`Self::delete`], except that a bound can be of any length.
    pub fn delete_range<K: AsRef<[u8]>>(
        &mut self,
        keyspace: &Keyspace,
        range: impl RangeBounds<K>,
    ) -> Result<()> {
        let cursor = bounds::of_range(range);
        let (range, overlay) = (cursor.range(), self.overlay(keyspace)?.clone());
        if !range.is_empty() {
            keyspace.checked_op(OpKind::DeleteRange, range.low, range.high_fence())?;
            self.batch
                .push(keyspace, OpKind::DeleteRange, range.low, range.high_fence());
            overlay.delete_range(range);
            self.has_written = true;
        }
        Ok(())
    }

    /// Adds a [`Keyspace::merge`]. It does not count as a read.
    ///
    /// # Errors
    ///
    /// - [`Error::NoMergeOperator`](crate::Error::NoMergeOperator) if the keyspace has no merge
    ///   operator.
    /// - [`Error::InvalidOperand`](crate::Error::InvalidOperand) if the operator does not accept
    ///   `operand`.
    /// - [`Error::ValueTooLarge`](crate::Error::ValueTooLarge) if `operand` is longer than
    ///   [`VALUE_BYTES_MAX`](crate::VALUE_BYTES_MAX).
    /// - [`Error::KeyTooLarge`](crate::Error::KeyTooLarge) if `key` is longer than
    ///   [`KEY_BYTES_MAX`](crate::KEY_BYTES_MAX).
    /// - [`Error::NoSuchKeyspace`](crate::Error::NoSuchKeyspace) if the keyspace has been dropped.
    /// - [`Error::ForeignKeyspace`](crate::Error::ForeignKeyspace) if `keyspace` belongs to another
    ///   database.
    pub fn merge(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        operand: impl AsRef<[u8]>,
    ) -> Result<()> {
        let operand = operand.as_ref();
        self.write(keyspace, OpKind::Merge, key.as_ref(), operand, operand)
    }

    /// `value` is what the transaction's reads see, and `stored` is what it commits.
    fn write(
        &mut self,
        keyspace: &Keyspace,
        kind: OpKind,
        key: &[u8],
        value: &[u8],
        stored: &[u8],
    ) -> Result<()> {
        self.snapshot.database().check_owns(keyspace)?;
        keyspace.checked_op(kind, key, stored)?;
        self.batch.push(keyspace, kind, key, stored);
        self.overlay(keyspace)?.write(kind, key, value);
        self.has_written = true;
        Ok(())
    }

    /// Applies the writes atomically, unless something that the transaction read has changed. A
    /// transaction that wrote nothing is serialized at its snapshot, and always succeeds.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, Error, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// let mut transaction = db.transaction();
    /// assert_eq!(transaction.get(&users, "ada")?, None);
    /// transaction.put(&users, "ada", "London")?;
    ///
    /// users.put("ada", "Paris")?; // Another writer changes what the transaction read.
    /// assert!(matches!(transaction.commit(), Err(Error::Conflict)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::Conflict`](crate::Error::Conflict) if another write has touched a key or range
    ///   that the transaction read. Run the transaction again.
    /// - [`Error::BatchTooLarge`](crate::Error::BatchTooLarge) if the writes exceed
    ///   [`BATCH_BYTES_MAX`](crate::BATCH_BYTES_MAX).
    /// - [`Error::ValueTooLarge`](crate::Error::ValueTooLarge) if a merged value would be longer
    ///   than [`VALUE_BYTES_MAX`](crate::VALUE_BYTES_MAX).
    /// - [`Error::NoSuchKeyspace`](crate::Error::NoSuchKeyspace) if a keyspace that it wrote to has
    ///   been dropped.
    /// - [`Error::ReadOnly`](crate::Error::ReadOnly) if the database is read-only.
    /// - [`Error::Storage`](crate::Error::Storage) if the disk is full or I/O fails. See
    ///   [`Error::was_applied`](crate::Error::was_applied) before retrying.
    pub fn commit(self) -> Result<()> {
        self.commit_with_sequence().map(drop)
    }

    /// [`Self::commit`], which returns the [sequence number](Snapshot::sequence) of the transaction's batch. If it wrote
    /// nothing, that is the number of its snapshot.
    pub fn commit_with_sequence(self) -> Result<u64> {
        let since = self.snapshot.at();
        if !self.has_written {
            return Ok(since.0);
        }
        let ranges = &self.reads();
        Ok(self
            .batch
            .commit_unless_changed(Some(ReadSet { since, ranges }))?
            .0)
    }

    /// [`Self::commit`], without blocking. As for [`Batch::commit_async`], the commit goes on even if the
    /// future is dropped after its first poll, and that drop can wait.
    ///
    /// # Errors
    ///
    /// As for [`Self::commit`] and [`Batch::commit_async`].
    pub async fn commit_async(self) -> Result<()> {
        if !self.has_written {
            return Ok(());
        }
        // The job needs the snapshot's versions for its validation, but must not keep the database open.
        let (since, slot, ranges) = (self.snapshot.at(), self.snapshot.share_slot(), self.reads());
        let committed = self.batch.submit(move |commit| {
            let (_held, ranges) = (slot, &ranges);
            commit(Some(ReadSet { since, ranges }))
        });
        committed.await.map(drop)
    }

    fn reads(&self) -> Vec<ReadRange> {
        let mut ranges = Vec::new();
        for overlay in self.overlays.values() {
            overlay.collect_reads(&mut ranges);
        }
        ranges
    }
}
