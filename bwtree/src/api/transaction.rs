//! Optimistic, serializable transactions.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::sync::Arc;

use super::bounds;
use super::overlay::Overlay;
use crate::engine::{Cursor, ReadSet};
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
    pub fn get(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let key = key.as_ref();
        let overlay = self.overlay(keyspace)?.clone();
        overlay.get(key, || self.snapshot.get(keyspace, key))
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
    pub fn put(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.write(keyspace, OpKind::Put, key.as_ref(), value.as_ref())
    }

    /// Adds a [`Keyspace::delete`].
    pub fn delete(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(keyspace, OpKind::Delete, key.as_ref(), &[])
    }

    /// Adds a [`Keyspace::merge`]. It does not count as a read.
    pub fn merge(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        operand: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.write(keyspace, OpKind::Merge, key.as_ref(), operand.as_ref())
    }

    fn write(&mut self, keyspace: &Keyspace, kind: OpKind, key: &[u8], value: &[u8]) -> Result<()> {
        self.snapshot.database().check_owns(keyspace)?;
        keyspace.checked_op(kind, key, value)?;
        self.batch.push(keyspace, kind, key, value);
        self.overlay(keyspace)?.write(kind, key, value);
        self.has_written = true;
        Ok(())
    }

    /// Applies the writes atomically, unless something that the transaction read has changed. A
    /// transaction that wrote nothing is serialized at its snapshot, and always succeeds.
    pub fn commit(self) -> Result<()> {
        if !self.has_written {
            return Ok(());
        }
        let mut ranges = Vec::new();
        for overlay in self.overlays.values() {
            overlay.collect_reads(&mut ranges);
        }
        let reads = ReadSet {
            since: self.snapshot.sequence(),
            ranges: &ranges,
        };
        self.batch.commit_unless_changed(Some(reads))
    }
}
