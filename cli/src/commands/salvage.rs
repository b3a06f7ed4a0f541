//! `chainleaf salvage`.

use std::io;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail, ensure};
use chainleaf_docstore::{DatabaseOptions, Salvaged, SalvagedCollection, Store};

use crate::arguments::Shared;
use crate::output::{self, counted, excerpt, printable};
use crate::whole_directory::WholeDirectory;
use crate::{interrupt, session};

const SHOWN_IDS: usize = 10;

/// Copy all that can be read of a damaged store to a new one, and report what was lost
///
/// The indexes are rebuilt, and the damaged store is not changed. The exit status is 0 if the new store was made, whatever was lost.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf salvage books.db saved.db")]
pub struct Salvage {
    /// The damaged store's directory
    db: PathBuf,
    /// The new store's directory, which must be missing or empty
    #[arg(value_name = "DEST")]
    destination: PathBuf,
}

impl Salvage {
    pub fn run(self, shared: &Shared) -> Result<()> {
        ensure!(
            shared.collection.is_none(),
            "salvage copies the whole store; leave out --collection"
        );
        // The two stores share the limit.
        let options = DatabaseOptions::new()
            .memory_bytes(session::memory_for_writing(shared.memory) / 2)
            .lock_timeout(shared.lock_timeout)
            .direct_io(shared.direct_io);
        Store::check_salvage_destination(&self.db, &self.destination)?;
        interrupt::catch();
        let copy = WholeDirectory::create(&self.destination)?;
        let bar = output::progress("Salvaging", None);
        let keep_going = |documents| {
            bar.set_position(documents);
            !interrupt::has_come()
        };
        let outcome = Store::salvage_while(
            &self.db,
            copy.path(),
            &options,
            &shared.linker(),
            keep_going,
        );
        // Keep only the error's text. Otherwise a damage error would advise running `salvage`
        // again.
        let Some(report) = outcome.map_err(|error| anyhow!("{error}"))? else {
            bail!("interrupted");
        };
        copy.finish()?;
        drop(bar);

        if shared.json {
            return Ok(output::line(report.to_json())?);
        }
        print(&report)?;
        let verdict = if report.is_complete() {
            "Nothing was lost."
        } else {
            "What was lost is listed above."
        };
        let name = self.destination.display();
        output::message(format_args!("Saved a sound store as {name}. {verdict}"));
        Ok(())
    }
}

fn print(report: &Salvaged) -> io::Result<()> {
    for range in &report.damage {
        output::line(format_args!("damage: {}", printable(&range.to_string())))?;
    }
    for note in &report.notes {
        output::line(printable(note))?;
    }
    report.collections.iter().try_for_each(print_collection)?;
    for keyspace in &report.keyspaces {
        let (name, keys) = (printable(&keyspace.name), counted(keyspace.keys, "key"));
        output::line(format_args!("keyspace {name}: saved {keys}"))?;
    }
    Ok(())
}

fn print_collection(saved: &SalvagedCollection) -> io::Result<()> {
    let documents = counted(saved.documents, "document");
    let name = printable(&saved.name);
    output::line(format_args!("collection {name}: saved {documents}"))?;
    let lost = match (saved.lost_documents, saved.lost_documents_exact) {
        (0, true) => None,
        (0, false) => Some("an unknown number of documents".to_owned()),
        (count, true) => Some(counted(count, "document")),
        (count, false) => Some(format!("{}, and perhaps more", counted(count, "document"))),
    };
    if let Some(lost) = lost {
        let ids = some_of(&saved.lost_ids, saved.lost_documents);
        output::line(format_args!("  lost {lost}{ids}"))?;
    }
    if saved.lost_vectors > 0 {
        let documents = counted(saved.lost_vectors, "document");
        let ids = some_of(&saved.lost_vector_ids, saved.lost_vectors);
        output::line(format_args!("  saved {documents} without a vector{ids}"))?;
    }
    for note in &saved.notes {
        output::line(format_args!("  {}", printable(note)))?;
    }
    Ok(())
}

/// Formats the first few of `ids`, which are the known ids among `total` documents.
fn some_of(ids: &[String], total: u64) -> String {
    let quote = |id: &String| format!("{:?}", excerpt(id, 60));
    let shown: Vec<_> = ids.iter().take(SHOWN_IDS).map(quote).collect();
    let shown = shown.join(", ");
    match ids.len() {
        0 if total == 0 => String::new(),
        0 => ", whose ids are lost too".to_owned(),
        known if known > SHOWN_IDS => {
            let listed = counted(known as u64, "id");
            format!(", such as {shown} (--json lists {listed})")
        }
        known if (known as u64) < total => format!(", such as {shown}"),
        _ => format!(": {shown}"),
    }
}
