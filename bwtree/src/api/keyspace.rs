//! One ordered map in a database.

use std::borrow::Cow;
use std::ops::RangeBounds;
use std::sync::Arc;

use chainleaf_lss::{ReadMode, SequenceNumber};

use crate::engine::{CommitOptions, block_on, encode_write};
use crate::limits::check_row;
use crate::page::{Op, OpKind};
use crate::tree::{Space, Write};
use crate::{Database, Error, Iter, Result};
#[cfg(doc)]
use crate::{KEY_BYTES_MAX, VALUE_BYTES_MAX};

/// An ordered map from byte strings to byte strings. Clones are handles to the same one.
///
/// Each write here is a batch of its own, at the database's default [`Durability`](crate::Durability).
/// Each read sees every write that had returned when it began.
#[derive(Clone, Debug)]
pub struct Keyspace {
    database: Database,
    name: Arc<str>,
    space: Arc<Space>,
}

impl Keyspace {
    pub(super) fn new(database: Database, name: &str, space: Arc<Space>) -> Self {
        Self {
            database,
            name: name.into(),
            space,
        }
    }

    #[inline]
    pub(super) fn database(&self) -> &Database {
        &self.database
    }

    #[inline]
    pub(super) fn space(&self) -> &Arc<Space> {
        &self.space
    }

    /// The keyspace's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    #[inline]
    pub(super) async fn read(
        &self,
        key: &[u8],
        snapshot: Option<SequenceNumber>,
        mode: ReadMode,
    ) -> Result<Option<Vec<u8>>> {
        let own = |value: Cow<[u8]>| value.into_owned();
        self.database
            .engine()
            .get(&self.space, key, snapshot, mode, own)
            .await
    }

