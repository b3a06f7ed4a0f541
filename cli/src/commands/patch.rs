//! `chainleaf patch`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use chainleaf_docstore::Patch;
use serde_json::{Value, json};

use crate::arguments::Shared;
use crate::output;
use crate::session::Access;

/// Change parts of a document atomically, and keep the rest
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  chainleaf patch books.db 42 '[{\"op\": \"incr\", \"path\": \"/views\", \"value\": 1}]'"
)]
pub struct ApplyPatch {
    /// The store's directory
    db: PathBuf,
    /// The document's id
    id: String,
    /// A JSON list of Cosmos DB's operations: add, set, replace, remove, incr and move
    operations: String,
    /// The document's partition key, as a JSON value, or a list with one for each level. It is needed if several keys have the id
    #[arg(long, value_name = "JSON")]
    partition_key: Option<String>,
}

impl ApplyPatch {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let json = serde_json::from_str(&self.operations).context("the operations are not JSON")?;
        let patch = Patch::from_json(json)?;
        let store = shared.open(&self.db, Access::Write)?;
        let mut collection = shared.existing_collection(&store)?;
        if let Some(text) = &self.partition_key {
            let values = match serde_json::from_str(text).context("--partition-key is not JSON")? {
                Value::Array(levels) => levels,
                only => vec![only],
            };
            collection = collection.with_partition_key(values)?;
        }
        let version = collection.patch(&self.id, patch)?.version;
        drop(collection);
        store.close()?;
        let text = format!("Patched document {:?}.", output::excerpt(&self.id, 60));
        Ok(output::outcome(
            shared,
            json!({"id": self.id, "version": version}),
            text,
        )?)
    }
}
