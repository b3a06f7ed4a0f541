//! Commits an import's rows in batches, and counts what was wrong with them.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use chainleaf_docstore::{
    Collection, Document, IndexOptions, Prepared, Store, VectorIndex, Version,
};
use indicatif::ProgressBar;
use serde_json::Value;

use super::committer::Committer;
use super::rows::Joined;
use super::{Documents, IndexFlags};
use crate::input::memory_bytes;
use crate::input::names::enters_array;
use crate::output::{self, count, counted, excerpt, message};
use crate::{interrupt, linking};

const BATCH_ROWS: usize = 1000;
const BATCH_BYTES: usize = 2 << 20;
/// Parsed rows can be many times as large as stored ones, and two batches exist at a time.
const BATCH_MEMORY_BYTES: usize = 4 << 20;
/// Only this many skipped rows are named in messages.
const NAMED_MAX: u64 = 10;

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub committed: u64,
    /// Of those committed, how many took the place of a document, even one of the same import.
    pub replaced: u64,
    pub skipped: u64,
    without_vector: u64,
    repeats: u64,
}

pub struct Loader<'a> {
    collection: &'a Collection,
    documents: Documents<'a>,
    flags: &'a IndexFlags,
    skip_invalid: bool,
    is_indexed: bool,
    /// The indexes that are created once every row is in.
    later_indexes: Vec<VectorIndex>,
    was_empty: bool,
    batch: Vec<Prepared>,
    /// The ids in the batch, each with its partition key.
    batch_ids: HashSet<(String, Vec<Value>)>,
    /// Those of the batch before, which the collection may not have yet.
    committing_ids: HashSet<(String, Vec<Value>)>,
    /// The paths of the partition key, unless that is the id.
    key_paths: Vec<String>,
    /// Whether any row has had a value at each of them.
    has_key: Vec<bool>,
    /// The path of `--shard-key`, until a row has a value there.
    unseen_shard_key: Option<&'a str>,
    batch_bytes: usize,
    batch_memory_bytes: usize,
    batch_replaced: u64,
    /// The version of the first batch. A document that has this or a later one came from these files.
    first_version: Option<Version>,
    first_repeat: Option<String>,
    counts: Counts,
}

impl<'a> Loader<'a> {
    pub fn new(
        collection: &'a Collection,
        documents: Documents<'a>,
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
        let key_paths = Some(collection.partition_key())
            .filter(|paths| paths != &["/id"])
            .unwrap_or_default();
        Ok(Self {
            collection,
            documents,
            flags,
            skip_invalid,
            is_indexed: existing.is_some(),
            later_indexes: Vec::new(),
            was_empty: collection.count()? == 0,
            batch: Vec::new(),
            batch_ids: HashSet::new(),
            committing_ids: HashSet::new(),
            has_key: vec![false; key_paths.len()],
            unseen_shard_key: flags.shard_key.as_deref(),
            key_paths,
            batch_bytes: 0,
            batch_memory_bytes: 0,
            batch_replaced: 0,
            first_version: None,
            first_repeat: None,
            counts: Counts::default(),
        })
    }

    /// Has `indexes` made after the rows, and no other.
    pub fn index_later(&mut self, indexes: Vec<VectorIndex>) {
        self.is_indexed |= !indexes.is_empty();
        self.later_indexes = indexes;
    }

    /// Imports every row, and waits for the graph. `report` is told whenever more rows are durable.
    pub fn run(mut self, store: &Store, report: impl Fn(Counts) + Sync) -> Result<Counts> {
        let bar = output::progress("Importing", self.documents.expected_rows());
        let collection = self.collection;
        let loaded = std::thread::scope(|scope| {
            let report = |counts| bar.suspend(|| report(counts));
            let mut committer = Committer::start(scope, store, collection, report)?;
            let committed = self.commit_all(&mut committer, &bar);
            let synced = committer.finish();
            self.counts.committed = synced.news.committed;
            self.counts.replaced = synced.news.replaced;
            synced.outcome.and(committed)
        });
        drop(bar);
        let outcome = loaded.and_then(|()| {
            for index in &self.later_indexes {
                collection.add_vector_index(index)?;
            }
            linking::finish(collection)
        });
        linking::leave_if_interrupted(collection);
        self.remark();
        outcome.map_err(|error| {
            let committed = count(self.counts.committed);
            crate::advice::after_writes(&error, format_args!("Rows committed: {committed}"))
        })?;
        Ok(self.counts)
    }

    fn commit_all(
        &mut self,
        committer: &mut Committer<'_, Counts>,
        bar: &ProgressBar,
    ) -> Result<()> {
        loop {
            // The rows before a bad one are committed too.
            let more = self.fill(|text| bar.suspend(|| message(text)));
            self.commit(committer)?;
            if let Some(rows) = self.documents.expected_rows() {
                bar.set_length(rows);
            }
            bar.set_position(self.counts.committed + self.counts.skipped);
            // Ctrl-C also ends whatever feeds a pipe, and the row that it cut short is not to blame.
            let more = interrupt::check().and(more);
            if !matches!(more, Ok(true)) {
                return self.await_commit(committer).and(more).map(drop);
            }
        }
    }