    /// The value of `key`.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// assert_eq!(users.get("ada")?, Some(b"London".to_vec()));
    /// assert_eq!(users.get("grace")?, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::Storage`] if a page that is needed is damaged or cannot be read.
    /// - [`Error::MergePanicked`] if the merge operator panics on a key that is read.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        block_on(self.read(key.as_ref(), None, ReadMode::Blocking))
    }

    /// [`Self::get`], without blocking. If the page is in memory, the future is ready at its first
    /// poll.
    ///
    /// # Errors
    ///
    /// As for [`Self::get`].
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.read(key.as_ref(), None, ReadMode::Async).await
    }

    /// Every entry, in order of key, as of this call.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("grace", "New York")?;
    /// users.put("ada", "London")?;
    /// let entries = users.iter().collect::<Result<Vec<_>, _>>()?;
    /// assert_eq!(entries[0].key(), b"ada");
    /// assert_eq!(entries[1].value(), b"New York");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The iterator yields at most one error, and then ends: [`Error::Storage`] or
    /// [`Error::MergePanicked`], as for [`Self::get`].
    pub fn iter(&self) -> Iter {
        self.database.snapshot().iter(self)
    }

    /// The entries whose keys are in `range`, as of this call.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// users.put("alan", "Wilmslow")?;
    /// users.put("grace", "New York")?;
    /// assert_eq!(users.range("alan"..).count(), 2);
    /// let last = users.range("a".."b").next_back().unwrap()?;
    /// assert_eq!(last.key(), b"alan");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::iter`].
    pub fn range<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> Iter {
        self.database.snapshot().range(self, range)
    }

    /// The entries whose keys start with `prefix`, as of this call.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// users.put("alan", "Wilmslow")?;
    /// users.put("grace", "New York")?;
    /// assert_eq!(users.prefix("a").count(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::iter`].
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Iter {
        self.database.snapshot().prefix(self, prefix)
    }

    /// Sets the value of `key`. Like every write it is blind: it does not read the key's page.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// users.put("ada", "Ockham")?;
    /// assert_eq!(users.get("ada")?, Some(b"Ockham".to_vec()));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::KeyTooLarge`] if `key` is longer than [`KEY_BYTES_MAX`].
    /// - [`Error::ValueTooLarge`] if `value` is longer than [`VALUE_BYTES_MAX`].
    /// - [`Error::NoSuchKeyspace`] if the keyspace has been dropped.
    /// - [`Error::ReadOnly`] if the database is read-only.
    /// - [`Error::Storage`] if the disk is full or I/O fails. See [`Error::was_applied`] before
    ///   retrying.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(OpKind::Put, key.as_ref(), value.as_ref())
    }

    /// Removes `key`, if it is there.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// users.delete("ada")?;
    /// assert_eq!(users.get("ada")?, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::KeyTooLarge`] if `key` is longer than [`KEY_BYTES_MAX`].
    /// - [`Error::NoSuchKeyspace`] if the keyspace has been dropped.
    /// - [`Error::ReadOnly`] if the database is read-only.
    /// - [`Error::Storage`] if the disk is full or I/O fails. See [`Error::was_applied`] before
    ///   retrying.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(OpKind::Delete, key.as_ref(), &[])
    }

    /// Combines `operand` with the value of `key`, using the keyspace's
    /// [`MergeOperator`](crate::MergeOperator).
    ///
    /// ```
    /// # use chainleaf_bwtree::{Counter, Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// let visits = db.keyspace("visits", KeyspaceOptions::new().merge_operator(Counter))?;
    /// visits.merge("/home", 2_i64.to_le_bytes())?;
    /// visits.merge("/home", 3_i64.to_le_bytes())?;
    /// assert_eq!(Counter::decode(&visits.get("/home")?.unwrap()), 5);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::NoMergeOperator`] if the keyspace has no merge operator.
    /// - [`Error::InvalidOperand`] if the operator does not accept `operand`.
    /// - [`Error::ValueTooLarge`] if `operand` or the merged value is longer than
    ///   [`VALUE_BYTES_MAX`].
    /// - [`Error::KeyTooLarge`] if `key` is longer than [`KEY_BYTES_MAX`].
    /// - [`Error::NoSuchKeyspace`] if the keyspace has been dropped.
    /// - [`Error::ReadOnly`] if the database is read-only.
    /// - [`Error::Storage`] if the disk is full or I/O fails. See [`Error::was_applied`] before
    ///   retrying.
    pub fn merge(&self, key: impl AsRef<[u8]>, operand: impl AsRef<[u8]>) -> Result<()> {
        self.write(OpKind::Merge, key.as_ref(), operand.as_ref())
    }

    /// Removes every key in `range`, by writing a range tombstone. The cost is proportional to the
    /// pages in the range, not to the keys, and a page on disk that lies wholly inside is dropped
    /// without being read.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// users.put("alan", "Wilmslow")?;
    /// users.put("grace", "New York")?;
    /// users.delete_range("a".."b")?;
    /// assert_eq!(users.iter().count(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::NoSuchKeyspace`] if the keyspace has been dropped.
    /// - [`Error::ReadOnly`] if the database is read-only.
    /// - [`Error::Storage`] if the disk is full or I/O fails. See [`Error::was_applied`] before
    ///   retrying.
    pub fn delete_range<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> Result<()> {
        let mut batch = self.database.batch();
        batch.delete_range(self, range);
        batch.commit()
    }

    /// Sets `key` to `new` if its value is `expected`, where `None` means that the key is absent.
    /// Otherwise it changes nothing, and returns the value that it found as the inner error.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// assert_eq!(users.compare_and_swap("ada", None, Some(b"London"))?, Ok(()));
    /// let refused = users.compare_and_swap("ada", None, Some(b"Paris"))?;
    /// assert_eq!(refused, Err(Some(b"London".to_vec())));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::get`] and [`Self::put`]. It retries after a conflict, and so never returns
    /// [`Error::Conflict`].
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<std::result::Result<(), Option<Vec<u8>>>> {
        loop {
            let mut transaction = self.database.transaction();
            let found = transaction.get(self, &key)?;
            if found.as_deref() != expected {
                return Ok(Err(found));
            }
            match new {
                Some(value) => transaction.put(self, &key, value)?,
                None => transaction.delete(self, &key)?,
            }
            match transaction.commit() {
                Err(Error::Conflict) => {}
                result => return result.map(Ok),
            }
        }
    }

    fn write(&self, kind: OpKind, key: &[u8], value: &[u8]) -> Result<()> {
        let op = self.checked_op(kind, key, value)?;
        let mut record = Vec::new();
        encode_write(&mut record, self.space.id, op);
        let engine = self.database.engine();
        engine.commit(
            &record,
            &[Write {
                space: &self.space,
                op,
            }],
            CommitOptions {
                reads: None,
                durability: engine.options.durability,
                uses_reserve: kind == OpKind::Delete,
            },
        )
    }

    /// Builds the operation, after checking that it is valid for this keyspace.
    #[inline]
    pub(super) fn checked_op<'a>(
        &self,
        kind: OpKind,
        key: &'a [u8],
        value: &'a [u8],
    ) -> Result<Op<'a>> {
        let keyspace = || self.name().to_owned();
        if self.space.dropped.get().is_some() {
            return Err(Error::NoSuchKeyspace {
                keyspace: keyspace(),
            });
        }
        check_row(key, value)?;
        if kind == OpKind::Merge {
            let missing = || Error::NoMergeOperator {
                keyspace: keyspace(),
            };
            let operator = self.space.operator().ok_or_else(missing)?;
            if !operator.accepts(value) {
                let operator = operator.name().to_owned();
                return Err(Error::InvalidOperand {
                    operator,
                    key: key.to_vec(),
                });
            }
        }
        Ok(Op {
            sequence: SequenceNumber::ZERO,
            kind,
            key,
            value,
        })
    }
}
