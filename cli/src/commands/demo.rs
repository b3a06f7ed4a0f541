//! `chainleaf demo`: the whole path, on real embeddings that are built into the binary.

use std::num::NonZeroUsize;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use chainleaf_docstore::{Collection, Language, Search};

use super::eval::Bench;
use super::import::{Files, IndexFlags, Loader, Mapping, Target};
use super::queries::{self, Tuning};
use super::search;
use crate::arguments::Shared;
use crate::input::{Purpose, Reading, Source, Vectors};
use crate::output::{self, count};
use crate::session::Access;

const DOCUMENTS: &[u8] = include_bytes!("../../demo/documents.jsonl");
const VECTORS: &[u8] = include_bytes!("../../demo/vectors.npy");
const WORDS: [&str; 4] = ["espresso", "ankle", "sprint", "lasagna"];
/// The word whose vector a hybrid search uses, and its keywords.
const HYBRID: (&str, &str) = ("espresso", "Turkish");
const NEIGHBOURS: usize = 6;
const QUERIES: usize = 500;
const K: NonZeroUsize = NonZeroUsize::new(10).expect("ten is not zero");

fn vectors() -> Result<Source> {
    Source::from_reader("vectors.npy", VECTORS)
}

pub fn run(shared: &Shared) -> Result<()> {
    crate::interrupt::catch();
    let folder = tempfile::tempdir().context("cannot make a temporary directory")?;
    let path = folder.path().join("demo.db");
    fill(shared, &path)?;

    let store = shared.open(&path, Access::Read)?;
    let words = store.collection("words")?;
    output::message("Reopened it. The nearest words, by cosine:");
    let mut table = Vec::new();
    for word in WORDS {
        let vector = words
            .vector(word, None)?
            .with_context(|| format!("the sample has no {word}"))?;
        let found = words.search(&Search::new(&vector).k(NEIGHBOURS).ids_only(true))?;
        let others = found
            .hits
            .iter()
            .filter(|hit| hit.id != word)
            .map(|hit| format!("{} {:.2}", hit.id, hit.score));
        table.push(vec![
            format!("  {word}"),
            others.collect::<Vec<_>>().join(", "),
        ]);
        if shared.json {
            output::line(search::to_json(found))?;
        }
    }

    let queries = &queries::read(
        &mut Vectors::open(vectors()?, &Reading::default(), Purpose::ROWS, "")?,
        QUERIES,
    )?;
    let tuning = &Tuning::new(K);
    let bench = Bench {
        database: store.database(),
        collection: &words,
        queries,
        tuning,
        threads: None,
    };
    let result = bench.measure(None, &bench.exact_truth()?)?;
    if shared.json {
        return Ok(output::line(serde_json::to_value(&result)?)?);
    }
    output::table(&table)?;
    show_hybrid_search(&words)?;
    Ok(output::line(format_args!(
        "Recall@{K} against exact search, for {QUERIES} of the words: {:.3}, in {:.2} ms a query.",
        result.recall, result.p50_ms,
    ))?)
}

fn show_hybrid_search(words: &Collection) -> Result<()> {
    let (word, keywords) = HYBRID;
    let vector = words
        .vector(word, None)?
        .with_context(|| format!("the sample has no {word}"))?;
    let found = words.search(
        &Search::new(&vector)
            .text(keywords)
            .k(NEIGHBOURS)
            .ids_only(true),
    )?;
    output::line(format_args!(
        "A hybrid search, with the vector of {word} and the keyword {keywords:?}:"
    ))?;
    let ids = Vec::from_iter(found.hits.iter().map(|hit| &*hit.id));
    Ok(output::line(format_args!("  {}", ids.join(", ")))?)
}

fn fill(shared: &Shared, path: &Path) -> Result<()> {
    let (started, store) = (Instant::now(), shared.open(path, Access::Create)?);
    let (mapping, reading, flags) = (
        Mapping::default(),
        Reading::default(),
        IndexFlags::default(),
    );
    let documents = Source::from_reader("documents.jsonl", DOCUMENTS)?.into_origin()?;
    let (documents, vectors) = (
        vec![(documents, Default::default())],
        vec![vectors()?.into_origin()?],
    );
    let documents =
        Files::several(documents, vectors, &mapping, &reading)?.plan(&Target::default())?;
    let words = store.collection_or_create("words")?;
    words.add_text_index("/words", Language::English)?;
    let rows = Loader::new(&words, documents, &flags, false)?
        .run(&store, |_| {})?
        .committed;
    drop(words);
    store.close()?;
    output::message(format_args!(
        "Imported {} word senses from WordNet (Princeton University), embedded by all-MiniLM-L6-v2, into a temporary store in {:.1} s.",
        count(rows),
        started.elapsed().as_secs_f64(),
    ));
    Ok(())
}