    /// Reads a batch of valid rows, and says whether there may be more.
    fn fill(&mut self, say: impl Fn(String)) -> Result<bool> {
        while self.batch.len() < BATCH_ROWS
            && self.batch_bytes < BATCH_BYTES
            && self.batch_memory_bytes < BATCH_MEMORY_BYTES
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
                self.counts.skipped += 1;
                if self.counts.skipped <= NAMED_MAX {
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
        let planned = dimensions.filter(|_| !self.is_indexed).map(|dimensions| {
            let defaults = IndexOptions::new(dimensions).element(self.documents.element());
            self.flags
                .new_index(self.collection, &self.documents.vector_path, defaults)
        });
        let planned = planned.transpose()?;
        // This comes first, because a faulty row must not decide the dimensions.
        let prepared = self.collection.prepare(document, planned.as_ref())?;
        if let Some(index) = planned {
            self.collection.add_vector_index(&index)?;
            self.is_indexed = true;
        }
        let document = prepared.document();
        self.batch_bytes += prepared.bytes();
        self.batch_memory_bytes += memory_bytes(document.body());
        let (id, key) = (document.id(), self.key_of(document)?);
        let stored = match (self.was_empty && self.first_version.is_none(), &key[..]) {
            (true, _) => None,
            (false, []) => self.collection.version(id)?,
            (false, _) => self
                .collection
                .with_partition_key(key.clone())?
                .version(id)?,
        };
        let identity = (id.to_owned(), key);
        let is_in_batch =
            self.committing_ids.contains(&identity) | !self.batch_ids.insert(identity);
        if is_in_batch || self.first_version.is_some() && stored >= self.first_version {
            let id = excerpt(id, 60);
            ensure!(
                !self.documents.is_id_guessed(),
                "{id:?} comes twice, so it may be no id; pass --id-path, --partition-key or --no-ids"
            );
            self.first_repeat
                .get_or_insert_with(|| format!("{id:?} at {}", self.documents.place()));
            self.counts.repeats += 1;
        }
        self.batch_replaced += u64::from(is_in_batch || stored.is_some());
        self.counts.without_vector +=
            u64::from(dimensions.is_none() && self.documents.expects_vector());
        let body = document.body();
        self.unseen_shard_key
            .take_if(|path| body.pointer(path).is_some() && !enters_array(body, path));
        self.batch.push(prepared);
        Ok(())
    }

    fn key_of(&mut self, document: &Document) -> Result<Vec<Value>> {
        let mut key = Vec::new();
        for (path, has_key) in self.key_paths.iter().zip(&mut self.has_key) {
            let value = document.body().pointer(path).cloned().unwrap_or_default();
            ensure!(
                value.is_null() || !enters_array(document.body(), path),
                "the partition key {path} is within an array, where a key cannot be"
            );
            *has_key |= !value.is_null();
            key.push(value);
        }
        Ok(key)
    }

    /// Hands the batch to `committer`, once the one before is visible.
    fn commit(&mut self, committer: &mut Committer<'_, Counts>) -> Result<()> {
        self.await_commit(committer)?;
        if !self.batch.is_empty() {
            let counts = Counts {
                committed: self.counts.committed + self.batch.len() as u64,
                replaced: self.counts.replaced + std::mem::take(&mut self.batch_replaced),
                ..self.counts
            };
            committer.send(std::mem::take(&mut self.batch), counts);
        }
        std::mem::swap(&mut self.committing_ids, &mut self.batch_ids);
        self.batch_ids.clear();
        (self.batch_bytes, self.batch_memory_bytes) = (0, 0);
        Ok(())
    }

    fn await_commit(&mut self, committer: &mut Committer<'_, Counts>) -> Result<()> {
        if let Some((version, counts)) = committer.wait()? {
            self.first_version.get_or_insert(version);
            self.counts.committed = counts.committed;
            self.counts.replaced = counts.replaced;
        }
        Ok(())
    }

    /// A number that no document has for its id, and that is likely to be above those that any has.
    fn free_number(&self) -> Result<u64> {
        let mut number = self.collection.count()?.max(self.documents.numbers_used());
        while number < u64::MAX / 2
            && !matches!(self.collection.version(&number.to_string()), Ok(None))
        {
            number = 2 * number + 1;
        }
        Ok(number)
    }

    fn remark(&self) {
        let Counts {
            committed,
            replaced,
            skipped,
            without_vector,
            repeats,
        } = self.counts;
        if skipped > 0 {
            message(format_args!("Skipped {}.", counted(skipped, "invalid row")));
        }
        if let Some(first) = &self.first_repeat {
            message(format_args!(
                "Found {}, the first being {first}. The last row with an id is the one kept.",
                counted(repeats, "repeated id")
            ));
        }
        if self.documents.are_numbered
            && replaced > 0
            && let Ok(number) = self.free_number()
        {
            message(format_args!(
                "These rows are numbered, and replaced {} that had the same numbers. To add such rows instead, pass --first-id {number}, or import all the files in one command.",
                counted(replaced, "document")
            ));
        }
        if self.documents.is_id_guessed() && replaced > 0 {
            message(
                "The ids were only the likeliest property. If they are no ids, pass --id-path or --no-ids.",
            );
        }
        if let Some(path) = self.unseen_shard_key.filter(|_| committed > 0) {
            message(format_args!(
                "No row has a value at the shard key {path}, so all share one graph."
            ));
        }
        for (path, _) in self
            .key_paths
            .iter()
            .zip(&self.has_key)
            .filter(|&(_, has_key)| !has_key && committed > 0)
        {
            message(format_args!(
                "No row has a value at the partition key {path}, so all have the key null."
            ));
        }
        if let Some(flag) = self.flags.first_given().filter(|_| !self.is_indexed) {
            message(format_args!(
                "{flag} had no effect, since no row had a vector to make an index with."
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
