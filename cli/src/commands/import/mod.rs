//! `chainleaf import`.

mod index;
mod load;
mod rows;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use chainleaf_docstore::{Policy, Store};
use serde_json::json;

pub use index::{IndexFlags, flags_for};
pub use load::Loader;
use load::Tally;
pub use rows::{Documents, Files, Mapping, path};

use super::repartition;
use crate::arguments::Shared;
use crate::input::{self, Lines, Reading, Source};
use crate::interrupt;
use crate::output::{self, counted};
use crate::session::Access;

/// Add documents and vectors to a store, creating what is missing
///
/// A file can be JSON Lines, a JSON array, CSV, TSV, text with spaces between its numbers, Parquet,
/// .npy, .fvecs, .bvecs, .ivecs, .fbin, .u8bin, .i8bin or .ibin. It can be gzipped, and - is standard
/// input. A document whose id is there already is replaced. The command returns when the graph has
/// caught up.
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  chainleaf import books.db books.parquet\n  chainleaf import books.db books.csv --vectors books.npy"
)]
pub struct Import {
    /// The store's directory
    db: PathBuf,
    /// A file of documents, or of vectors alone
    #[arg(required_unless_present = "vectors")]
    documents: Option<PathBuf>,
    /// One vector for each document, in order
    #[arg(long, value_name = "FILE")]
    vectors: Option<PathBuf>,
    /// Count bad rows and go on, instead of stopping at the first
    #[arg(long)]
    skip_invalid: bool,
    /// Make the collection from a Cosmos DB container's vector and indexing policies, in JSON
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// First split or merge the collection into this many partitions
    #[arg(long, value_name = "N", value_parser = repartition::count())]
    partitions: Option<usize>,
    /// The one to three paths that decide a document's partition, in a new collection [default: its id]
    #[arg(long, value_name = "PATH,...", value_delimiter = ',', value_parser = path)]
    partition_key: Vec<String>,
    #[command(flatten)]
    limit: repartition::Limit,
    #[command(flatten)]
    mapping: Mapping,
    #[command(flatten)]
    index: IndexFlags,
    #[command(flatten)]
    reading: Reading,
}

impl Import {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let started = Instant::now();
        let piped = [&self.documents, &self.vectors, &self.policy]
            .into_iter()
            .flatten()
            .filter(|path| path.as_os_str() == "-");
        ensure!(
            piped.count() <= 1,
            "only one file can come from standard input"
        );
        ensure!(
            !self.db.is_file(),
            "{} is a file, and the store's directory comes first: chainleaf import DB FILE",
            self.db.display()
        );
        let open = |path: &Option<PathBuf>| path.as_deref().map(Source::open).transpose();
        let policy = open(&self.policy)?
            .map(|source| self.read_policy(source))
            .transpose()?;
        let policy = match &self.partition_key[..] {
            [] => policy,
            paths => Some(policy.unwrap_or_default().partition_key(paths)?),
        };
        let files = Files::open(
            open(&self.documents)?,
            open(&self.vectors)?,
            &self.mapping,
            &self.reading,
        )?;

        // Nothing is made until the files have been understood.
        let existing = self
            .db
            .read_dir()
            .is_ok_and(|mut files| files.next().is_some());
        let store = existing
            .then(|| shared.open(&self.db, Access::Create))
            .transpose()?;
        let mut indexed = store
            .as_ref()
            .map_or(Ok(Vec::new()), |store| indexed_paths(shared, store))?;
        indexed.extend(
            policy
                .iter()
                .flat_map(Policy::indexes)
                .map(|index| index.path.clone()),
        );
        let documents = files.map(&self.mapping, &self.reading, &indexed)?;

        interrupt::catch();
        let store = store.map_or_else(|| shared.open(&self.db, Access::Create), Ok)?;
        let name = shared.collection_name(&store)?;
        let collection = match &policy {
            Some(policy) => store.collection_with_policy(&name, policy)?,
            None => store.collection_or_create(&name)?,
        };
        repartition::apply(&collection, self.partitions, &self.limit)?;
        // A reader that has gone away is no reason to stop halfway.
        let report = |Tally {
                          committed, skipped, ..
                      }| {
            let line = if self.skip_invalid {
                json!({"committed": committed, "skipped": skipped})
            } else {
                json!({"committed": committed})
            };
            drop(shared.json.then(|| output::line(line)));
        };
        let tally =
            Loader::new(&collection, documents, &self.index, self.skip_invalid)?.run(report)?;
        let total = collection.count()?;
        drop(collection);
        store.close()?;
        ensure!(
            tally.committed > 0 || tally.skipped == 0,
            "every row was invalid"
        );
        output::message(format_args!(
            "Imported {} in {:.1} s. The collection has {}.",
            counted(tally.committed, "row"),
            started.elapsed().as_secs_f64(),
            counted(total, "document"),
        ));
        Ok(())
    }

    fn read_policy(&self, source: Source) -> Result<Policy> {
        let name = source.name.clone();
        Policy::from_json(&input::whole_json(Lines::open(source, &self.reading)?)?).context(name)
    }
}

fn indexed_paths(shared: &Shared, store: &Store) -> Result<Vec<String>> {
    let name = shared.collection_name(store)?;
    if !store.collection_names()?.contains(&name) {
        return Ok(Vec::new());
    }
    Ok(store
        .collection(&name)?
        .indexes()?
        .into_iter()
        .map(|index| index.path)
        .collect())
}
