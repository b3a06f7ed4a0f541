//! One ingest for `benches/ingest.py`. It prints what it measured as JSON.

mod clock;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use chainleaf_docstore::{
    Collection, DatabaseOptions, Document, IndexOptions, Linker, Search, Store,
};
use clap::Parser;
use serde_json::{Value, json};

const BATCH_ROWS: usize = 1000;
const FINISHED: usize = usize::MAX;

#[derive(Parser)]
struct Arguments {
    /// The folder of a data set
    data: PathBuf,
    store: PathBuf,
    #[arg(long)]
    chain_length: Option<usize>,
    /// Time searches during the last half of the ingest and after it, instead of profiling it
    #[arg(long)]
    queries: bool,
}

fn read_matrix<T>(path: &Path, number: fn([u8; 4]) -> T) -> Result<Vec<Vec<T>>> {
    let bytes = std::fs::read(path).with_context(|| path.display().to_string())?;
    let (header, words) = bytes
        .as_chunks()
        .0
        .split_first_chunk()
        .context("there is no header")?;
    let [rows, columns] = header.map(|word| u32::from_le_bytes(word) as usize);
    Ok(words
        .chunks(columns.max(1))
        .take(rows)
        .map(|row| row.iter().copied().map(number).collect())
        .collect())
}

/// Returns the number of rows committed and the elapsed seconds after each batch.
fn ingest(
    collection: &Collection,
    base: &[Vec<f32>],
    done: &AtomicUsize,
) -> Result<Vec<(usize, f64)>> {
    let (started, mut progress) = (Instant::now(), vec![(0, 0.0)]);
    for (first, vectors) in (0..).step_by(BATCH_ROWS).zip(base.chunks(BATCH_ROWS)) {
        let document = |(id, vector): (usize, &Vec<f32>)| {
            Document::new(id.to_string(), json!({"id": id})).with_vector("/v", vector.clone())
        };
        collection.upsert(
            (first..)
                .zip(vectors)
                .map(document)
                .collect::<Result<Vec<_>, _>>()?,
        )?;
        done.store(first + vectors.len(), Relaxed);
        progress.push((first + vectors.len(), started.elapsed().as_secs_f64()));
    }
    collection.catch_up()?;
    Ok(progress)
}

fn search_while(
    collection: &Collection,
    queries: &[Vec<f32>],
    go_on: impl Fn() -> bool,
) -> Result<Value> {
    let mut times = Vec::new();
    for query in queries.iter().cycle().take_while(|_| go_on()) {
        let started = Instant::now();
        ensure!(
            collection
                .search(&Search::new(query).ids_only(true))?
                .hits
                .len()
                == 10
        );
        times.push(started.elapsed().as_secs_f64());
    }
    times.sort_unstable_by(f64::total_cmp);
    let milliseconds = |percent: usize| {
        times
            .get(times.len() * percent / 100)
            .map(|time| time * 1e3)
    };
    Ok(
        json!({"rate": times.len() as f64 / times.iter().sum::<f64>(), "p50_ms": milliseconds(50), "p99_ms": milliseconds(99)}),
    )
}

fn recall(collection: &Collection, queries: &[Vec<f32>], truth: &[Vec<u32>]) -> Result<f64> {
    let mut right = 0;
    for (query, truth) in queries.iter().zip(truth) {
        let hits = collection.search(&Search::new(query))?.hits;
        right += hits
            .iter()
            .filter(|hit| hit.id.parse().is_ok_and(|id| truth[..10].contains(&id)))
            .count();
    }
    Ok(right as f64 / (10 * queries.len()) as f64)
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let base = read_matrix(&arguments.data.join("base.fbin"), f32::from_le_bytes)?;
    let queries = read_matrix(&arguments.data.join("query.fbin"), f32::from_le_bytes)?;
    let truth = read_matrix(&arguments.data.join("truth.ibin"), u32::from_le_bytes)?;
    let store = Store::new(
        DatabaseOptions::new()
            .memory_bytes(512 << 20)
            .open(&arguments.store)?,
        Linker::default(),
    );
    let (collection, mut options) = (
        &store.collection_or_create("rows")?,
        IndexOptions::new(base.first().context("there are no rows")?.len()),
    );
    if let Some(length) = arguments.chain_length {
        options = options.max_chain_length(length);
    }
    collection.add_index("/v", options)?;
    if !arguments.queries {
        tracing::subscriber::set_global_default(clock::Clock)?;
    }

    let (done, started) = (AtomicUsize::new(0), Instant::now());
    let (progress, busy) = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            (
                ingest(collection, &base, &done),
                done.store(FINISHED, Relaxed),
            )
                .0
        });
        while done.load(Relaxed) < base.len() / 2 {
            std::thread::sleep(Duration::from_millis(50));
        }
        let busy = search_while(collection, &queries, || {
            arguments.queries && done.load(Relaxed) != FINISHED
        });
        (writer.join().expect("a panic is a failure"), busy)
    });
    let mut result = json!({"rate": base.len() as f64 / started.elapsed().as_secs_f64(), "progress": progress?, "busy": busy?});

    let [commit, codes, edges, _] = clock::seconds();
    let rest =
        collection.indexes()?[0].stats.background_time.as_secs_f64() - commit - codes - edges;
    for (part, seconds) in clock::PARTS.into_iter().zip([commit, codes, edges, rest]) {
        result["microseconds"][part] = (seconds * 1e6 / base.len() as f64).into();
    }
    result["recall"] = recall(collection, &queries, &truth)?.into();
    let started = Instant::now();
    result["idle"] = search_while(collection, &queries, || {
        arguments.queries && started.elapsed().as_secs() < 5
    })?;
    println!("{result}");
    Ok(())
}
