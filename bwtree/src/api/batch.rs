//! Writes that take effect together.

use std::ops::RangeBounds;
use std::sync::Arc;

use super::bounds;
use crate::engine::{Engine, ReadSet, decode_writes, encode_write};
use crate::page::OpKind;
use crate::tree::Space;
use crate::{BATCH_BYTES_MAX, Database, Durability, Error, Keyspace, Result};

/// Writes to any of a database's keyspaces, which readers and recovery see all or none of.
///
/// They take effect in the order in which they were added. If one is invalid, the commit returns
/// its error and changes nothing.
#[derive(Clone, Debug)]
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch {
    database: Database,
    durability: Durability,
    contents: Result<Contents>,
}

/// It holds no handle to the database, so that the database's own thread can drop it.
#[derive(Clone, Debug, Default)]
struct Contents {
    record: Vec<u8>,
    spaces: Vec<Arc<Space>>,
}

impl Contents {
    fn commit(
        &self,
        engine: &Engine,
        reads: Option<ReadSet<'_>>,
        durability: Durability,
    ) -> Result<()> {
        let find = |id| {
            self.spaces
                .iter()
                .map(|space| &**space)
                .find(|space| space.id == id)
        };
        let writes =
            decode_writes(&self.record, find).expect("the batch encoded these writes itself");
        engine.commit(&self.record, &writes, reads, durability)
    }
}

impl Batch {
    pub(super) fn new(database: Database) -> Self {
        let durability = database.engine().options.durability;
        Self {
            database,
            durability,
            contents: Ok(Contents::default()),
        }
    }

    /// Sets how far the batch must have got when its commit returns.
    pub fn durability(mut self, durability: Durability) -> Self {
        self.durability = durability;
        self
    }

    /// Adds a [`Keyspace::put`].
    pub fn put(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.push(keyspace, OpKind::Put, key.as_ref(), value.as_ref());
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
                OpKind::Erase,
                &cursor.low,
                cursor.range().high_fence(),
            );
        }
    }

    pub(super) fn push(&mut self, keyspace: &Keyspace, kind: OpKind, key: &[u8], value: &[u8]) {
        let Ok(Contents { record, spaces }) = &mut self.contents else {
            return;
        };
        match self
            .database
            .check_owns(keyspace)
            .and_then(|()| keyspace.checked_op(kind, key, value))
        {
            Ok(op) => encode_write(record, keyspace.space().id, op),
            Err(error) => return self.contents = Err(error),
        }
        if !spaces
            .iter()
            .rev()
            .any(|space| space.id == keyspace.space().id)
        {
            spaces.push(keyspace.space().clone());
        }
        if record.len() > BATCH_BYTES_MAX {
            self.contents = Err(Error::BatchTooLarge);
        }
    }

    /// The batch's size so far, as [`BATCH_BYTES_MAX`] counts it.
    pub fn bytes(&self) -> usize {
        self.contents
            .as_ref()
            .map_or(0, |contents| contents.record.len())
    }

    /// Makes the writes. Once it returns, every read sees them, and they and all earlier batches
    /// are as durable as was asked.
    pub fn commit(self) -> Result<()> {
        self.commit_unless_changed(None)
    }

    /// [`Self::commit`], without blocking. The first poll hands the batch over: from then on it is
    /// committed, whole, even if the future is dropped.
    ///
    /// The batch counts as the caller's memory while the future lives. Batches whose futures were
    /// dropped may take 1/16 of the [memory limit](crate::Options::memory_bytes) while they wait to
    /// be committed. Beyond that, dropping an unfinished future blocks until they fit again, so do
    /// not drop one while holding a lock that a waker needs. A drop inside a waker that the
    /// database calls never blocks.
    pub async fn commit_async(self) -> Result<()> {
        let contents = self.contents?;
        let bytes = contents.record.capacity();
        let write = move |engine: &Engine| contents.commit(engine, None, Durability::Buffered);
        self.database.submit(write, bytes, self.durability).await
    }

    pub(super) fn commit_unless_changed(self, reads: Option<ReadSet<'_>>) -> Result<()> {
        self.contents?
            .commit(self.database.engine(), reads, self.durability)
    }
}
