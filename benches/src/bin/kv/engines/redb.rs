//! redb. It has no direct I/O.

use anyhow::Result;
use redb::{Database, Durability, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Engine, Key, Setup, Value, Visit};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");

pub struct Redb(Database);

pub fn open(setup: &Setup) -> Result<Redb> {
    Ok(Redb(
        Database::builder()
            .set_cache_size(setup.memory_bytes as usize)
            .create(setup.folder.join("redb"))?,
    ))
}

impl Redb {
    fn write(&self, rows: &[(Key, &Value)], durability: Durability) -> Result<()> {
        let mut transaction = self.0.begin_write()?;
        transaction.set_durability(durability)?;
        let mut table = transaction.open_table(ROWS)?;
        for (key, value) in rows {
            table.insert(&key[..], *value)?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }
}

impl Engine for Redb {
    fn get(&self, key: &Key, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.0
            .begin_read()?
            .open_table(ROWS)?
            .get(&key[..])?
            .inspect(|value| visit(value.value()));
        Ok(())
    }

    fn scan(&self, from: &Key, count: usize, visit: Visit<'_>) -> Result<()> {
        let table = self.0.begin_read()?.open_table(ROWS)?;
        for entry in table.range(&from[..]..)?.take(count) {
            let (key, value) = entry?;
            visit(key.value(), value.value());
        }
        Ok(())
    }

    fn put_all(&self, rows: &[(Key, &Value)]) -> Result<()> {
        self.write(rows, Durability::None)
    }

    fn put_synced(&self, key: &Key, value: &Value) -> Result<()> {
        self.write(&[(*key, value)], Durability::Immediate)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.0.begin_write()?.commit()?)
    }
}
