//! `chainleaf compact`.

use std::path::PathBuf;

use anyhow::Result;
use chainleaf_docstore::{Error, Store};
use serde_json::json;

use crate::advice;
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
        let mut obstacles = finish_background_work(shared, &store)?;
        store.database().compact()?;
        if obstacles.iter().any(Error::is_disk_full) {
            // Compaction may have freed enough space to finish the background work. The data that
            // this work replaces must then be compacted away too.
            obstacles = finish_background_work(shared, &store)?;
            store.database().compact()?;
        }
        let after = store.database().stats()?.disk_bytes;
        store.close()?;
        drop(spinner);
        for error in &obstacles {
            output::message(format_args!("Some background work is unfinished: {error}"));
        }
        if obstacles.iter().any(Error::is_damage) {
            output::message(advice::SALVAGE);
        }
        let json = json!({"disk_bytes_before": before, "disk_bytes": after});
        Ok(output::outcome(
            shared,
            json,
            format_args!("Compacted {} to {}.", size(before), size(after)),
        )?)
    }
}

/// Finishes as much background work as possible, and returns the errors of the rest. A full disk or
/// damage must not prevent the compaction.
fn finish_background_work(shared: &Shared, store: &Store) -> Result<Vec<Error>> {
    let Some(names) = shared.readable_collection_names(store)? else {
        return Ok(Vec::from_iter(store.collection_names().err()));
    };
    let mut obstacles = Vec::new();
    for name in names {
        match store.collection(&name).and_then(|found| found.catch_up()) {
            Err(error) if error.is_disk_full() || error.is_damage() => obstacles.push(error),
            outcome => outcome?,
        }
    }
    Ok(obstacles)
}
