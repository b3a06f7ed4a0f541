//! One ordered map in a database.

use std::borrow::Cow;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::time::Duration;

use chainleaf_lss::{ReadMode, SequenceNumber};

use super::bounds;
use crate::engine::{CommitOptions, block_on, encode_write};
use crate::limits::check_row;
use crate::page::{Op, OpKind};
use crate::tree::{Space, Write};
use crate::{Cursor, Database, Entry, Error, Estimate, Iter, KeyspaceSettings, Result, expiry};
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
        let time = self.space.features.read_time();
        let own = |stored: Cow<[u8]>| {
            let len = time.value_in(&stored)?.len();
            let mut value = stored.into_owned();
            value.truncate(len);
            Some(value)
        };
        let (engine, snapshot) = (
            self.database.engine(),
            snapshot.or(self.database.view_sequence()),
        );
        Ok(engine
            .get(&self.space, key, snapshot, mode, own)
            .await?
            .flatten())
    }

    pub(super) fn has(&self, key: &[u8], snapshot: Option<SequenceNumber>) -> Result<bool> {
        let time = self.space.features.read_time();
        let is_live = |stored: Cow<[u8]>| time.value_in(&stored).is_some();
        let (engine, snapshot) = (
            self.database.engine(),
            snapshot.or(self.database.view_sequence()),
        );
        let found = block_on(engine.get(&self.space, key, snapshot, ReadMode::Blocking, is_live))?;
        Ok(found == Some(true))
    }

    /// The options that the keyspace has now.
    pub fn settings(&self) -> KeyspaceSettings {
        let definition = self.database.engine().definition(self.space.id);
        KeyspaceSettings::of(definition.expect("this handle keeps the keyspace in the catalog"))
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

    /// Whether `key` has a value. It copies nothing, and fails as [`Self::get`] does.
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.has(key.as_ref(), None)
    }

    /// The entry with the least key. It fails as [`Self::get`] does.
    pub fn first(&self) -> Result<Option<Entry>> {
        self.iter().next().transpose()
    }

    /// The entry with the greatest key. It fails as [`Self::get`] does.
    pub fn last(&self) -> Result<Option<Entry>> {
        self.iter().next_back().transpose()
    }

    /// A cursor over the entries as of this call.
    pub fn cursor(&self) -> Cursor {
        self.database.snapshot().cursor(self)
    }

    /// Estimates how many keys there are, and their size. It reads a sample of up to 128 leaves, so it is exact for
    /// a small keyspace. It is poor if a few values are far larger than the others.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// users.put("ada", "London")?;
    /// assert_eq!(users.estimate()?.bytes, 9);
    /// assert_eq!(users.estimate_range("b"..)?.keys, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::get`].
    pub fn estimate(&self) -> Result<Estimate> {
        self.estimate_range::<&[u8]>(..)
    }

    /// [`Self::estimate`], for the keys in `range`.
    pub fn estimate_range<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> Result<Estimate> {
        let snapshot = self.database.snapshot();
        (self.database.engine()).estimate(&self.space, bounds::of_range(range), snapshot.at())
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
        self.write(
            OpKind::Put,
            key.as_ref(),
            &self.stored_value(value.as_ref()),
        )
    }

    /// [`Self::put`], for a key that expires after `time_to_live`, instead of after the
    /// [keyspace's](crate::KeyspaceOptions::time_to_live).
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// let logins = db.keyspace("logins", KeyspaceOptions::new().time_to_live(Duration::MAX))?;
    /// logins.put_expiring("ada", "token", Duration::from_millis(1))?;
    /// std::thread::sleep(Duration::from_millis(2));
    /// assert_eq!(logins.get("ada")?, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::put`], and [`Error::CannotExpire`] if the keyspace has no time to live.
    pub fn put_expiring(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        time_to_live: Duration,
    ) -> Result<()> {
        self.write(
            OpKind::Put,
            key.as_ref(),
            &self.expiring_value(value.as_ref(), time_to_live)?,
        )
    }

    /// What a put of `value` stores.
    #[inline]
    pub(super) fn stored_value<'a>(&self, value: &'a [u8]) -> Cow<'a, [u8]> {
        match self.space.features.time_to_live_ms() {
            Some(time) => expiry::with_deadline(value, time).into(),
            None => value.into(),
        }
    }

    pub(super) fn expiring_value(&self, value: &[u8], time_to_live: Duration) -> Result<Vec<u8>> {
        match self.space.features.expires() {
            true => Ok(expiry::with_deadline(
                value,
                expiry::milliseconds(time_to_live),
            )),
            false => Err(Error::CannotExpire {
                keyspace: self.name().to_owned(),
                reason: "it was created without a time to live",
            }),
        }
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

    /// Removes every key. It costs and fails as [`Self::delete_range`] does.
    pub fn clear(&self) -> Result<()> {
        self.delete_range::<&[u8]>(..)
    }

    fn write(&self, kind: OpKind, key: &[u8], value: &[u8]) -> Result<()> {
        let op = self.checked_op(kind, key, value)?;
        let mut record = Vec::new();
        encode_write(&mut record, self.space.id, op);
        let engine = self.database.engine();
        let committed = engine.commit(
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
        );
        committed.map(drop)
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
