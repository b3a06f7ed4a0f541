//! `chainleaf collections`, `chainleaf drop` and `chainleaf rename`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use crate::arguments::Shared;
use crate::output;
use crate::session::{Access, unless_damaged};

/// List the collections of a store
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf collections books.db")]
pub struct List {
    /// The store's directory
    db: PathBuf,
}

impl List {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let mut table = vec![
            ["collection", "documents", "vector paths"]
                .map(str::to_owned)
                .to_vec(),
        ];
        for collection in shared.chosen_collections(&shared.open(&self.db, Access::Read)?)? {
            let (name, documents) = (collection.name(), collection.count()?);
            let paths: Vec<_> = collection
                .indexes()?
                .into_iter()
                .map(|index| index.path)
                .collect();
            if shared.json {
                output::line(json!({"name": name, "documents": documents, "vector_paths": paths}))?;
            }
            table.push(vec![
                name.to_owned(),
                output::count(documents),
                paths.join(", "),
            ]);
        }
        if !shared.json {
            output::table(&table)?;
        }
        Ok(())
    }
}

/// Delete a collection, with all its documents
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf drop books.db drafts")]
pub struct DropCollection {
    /// The store's directory
    db: PathBuf,
    /// The collection
    name: String,
}

impl DropCollection {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let store = shared.open(&self.db, Access::Write)?;
        let collection = store.collection(&self.name);
        let documents = unless_damaged(collection.and_then(|collection| collection.count()))?;
        store.drop_collection(&self.name)?;
        store.close()?;
        let (json, held) = (
            json!({"dropped": self.name, "documents": documents}),
            documents.map_or("damage".to_owned(), |count| {
                output::counted(count, "document")
            }),
        );
        Ok(output::outcome(
            shared,
            json,
            format_args!("Dropped {:?}, which had {held}.", self.name),
        )?)
    }
}

/// Give a collection another name
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf rename books.db drafts books")]
pub struct Rename {
    /// The store's directory
    db: PathBuf,
    /// The collection
    name: String,
    /// Its new name
    new_name: String,
}

impl Rename {
    pub fn run(self, shared: &Shared) -> Result<()> {
        anyhow::ensure!(
            shared.collection.is_none(),
            "--collection would have no effect"
        );
        let Self { name, new_name, .. } = &self;
        let store = shared.open(&self.db, Access::Write)?;
        store.rename_collection(name, new_name)?;
        store.close()?;
        let json = json!({"renamed": name, "name": new_name});
        Ok(output::outcome(
            shared,
            json,
            format_args!("Renamed {name:?} to {new_name:?}."),
        )?)
    }
}
