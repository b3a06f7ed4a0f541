//! Sizes and shapes of data, and numbers of threads, that must not raise the memory past its limit.

use std::path::Path;
use std::pin::pin;
use std::task::{Context, Waker};

use anyhow::{Result, ensure};
use chainleaf_bwtree::KEY_BYTES_MAX;
use chainleaf_docstore::serde_json::json;
use chainleaf_docstore::{DatabaseOptions, Document, IndexOptions, Linker, Search, Store};

use crate::setup::{MIB, count, mib, on_threads, open, put_all, scattered};

const SMALL_LIMIT: u64 = 16 * MIB;
const THREADS: u64 = 64;
const DIMENSIONS: usize = 384;
const VECTORS: u64 = 116_659;

pub fn huge(folder: &Path) -> Result<String> {
    const ROWS: u64 = 500 * SMALL_LIMIT / 1008;
    let (db, keyspace) = open(&folder.join("huge"), SMALL_LIMIT)?;
    put_all(&db, &keyspace, (0..ROWS).map(u64::to_be_bytes), &[7; 1000])?;
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200_000 {
        keyspace.put(random.u64(..ROWS).to_be_bytes(), [8; 1000])?;
        let found = keyspace.get(random.u64(..ROWS).to_be_bytes())?;
        ensure!(found.is_some(), "a row is missing");
    }
    ensure!(count(&keyspace)? == ROWS, "rows are missing");
    let stats = db.stats()?;
    drop((db, keyspace));
    std::fs::remove_dir_all(folder.join("huge"))?;
    Ok(format!(
        "{}, 500 times the limit of 16 MiB, loaded, updated and read at random, and scanned; the cache keeps {}",
        mib(ROWS * 1008),
        mib(stats.cache_bytes)
    ))
}

pub fn long_keys(folder: &Path) -> Result<String> {
    const ROWS: u64 = 94 * MIB / KEY_BYTES_MAX as u64;
    // All keys share a prefix, or each pair of keys does, or none do.
    let shapes: [fn(u64) -> u64; 3] = [|_| 0, |number| number / 2, |number| number];
    let mut checkpoint_bytes = 0;
    for (index, shape) in shapes.into_iter().enumerate() {
        let path = folder.join(format!("long-{index}"));
        let (db, keyspace) = open(&path, SMALL_LIMIT)?;
        let key = |number: u64| {
            let mut key = scattered(shape(number)).repeat(KEY_BYTES_MAX / 16 - 1);
            key.extend(scattered(number));
            key
        };
        (0..ROWS).try_for_each(|number| keyspace.put(key(number), [7; 16]))?;
        for number in 0..ROWS {
            ensure!(keyspace.get(key(number))?.is_some(), "a row is missing");
        }
        ensure!(count(&keyspace)? == ROWS, "rows are missing");
        db.close()?;
        checkpoint_bytes = checkpoint_bytes.max(path.join("checkpoint").metadata()?.len());
    }
    Ok(format!(
        "94 MiB of 8 KiB keys at a limit of 16 MiB, with one prefix, a prefix for each pair, and none; a checkpoint file of at most {} KiB",
        checkpoint_bytes >> 10
    ))
}

pub fn threads(folder: &Path) -> Result<String> {
    const ROWS: u64 = 20 * SMALL_LIMIT / 1008;
    let (db, keyspace) = open(&folder.join("threads"), SMALL_LIMIT)?;
    put_all(&db, &keyspace, (0..ROWS).map(u64::to_be_bytes), &[7; 1000])?;
    on_threads(THREADS, |thread| {
        let mut random = fastrand::Rng::with_seed(thread);
        for _ in 0..40 {
            let keys: Vec<_> = (0..256).map(|_| random.u64(..ROWS).to_be_bytes()).collect();
            let mut found = 0;
            let visit = |_, value: Option<&[u8]>| found += usize::from(value.is_some());
            db.snapshot().multi_get(&keyspace, &keys, visit)?;
            ensure!(found == keys.len(), "a row is missing");
            put_all(&db, &keyspace, keys[..50].iter(), &[8; 1000])?;
            keyspace
                .range(keys[0]..)
                .take(100)
                .try_for_each(|entry| entry.map(drop))?;
        }
        Ok(())
    })?;
    Ok("64 threads read, write and scan 20 times the limit of 16 MiB".to_owned())
}

