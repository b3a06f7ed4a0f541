//! `chainleaf backup`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use crate::arguments::Shared;
use crate::session::Access;
use crate::whole_directory::WholeDirectory;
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
    /// An earlier backup on the same file system. Segments that it has are hard-linked, not copied
    #[arg(long, value_name = "BACKUP")]
    base: Option<PathBuf>,
}

impl Backup {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let store = shared.open(&self.db, Access::Read)?;
        let name = self.destination.display();
        interrupt::catch();
        let copy = WholeDirectory::create(&self.destination)?;
        let spinner = output::spinner("Copying");
        match &self.base {
            Some(base) => store.database().backup_incremental(copy.path(), base)?,
            None => store.database().backup(copy.path())?,
        }
        interrupt::check()?;
        copy.finish()?;
        drop(spinner);
        let bytes = store.database().stats()?.disk_bytes;
        Ok(output::outcome(
            shared,
            json!({"disk_bytes": bytes}),
            format_args!("Copied {} to {name}.", output::size(bytes)),
        )?)
    }
}
