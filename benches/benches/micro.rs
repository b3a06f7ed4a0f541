//! The hot paths: `cargo bench -p chainleaf-benches --features micro`.
#![allow(missing_docs)]

use std::hint::black_box;

use anyhow::Result;
use chainleaf_bwtree::{Append, Database, KeyspaceOptions, Options};
use chainleaf_docstore::{Document, Filter, IndexOptions, Linker, Property, Search, Sql, Store};
use criterion::{Criterion, Throughput};
use fastrand::Rng;
use serde_json::json;

const ROWS: u64 = 1_000_000;
const CODE_BYTES: usize = 110;
const HOP_CODES: usize = 32;

/// Does as much work as a distance computation: one multiplication for each byte.
fn weigh(code: &[u8], weights: &[u8; CODE_BYTES]) -> u32 {
    code.iter()
        .zip(weights)
        .map(|(&a, &b)| u32::from(a) * u32::from(b))
        .sum()
}

/// Reads the codes for one hop of a beam search, through the tree and from a flat array.
fn code_reads(criterion: &mut Criterion, db: &Database) -> Result<()> {
    let (mut random, codes) = (
        Rng::with_seed(1),
        db.keyspace("codes", KeyspaceOptions::new().leaf_hints(32))?,
    );
    let mut flat = vec![[0; CODE_BYTES]; ROWS as usize];
    for (first, group) in (0_u64..).step_by(1000).zip(flat.chunks_mut(1000)) {
        let mut batch = db.batch();
        for (id, code) in (first..).zip(group) {
            random.fill(code);
            batch.put(&codes, id.to_be_bytes(), code);
        }
        batch.commit()?;
    }
    db.checkpoint()?;
    let (snapshot, weights) = (db.snapshot(), black_box(flat[0]));
    let through_tree = |ids: [u64; HOP_CODES]| {
        let mut sum = 0;
        let visit = |_, code: Option<&[u8]>| sum += weigh(code.unwrap_or_default(), &weights);
        snapshot
            .multi_get(&codes, &ids.map(u64::to_be_bytes), visit)
            .map(|()| sum)
    };
    let from_array = |ids: [u64; HOP_CODES]| {
        // Reading a byte of each cache line first overlaps the misses, as a prefetch would.
        black_box(
            ids.map(|id| [0, CODE_BYTES / 2, CODE_BYTES - 1].map(|at| flat[id as usize][at])),
        );
        ids.iter()
            .map(|&id| weigh(black_box(&flat[id as usize][..]), &weights))
            .sum::<u32>()
    };
    let mut hop = || std::array::from_fn(|_| random.u64(..ROWS));
    for ids in (0..10_000).map(|_| hop()) {
        anyhow::ensure!(through_tree(ids)? == from_array(ids));
    }
    let mut group = criterion.benchmark_group("32 codes of a million");
    group.throughput(Throughput::Elements(HOP_CODES as u64));
    group.bench_function("tree", |bencher| bencher.iter(|| through_tree(hop())));
    group.bench_function("flat array", |bencher| bencher.iter(|| from_array(hop())));
    Ok(())
}

fn small_tree(criterion: &mut Criterion, db: &Database) -> Result<()> {
    let (mut random, rows) = (
        Rng::with_seed(1),
        db.keyspace("rows", KeyspaceOptions::new().merge_operator(Append))?,
    );
    (0..10_000_u32).try_for_each(|id| rows.put(id.to_be_bytes(), [0; 100]))?;
    let mut key = || random.u32(..10_000).to_be_bytes();
    let mut group = criterion.benchmark_group("10,000 rows");
    group.bench_function("get", |bencher| bencher.iter(|| rows.get(key())));
    group.bench_function("scan 100", |bencher| {
        bencher.iter(|| rows.range(key()..).take(100).count())
    });
    group.bench_function("snapshot", |bencher| bencher.iter(|| db.snapshot()));
    group.bench_function("put", |bencher| bencher.iter(|| rows.put(key(), [1; 100])));
    group.bench_function("merge", |bencher| bencher.iter(|| rows.merge(key(), [1])));
    Ok(())
}

fn documents(criterion: &mut Criterion, db: &Database) -> Result<()> {
    let (mut random, collection) = (
        Rng::with_seed(1),
        Store::new(db.clone(), Linker::default()).collection_or_create("rows")?,
    );
    let mut vector = || Vec::from_iter((0..256).map(|_| random.f32() - 0.5));
    collection.add_index("/v", IndexOptions::new(256))?;
    let document =
        |id: u32| Document::new(id.to_string(), json!({"n": id % 10})).with_vector("/v", vector());
    collection.upsert((0..10_000).map(document).collect::<Result<Vec<_>, _>>()?)?;
    collection.catch_up()?;
    let (query, filter): (_, Filter) = (vector(), Property::new("n").equals(1));
    let mut group = criterion.benchmark_group("10,000 documents");
    group.bench_function("search", |bencher| {
        bencher.iter(|| collection.search(&Search::new(&query)))
    });
    group.bench_function("filtered search", |bencher| {
        bencher.iter(|| collection.search(&Search::new(&query).filter(&filter)))
    });
    group.bench_function("parse", |bencher| {
        bencher.iter(|| Sql::parse("SELECT TOP 10 c.id FROM c WHERE c.n = 1 ORDER BY c.id"))
    });
    Ok(())
}

fn main() -> Result<()> {
    let (mut criterion, folder) = (
        Criterion::default().configure_from_args(),
        tempfile::tempdir()?,
    );
    let db = Options::new().memory_bytes(1 << 30).open(folder.path())?;
    [code_reads, small_tree, documents]
        .iter()
        .try_for_each(|group| group(&mut criterion, &db))
}
