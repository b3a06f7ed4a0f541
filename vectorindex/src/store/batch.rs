//! Writes that take effect together.

use super::hosted::Writes;
use super::{Keyspace, Store};
use crate::{Result, Shard};

pub(crate) enum Batch {
    Tree(chainleaf_bwtree::Batch),
    Host(Writes),
}

impl Batch {
    pub fn put(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        match self {
            Self::Tree(batch) => batch.put(keyspace.in_tree(), key, value),
            Self::Host(writes) => writes.set(keyspace, key.as_ref(), Some(value.as_ref())),
        }
    }

    pub fn delete(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) {
        match self {
            Self::Tree(batch) => batch.delete(keyspace.in_tree(), key),
            Self::Host(writes) => writes.set(keyspace, key.as_ref(), None),
        }
    }

    pub fn merge(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>, operand: impl AsRef<[u8]>) {
        match self {
            Self::Tree(batch) => batch.merge(keyspace.in_tree(), key, operand),
            Self::Host(writes) => writes.merge(keyspace, key.as_ref(), operand.as_ref()),
        }
    }

    /// Deletes every key that starts with `prefix`. Only the bulk builder and the packed layout need this, and a
    /// hosted index has neither.
    pub fn delete_prefix(&mut self, keyspace: &Keyspace, prefix: &[u8]) {
        // No key of an index is this long.
        let last = [prefix, &[u8::MAX; 16]].concat();
        match self {
            Self::Tree(batch) => batch.delete_range(keyspace.in_tree(), prefix..=&last[..]),
            Self::Host(_) => unreachable!("a host has no range deletes"),
        }
    }

    pub fn delete_shard(&mut self, keyspace: &Keyspace, shard: Shard) {
        self.delete_prefix(keyspace, &shard.0.to_be_bytes());
    }

    pub fn commit(self) -> Result<()> {
        match self {
            Self::Tree(batch) => Ok(batch.commit()?),
            Self::Host(writes) => writes.commit(),
        }
    }
}

impl Store {
    /// Lets `fill` add to a batch of the tree that the caller goes on to commit.
    pub fn lend_batch<T>(
        &self,
        batch: &mut chainleaf_bwtree::Batch,
        fill: impl FnOnce(&mut Batch) -> T,
    ) -> T {
        let swap = |lent: &mut Batch, batch: &mut _| match lent {
            Batch::Tree(lent) => std::mem::swap(lent, batch),
            Batch::Host(_) => unreachable!("a hosted index takes no batch of the tree"),
        };
        let mut lent = self.batch();
        swap(&mut lent, batch);
        let outcome = fill(&mut lent);
        swap(&mut lent, batch);
        outcome
    }
}
