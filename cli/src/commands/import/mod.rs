//! `chainleaf import`.

mod committer;
mod files;
mod identity;
mod index;
mod listing;
mod load;
mod mapping;
mod pairing;
mod rows;
mod setup;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::json;

pub use files::{Files, Target};
pub use index::{IndexFlags, flags_for, one_of};
use load::Counts;
pub use load::Loader;
pub use mapping::{Mapping, path};
use rows::Documents;

use super::definition::{Definition, companion_of};
use super::repartition;
use super::text_index::{self, TextLanguage};
use crate::arguments::Shared;
use crate::input::{Origin, Reading, Source};
use crate::interrupt;
use crate::output::{self, count, counted};
use crate::session::Access;

/// Add documents and vectors to a store, creating what is missing
///
/// A file can be JSON, JSON Lines, CSV, TSV, text with spaces between its numbers, Parquet, Arrow,
/// .npy, .npz, safetensors, word2vec, .fvecs, .bvecs, .ivecs, .fbin, .u8bin, .i8bin or .ibin. It
/// can be compressed by gzip or zstd, and - is standard input. A document whose id already exists
/// is replaced. The command returns once every row has been linked into the graph.
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  chainleaf import books.db books.parquet\n  chainleaf import books.db books.csv --vectors books.npy\n  chainleaf import books.db shards/"
)]
pub struct Import {
    /// The store's directory
    db: PathBuf,
    /// Files or folders of documents, or of vectors alone. They are read in order of name, as one input
    #[arg(required_unless_present = "vectors")]
    documents: Vec<PathBuf>,
    /// A file or a folder with one vector for each document, in order
    #[arg(long, value_name = "FILE")]
    vectors: Option<PathBuf>,
    /// Count bad rows and go on, instead of stopping at the first
    #[arg(long)]
    skip_invalid: bool,
    /// Make the collection from the policies of a Cosmos DB container, in JSON
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// First split or merge the collection into this many partitions
    #[arg(long, value_name = "N", value_parser = repartition::count())]
    partitions: Option<usize>,
    /// The one to three paths that decide a document's partition, in a new collection [default: its id]
    #[arg(long, value_name = "PATH,...", value_delimiter = ',', value_parser = path)]
    partition_key: Vec<String>,
    /// Turn on the collection's change feed, which `changes` reads
    #[arg(long)]
    change_feed: bool,
    /// Index the words of the text at this path, as in /text. It can be given several times
    #[arg(long, value_name = "PATH", value_parser = path)]
    text_path: Vec<String>,
    #[command(flatten)]
    language: TextLanguage,
    #[command(flatten)]
    limit: repartition::Limit,
    #[command(flatten)]
    mapping: Mapping,
    #[command(flatten)]
    index: IndexFlags,
    #[command(flatten)]
    reading: Reading,
}

/// An export's definition, and the path of its companion file if that holds further documents.
type Exported = (Definition, Option<PathBuf>);

impl Import {
    fn check_arguments(&self) -> Result<()> {
        let paths = self
            .documents
            .iter()
            .chain(&self.vectors)
            .chain(&self.policy);
        ensure!(
            paths.filter(|path| path.as_os_str() == "-").count() <= 1,
            "only one file can come from standard input"
        );
        ensure!(
            !self.db.is_file(),
            "{} is a file, and the store's directory comes first: chainleaf import DB FILE",
            self.db.display()
        );
        ensure!(
            self.vectors.is_none() || listing::is_in_order(&self.documents),
            "the files are read in order of name, and they are not named in that order, so they may not line up with --vectors"
        );
        if !listing::is_in_order(&self.documents) {
            output::message(
                "The files are read in order of name, which is not the order in which they are given.",
            );
        }
        self.index.check()
    }

