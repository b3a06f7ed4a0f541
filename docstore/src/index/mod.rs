//! The one interface through which every index is written, built, checked and dropped.
//!
//! | Step | Lock | Calls |
//! |---|---|---|
//! | Prepare a batch | none | [`Index::prepare`], [`Index::wait_for_backlog`], [`Index::precompute`] |
//! | Sequence each write | the partition's | [`Stager::stage`] |
//! | Commit the batch | the partition's | [`Stager::finish`] |
//! | Afterwards | none | [`Index::throttle`] |
//!
//! An index never commits. It adds its keys to the partition's batch, so it is never out of step with
//! the documents. A [backfill] and the copy for a split go through the same calls.
//!
//! To add a kind of index, implement [`Kind`] or [`one_keyspace::OneKeyspace`] in a new folder, and name it
//! in the list below.

pub(crate) mod backfill;
pub(crate) mod changes;
mod digest;
#[cfg(test)]
mod example;
pub(crate) mod expiry;
mod lifecycle;
pub(crate) mod one_keyspace;
pub(crate) mod property;
pub(crate) mod set;
pub(crate) mod setting;
pub(crate) mod text;
pub(crate) mod unique;
pub(crate) mod vector;

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use chainleaf_bwtree::Batch;
use chainleaf_vectorindex::DocumentId;

use self::set::IndexSet;
use crate::catalog::description::{Definition, Description};
use crate::catalog::partition_key::Address;
use crate::document::path::Path;
use crate::metering::stats::Writes;
use crate::partition::context::PartitionContext;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::{Checked, Contents, Database, Document, Error, IndexOptions, Result};

/// Every kind of index. A partition opens its indexes in this order.
pub(crate) const KINDS: &[&dyn Kind] = &[
    vector::KIND,
    property::KIND,
    expiry::KIND,
    unique::KIND,
    changes::KIND,
    text::KIND,
    #[cfg(test)]
    example::KIND,
];

/// The kind that the catalog calls `name`.
pub(crate) fn kind_named(name: &str) -> Result<&'static dyn Kind> {
    let kind = KINDS.iter().find(|kind| kind.name() == name).copied();
    kind.ok_or_else(|| Error::InvalidPolicy(format!("this release has no {name:?} indexes")))
}

/// Opens, creates and destroys the indexes of one kind.
pub(crate) trait Kind: Sync {
    /// Its name in the catalog.
    fn name(&self) -> &'static str;

    /// Opens a partition's indexes of this kind.
    fn open(
        &self,
        context: &PartitionContext,
        description: &Description,
    ) -> Result<Vec<Arc<dyn Index>>>;

    /// Creates an empty index with this `number`, unless it would conflict with one of `others`. A crash
    /// may have left the keyspaces of an earlier attempt behind.
    fn create(
        &self,
        context: &PartitionContext,
        others: &IndexSet,
        definition: &Definition,
        number: u32,
    ) -> Result<Arc<dyn Index>>;

    /// Removes what the dropped index with this `number` stored. It may add deletes to `batch`.
    fn destroy(
        &self,
        context: &PartitionContext,
        description: &Description,
        number: u32,
        batch: &mut Batch,
    ) -> Result<()>;

    /// What one of its keyspaces holds, given the last part of the keyspace's name.
    fn contents(&self, keyspace: &str) -> Option<Contents>;

    /// Lets a compaction apply the merges of indexes that are not open.
    fn register_merge_operators(&self, _database: &Database) {}
}

/// The data that an index computes from one document, before the lock is taken. Only that index
/// knows the concrete type.
pub(crate) type Entry = Box<dyn Any + Send>;

/// Downcasts an entry to the type that the calling index's [`Index::prepare`] returned.
pub(crate) fn unpack<T: Any>(entry: Entry) -> T {
    *entry
        .downcast()
        .expect("an index gets only its own entries")
}

/// A write that has been sequenced: one document changes from `old` to `new`.
pub(crate) struct Mutation<'a> {
    pub number: DocumentId,
    /// `None` for an insert, and in a backfill.
    pub old: Option<&'a StoredDocument>,
    /// `None` for a delete. The document carries the version of the write.
    pub new: Option<&'a StoredDocument>,
    /// When `new` was written, if that is known. A backfill leaves it out.
    pub written_ms: Option<u64>,
    pub cause: Cause<'a>,
}

