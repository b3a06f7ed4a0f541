//! `chainleaf check`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::arguments::Shared;
use crate::output::{self, count, counted, printable};
use crate::session::Access;

/// Read everything in a store, and report any damage
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf check books.db")]
pub struct Check {
    /// The store's directory
    db: PathBuf,
}

impl Check {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let store = shared.open(&self.db, Access::Read)?;
        let spinner = output::spinner("Checking pages");
        store.database().verify()?;
        drop(spinner);
        let mut sound = true;
        for collection in shared.chosen_collections(&store)? {
            let spinner = output::spinner("Checking documents and indexes");
            let (name, checked) = (collection.name(), collection.check()?);
            drop(spinner);
            sound &= checked.problems.is_empty();
            if shared.json {
                let mut object = checked.to_json();
                object["name"] = name.into();
                output::line(object)?;
                continue;
            }
            let (documents, vectors) = (
                counted(checked.documents, "document"),
                counted(checked.vectors, "vector"),
            );
            output::line(format_args!(
                "collection {}: {documents}, {vectors}",
                printable(name)
            ))?;
            for problem in &checked.problems {
                output::line(format_args!("  damage: {}", printable(problem)))?;
            }
            if checked.unreachable_vectors > 0 {
                let (total, first) = (
                    count(checked.unreachable_vectors),
                    checked.unreachable.iter().take(10),
                );
                output::line(format_args!(
                    "  {total} cannot be reached through the graph, such as {:?}",
                    first.collect::<Vec<_>>()
                ))?;
            }
        }
        ensure!(sound, "{} is damaged", self.db.display());
        output::message("No damage found.");
        Ok(())
    }
}