    fn open_files(&self) -> Result<(Files<'_>, Option<Exported>)> {
        let (documents, vectors) = match &self.documents[..] {
            [] => (self.vectors.as_slice(), &[][..]),
            documents => (documents, self.vectors.as_slice()),
        };
        let apart = |others: &[PathBuf]| {
            Vec::from_iter(others.iter().chain(&self.policy).chain([&self.db]).cloned())
        };
        let (documents, vectors) = (
            listing::expand(documents, &apart(vectors))?,
            listing::expand(vectors, &apart(documents))?,
        );
        let first_path = vectors
            .first()
            .or(documents.first())
            .map(|file| file.path.clone());
        let is_paired = !vectors.is_empty();
        let files = match &documents[..] {
            [only] if !is_paired && only.keys.is_empty() => {
                Files::one(Source::open(&only.path)?, &self.mapping, &self.reading)?
            }
            _ => Files::several(
                documents
                    .into_iter()
                    .map(|file| Ok((Origin::of(&file.path)?, file.keys)))
                    .collect::<Result<_>>()?,
                vectors
                    .iter()
                    .map(|file| Origin::of(&file.path))
                    .collect::<Result<_>>()?,
                &self.mapping,
                &self.reading,
            )?,
        };
        let exported = match first_path.as_deref().map_or(Ok(None), Definition::beside)? {
            Some(definition) => Some((
                definition,
                first_path
                    .as_deref()
                    .filter(|_| is_paired)
                    .map(companion_of),
            )),
            None => files.definition()?.map(|definition| (definition, None)),
        };
        Ok((files, exported))
    }

    pub fn run(self, shared: &Shared) -> Result<()> {
        let started = Instant::now();
        self.check_arguments()?;
        let policy = self.read_policy()?;
        let (files, exported) = self.open_files()?;
        let (definition, companion) = exported.unzip();

        // Create nothing until the files have been inspected, so that a refused import leaves no
        // store.
        let exists = self
            .db
            .read_dir()
            .is_ok_and(|mut files| files.next().is_some());
        let store = exists
            .then(|| shared.open(&self.db, Access::Create))
            .transpose()?;
        let existing = store
            .as_ref()
            .map_or(Ok(None), |store| shared.collection_if_any(store))?;
        let setup = self.setup(policy, definition, existing)?;
        let mut documents = files.plan(&setup.target)?;
        if let Some(companion) = companion.flatten() {
            documents.add_companion(Origin::of(&companion)?);
        }

        interrupt::catch();
        let store = store.map_or_else(|| shared.open(&self.db, Access::Create), Ok)?;
        let name = shared.collection_name(&store)?;
        let collection = match &setup.policy {
            Some(policy) => store.collection_with_policy(&name, policy)?,
            None => store.collection_or_create(&name)?,
        };
        if self.change_feed {
            collection.enable_change_feed(None)?;
        }
        for path in &self.text_path {
            self.language.add_index(&collection, path)?;
        }
        repartition::apply(&collection, setup.partitions, &self.limit)?;
        let mut loader = Loader::new(&collection, documents, &self.index, self.skip_invalid)?;
        loader.index_later(setup.later_indexes);
        let counts = loader.run(&store, |counts| self.report(shared, counts))?;
        if let Some(policy) = &setup.later_policy {
            store.collection_with_policy(&name, policy)?;
        }
        if let Some(path) = &setup.default_vector_path {
            collection.set_default_vector_path(Some(path))?;
        }
        for path in &self.text_path {
            text_index::remark_if_unused(&collection, path)?;
        }
        let total = collection.count()?;
        drop(collection);
        store.close()?;
        ensure!(
            counts.committed > 0 || counts.skipped == 0,
            "every row was invalid"
        );
        output::message(format_args!(
            "Imported {} in {:.1} s: {} added, {} replaced. The collection has {}.",
            counted(counts.committed, "row"),
            started.elapsed().as_secs_f64(),
            count(counts.committed - counts.replaced),
            count(counts.replaced),
            counted(total, "document"),
        ));
        Ok(())
    }

    fn report(
        &self,
        shared: &Shared,
        Counts {
            committed,
            replaced,
            skipped,
            ..
        }: Counts,
    ) {
        let mut line =
            json!({"committed": committed, "added": committed - replaced, "replaced": replaced});
        if self.skip_invalid {
            line["skipped"] = skipped.into();
        }
        // Ignore a closed standard output: the import should not stop halfway because of it.
        drop(shared.json.then(|| output::line(line)));
    }
}
