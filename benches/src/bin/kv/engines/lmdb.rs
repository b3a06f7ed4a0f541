//! LMDB. It maps its file, so it has neither a memory limit nor direct I/O.
#![allow(unsafe_code)]

use std::ops::Bound;

use anyhow::Result;
use heed::types::Bytes;
use heed::{Database, Env, EnvFlags, EnvOpenOptions};

use super::{Engine, Key, Setup, Value, Visit};

pub struct Lmdb(Env, Database<Bytes, Bytes>);

pub fn open(setup: &Setup) -> Result<Lmdb> {
    // SAFETY: no other process uses the file, and a store that a power loss damages is not opened
    // again.
    let env = unsafe {
        EnvOpenOptions::new()
            .map_size(1 << 38)
            .flags(EnvFlags::NO_SYNC)
            .open(&setup.folder)
    }?;
    let mut transaction = env.write_txn()?;
    let rows = env.create_database(&mut transaction, None)?;
    transaction.commit()?;
    Ok(Lmdb(env, rows))
}

impl Engine for Lmdb {
    fn get(&self, key: &Key, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.1
            .get(&*self.0.read_txn()?, key)?
            .inspect(|value| visit(value));
        Ok(())
    }

    fn scan(&self, from: &Key, count: usize, visit: Visit<'_>) -> Result<()> {
        let transaction = self.0.read_txn()?;
        for entry in self
            .1
            .range(
                &transaction,
                &(Bound::Included(&from[..]), Bound::Unbounded),
            )?
            .take(count)
        {
            let (key, value) = entry?;
            visit(key, value);
        }
        Ok(())
    }

    fn put_all(&self, rows: &[(Key, &Value)]) -> Result<()> {
        let mut transaction = self.0.write_txn()?;
        for (key, value) in rows {
            self.1.put(&mut transaction, key, value)?;
        }
        Ok(transaction.commit()?)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.0.force_sync()?)
    }
}
