//! RocksDB, with Bloom filters. A quarter of the memory goes to two memtables, and the rest to the
//! block cache, which also holds the indexes and filters.

use anyhow::{Context, Result};
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBCompressionType,
    MergeOperands, Options, WriteBatch, WriteOptions,
};

use super::{Engine, Key, Setup, Value, Visit};

pub struct Rocks(DB);

fn concatenate(_: &[u8], existing: Option<&[u8]>, operands: &MergeOperands) -> Option<Vec<u8>> {
    let mut list = existing.unwrap_or_default().to_vec();
    operands
        .iter()
        .for_each(|item| list.extend_from_slice(item));
    Some(list)
}

pub fn open(setup: &Setup) -> Result<Rocks> {
    let (memory, mut table) = (setup.memory_bytes as usize, BlockBasedOptions::default());
    table.set_block_cache(&Cache::new_lru_cache(memory / 4 * 3)?);
    table.set_bloom_filter(10.0, false);
    table.set_cache_index_and_filter_blocks(true);
    table.set_pin_l0_filter_and_index_blocks_in_cache(true);
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_block_based_table_factory(&table);
    options.set_write_buffer_size(memory / 8);
    // Keep files small: an index or a filter block that is large compared with a cache shard would
    // be evicted and read again repeatedly.
    options.set_target_file_size_base((setup.memory_bytes / 16).min(64 << 20));
    options.set_compression_type(match setup.lz4 {
        true => DBCompressionType::Lz4,
        false => DBCompressionType::None,
    });
    options.set_level_compaction_dynamic_level_bytes(true);
    options.increase_parallelism(std::thread::available_parallelism()?.get() as i32);
    options.set_use_direct_reads(setup.direct_io);
    options.set_use_direct_io_for_flush_and_compaction(setup.direct_io);
    options.set_merge_operator_associative("append", concatenate);
    let families =
        ["default", "lists"].map(|name| ColumnFamilyDescriptor::new(name, options.clone()));
    Ok(Rocks(DB::open_cf_descriptors(
        &options,
        &setup.folder,
        families,
    )?))
}

impl Rocks {
    fn family(&self, name: &str) -> Result<&ColumnFamily> {
        self.0
            .cf_handle(name)
            .context("the column family is missing")
    }
}

impl Engine for Rocks {
    fn get(&self, key: &Key, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.0.get_pinned(key)?.inspect(|value| visit(value));
        Ok(())
    }

    fn get_all(&self, keys: &[Key], visit: Visit<'_>) -> Result<()> {
        for (key, value) in keys.iter().zip(self.0.batched_multi_get_cf(
            self.family("default")?,
            keys,
            false,
        )) {
            value?.inspect(|value| visit(key, value));
        }
        Ok(())
    }

    fn scan(&self, from: &Key, count: usize, visit: Visit<'_>) -> Result<()> {
        let mut cursor = self.0.raw_iterator();
        cursor.seek(from);
        for _ in 0..count {
            let Some((key, value)) = cursor.key().zip(cursor.value()) else {
                break;
            };
            visit(key, value);
            cursor.next();
        }
        Ok(cursor.status()?)
    }

    fn put(&self, key: &Key, value: &Value) -> Result<()> {
        Ok(self.0.put(key, value)?)
    }

    fn put_all(&self, rows: &[(Key, &Value)]) -> Result<()> {
        let mut batch = WriteBatch::default();
        rows.iter().for_each(|(key, value)| batch.put(key, value));
        Ok(self.0.write(batch)?)
    }

    fn put_synced(&self, key: &Key, value: &Value) -> Result<()> {
        let mut options = WriteOptions::default();
        options.set_sync(true);
        Ok(self.0.put_opt(key, value, &options)?)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.0.flush_wal(true)?)
    }

    fn append(&self, list: &Key, item: &[u8]) -> Result<()> {
        Ok(self.0.merge_cf(self.family("lists")?, list, item)?)
    }

    fn list_bytes(&self, list: &Key) -> Result<usize> {
        Ok(self
            .0
            .get_pinned_cf(self.family("lists")?, list)?
            .map_or(0, |items| items.len()))
    }
}
