//! Optimistic, serializable transactions.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use chainleaf_lss::SequenceNumber;

use super::bounds;
use crate::engine::{Cursor, ReadRange, ReadSet};
use crate::page::{Op, OpKind};
use crate::tree::{SpaceId, apply};
use crate::{Batch, Durability, Iter, Keyspace, Result, Snapshot};

/// Each key's writes so far, oldest first.
type Writes = BTreeMap<Vec<u8>, Vec<(OpKind, Vec<u8>)>>;

/// Reads and writes, in any of a database's keyspaces, that take effect as if at one instant.
///
/// It reads from a snapshot, sees its own writes, and holds no lock. Its commit fails with
/// [`Error::Conflict`](crate::Error::Conflict) if any other write, in a transaction or not, has
/// touched a key or range that it read. Dropping it discards its writes.
#[derive(Debug)]
#[must_use = "a transaction changes nothing until it is committed"]
pub struct Transaction {
    snapshot: Snapshot,
    reads: Vec<ReadRange>,
    writes: BTreeMap<SpaceId, Writes>,
    batch: Batch,
}

impl Transaction {
    pub(super) fn new(snapshot: Snapshot) -> Self {
        let batch = snapshot.database().batch();
        Self {
            snapshot,
            reads: Vec::new(),
            writes: BTreeMap::new(),
            batch,
        }
    }

    /// Sets how far the writes must have got when the commit returns.
    pub fn durability(mut self, durability: Durability) -> Self {
        self.batch = self.batch.durability(durability);
        self
    }

    /// The value of `key`.
    pub fn get(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let (space, key) = (keyspace.space(), key.as_ref());
        self.snapshot.database().check_owns(keyspace)?;
        let own = self
            .writes
            .get(&space.id)
            .and_then(|writes| writes.get(key));
        let sequence = SequenceNumber::ZERO;
        let own = own.into_iter().flatten().map(|(kind, value)| Op {
            sequence,
            kind: *kind,
            key,
            value,
        });
        let history: Vec<Op> = own.collect();
        let mut base = None;
        if history.iter().all(|op| op.kind == OpKind::Merge) {
            base = self.snapshot.get(keyspace, key)?;
            self.reads
                .push((space.clone(), bounds::of_range(key..=key)));
        }
        if history.is_empty() {
            return Ok(base);
        }
        Ok(apply(space.operator(), key, base.as_deref(), &history).map(Into::into))
    }

    /// The entries whose keys are in `range`, with this transaction's writes so far. The whole
    /// range counts as read, however far the iterator is taken.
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

    fn scan(&mut self, keyspace: &Keyspace, mut cursor: Cursor) -> Iter {
        if self.snapshot.database().check_owns(keyspace).is_ok() {
            self.reads.push((keyspace.space().clone(), cursor.clone()));
        }
        if let Some(writes) = self.writes.get(&keyspace.space().id) {
            let range = cursor.range();
            let from_low = writes.range::<[u8], _>((Bound::Included(range.low), Bound::Unbounded));
            let own = from_low
                .take_while(|(key, _)| range.ends_after(key))
                .flat_map(|(key, history)| {
                    history
                        .iter()
                        .map(|(kind, value)| (*kind, key.clone(), value.clone()))
                });
            cursor.uncommitted = own.collect();
        }
        Iter::new(self.snapshot.clone(), keyspace, cursor)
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
        let writes = self.writes.entry(keyspace.space().id).or_default();
        writes
            .entry(key.to_vec())
            .or_default()
            .push((kind, value.to_vec()));
        Ok(())
    }

    /// Makes the writes, unless something that was read has changed. A transaction that wrote
    /// nothing took effect at its snapshot, and always succeeds.
    pub fn commit(self) -> Result<()> {
        if self.writes.is_empty() {
            return Ok(());
        }
        let reads = ReadSet {
            since: self.snapshot.sequence(),
            ranges: &self.reads,
        };
        self.batch.commit_unless_changed(Some(reads))
    }
}
