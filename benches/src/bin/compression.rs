//! The disk space and the cached reads of a collection's documents, with LZ4 and without.
//!
//! It prints a Markdown table. The two collections take turns at reading, and each rate is the median
//! of the rounds.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use chainleaf_bwtree::{Compression, KeyspaceOptions};
use chainleaf_docstore::{Collection, Document, Store};
use clap::Parser;

const DOCUMENTS_KEYSPACE: &str = "collection 0/documents";
const ROUNDS: usize = 15;
const GETS_PER_ROUND: u32 = 200_000;

#[derive(Parser)]
struct Arguments {
    /// A data set's folder. Its `documents.jsonl` is read, and the stores are made in it
    data: PathBuf,
}

fn load(folder: &Path, lines: &[&str], compression: Compression) -> Result<(Store, Collection)> {
    let store = Store::open(folder)?;
    let collection = store.collection_or_create("documents")?;
    if compression == Compression::None {
        // These are the options of a collection that release 0.1.0 created.
        let options = KeyspaceOptions::new()
            .compression(compression)
            .page_bytes(8 << 10);
        store.database().keyspace(DOCUMENTS_KEYSPACE, options)?;
    }
    for (group, lines) in lines.chunks(1000).enumerate() {
        let document = |(at, line): (usize, &&str)| {
            Ok(Document::new(
                (1000 * group + at).to_string(),
                serde_json::from_str(line)?,
            ))
        };
        collection.upsert(
            lines
                .iter()
                .enumerate()
                .map(document)
                .collect::<Result<Vec<_>>>()?,
        )?;
    }
    store.database().compact()?;
    Ok((store, collection))
}

fn gets_per_second(collection: &Collection, count: usize, seed: u64) -> Result<f64> {
    let (mut random, began) = (fastrand::Rng::with_seed(seed), Instant::now());
    for _ in 0..GETS_PER_ROUND {
        ensure!(
            collection
                .get(&random.usize(..count).to_string())?
                .is_some()
        );
    }
    Ok(f64::from(GETS_PER_ROUND) / began.elapsed().as_secs_f64())
}

/// The live bytes of the whole store, and those that dropping the documents frees.
fn measure_and_destroy(store: &Store) -> Result<(u64, u64)> {
    let database = store.database();
    let before = database.stats()?.live_bytes;
    database.drop_keyspace(DOCUMENTS_KEYSPACE)?;
    database.compact()?;
    Ok((before, before - database.stats()?.live_bytes))
}

fn main() -> Result<()> {
    let Arguments { data } = Arguments::parse();
    let text = std::fs::read_to_string(data.join("documents.jsonl"))?;
    let (lines, scratch) = (Vec::from_iter(text.lines()), tempfile::tempdir_in(&data)?);
    let mut sides = Vec::new();
    for compression in [Compression::None, Compression::Lz4] {
        let folder = scratch.path().join(format!("{compression:?}"));
        sides.push((compression, load(&folder, &lines, compression)?, Vec::new()));
    }
    for round in 0..ROUNDS {
        for (_, (_, collection), rates) in &mut sides {
            rates.push(gets_per_second(collection, lines.len(), round as u64)?);
        }
    }
    println!(
        "| Compression | Documents, MiB | With ids and the property index, MiB | Cached gets a second |"
    );
    println!("|---|---|---|---|");
    for (compression, (store, _), mut rates) in sides {
        rates.sort_by(f64::total_cmp);
        let (whole, documents) = measure_and_destroy(&store)?;
        let [documents, whole] = [documents, whole].map(|bytes| bytes as f64 / f64::from(1 << 20));
        println!(
            "| {compression:?} | {documents:.2} | {whole:.2} | {:.0} |",
            rates[ROUNDS / 2]
        );
    }
    Ok(())
}