pub fn hot_key(folder: &Path) -> Result<String> {
    let (_db, keyspace) = open(&folder.join("hot"), 64 * MIB)?;
    on_threads(16, |_| {
        Ok((0..8000).try_for_each(|_| keyspace.merge("list", [7; 100]))?)
    })?;
    let bytes = keyspace.get("list")?.map(|list| list.len());
    ensure!(bytes == Some(12_800_000), "appends are missing");
    Ok("16 threads append 12.8 MB to one key, at a limit of 64 MiB".to_owned())
}

pub fn batch(folder: &Path) -> Result<String> {
    for value_bytes in [1000, 100] {
        let (db, keyspace) = open(&folder.join(format!("batch-{value_bytes}")), 64 * MIB)?;
        let (mut batch, mut rows, value) = (db.batch(), 0, vec![7; value_bytes]);
        while (batch.bytes() as u64) < 476 * MIB {
            batch.put(&keyspace, scattered(rows), &value);
            rows += 1;
        }
        batch.commit()?;
        ensure!(count(&keyspace)? == rows, "rows are missing");
    }
    Ok(
        "one batch of 476 MiB at a limit of 64 MiB, with values of 1,000 bytes and then of 100"
            .to_owned(),
    )
}

pub fn abandoned(folder: &Path) -> Result<String> {
    const BATCHES: u64 = 40_000;
    let (db, keyspace) = open(&folder.join("abandoned"), SMALL_LIMIT)?;
    for number in 0..BATCHES {
        let mut batch = db.batch();
        batch.put(&keyspace, scattered(number), [7; 10_000]);
        let _pending = pin!(batch.commit_async()).poll(&mut Context::from_waker(Waker::noop()));
    }
    let mut sync = pin!(db.sync_async());
    while sync
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()))
        .is_pending()
    {
        std::thread::yield_now();
    }
    ensure!(count(&keyspace)? == BATCHES, "rows are missing");
    Ok("400 MB in async commits whose futures are dropped, at a limit of 16 MiB".to_owned())
}

/// A point near one of 1,000 centres.
fn vector(number: u64) -> Vec<f32> {
    let (mut centre, mut noise) = (
        fastrand::Rng::with_seed(number % 1000),
        fastrand::Rng::with_seed(!number),
    );
    (0..DIMENSIONS)
        .map(|_| centre.f32() + noise.f32() - 1.0)
        .collect()
}

pub fn index(folder: &Path) -> Result<String> {
    let store = Store::open(folder.join("vectors"))?;
    let rows = store.collection_or_create("rows")?;
    rows.add_index("/vector", IndexOptions::new(DIMENSIONS))?;
    for first in (0..VECTORS).step_by(1000) {
        let document = |number| {
            Document::from_json(json!({"id": format!("{number}"), "vector": vector(number)}))
        };
        let documents = (first..VECTORS.min(first + 1000)).map(document);
        rows.upsert(documents.collect::<Result<Vec<_>, _>>()?)?;
    }
    rows.catch_up()?;
    Ok(format!(
        "{VECTORS} generated vectors of {DIMENSIONS} dimensions indexed, at a limit of 256 MiB"
    ))
}

pub fn search(folder: &Path) -> Result<String> {
    let options = DatabaseOptions::new()
        .memory_bytes(SMALL_LIMIT)
        .read_only(true);
    let store = Store::new(options.open(folder.join("vectors"))?, Linker::default());
    let rows = store.collection("rows")?;
    on_threads(THREADS, |thread| {
        (0..20).try_for_each(|turn| {
            let found = rows.search(&Search::new(&vector(VECTORS + 20 * thread + turn)).k(10))?;
            ensure!(found.hits.len() == 10, "hits are missing");
            Ok(())
        })
    })?;
    Ok("64 threads search that index, at a limit of 16 MiB".to_owned())
}
