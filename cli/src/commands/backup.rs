//! `chainleaf backup`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::arguments::Shared;
use crate::session::Access;
use crate::whole_file::{folder_of, sync_folder_of};
use crate::{interrupt, output};

/// Copy a store to a new directory, which appears whole or not at all
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf backup books.db books-monday.db")]
pub struct Backup {
    /// The store's directory
    db: PathBuf,
    /// The copy's directory, which must be missing or empty
    #[arg(value_name = "DEST")]
    destination: PathBuf,
}

impl Backup {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let (store, name) = (
            shared.open(&self.db, Access::Read)?,
            self.destination.display(),
        );
        let is_empty = || {
            self.destination
                .read_dir()
                .is_ok_and(|mut files| files.next().is_none())
        };
        ensure!(
            !self.destination.exists() || is_empty(),
            "{name} already exists; name a new directory"
        );
        interrupt::catch();
        let (folder, failed) = (folder_of(&self.destination), || {
            format!("cannot write {name}")
        });
        let scratch = std::fs::create_dir_all(folder)
            .and_then(|()| tempfile::TempDir::with_prefix_in(".chainleaf", folder))
            .with_context(failed)?;
        let (draft, spinner) = (scratch.path().join("copy"), output::spinner("Copying"));
        store.database().backup(&draft)?;
        interrupt::check()?;
        std::fs::rename(draft, &self.destination)
            .and_then(|()| sync_folder_of(&self.destination))
            .with_context(failed)?;
        drop(spinner);
        let bytes = store.database().stats()?.disk_bytes;
        Ok(output::outcome(
            shared,
            json!({"disk_bytes": bytes}),
            format_args!("Copied {} to {name}.", output::size(bytes)),
        )?)
    }
}
