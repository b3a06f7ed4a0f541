//! `chainleaf import`.

mod index;
mod rows;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use chainleaf_docstore::{Collection, Document, Element, IndexOptions, Policy};
use serde_json::json;

pub use index::IndexFlags;
pub use rows::{Documents, Mapping};

use crate::arguments::Shared;
use crate::input::{Lines, Source};
use crate::output;
use crate::session::Access;

const BATCH_ROWS: usize = 1000;
const BATCH_BYTES: usize = 2 << 20;

/// Add documents and vectors to a store, creating what is missing
///
/// A document whose id is there already is replaced. The command returns when the graph has caught up.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf import books.db books.jsonl --vectors books.npy")]
pub struct Import {
    /// The store's directory
    db: PathBuf,
    /// JSON Lines of documents, or a file of vectors alone
    #[arg(required_unless_present = "vectors")]
    documents: Option<PathBuf>,
    /// One vector for each document, in order: .npy, .fbin, .u8bin, .i8bin or JSON Lines
    #[arg(long, value_name = "FILE")]
    vectors: Option<PathBuf>,
    /// Make the collection from a Cosmos DB container's vector and indexing policies, in JSON
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    #[command(flatten)]
    mapping: Mapping,
    #[command(flatten)]
    index: IndexFlags,
}

impl Import {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let started = Instant::now();
        let open = |path: &Option<PathBuf>| path.as_deref().map(Source::open).transpose();
        let mut documents =
            Documents::open(open(&self.documents)?, open(&self.vectors)?, &self.mapping)?;
        let policy = open(&self.policy)?.map(read_policy).transpose()?;
        let store = shared.open(&self.db, Access::Create)?;
        let name = shared.collection_name(&store)?;
        let collection = match &policy {
            Some(policy) => store.collection_with_policy(&name, policy)?,
            None => store.collection_or_create(&name)?,
        };
        let indexes = collection.indexes()?;
        if let (None, [first, ..]) = (&self.mapping.vector_path, &indexes[..])
            && indexes
                .iter()
                .all(|index| index.path != documents.vector_path)
        {
            documents.vector_path.clone_from(&first.path);
        }

        // A reader that has gone away is no reason to stop halfway.
        let report = |rows| {
            drop(
                shared
                    .json
                    .then(|| output::line(json!({"committed": rows}))),
            )
        };
        let rows = load(&collection, &mut documents, &self.index, report)?;
        let total = collection.count()?;
        drop(collection);
        store.close()?;
        let seconds = started.elapsed().as_secs_f64();
        output::message(format_args!(
            "Imported {} rows in {seconds:.1} s. The collection has {} documents.",
            output::count(rows),
            output::count(total),
        ));
        Ok(())
    }
}

fn read_policy(source: Source) -> Result<Policy> {
    let name = source.name.clone();
    Policy::from_json(&Lines::open(source)?.whole_json()?).context(name)
}

/// Imports every row, and waits for the graph. `report` is told whenever more rows are durable.
pub fn load(
    collection: &Collection,
    documents: &mut Documents,
    flags: &IndexFlags,
    report: impl Fn(u64),
) -> Result<u64> {
    let bar = output::progress("Importing", documents.total());
    let existing = collection
        .indexes()?
        .into_iter()
        .find(|index| index.path == documents.vector_path);
    existing
        .iter()
        .try_for_each(|index| flags.agree_with(index))?;
    let mut loader = Loader {
        collection,
        flags,
        indexed: existing.is_some(),
        batch: Vec::new(),
        bytes: 0,
        without_vector: 0,
    };

    let mut committed = 0;
    loop {
        // The rows before a bad one are committed too.
        let more = loader.fill(documents);
        let rows = loader.batch.len() as u64;
        let written = collection
            .upsert(loader.batch.drain(..))
            .map_err(anyhow::Error::from);
        if written.is_ok() && rows > 0 {
            committed += rows;
            bar.inc(rows);
            bar.suspend(|| report(committed));
        }
        match written.and(more) {
            Ok(true) => {}
            Ok(false) => break,
            Err(error) => {
                return Err(anyhow!(
                    "{error:#}. Rows committed: {}",
                    output::count(committed)
                ));
            }
        }
    }
    collection.catch_up()?;
    drop(bar);
    if loader.without_vector > 0 {
        let (count, path) = (output::count(loader.without_vector), &documents.vector_path);
        output::message(format_args!(
            "{count} documents have no vector at {path}, so no search there finds them; see --vector-path."
        ));
    }
    Ok(committed)
}

struct Loader<'a> {
    collection: &'a Collection,
    flags: &'a IndexFlags,
    indexed: bool,
    batch: Vec<Document>,
    bytes: usize,
    without_vector: u64,
}

impl Loader<'_> {
    /// Reads a batch of valid rows, and says whether there may be more.
    fn fill(&mut self, documents: &mut Documents) -> Result<bool> {
        self.bytes = 0;
        while self.batch.len() < BATCH_ROWS && self.bytes < BATCH_BYTES {
            let Some(row) = documents.next()? else {
                return Ok(false);
            };
            self.add(row, &documents.vector_path, documents.element())
                .with_context(|| documents.place())?;
        }
        Ok(true)
    }

    fn add(&mut self, row: rows::Row, path: &str, element: Element) -> Result<()> {
        match row.dimensions {
            None => self.without_vector += 1,
            Some(_) if self.indexed => {}
            Some(dimensions) => {
                let index = self
                    .flags
                    .new_index(path, &IndexOptions::new(dimensions).element(element));
                self.collection.add_vector_index(&index)?;
                self.indexed = true;
            }
        }
        self.bytes += self.collection.validate(&row.document)?;
        self.batch.push(row.document);
        Ok(())
    }
}
