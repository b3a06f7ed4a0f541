//! `chainleaf index` and `chainleaf indexes`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use chainleaf_docstore::{Collection, IndexInfo, IndexOptions};
use serde_json::{Value, json};

use super::import::{self, IndexFlags};
use crate::arguments::Shared;
use crate::session::Access;
use crate::{interrupt, linking, output};

/// Add a vector index to a collection, drop one, or make one the default
///
/// A new index takes the vectors that the documents already have at its path. A dropped index puts its vectors
/// back into their documents.
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  chainleaf index books.db /cover --dimensions 512 --metric euclidean\n  chainleaf index books.db /cover --default\n  chainleaf index books.db /cover --drop",
    group = clap::ArgGroup::new("change").required(true).multiple(true),
)]
pub struct SetIndex {
    /// The store's directory
    db: PathBuf,
    /// The path of the vectors, as in /embedding
    #[arg(value_parser = import::path)]
    vector_path: String,
    /// Add an index for vectors of this length
    #[arg(long, value_name = "N", group = "change", value_parser = clap::value_parser!(u16).range(1..=4096))]
    dimensions: Option<u16>,
    /// Use this index for searches that name no path
    #[arg(long, group = "change")]
    default: bool,
    /// Drop the index
    #[arg(long, group = "change", conflicts_with_all = ["dimensions", "default"])]
    drop: bool,
    #[command(flatten)]
    flags: IndexFlags,
}

impl SetIndex {
    pub fn run(self, shared: &Shared) -> Result<()> {
        self.flags.check()?;
        if let Some(flag) = self.flags.first_given() {
            ensure!(self.dimensions.is_some(), "{flag} goes with --dimensions");
        }
        let store = shared.open(&self.db, Access::Write)?;
        let collection = shared.existing_collection(&store)?;
        let path = &self.vector_path;
        if let Some(dimensions) = self.dimensions {
            self.add(&collection, dimensions.into())?;
        }
        if self.default {
            collection.set_default_vector_path(Some(path))?;
        }
        let (json, text) = if self.drop {
            let _spinner = output::spinner("Dropping the index");
            collection.drop_index(path)?;
            (
                json!({"dropped": path}),
                format!("Dropped the vector index on {path}."),
            )
        } else {
            let indexes = collection.indexes()?;
            let own = indexes.iter().find(|index| index.path == *path);
            let vectors = output::counted(own.map_or(0, |index| index.stats.rows), "vector");
            let role = match collection.default_vector_path().as_ref() == Some(path) {
                true => ", and is the default",
                false => "",
            };
            (
                own.map(|index| describe(&collection, index)).into(),
                format!("The index on {path} has {vectors}{role}."),
            )
        };
        drop(collection);
        store.close()?;
        Ok(output::outcome(shared, json, text)?)
    }

    fn add(&self, collection: &Collection, dimensions: usize) -> Result<()> {
        let path = &self.vector_path;
        let existing = collection.indexes()?;
        let index = match existing.iter().find(|index| index.path == *path) {
            Some(made) => {
                self.flags.agree_with(made)?;
                let own = made.options.dimensions;
                ensure!(
                    own == dimensions,
                    "the index on {path} has {own} dimensions; drop it first"
                );
                return Ok(());
            }
            None => self
                .flags
                .new_index(collection, path, IndexOptions::new(dimensions))?,
        };
        collection.add_vector_index(&index)?;
        // Searches that name no path go on using the index that they used before.
        if let ([only], None) = (&existing[..], collection.default_vector_path()) {
            collection.set_default_vector_path(Some(&only.path))?;
        }
        interrupt::catch();
        linking::finish(collection).inspect_err(|_| linking::leave_if_interrupted(collection))
    }
}

fn describe(collection: &Collection, index: &IndexInfo) -> Value {
    let mut json = index.to_json();
    json["default"] = (collection.default_vector_path().as_ref() == Some(&index.path)).into();
    json
}

/// List the vector and text indexes of a collection
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf indexes books.db")]
pub struct ListIndexes {
    /// The store's directory
    db: PathBuf,
}

impl ListIndexes {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let collection = shared.existing_collection(&shared.open(&self.db, Access::Read)?)?;
        let mut listed = Vec::new();
        for index in collection.indexes()? {
            let json = describe(&collection, &index);
            let IndexOptions {
                dimensions,
                metric,
                index: kind,
                ..
            } = index.options;
            let role = if json["default"] == true {
                ", the default"
            } else {
                ""
            };
            let options = format!("{dimensions} dimensions, {metric}, {kind}{role}");
            listed.push(("vector", index.path, index.stats.rows, options, json));
        }
        for index in collection.text_indexes()? {
            let json = json!(index);
            listed.push((
                "text",
                index.path,
                index.documents,
                index.language.to_string(),
                json,
            ));
        }
        let mut table = vec![
            ["path", "kind", "documents", "options"]
                .map(str::to_owned)
                .to_vec(),
        ];
        for (kind, path, documents, options, mut json) in listed {
            json["kind"] = kind.into();
            match shared.json {
                true => output::line(json)?,
                false => table.push(vec![
                    path,
                    kind.to_owned(),
                    output::count(documents),
                    options,
                ]),
            }
        }
        if !shared.json {
            output::table(&table)?;
        }
        Ok(())
    }
}
