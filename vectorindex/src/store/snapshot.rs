//! Reads as of one instant.

use std::ops::RangeBounds;
use std::sync::Arc;

use chainleaf_bwtree as tree;

use super::hosted::{self, Scan};
use super::{HostSnapshot, Keyspace};
use crate::blocking::block_on;
use crate::{Error, Result};

#[derive(Clone)]
pub(crate) enum Snapshot {
    Tree(tree::Snapshot),
    Host(Arc<dyn HostSnapshot>),
}

impl From<&tree::Snapshot> for Snapshot {
    fn from(snapshot: &tree::Snapshot) -> Self {
        Self::Tree(snapshot.clone())
    }
}

impl Snapshot {
    pub fn get(&self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        match self {
            Self::Tree(snapshot) => Ok(snapshot.get(keyspace.in_tree(), key)?),
            Self::Host(_) => block_on(self.get_async(keyspace, key)),
        }
    }

    pub async fn get_async(
        &self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        match self {
            Self::Tree(snapshot) => Ok(snapshot.get_async(keyspace.in_tree(), key).await?),
            Self::Host(snapshot) => {
                let keys = vec![keyspace.in_host(key.as_ref())];
                Ok(hosted::read(snapshot, keys).await?.pop().flatten())
            }
        }
    }

    /// Calls `visit` once for each of `keys`, in any order, with the key's position and its value.
    /// A caller that waits for the result anyway sets `may_block`, so that its own thread does the
    /// Bw-tree's I/O.
    #[inline]
    pub async fn multi_get<K: AsRef<[u8]>>(
        &self,
        keyspace: &Keyspace,
        keys: &[K],
        may_block: bool,
        mut visit: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        match self {
            Self::Tree(snapshot) if may_block => {
                snapshot.multi_get(keyspace.in_tree(), keys, visit)?
            }
            Self::Tree(snapshot) => {
                snapshot
                    .multi_get_async(keyspace.in_tree(), keys, visit)
                    .await?
            }
            Self::Host(snapshot) => {
                let keys = keys
                    .iter()
                    .map(|key| keyspace.in_host(key.as_ref()))
                    .collect();
                for (index, value) in hosted::read(snapshot, keys).await?.iter().enumerate() {
                    visit(index, value.as_deref());
                }
            }
        }
        Ok(())
    }

    /// [`Self::multi_get`], but `visit` is given groups of the values that exist.
    #[inline]
    pub async fn multi_get_groups<K: AsRef<[u8]>>(
        &self,
        keyspace: &Keyspace,
        keys: &[K],
        may_block: bool,
        mut visit: impl FnMut(&[(usize, &[u8])]),
    ) -> Result<()> {
        if let Self::Tree(snapshot) = self {
            return Ok(snapshot
                .multi_get_groups(keyspace.in_tree(), keys, may_block, visit)
                .await?);
        }
        let each =
            |index, value: Option<&[u8]>| visit(value.map(|value| (index, value)).as_slice());
        Box::pin(self.multi_get(keyspace, keys, may_block, each)).await
    }

    pub fn iter(&self, keyspace: &Keyspace) -> Entries {
        self.range::<&[u8]>(keyspace, ..)
    }

    pub fn range<K: AsRef<[u8]>>(
        &self,
        keyspace: &Keyspace,
        range: impl RangeBounds<K>,
    ) -> Entries {
        match self {
            Self::Tree(snapshot) => Entries::Tree(snapshot.range(keyspace.in_tree(), range)),
            Self::Host(snapshot) => Entries::Host(Scan::new(snapshot.clone(), keyspace, range)),
        }
    }
}

/// An iterator over the entries of a range, in key order. It ends after an error.
pub(crate) enum Entries {
    Tree(tree::Iter),
    Host(Scan),
}

pub(crate) enum Entry {
    Tree(tree::Entry),
    /// A key, which starts with the keyspace's tag, and a value.
    Host(Vec<u8>, Vec<u8>),
}

impl Entry {
    #[inline]
    pub fn key(&self) -> &[u8] {
        match self {
            Self::Tree(entry) => entry.key(),
            Self::Host(key, _) => &key[1..],
        }
    }

    #[inline]
    pub fn value(&self) -> &[u8] {
        match self {
            Self::Tree(entry) => entry.value(),
            Self::Host(_, value) => value,
        }
    }
}

impl Entries {
    #[inline]
    pub async fn next_async(&mut self) -> Option<Result<Entry>> {
        match self {
            Self::Tree(entries) => Some(
                entries
                    .next_async()
                    .await?
                    .map(Entry::Tree)
                    .map_err(Error::from),
            ),
            Self::Host(scan) => scan.next().await.transpose(),
        }
    }
}

impl Iterator for Entries {
    type Item = Result<Entry>;

    #[inline]
    fn next(&mut self) -> Option<Result<Entry>> {
        match self {
            Self::Tree(entries) => Some(entries.next()?.map(Entry::Tree).map_err(Error::from)),
            Self::Host(scan) => block_on(scan.next()).transpose(),
        }
    }
}
