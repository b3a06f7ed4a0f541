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
    /// Link in small batches with delta chains of this length, and profile the linker
    #[arg(long)]
    chain_length: Option<usize>,
    /// Write batches of this many rows, and wait for each to be linked
    #[arg(long)]
    stream: Option<usize>,
    /// Search throughout, and time the searches during the last half of the ingest and after it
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

/// Writes the rows and waits for their graph. `done` counts the rows that are committed.
fn ingest(
    collection: &Collection,
    base: &[Vec<f32>],
    stream: Option<usize>,
    done: &AtomicUsize,
) -> Result<()> {
    let batch_rows = stream.unwrap_or(BATCH_ROWS);
    for (first, vectors) in (0..).step_by(batch_rows).zip(base.chunks(batch_rows)) {
        let document = |(id, vector): (usize, &Vec<f32>)| {
            Document::new(id.to_string(), json!({"id": id})).with_vector("/v", vector.clone())
        };
        collection.upsert(
            (first..)
                .zip(vectors)
                .map(document)
                .collect::<Result<Vec<_>, _>>()?,
        )?;
        if stream.is_some() {
            collection.catch_up()?;
        }
        done.store(first + vectors.len(), Relaxed);
    }
    Ok(collection.catch_up()?)
}

/// Samples the seconds elapsed, the rows committed and the rows linked, until the ingest has finished.
fn watch(collection: &Collection, done: &AtomicUsize) -> Result<Vec<(f64, u64, u64)>> {
    let started = Instant::now();
    let mut samples = Vec::new();
    loop {
        let has_finished = done.load(Relaxed) == FINISHED;
        let stats = collection.indexes()?.remove(0).stats;
        samples.push((
            started.elapsed().as_secs_f64(),
            stats.rows,
            stats.rows.saturating_sub(stats.backlog),
        ));
        if has_finished {
            return Ok(samples);
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

fn search_while(
    collection: &Collection,
    queries: &[Vec<f32>],
    go_on: impl Fn() -> bool,
) -> Result<Value> {
    let mut times = Vec::new();
    for query in queries.iter().cycle().take_while(|_| go_on()) {
        let started = Instant::now();
        let found = collection.search(&Search::new(query).list_size(100).ids_only(true))?;
        ensure!(found.hits.len() == 10 || collection.count()? < 2 * BATCH_ROWS as u64);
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
    if arguments.chain_length.is_some() {
        // An index with a cap is never built in bulk. This one is too high to slow it.
        collection.set_background_cores(Some(1e6));
        tracing::subscriber::set_global_default(clock::Clock)?;
    }

    let done = AtomicUsize::new(0);
    let (seconds, progress, busy) = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let started = Instant::now();
            let outcome = ingest(collection, &base, arguments.stream, &done);
            done.store(FINISHED, Relaxed);
            outcome.map(|()| started.elapsed().as_secs_f64())
        });
        let watcher = scope.spawn(|| watch(collection, &done));
        let search_until = |rows| {
            search_while(collection, &queries, || {
                arguments.queries && done.load(Relaxed) < rows
            })
        };
        let busy = search_until(base.len() / 2).and_then(|_| search_until(FINISHED));
        let expectation = "a panic is a failure";
        (
            writer.join().expect(expectation),
            watcher.join().expect(expectation),
            busy,
        )
    });
    let mut result =
        json!({"rate": base.len() as f64 / seconds?, "progress": progress?, "busy": busy?});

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
