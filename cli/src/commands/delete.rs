//! `chainleaf delete`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use crate::arguments::Shared;
use crate::input::{Lines, Reading, Source};
use crate::session::Access;
use crate::sql::Parameters;
use crate::{advice, interrupt, output};

const BATCH_IDS: usize = 1000;
const STILL_FULL: &str = "The disk is full. `chainleaf compact` frees the space of what was deleted, and updates the graph.";

/// Delete documents
///
/// An id that does not exist is counted as missing, and is not an error. The command returns once
/// the deletes have been applied to the graph.
#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("which").required(true))]
#[command(after_help = "Example:\n  chainleaf delete books.db 42 43")]
pub struct Delete {
    /// The store's directory
    db: PathBuf,
    /// The documents' ids
    #[arg(value_name = "ID", group = "which")]
    id: Vec<String>,
    /// A file with one id a line
    #[arg(long, value_name = "FILE", group = "which")]
    ids: Option<PathBuf>,
    /// The encoding of that file, if it is not UTF-8
    #[arg(long, value_name = "NAME", value_parser = crate::input::encoding)]
    encoding: Option<&'static encoding_rs::Encoding>,
    /// Delete every document that meets this condition, as in "c.year < 1900"
    #[arg(long, value_name = "SQL", group = "which")]
    filter: Option<String>,
    #[command(flatten)]
    parameters: Parameters,
}

impl Delete {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let filter = self.parameters.filter(self.filter.as_deref())?;
        let mut file = self
            .ids
            .as_deref()
            .map(|path| Lines::open(Source::open(path)?, &Reading::with_encoding(self.encoding)))
            .transpose()?;
        let store = shared.open(&self.db, Access::Write)?;
        let collection = shared.existing_collection(&store)?;
        let from_file = std::iter::from_fn(|| file.as_mut()?.next_line().transpose());
        interrupt::catch();
        // Spaces around a line are part of the id only if a document has such an id.
        let trimmed = |line: Result<String>| match line? {
            line if line.trim() == line || collection.get(&line)?.is_some() => Ok(line),
            line => Ok(line.trim().to_owned()),
        };
        let mut ids = self.id.into_iter().map(Ok).chain(from_file.map(trimmed));

        let (mut named, mut deleted, bar) = (0, 0, output::progress("Deleting", None));
        let mut delete_all = || -> Result<()> {
            while let batch @ [_, ..] =
                &ids.by_ref().take(BATCH_IDS).collect::<Result<Vec<_>>>()?[..]
            {
                interrupt::check()?;
                deleted += collection.delete(batch)?.deleted;
                named += batch.len() as u64;
                bar.set_position(named);
            }
            while let Some(filter) = &filter
                && let count @ 1.. = collection.delete_matching(filter, BATCH_IDS)?.deleted
            {
                (named, deleted) = (named + count, deleted + count);
                bar.set_position(named);
                interrupt::check()?;
            }
            match collection.catch_up() {
                Err(error) if error.is_disk_full() => {
                    bar.suspend(|| output::message(STILL_FULL));
                    Ok(())
                }
                outcome => Ok(outcome?),
            }
        };
        delete_all().map_err(|error| {
            let deleted = output::count(deleted);
            advice::after_writes(&error, format_args!("Documents deleted: {deleted}"))
        })?;
        drop((bar, collection));
        store.close()?;

        let missing = named - deleted;
        let remark = if missing > 0 {
            format!(" Did not find {}.", output::counted(missing, "id"))
        } else {
            String::new()
        };
        let json = json!({"deleted": deleted, "missing": missing});
        Ok(output::outcome(
            shared,
            json,
            format_args!("Deleted {}.{remark}", output::counted(deleted, "document")),
        )?)
    }
}
