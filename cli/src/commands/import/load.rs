//! Commits an import's rows in batches, and keeps count of what was amiss with them.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use chainleaf_docstore::{Collection, Document, IndexOptions, Version};
use serde_json::Value;

use super::rows::Joined;
use super::{Documents, IndexFlags};
use crate::interrupt;
use crate::output::{self, count, counted, excerpt, message};

const BATCH_ROWS: usize = 1000;
const BATCH_BYTES: usize = 2 << 20;
/// The skipped rows that are named.
const NAMED_MAX: u64 = 10;

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub committed: u64,
    pub skipped: u64,
    without_vector: u64,
    repeats: u64,
}

pub struct Loader<'a> {
    collection: &'a Collection,
    documents: Documents,
    flags: &'a IndexFlags,
    skip_invalid: bool,
    is_indexed: bool,
    batch: Vec<Document>,
    /// Each with its partition key.
    batch_ids: HashSet<(String, Vec<Value>)>,
    /// The paths of that, unless it is the id.
    key_paths: Vec<String>,
    batch_bytes: usize,
    /// That of the first batch. A document that has this or a later one came from these files.
    first_version: Option<Version>,
    first_repeat: Option<String>,
    tally: Tally,
}

impl<'a> Loader<'a> {
    pub fn new(
        collection: &'a Collection,
        documents: Documents,
        flags: &'a IndexFlags,
        skip_invalid: bool,
    ) -> Result<Self> {
        let existing = collection
            .indexes()?
            .into_iter()
            .find(|index| index.path == documents.vector_path);
        existing
            .iter()
            .try_for_each(|index| flags.agree_with(index))?;
        Ok(Self {
            collection,
            documents,
            flags,
            skip_invalid,
            is_indexed: existing.is_some(),
            batch: Vec::new(),
            batch_ids: HashSet::new(),
            key_paths: Some(collection.partition_key())
                .filter(|paths| paths != &["/id"])
                .unwrap_or_default(),
            batch_bytes: 0,
            first_version: None,
            first_repeat: None,
            tally: Tally::default(),
        })
    }

    /// Imports every row, and waits for the graph. `report` is told whenever more rows are durable.
    pub fn run(mut self, report: impl Fn(Tally)) -> Result<Tally> {
        let bar = output::progress("Importing", self.documents.expected_rows());
        let mut load = || loop {
            // The rows before a bad one are committed too.
            let more = self.fill(|text| bar.suspend(|| message(text)));
            if self.commit()? {
                bar.suspend(|| report(self.tally));
            }
            self.documents
                .expected_rows()
                .inspect(|&rows| bar.set_length(rows));
            bar.set_position(self.tally.committed + self.tally.skipped);
            // Ctrl-C also ends whatever feeds a pipe, and the row that it cut short is not to blame.
            if !interrupt::check().and(more)? {
                return anyhow::Ok(self.collection.catch_up()?);
            }
        };
        let outcome = load();
        drop(bar);
        self.remark();
        outcome.map_err(|error| {
            let committed = count(self.tally.committed);
            crate::advice::after_writes(&error, format_args!("Rows committed: {committed}"))
        })?;
        Ok(self.tally)
    }

    /// Reads a batch of valid rows, and says whether there may be more.
    fn fill(&mut self, say: impl Fn(String)) -> Result<bool> {
        while self.batch.len() < BATCH_ROWS
            && self.batch_bytes < BATCH_BYTES
            && !interrupt::has_come()
        {
            let Some(row) = self.documents.next()? else {
                return Ok(false);
            };
            if let Err(fault) = row.and_then(|row| self.add(row)) {
                let is_the_stores = matches!(
                    fault.downcast_ref(),
                    Some(chainleaf_docstore::Error::Database(_))
                );
                let fault = fault.context(self.documents.place());
                if !self.skip_invalid || is_the_stores {
                    return Err(fault);
                }
                self.tally.skipped += 1;
                if self.tally.skipped <= NAMED_MAX {
                    say(format!("Skipping {fault:#}"));
                }
            }
        }
        Ok(true)
    }

    fn add(
        &mut self,
        Joined {
            document,
            dimensions,
        }: Joined,
    ) -> Result<()> {
        if let (false, Some(dimensions)) = (self.is_indexed, dimensions) {
            // A faulty row must not decide the dimensions.
            self.collection.validate(&document)?;
            let defaults = IndexOptions::new(dimensions).element(self.documents.element());
            self.collection
                .add_vector_index(&self.flags.new_index(&self.documents.vector_path, &defaults))?;
            self.is_indexed = true;
        }
        self.batch_bytes += self.collection.validate(&document)?;
        let id = document.id();
        let (key, is_late) = (self.key_of(&document), self.first_version.is_some());
        let within = (!key.is_empty())
            .then(|| self.collection.with_partition_key(key.clone()))
            .transpose()?;
        let is_new = self.batch_ids.insert((id.to_owned(), key));
        if !is_new
            || (is_late
                && within.as_ref().unwrap_or(self.collection).version(id)? >= self.first_version)
        {
            let id = excerpt(id, 60);
            ensure!(
                !self.documents.id_is_guessed,
                "{id:?} comes twice, so it may be no id; pass --id-path"
            );
            self.first_repeat
                .get_or_insert_with(|| format!("{id:?} at {}", self.documents.place()));
            self.tally.repeats += 1;
        }
        self.tally.without_vector += u64::from(dimensions.is_none());
        self.batch.push(document);
        Ok(())
    }

    fn key_of(&self, document: &Document) -> Vec<Value> {
        self.key_paths
            .iter()
            .map(|path| document.body().pointer(path).cloned().unwrap_or_default())
            .collect()
    }

    /// Says whether there was anything to commit.
    fn commit(&mut self) -> Result<bool> {
        let rows = self.batch.len() as u64;
        if rows > 0 {
            let written = self.collection.upsert(self.batch.drain(..))?;
            self.first_version.get_or_insert(written.version);
            self.tally.committed += rows;
        }
        self.batch_ids.clear();
        self.batch_bytes = 0;
        Ok(rows > 0)
    }

    fn remark(&self) {
        let Tally {
            skipped,
            without_vector,
            repeats,
            ..
        } = self.tally;
        if skipped > 0 {
            message(format_args!("Skipped {}.", counted(skipped, "invalid row")));
        }
        if let Some(first) = &self.first_repeat {
            message(format_args!(
                "Found {}, the first being {first}. The last row with an id is the one kept.",
                counted(repeats, "repeated id")
            ));
        }
        if without_vector > 0 {
            let (rows, path) = (counted(without_vector, "row"), &self.documents.vector_path);
            message(format_args!(
                "No search will find {rows} with no vector at {path}; see --vector-path."
            ));
        }
    }
}
