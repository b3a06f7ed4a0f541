//! MVCC snapshots: reads as of one sequence number.

use std::ops::RangeBounds;
use std::sync::{Arc, OnceLock};

use chainleaf_lss::{ReadMode, SequenceNumber};

use super::bounds;
use crate::engine::{Engine, block_on};
use crate::time::SnapshotSlot;
use crate::tree::{EachGroup, EachKey};
use crate::{Database, Iter, Keyspace, Result};

/// An MVCC snapshot: every keyspace of a database as it was at one instant. Clones share that
/// instant.
///
/// A snapshot is cheap to take and can be kept for long. While it lives, the database keeps one old
/// version of each key that is overwritten. Old versions are evicted like any other data.
#[derive(Clone, Debug)]
pub struct Snapshot(Arc<Live>);

#[derive(Debug)]
struct Live {
    database: Database,
    sequence: SequenceNumber,
    /// `None` in a [view](super::view), which holds this snapshot itself.
    slot: Option<SnapshotSlot>,
    /// Once this is set, it releases `slot`.
    shared: OnceLock<Arc<SharedSlot>>,
}

/// Keeps a snapshot's versions, but does not keep its database open.
#[derive(Debug)]
pub(super) struct SharedSlot {
    engine: Arc<Engine>,
    slot: SnapshotSlot,
}

impl Drop for SharedSlot {
    fn drop(&mut self) {
        self.engine.tree.snapshots.release(self.slot);
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        if let Some(slot) = self.slot.filter(|_| self.shared.get().is_none()) {
            self.database.engine().tree.snapshots.release(slot);
        }
    }
}

#[inline]
fn each_unexpired(
    keyspace: &Keyspace,
    mut visit: impl FnMut(usize, Option<&[u8]>),
) -> EachKey<impl FnMut(usize, Option<&[u8]>)> {
    let time = keyspace.space().features.read_time();
    EachKey(move |index, stored: Option<&[u8]>| {
        visit(index, stored.and_then(|stored| time.value_in(stored)))
    })
}

impl Snapshot {
    pub(super) fn new(database: Database) -> Self {
        let tree = &database.engine().tree;
        let (sequence, slot) = match database.view_sequence() {
            Some(sequence) => (sequence, None),
            None => {
                let slot = tree.snapshots.take(&tree.watermark);
                (slot.sequence, Some(slot))
            }
        };
        Self(Arc::new(Live {
            database,
            sequence,
            slot,
            shared: OnceLock::new(),
        }))
    }

    pub(super) fn share_slot(&self) -> Option<Arc<SharedSlot>> {
        let (engine, slot) = (self.database().0.background.shared_engine(), self.0.slot?);
        Some(
            self.0
                .shared
                .get_or_init(|| Arc::new(SharedSlot { engine, slot }))
                .clone(),
        )
    }

    #[inline]
    pub(super) fn database(&self) -> &Database {
        &self.0.database
    }

    #[inline]
    pub(super) fn at(&self) -> SequenceNumber {
        self.0.sequence
    }

    /// The sequence number of the last batch that the snapshot sees. Batches are numbered from 1, in the
    /// order of their commits.
    pub fn sequence(&self) -> u64 {
        self.0.sequence.0
    }

    /// The value of `key`.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// let snapshot = db.snapshot();
    /// users.put("ada", "London")?;
    /// assert_eq!(snapshot.get(&users, "ada")?, None);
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
    pub fn get(&self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.database().check_owns(keyspace)?;
        block_on(keyspace.read(key.as_ref(), Some(self.at()), ReadMode::Blocking))
    }

    /// [`Self::get`], without blocking. If the page is in memory, the future is ready at its first
    /// poll.
    ///
    /// # Errors
    ///
    /// As for [`Self::get`].
    pub async fn get_async(
        &self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        self.database().check_owns(keyspace)?;
        keyspace
            .read(key.as_ref(), Some(self.at()), ReadMode::Async)
            .await
    }

