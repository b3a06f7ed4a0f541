//! `chainleaf export`.

mod json_lines;
mod npy;
#[cfg(feature = "parquet")]
mod parquet;
mod selection;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use chainleaf_docstore::IndexInfo;

use super::definition::Definition;
use super::import;
use crate::arguments::Shared;
use crate::interrupt;
use crate::output::{counted, message, shell_word};
use crate::session::Access;
use crate::sql::Parameters;
use json_lines::JsonLines;
use selection::{Exported, Selection};

/// Write a collection to a file that `import` restores it from
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  chainleaf export books.db books.parquet\n  chainleaf export books.db new.parquet --columns --filter \"c.year > 2000\"\n  chainleaf export books.db books.npy --documents books.jsonl"
)]
pub struct Export {
    /// The store's directory
    db: PathBuf,
    /// A .jsonl, .parquet or .npy file, or - for JSON Lines on standard output
    file: PathBuf,
    /// Write only the documents that meet this condition
    #[arg(long, value_name = "SQL")]
    filter: Option<String>,
    #[command(flatten)]
    parameters: Parameters,
    /// With .parquet: give each property a column, for pandas and DuckDB
    #[arg(long)]
    columns: bool,
    /// With JSON Lines: put the collection's definition on a first line, not in a companion file
    #[arg(long)]
    inline_definition: bool,
    /// With .npy, which has only vectors: JSON Lines of the rest of each document
    #[arg(long, value_name = "FILE")]
    documents: Option<PathBuf>,
    /// With .npy: the indexed path, if there are several
    #[arg(long, value_name = "PATH")]
    vector_path: Option<String>,
}

trait Sink {
    /// Returns whether the document went into the export's main file.
    fn write(&mut self, document: Exported) -> Result<bool>;
    fn finish(self: Box<Self>, definition: Definition) -> Result<()>;
}

impl Export {
    fn extension(&self) -> String {
        let extension = self.file.extension();
        extension.map_or("jsonl".into(), |text| text.to_string_lossy().to_lowercase())
    }

    fn check_flags(&self) -> Result<()> {
        let extension = self.extension();
        for (is_given, flag, wanted) in [
            (self.documents.is_some(), "--documents", "npy"),
            (self.vector_path.is_some(), "--vector-path", "npy"),
            (self.columns, "--columns", "parquet"),
        ] {
            ensure!(
                !is_given || extension == wanted,
                "{flag} goes with a .{wanted} file"
            );
        }
        ensure!(
            !self.inline_definition || extension.contains("json"),
            "--inline-definition goes with JSON Lines"
        );
        ensure!(
            self.documents.as_ref() != Some(&self.file),
            "--documents must name another file"
        );
        ensure!(
            self.filter.is_some() || self.parameters.is_empty(),
            "--param goes with --filter"
        );
        Ok(())
    }

    /// The position of the index whose vectors go into an `.npy` file.
    fn chosen_index(&self, indexes: &[IndexInfo]) -> Result<usize> {
        let mut fitting = (0..indexes.len()).filter(|&at| {
            self.vector_path
                .as_ref()
                .is_none_or(|path| *path == indexes[at].path)
        });
        let index = fitting.next().filter(|_| fitting.next().is_none());
        index.with_context(|| {
            let paths = Vec::from_iter(indexes.iter().map(|index| &index.path));
            format!("pass --vector-path with one of the indexed paths, {paths:?}")
        })
    }

    fn open(&self, selection: &Selection) -> Result<(Box<dyn Sink>, Definition)> {
        let mut definition = Definition::of(&selection.collection, None)?;
        let sink: Box<dyn Sink> = match &*self.extension() {
            "jsonl" | "ndjson" | "json" if self.inline_definition => {
                selection.for_each("Checking", |document| {
                    definition.has_misfits |= document.is_misfit;
                    Ok(())
                })?;
                Box::new(JsonLines::starting_with(&definition, &self.file)?)
            }
            "jsonl" | "ndjson" | "json" => Box::new(JsonLines::create(&self.file)?),
            #[cfg(feature = "parquet")]
            "parquet" if self.columns => parquet::with_columns(&self.file, selection)?,
            #[cfg(feature = "parquet")]
            "parquet" => parquet::with_documents(&self.file, &selection.indexes)?,
            "npy" => {
                let at = self.chosen_index(&selection.indexes)?;
                let index = &selection.indexes[at];
                definition = Definition::of(&selection.collection, Some(&index.path))?;
                Box::new(npy::Split::create(
                    &self.file,
                    (at, index),
                    self.documents.as_deref(),
                )?)
            }
            _ => bail!(
                "{}: name the file .jsonl, .parquet or .npy",
                self.file.display()
            ),
        };
        Ok((sink, definition))
    }

    pub fn run(self, shared: &Shared) -> Result<()> {
        self.check_flags()?;
        let filter = self.parameters.filter(self.filter.as_deref())?;
        let collection = shared.existing_collection(&shared.open(&self.db, Access::Read)?)?;
        let selection = Selection {
            indexes: collection.indexes()?,
            collection,
            filter,
        };
        interrupt::catch();
        let (mut sink, mut definition) = self.open(&selection)?;
        let (mut written, mut left_out) = (0, 0);
        selection.for_each("Exporting", |document| {
            definition.has_misfits |= document.is_misfit;
            let is_taken = sink
                .write(document)
                .with_context(|| format!("cannot write {}", self.file.display()))?;
            *(if is_taken {
                &mut written
            } else {
                &mut left_out
            }) += 1;
            Ok(())
        })?;
        sink.finish(definition)?;

        message(format_args!("Exported {}.", counted(written, "document")));
        if left_out > 0 {
            let rest = if self.documents.is_some() {
                " The companion file has them."
            } else {
                ""
            };
            message(format_args!(
                "Left out {} with no vector.{rest}",
                counted(left_out, "document")
            ));
        }
        self.advise(&selection);
        Ok(())
    }

    /// Prints the `import` flags that create a similar collection, for use without the definition.
    fn advise(&self, selection: &Selection) {
        let key = selection.collection.partition_key().join(",");
        let key = if key == "/id" {
            String::new()
        } else {
            format!(" --partition-key {}", shell_word(&key))
        };
        let mut flags = Vec::from_iter(selection.indexes.iter().map(import::flags_for));
        if flags.is_empty() {
            flags.push("--no-vectors".to_owned());
        }
        let has_definition = self.file != Path::new("-") || self.inline_definition;
        if self.extension() == "npy" && self.documents.is_none() {
            message("It has no ids or properties; --documents FILE would write those.");
        } else if has_definition {
            message("The collection's definition goes with them, so `import` needs no flags.");
        } else {
            message("They lack the collection's definition; --inline-definition would add it.");
        }
        let start = if has_definition {
            "Without it"
        } else {
            "To index them as here"
        };
        for flags in flags {
            message(format_args!("{start}, import with {flags}{key}."));
        }
    }
}
