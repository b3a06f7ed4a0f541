//! Chainleaf, at its defaults.

use anyhow::Result;
use chainleaf_bwtree::{
    Append, Compression, Database, Durability, Keyspace, KeyspaceOptions, Options,
};

use super::{Engine, Key, Setup, SortedRows, Value, Visit};

pub struct Chainleaf {
    db: Database,
    rows: Keyspace,
    lists: Keyspace,
}

pub fn open(setup: &Setup) -> Result<Chainleaf> {
    let db = Options::new()
        .memory_bytes(setup.memory_bytes)
        .direct_io(setup.direct_io)
        .open(&setup.folder)?;
    let compression = if setup.lz4 {
        Compression::Lz4
    } else {
        Compression::None
    };
    Ok(Chainleaf {
        rows: db.keyspace("rows", KeyspaceOptions::new().compression(compression))?,
        lists: db.keyspace("lists", KeyspaceOptions::new().merge_operator(Append))?,
        db,
    })
}

impl Engine for Chainleaf {
    fn get(&self, key: &Key, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.rows.get(key)?.inspect(|value| visit(value));
        Ok(())
    }

    fn get_all(&self, keys: &[Key], visit: Visit<'_>) -> Result<()> {
        let visit = |at: usize, value: Option<&[u8]>| visit(&keys[at], value.unwrap_or_default());
        Ok(self.db.snapshot().multi_get(&self.rows, keys, visit)?)
    }

    fn scan(&self, from: &Key, count: usize, visit: Visit<'_>) -> Result<()> {
        for entry in self.rows.range(*from..).take(count) {
            let entry = entry?;
            visit(entry.key(), entry.value());
        }
        Ok(())
    }

    fn put(&self, key: &Key, value: &Value) -> Result<()> {
        Ok(self.rows.put(key, value)?)
    }

    fn put_all(&self, rows: &[(Key, &Value)]) -> Result<()> {
        let mut batch = self.db.batch();
        rows.iter()
            .for_each(|(key, value)| batch.put(&self.rows, key, value));
        Ok(batch.commit()?)
    }

    fn put_synced(&self, key: &Key, value: &Value) -> Result<()> {
        let mut batch = self.db.batch().durability(Durability::Synced);
        batch.put(&self.rows, key, value);
        Ok(batch.commit()?)
    }

    fn load_sorted(&self, name: &str, batch_rows: Option<u64>, rows: SortedRows<'_>) -> Result<()> {
        let Some(batch_rows) = batch_rows else {
            let mut load = self.db.bulk_load(name, KeyspaceOptions::new())?;
            rows(&mut |key, value| Ok(load.put(key, value)?))?;
            return Ok(load.commit().map(drop)?);
        };
        let keyspace = self.db.keyspace(name, KeyspaceOptions::new())?;
        let (mut batch, mut count) = (self.db.batch(), 0_u64);
        rows(&mut |key, value| {
            batch.put(&keyspace, key, value);
            count += 1;
            if count.is_multiple_of(batch_rows) {
                std::mem::replace(&mut batch, self.db.batch()).commit()?;
            }
            Ok(())
        })?;
        Ok(batch.commit()?)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.db.sync()?)
    }

    fn append(&self, list: &Key, item: &[u8]) -> Result<()> {
        Ok(self.lists.merge(list, item)?)
    }

    fn list_bytes(&self, list: &Key) -> Result<usize> {
        Ok(self.lists.get(list)?.map_or(0, |items| items.len()))
    }

    fn device_reads(&self) -> Result<u64> {
        Ok(self.db.stats()?.reads)
    }
}
