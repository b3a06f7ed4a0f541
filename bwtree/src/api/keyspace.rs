//! One ordered map in a database.

use std::borrow::Cow;
use std::ops::RangeBounds;
use std::sync::Arc;

use chainleaf_lss::{ReadMode, SequenceNumber};

use crate::engine::{CommitOptions, block_on, encode_write};
use crate::page::{Op, OpKind};
use crate::tree::{Space, Write};
use crate::{Database, Error, Iter, KEY_BYTES_MAX, Result, VALUE_BYTES_MAX};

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
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        block_on(self.read(key.as_ref(), None, ReadMode::Blocking))
    }

    /// [`Self::get`], without blocking. If the page is in memory, the future is ready at its first
    /// poll.
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.read(key.as_ref(), None, ReadMode::Async).await
    }

    /// Every entry, in order of key, as of this call.
    pub fn iter(&self) -> Iter {
        self.database.snapshot().iter(self)
    }

    /// The entries whose keys are in `range`, as of this call.
    pub fn range<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> Iter {
        self.database.snapshot().range(self, range)
    }

    /// The entries whose keys start with `prefix`, as of this call.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Iter {
        self.database.snapshot().prefix(self, prefix)
    }

    /// Sets the value of `key`. Like every write it is blind: it does not read the key's page.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(OpKind::Put, key.as_ref(), value.as_ref())
    }

    /// Removes `key`, if it is there.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(OpKind::Delete, key.as_ref(), &[])
    }

    /// Combines `operand` with the value of `key`, using the keyspace's
    /// [`MergeOperator`](crate::MergeOperator).
    pub fn merge(&self, key: impl AsRef<[u8]>, operand: impl AsRef<[u8]>) -> Result<()> {
        self.write(OpKind::Merge, key.as_ref(), operand.as_ref())
    }

    /// Removes every key in `range`, by writing a range tombstone. The cost is proportional to the
    /// pages in the range, not to the keys, and a page on disk that lies wholly inside is dropped
    /// without being read.
    pub fn delete_range<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> Result<()> {
        let mut batch = self.database.batch();
        batch.delete_range(self, range);
        batch.commit()
    }

    /// Sets `key` to `new` if its value is `expected`, where `None` means that the key is absent.
    /// Otherwise it changes nothing, and returns the value that it found as the inner error.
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
        if key.len() > KEY_BYTES_MAX {
            return Err(Error::KeyTooLarge { bytes: key.len() });
        }
        if value.len() > VALUE_BYTES_MAX {
            return Err(Error::ValueTooLarge {
                key: key.to_vec(),
                bytes: value.len(),
            });
        }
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
