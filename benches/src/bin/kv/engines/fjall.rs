//! fjall, with its memory split as RocksDB's is. It has no direct I/O.

use anyhow::Result;
use fjall::config::CompressionPolicy;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use super::{Engine, Key, Setup, Value, Visit};

pub struct Fjall(Database, Keyspace);

pub fn open(setup: &Setup) -> Result<Fjall> {
    let db = Database::builder(&setup.folder)
        .cache_size(setup.memory_bytes / 4 * 3)
        .open()?;
    let options = KeyspaceCreateOptions::default()
        .max_memtable_size(setup.memory_bytes / 8)
        .data_block_compression_policy(CompressionPolicy::disabled());
    let rows = db.keyspace("rows", || options)?;
    Ok(Fjall(db, rows))
}

impl Engine for Fjall {
    fn get(&self, key: &Key, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.1.get(key)?.inspect(|value| visit(value));
        Ok(())
    }

    fn scan(&self, from: &Key, count: usize, visit: Visit<'_>) -> Result<()> {
        for entry in self.1.range(*from..).take(count) {
            let (key, value) = entry.into_inner()?;
            visit(&key, &value);
        }
        Ok(())
    }

    fn put(&self, key: &Key, value: &Value) -> Result<()> {
        Ok(self.1.insert(&key[..], value)?)
    }

    fn put_all(&self, rows: &[(Key, &Value)]) -> Result<()> {
        let mut batch = self.0.batch().durability(Some(PersistMode::Buffer));
        rows.iter()
            .for_each(|(key, value)| batch.insert(&self.1, &key[..], *value));
        Ok(batch.commit()?)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.0.persist(PersistMode::SyncData)?)
    }
}
