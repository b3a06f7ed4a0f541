//! The engines, behind one interface.
//!
//! Each write is handed to the operating system before it returns, and only a `put_synced` is synced.
//! redb has no such durability level, so it runs at a weaker one. The values are incompressible, and no
//! engine compresses them, unless `--lz4` is given.

mod chainleaf;
#[cfg(feature = "peers")]
mod fjall;
#[cfg(feature = "peers")]
mod lmdb;
#[cfg(feature = "peers")]
mod redb;
#[cfg(feature = "peers")]
mod rocksdb;

use anyhow::{Result, bail};

use crate::Setup;
use crate::rows::{Key, Value};

pub type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]);

pub type SortedRows<'a> =
    &'a mut dyn FnMut(&mut dyn FnMut(&Key, &Value) -> Result<()>) -> Result<()>;

pub trait Engine: Sync {
    fn get(&self, key: &Key, visit: &mut dyn FnMut(&[u8])) -> Result<()>;
    fn scan(&self, from: &Key, count: usize, visit: Visit<'_>) -> Result<()>;
    fn put_all(&self, rows: &[(Key, &Value)]) -> Result<()>;
    fn sync(&self) -> Result<()>;

    fn put(&self, key: &Key, value: &Value) -> Result<()> {
        self.put_all(&[(*key, value)])
    }

    /// A put that returns once it would survive a power loss.
    fn put_synced(&self, key: &Key, value: &Value) -> Result<()> {
        self.put(key, value)?;
        self.sync()
    }

    /// Loads a new table called `name` with the ascending rows that `rows` passes to its argument:
    /// by a bulk load, or else in batches of `batch_rows`.
    fn load_sorted(
        &self,
        _name: &str,
        _batch_rows: Option<u64>,
        _rows: SortedRows<'_>,
    ) -> Result<()> {
        bail!("only Chainleaf's two ways of loading sorted rows are compared")
    }

    fn get_all(&self, keys: &[Key], visit: Visit<'_>) -> Result<()> {
        keys.iter()
            .try_for_each(|key| self.get(key, &mut |value| visit(key, value)))
    }

    fn append(&self, _list: &Key, _item: &[u8]) -> Result<()> {
        bail!("it has no merge operator")
    }

    fn list_bytes(&self, _list: &Key) -> Result<usize> {
        bail!("it has no merge operator")
    }

    /// The number of pages read from the device so far, if the engine counts them.
    fn device_reads(&self) -> Result<u64> {
        Ok(0)
    }
}

pub fn open(setup: &Setup) -> Result<Box<dyn Engine>> {
    Ok(match &*setup.engine {
        "fjall" | "lmdb" | "redb" if setup.lz4 => bail!("--lz4 is for chainleaf and rocksdb"),
        "chainleaf" => Box::new(chainleaf::open(setup)?),
        #[cfg(feature = "peers")]
        "fjall" => Box::new(fjall::open(setup)?),
        #[cfg(feature = "peers")]
        "lmdb" => Box::new(lmdb::open(setup)?),
        #[cfg(feature = "peers")]
        "redb" => Box::new(redb::open(setup)?),
        #[cfg(feature = "peers")]
        "rocksdb" => Box::new(rocksdb::open(setup)?),
        other => bail!("there is no engine {other}; the peers need the feature `peers`"),
    })
}
