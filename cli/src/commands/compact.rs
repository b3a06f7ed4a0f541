//! `chainleaf compact`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use crate::arguments::Shared;
use crate::output::{self, size};
use crate::session::Access;

/// Finish all background work and rewrite the store, so that nothing deleted is left in its files
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf compact books.db")]
pub struct Compact {
    /// The store's directory
    db: PathBuf,
}

impl Compact {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let store = shared.open(&self.db, Access::Write)?;
        let (before, spinner) = (
            store.database().stats()?.disk_bytes,
            output::spinner("Compacting"),
        );
        shared
            .chosen_collections(&store)?
            .iter()
            .try_for_each(|collection| collection.catch_up())?;
        store.database().compact()?;
        let after = store.database().stats()?.disk_bytes;
        store.close()?;
        drop(spinner);
        let json = json!({"disk_bytes_before": before, "disk_bytes": after});
        Ok(output::outcome(
            shared,
            json,
            format_args!("Compacted {} to {}.", size(before), size(after)),
        )?)
    }
}
