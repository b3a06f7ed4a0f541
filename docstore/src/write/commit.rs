//! The third step of a write: each index stages the mutations, and the partition commits the batch.

use std::sync::Arc;

use chainleaf_bwtree::Batch;

use crate::index::set::IndexSet;
use crate::index::{Entry, Index, Mutation, Stager};
use crate::metering::stats::Writes;
use crate::partition::reader::{PartitionReader, StoredDocument, record_key};
use crate::{Document, Durability, Result};

/// The keys that one partition commits together: records, counts, and those of its indexes.
pub(crate) struct PartitionBatch<'a> {
    reader: &'a PartitionReader<'a>,
    pub keys: Batch,
    /// Whether the batch may use the disk space that is reserved for deletes.
    pub uses_reserve: bool,
    pub work: Writes,
    /// One for each index, or `None` for an index that the batch leaves alone.
    stagers: Vec<Option<Box<dyn Stager + 'a>>>,
}

/// A batch that has all its keys.
pub(crate) struct FinishedBatch<'a> {
    keys: Batch,
    committed: Committed,
    /// A stager may hold its index's lock, which must not be released before the commit.
    _stagers: Vec<Option<Box<dyn Stager + 'a>>>,
}

#[derive(Default)]
pub(crate) struct Committed {
    pub work: Writes,
    /// The indexes that the writer must [wait for](Index::throttle) once it holds no lock.
    pub lagging: Vec<Arc<dyn Index>>,
}

impl<'a> PartitionBatch<'a> {
    /// Starts a batch that updates the indexes which `is_included` picks. The caller holds the
    /// partition's write lock.
    pub fn new(
        reader: &'a PartitionReader<'a>,
        durability: Durability,
        is_included: impl Fn(&dyn Index) -> bool,
    ) -> Self {
        let indexes = reader.indexes.all().iter();
        Self {
            reader,
            keys: reader.partition.batch(durability),
            uses_reserve: false,
            work: Writes::default(),
            stagers: indexes
                .map(|index| is_included(&**index).then(|| index.stager(reader)))
                .collect(),
        }
    }

    /// The index entries for a document that could not be prepared before the lock was taken.
    pub fn prepare(&self, document: &Document) -> Result<Vec<Option<Entry>>> {
        self.reader
            .indexes
            .entries(document, |at| self.stagers[at].is_some())
    }

    /// Adds the record of `document` to the batch, and sets `document.record_bytes`. `payload` is
    /// the encoded id and body.
    pub fn put_record(&mut self, document: &mut StoredDocument, payload: &[u8]) {
        let record = document.header.record(payload);
        document.record_bytes = record.len();
        self.work.bytes += record.len() as u64;
        self.keys.put(
            &self.reader.partition.documents,
            record_key(document.number),
            record,
        );
    }

    /// Passes `mutation` to each index's stager. `entries` has one item for each index, or is empty
    /// for a delete.
    pub fn stage(&mut self, mutation: &Mutation<'_>, entries: Vec<Option<Entry>>) -> Result<()> {
        let mut entries = entries.into_iter();
        for stager in &mut self.stagers {
            let entry = entries.next().flatten();
            if let Some(stager) = stager {
                stager.stage(mutation, entry, &mut self.keys)?;
            }
        }
        Ok(())
    }

    /// Has each index add its last keys. After this, only the disk can refuse the batch.
    pub fn finish(mut self) -> Result<FinishedBatch<'a>> {
        let mut lagging = Vec::new();
        for (stager, index) in self.stagers.iter_mut().zip(self.reader.indexes.all()) {
            if let Some(stager) = stager
                && stager.finish(&mut self.keys, &mut self.work)?.must_throttle
            {
                lagging.push(index.clone());
            }
        }
        self.keys.check()?;
        Ok(FinishedBatch {
            keys: match self.uses_reserve {
                true => self.keys.use_reserve(),
                false => self.keys,
            },
            committed: Committed {
                work: self.work,
                lagging,
            },
            _stagers: self.stagers,
        })
    }

    /// Commits the batch together with a change to the partition's set of indexes.
    pub fn commit_with_indexes(self, indexes: IndexSet) -> Result<()> {
        let partition = self.reader.partition;
        let finished = self.finish()?;
        partition.publish(indexes, finished.keys)
    }
}

impl FinishedBatch<'_> {
    pub fn commit(self) -> Result<Committed> {
        self.keys.commit()?;
        Ok(self.committed)
    }
}
