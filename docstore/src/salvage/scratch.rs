//! Tables that grow with a collection, kept in a temporary keyspace of the new store.
//!
//! | Key | Value |
//! |---|---|
//! | `s`, and the numbers of a partition, an index and a document | the shard that has its vector |
//! | `e`, and a document's entry in the keyspace of ids | nothing |

use std::cell::OnceCell;

use chainleaf_bwtree::{Keyspace, KeyspaceOptions};
use chainleaf_vectorindex::{DocumentId, Shard};

use crate::{Database, Durability, Result};

const NAME: &str = "collection salvage";

pub(super) struct Scratch {
    database: Database,
    /// It is created by the first write, since most collections need none.
    keyspace: OnceCell<Keyspace>,
}

/// A vector index of one partition of the source.
#[derive(Clone, Copy)]
pub(super) struct IndexId {
    pub partition: u32,
    pub index: u32,
}

fn shard_key(IndexId { partition, index }: IndexId, number: DocumentId) -> Vec<u8> {
    [
        &b"s"[..],
        &partition.to_be_bytes(),
        &index.to_be_bytes(),
        &number.0.to_be_bytes(),
    ]
    .concat()
}

impl Scratch {
    pub fn new(database: &Database) -> Self {
        Self {
            database: database.clone(),
            keyspace: OnceCell::new(),
        }
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.keyspace.get() {
            Some(keyspace) => Ok(keyspace.get(key)?),
            None => Ok(None),
        }
    }

    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let keyspace = match self.keyspace.get() {
            Some(keyspace) => keyspace,
            None => {
                let created = self.database.keyspace(NAME, KeyspaceOptions::new())?;
                self.keyspace.get_or_init(|| created)
            }
        };
        let mut batch = self.database.batch().durability(Durability::Buffered);
        batch.put(keyspace, key, value);
        Ok(batch.commit()?)
    }

    pub fn set_shard(&self, index: IndexId, number: DocumentId, shard: Shard) -> Result<()> {
        self.put(&shard_key(index, number), &shard.0.to_le_bytes())
    }

    /// The shard that was set for a document, or else shard 0.
    pub fn shard(&self, index: IndexId, number: DocumentId) -> Result<Shard> {
        let bytes = self.get(&shard_key(index, number))?;
        let bytes = bytes.and_then(|bytes| bytes.try_into().ok());
        Ok(Shard(bytes.map_or(0, u32::from_le_bytes)))
    }

    /// Records that a document has this entry, and says whether it is the first to have it.
    pub fn claim(&self, entry: &[u8]) -> Result<bool> {
        let key = [b"e", entry].concat();
        let is_first = self.get(&key)?.is_none();
        self.put(&key, &[])?;
        Ok(is_first)
    }

    pub fn remove(self) -> Result<()> {
        if self.keyspace.get().is_some() {
            self.database.drop_keyspace(NAME)?;
        }
        Ok(())
    }
}
