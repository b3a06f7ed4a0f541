//! `chainleaf layout`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use chainleaf_docstore::{Collection, Layout};
use serde_json::json;

use super::import::{one_of, path};
use crate::arguments::Shared;
use crate::session::Access;
use crate::{interrupt, linking, output};

/// Change the layout of a vector index
///
/// The packed layout makes searches faster, and takes more than twice the disk. If this is interrupted, the next
/// command that writes to the store goes on with it.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf layout books.db packed")]
pub struct SetLayout {
    /// The store's directory
    db: PathBuf,
    /// The new layout
    #[arg(ignore_case = true, value_parser = one_of(&[Layout::Compact, Layout::Packed]))]
    layout: Layout,
    /// The path of the index [default: the collection's default, or its only index]
    #[arg(long, value_name = "PATH", value_parser = path)]
    vector_path: Option<String>,
}

fn only_path(collection: &Collection) -> Result<String> {
    let paths = Vec::from_iter(collection.indexes()?.into_iter().map(|index| index.path));
    match &paths[..] {
        [] => bail!("the collection has no vector index"),
        [path] => Ok(path.clone()),
        _ => bail!(
            "give a --vector-path: there are indexes on {}",
            paths.join(", ")
        ),
    }
}

impl SetLayout {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let store = shared.open(&self.db, Access::Write)?;
        let collection = shared.existing_collection(&store)?;
        let path = self
            .vector_path
            .or(collection.default_vector_path())
            .map_or_else(|| only_path(&collection), Ok)?;
        interrupt::catch();
        collection.set_layout(&path, self.layout)?;
        linking::finish(&collection).inspect_err(|_| linking::leave_if_interrupted(&collection))?;
        drop(collection);
        store.close()?;
        let json = json!({"path": path, "layout": self.layout.to_string()});
        let text = format!("The index on {path} has the {} layout.", self.layout);
        Ok(output::outcome(shared, json, text)?)
    }
}
