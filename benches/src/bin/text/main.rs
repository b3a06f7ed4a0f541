//! Indexes and searches text with Chainleaf or with tantivy, and prints the figures as JSON. `benches/text.py`
//! runs it for each in turn.

mod chainleaf;
mod peer;

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use clap::Parser;
use serde_json::{Value, json};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const THREADS: usize = 2;
const K: usize = 10;
const QUERIES: usize = 2000;
const PASSES: usize = 3;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Name {
    Chainleaf,
    Tantivy,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Work {
    Load,
    /// Compact the store, or merge all segments into one
    Optimize,
    Search,
}

#[derive(Parser)]
struct Arguments {
    engine: Name,
    work: Work,
    /// JSON Lines, each with a numeric string `id` and a `text`
    documents: PathBuf,
    store: PathBuf,
    /// The documents in each durable commit
    #[arg(long, default_value_t = 10_000)]
    batch: usize,
    #[arg(long, default_value_t = 256)]
    memory_mib: usize,
}

/// Gives the ids of the best `K` documents for some words, with their scores.
type Searcher = Box<dyn Fn(&str) -> Result<Vec<(u64, f32)>>>;
/// Each document's id and text.
type Texts<'a> = &'a mut (dyn Iterator<Item = Result<(String, String)>> + Send);

trait Engine {
    /// Returns once all is durable, and the store is closed.
    fn load(&self, texts: Texts<'_>, batch: usize) -> Result<()>;
    fn optimize(&self) -> Result<()>;
    fn searcher(&self) -> Result<Searcher>;
}

fn texts(documents: &Path) -> Result<impl Iterator<Item = Result<(String, String)>> + use<>> {
    let parse = |line: std::io::Result<String>| {
        let document: Value = serde_json::from_str(&line?)?;
        let field = |name| document[name].as_str().map(str::to_owned);
        field("id")
            .zip(field("text"))
            .context("a document lacks its id or its text")
    };
    Ok(BufReader::new(File::open(documents)?).lines().map(parse))
}

/// From each of the first texts that are long enough, 2 to 5 consecutive words that are not stop words.
fn queries(documents: &Path) -> Result<Vec<String>> {
    let mut random = fastrand::Rng::with_seed(1);
    let stop_words = stop_words::get("en");
    let mut queries = Vec::new();
    for text in texts(documents)?.step_by(101) {
        let (_, text) = text?;
        let words = Vec::from_iter(text.split(' ').filter(|word| !stop_words.contains(word)));
        let count = 2 + queries.len() % 4;
        if let Some(last_start) = words.len().checked_sub(count) {
            queries.push(words[random.usize(..=last_start)..][..count].join(" "));
        }
        if queries.len() == QUERIES {
            break;
        }
    }
    Ok(queries)
}

/// One pass warms the caches, and the others are timed.
fn search(searcher: &Searcher, queries: &[String]) -> Result<Value> {
    let mut best_scores = 0.0;
    for query in queries {
        best_scores += searcher(query)?
            .first()
            .map_or(0.0, |&(_, score)| f64::from(score));
    }
    let started = Instant::now();
    for query in queries.iter().cycle().take(PASSES * queries.len()) {
        std::hint::black_box(searcher(query)?);
    }
    Ok(json!({
        "queries_per_second": (PASSES * queries.len()) as f64 / started.elapsed().as_secs_f64(),
        "mean_best_score": best_scores / queries.len() as f64,
    }))
}

fn main() -> Result<()> {
    let Arguments {
        engine,
        work,
        documents,
        store: path,
        batch,
        memory_mib,
    } = Arguments::parse();
    let memory_bytes = memory_mib << 20;
    let engine: &dyn Engine = match engine {
        Name::Chainleaf => &chainleaf::Chainleaf { path, memory_bytes },
        Name::Tantivy => &peer::Tantivy { path, memory_bytes },
    };
    let started = Instant::now();
    let mut figures = match work {
        Work::Load => {
            let mut count = 0;
            engine.load(&mut texts(&documents)?.inspect(|_| count += 1), batch)?;
            json!({"documents_per_second": f64::from(count) / started.elapsed().as_secs_f64()})
        }
        Work::Optimize => engine.optimize().map(|()| json!({}))?,
        Work::Search => search(&engine.searcher()?, &queries(&documents)?)?,
    };
    figures["processor_seconds"] = chainleaf_benches::processor_seconds()?.into();
    figures["peak_mib"] = chainleaf_benches::peak_rss_mib()?.into();
    println!("{figures}");
    Ok(())
}