/// Why a document changes.
#[derive(Clone, Copy)]
pub(crate) enum Cause<'a> {
    /// A caller's batch with this version, or the removal of an expired document. Only such a write can
    /// be refused.
    Write { version: u64, address: &'a Address },
    /// A split or a salvage repeats what was written elsewhere, perhaps in another order.
    Copy,
    /// An index is being built or dropped. The document keeps its version.
    Backfill,
}

/// One index of one partition.
pub(crate) trait Index: Any + Send + Sync {
    /// The index's number in the catalog. A built-in index, which every partition has from the
    /// start, has no number and cannot be dropped.
    fn number(&self) -> Option<u32>;

    /// The definition from which an equivalent index can be created. Every index that has a number
    /// has a definition.
    fn definition(&self) -> Option<Definition>;

    /// Whether adding `wanted` would only repeat this index.
    fn satisfies(&self, wanted: &Definition) -> bool {
        self.definition().as_ref() == Some(wanted)
    }

    /// The entry for `document`, if the index has anything to store for it. It reads no stored state.
    fn prepare(&self, document: &Document) -> Result<Option<Entry>>;

    /// Applies back-pressure before a batch that has entries for this index, or returns a failure of
    /// the index's background work.
    fn wait_for_backlog(&self) -> Result<()> {
        Ok(())
    }

    /// Does any slow work on `entries` that depends on the index's state, such as quantization,
    /// before the lock is taken. The stager must still handle an entry that skipped this step, or
    /// that was computed from a state which has since changed.
    fn precompute(&self, _entries: Vec<&mut Entry>) -> Result<()> {
        Ok(())
    }

    /// Returns the stager that adds this index's keys to one batch. The caller holds the
    /// partition's write lock.
    fn stager<'a>(&'a self, reader: &'a PartitionReader<'a>) -> Box<dyn Stager + 'a>;

    /// How many documents one step of its backfill takes. Writers wait for the step.
    fn backfill_step_documents(&self) -> usize {
        256
    }

    /// Applies back-pressure after a batch that [asked for it](Staged::must_throttle).
    fn throttle(&self) {}

    /// Returns a checker that compares the index with the documents that `reader` sees.
    fn checker<'a>(&'a self, reader: &'a PartitionReader<'a>) -> Box<dyn Checker + 'a>;

    /// If the index stores a vector instead of the record storing it: the vector's path, and the
    /// index's options.
    fn detached_path(&self) -> Option<(&Path, &IndexOptions)> {
        None
    }

    /// The detached vector that the index stores for `document`.
    fn read_detached(
        &self,
        _reader: &PartitionReader<'_>,
        _document: &StoredDocument,
    ) -> Result<Option<Vec<f32>>> {
        Ok(None)
    }

    /// Waits until the index's background work is done, or until the first step that ends after
    /// `deadline`. Returns whether all the work is done.
    fn catch_up(&self, _deadline: Option<Instant>) -> Result<bool> {
        Ok(true)
    }

    /// Whether it has put off so much of the work for writes since it was opened that queries are slow.
    /// A close and a split both wait for that work, since the writers did not.
    fn deferred_rows(&self) -> u64 {
        0
    }

    /// Caps its background work at this many cores on average, or lifts the cap.
    fn set_background_cores(&self, _cores: Option<f64>) {}
}

/// Adds one index's keys to one batch. It is dropped after the batch has been committed or
/// abandoned.
pub(crate) trait Stager {
    /// Takes the next mutation. `entry` was prepared from the new document. An index that is being
    /// dropped gets no entries, and one that is being built may not have the old document yet.
    fn stage(
        &mut self,
        mutation: &Mutation<'_>,
        entry: Option<Entry>,
        batch: &mut Batch,
    ) -> Result<()>;

    /// Adds to `batch` any keys that the stager has buffered, and counts its work in `work`.
    fn finish(&mut self, batch: &mut Batch, work: &mut Writes) -> Result<Staged>;
}

/// What a [`Stager`] asks of the writer.
#[derive(Default)]
pub(crate) struct Staged {
    /// Whether the batch adds to a backlog that is already too long. For a delete or a patch, that
    /// is known only under the lock, so the writer waits after releasing the lock.
    pub must_throttle: bool,
}

/// Compares one index with the documents of one snapshot.
pub(crate) trait Checker {
    /// Called for each document, in order.
    fn visit(&mut self, document: &StoredDocument, checked: &mut Checked) -> Result<()>;

    /// Reads the index itself, after the last document.
    fn finish(&mut self, checked: &mut Checked) -> Result<()>;
}