    /// Whether `key` has a value. It fails as [`Self::get`] does.
    pub fn contains_key(&self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<bool> {
        self.database().check_owns(keyspace)?;
        keyspace.has(key.as_ref(), Some(self.at()))
    }

    /// Calls `visit` once for each of `keys`, in no particular order, with its index and its value.
    ///
    /// This is the fastest way to read many keys: values are borrowed rather than copied, the keys'
    /// CPU cache misses overlap, and pages that are on disk are read together. See also
    /// [`KeyspaceOptions::leaf_hints`](crate::KeyspaceOptions::leaf_hints). No memory is reclaimed
    /// while `visit` runs, so it should be quick and must not wait.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// let mut lengths = [None; 2];
    /// db.snapshot().multi_get(&users, &["ada", "grace"], |index, value| {
    ///     lengths[index] = value.map(<[u8]>::len);
    /// })?;
    /// assert_eq!(lengths, [Some(6), None]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::get`]. After an error, `visit` may have been called for some of the keys.
    #[inline]
    pub fn multi_get<K: AsRef<[u8]>>(
        &self,
        keyspace: &Keyspace,
        keys: &[K],
        visit: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        self.database().check_owns(keyspace)?;
        let engine = self.database().engine();
        block_on(engine.multi_get(
            keyspace.space(),
            keys,
            self.at(),
            ReadMode::Blocking,
            each_unexpired(keyspace, visit),
        ))
    }

    /// [`Self::multi_get`], without blocking. If every page is in memory, the future completes at
    /// its first poll and allocates nothing.
    ///
    /// # Errors
    ///
    /// As for [`Self::multi_get`].
    #[inline]
    pub async fn multi_get_async<K: AsRef<[u8]>>(
        &self,
        keyspace: &Keyspace,
        keys: &[K],
        visit: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        self.database().check_owns(keyspace)?;
        let engine = self.database().engine();
        engine
            .multi_get(
                keyspace.space(),
                keys,
                self.at(),
                ReadMode::Async,
                each_unexpired(keyspace, visit),
            )
            .await
    }

    /// [`Self::multi_get_async`], for a caller that works on many values at once. `visit` is given groups
    /// of the values that exist, each with its key's index. With `may_block`, this thread does any I/O, and
    /// the future is ready at its first poll unless another thread is reading the same page. The keyspace's
    /// keys must not expire.
    #[doc(hidden)]
    #[inline]
    pub async fn multi_get_groups<K: AsRef<[u8]>>(
        &self,
        keyspace: &Keyspace,
        keys: &[K],
        may_block: bool,
        visit: impl FnMut(&[(usize, &[u8])]),
    ) -> Result<()> {
        self.database().check_owns(keyspace)?;
        let mode = if may_block {
            ReadMode::Blocking
        } else {
            ReadMode::Async
        };
        let engine = self.database().engine();
        engine
            .multi_get(keyspace.space(), keys, self.at(), mode, EachGroup(visit))
            .await
    }

    /// Every entry, in order of key.
    ///
    /// # Errors
    ///
    /// The iterator yields at most one error, and then ends: any of those of [`Self::get`].
    pub fn iter(&self, keyspace: &Keyspace) -> Iter {
        self.prefix(keyspace, [])
    }

    /// The entries whose keys are in `range`.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// let snapshot = db.snapshot();
    /// users.put("alan", "Wilmslow")?;
    /// assert_eq!(snapshot.range(&users, "a".."b").count(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::iter`].
    pub fn range<K: AsRef<[u8]>>(&self, keyspace: &Keyspace, range: impl RangeBounds<K>) -> Iter {
        Iter::new(self.clone(), keyspace, bounds::of_range(range))
    }

    /// The entries whose keys start with `prefix`.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// let snapshot = db.snapshot();
    /// users.delete("ada")?;
    /// assert_eq!(snapshot.prefix(&users, "a").count(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::iter`].
    pub fn prefix(&self, keyspace: &Keyspace, prefix: impl AsRef<[u8]>) -> Iter {
        Iter::new(self.clone(), keyspace, bounds::of_prefix(prefix.as_ref()))
    }
}
