//! Reads a partition from an MVCC snapshot.

use std::cell::{RefCell, RefMut};
use std::ops::Range;
use std::sync::Arc;

use chainleaf_bwtree::Snapshot;
use chainleaf_vectorindex::DocumentId;
use serde_json::Value;

use super::counts::{COUNTS_KEY, Counts};
use super::state::PartitionState;
use crate::catalog::partition_key::Address;
use crate::document::encoding::{Header, Record};
use crate::document::vector_to_json;
use crate::index::Index;
use crate::index::set::IndexSet;
use crate::{Document, Result, Stats, Version};

pub(crate) fn record_key(number: DocumentId) -> [u8; 8] {
    number.0.to_be_bytes()
}

pub(crate) fn parse_number(bytes: &[u8]) -> Option<DocumentId> {
    Some(DocumentId(u64::from_be_bytes(bytes.try_into().ok()?)))
}

/// A decoded record: a document without its detached vectors.
#[derive(Clone)]
pub(crate) struct StoredDocument {
    pub number: DocumentId,
    pub header: Header,
    pub record_bytes: usize,
    pub id: String,
    pub body: Value,
}

impl StoredDocument {
    pub fn decode(number: DocumentId, record: &Record<'_>) -> Option<Self> {
        Some(Self {
            number,
            header: record.header,
            record_bytes: record.bytes,
            id: record.id.to_owned(),
            body: record.body()?,
        })
    }

    pub fn version(&self) -> Version {
        Version(self.header.version)
    }

    pub fn ordinal(&self) -> u64 {
        self.number.0.saturating_add(self.header.ordinal_offset)
    }

    /// Lends the id and the body to `read` as a [`Document`] with no detached vectors, without
    /// copying them.
    pub fn as_document<T>(&mut self, read: impl FnOnce(&Document) -> T) -> T {
        let document = Document::new(std::mem::take(&mut self.id), self.body.take());
        let outcome = read(&document);
        (self.id, self.body) = (document.id, document.body);
        outcome
    }
}

/// A snapshot of a partition's database, with the set of indexes at that time. It can be kept
/// between calls.
#[derive(Clone)]
pub(crate) struct PartitionSnapshot {
    pub(crate) snapshot: Snapshot,
    pub(crate) indexes: Arc<IndexSet>,
}

impl PartitionState {
    /// Takes a snapshot under the lock of `indexes`. So the snapshot has no write that was made
    /// under a later set of indexes, and has every keyspace of this set.
    pub fn snapshot(&self) -> PartitionSnapshot {
        let indexes = self.indexes.read();
        PartitionSnapshot {
            snapshot: self.database().snapshot(),
            indexes: indexes.clone(),
        }
    }

    pub fn reader(&self) -> PartitionReader<'_> {
        PartitionReader::new(self, self.snapshot())
    }
}

/// Reads from one snapshot for one operation, and counts the reads.
pub(crate) struct PartitionReader<'a> {
    pub partition: &'a PartitionState,
    pub snapshot: Snapshot,
    pub indexes: Arc<IndexSet>,
    stats: RefCell<Stats>,
}

impl<'a> PartitionReader<'a> {
    pub fn new(
        partition: &'a PartitionState,
        PartitionSnapshot { snapshot, indexes }: PartitionSnapshot,
    ) -> Self {
        Self {
            partition,
            snapshot,
            indexes,
            stats: RefCell::default(),
        }
    }

    /// The reads counted so far. Holding the borrow across another read panics.
    pub fn stats(&self) -> RefMut<'_, Stats> {
        self.stats.borrow_mut()
    }

    fn count_record(&self, bytes: &[u8]) {
        let mut stats = self.stats();
        stats.document_reads += 1;
        stats.document_bytes += bytes.len() as u64;
    }

    pub fn counts(&self) -> Result<Counts> {
        let bytes = self.snapshot.get(&self.partition.ids, COUNTS_KEY)?;
        let counts = bytes.map_or(Some(Counts::default()), |bytes| Counts::decode(&bytes));
        counts.ok_or_else(|| self.partition.malformed("the count of documents"))
    }

    pub fn number_of(&self, entry: &[u8]) -> Result<Option<DocumentId>> {
        if entry == COUNTS_KEY {
            return Ok(None);
        }
        let parse = |bytes: Vec<u8>| {
            parse_number(&bytes).ok_or_else(|| self.partition.malformed("a document's number"))
        };
        self.snapshot
            .get(&self.partition.ids, entry)?
            .map(parse)
            .transpose()
    }

    /// Maps `parse` over the records of `numbers`, all of which must exist.
    pub fn records<T>(
        &self,
        numbers: &[DocumentId],
        parse: impl Fn(DocumentId, &Record<'_>) -> Option<T>,
    ) -> Result<Vec<T>> {
        let keys: Vec<_> = numbers.iter().copied().map(record_key).collect();
        let mut found: Vec<Option<T>> = keys.iter().map(|_| None).collect();
        let visit = |at: usize, bytes: Option<&[u8]>| {
            let record = bytes
                .inspect(|bytes| self.count_record(bytes))
                .and_then(Record::parse);
            found[at] = record.and_then(|record| parse(numbers[at], &record));
        };
        self.snapshot
            .multi_get(&self.partition.documents, &keys, visit)?;
        let missing = |number: &DocumentId| {
            self.partition
                .malformed(format_args!("document number {}", number.0))
        };
        found
            .into_iter()
            .zip(numbers)
            .map(|(item, number)| item.ok_or_else(|| missing(number)))
            .collect()
    }

    pub fn ids(&self, numbers: &[DocumentId]) -> Result<Vec<String>> {
        self.records(numbers, |_, record| Some(record.id.to_owned()))
    }

    pub fn documents(&self, numbers: &[DocumentId]) -> Result<Vec<StoredDocument>> {
        self.records(numbers, StoredDocument::decode)
    }

    pub fn find(&self, entry: &[u8]) -> Result<Option<StoredDocument>> {
        Ok(self.documents(self.number_of(entry)?.as_slice())?.pop())
    }

    pub fn address(&self, document: &StoredDocument) -> Result<Address> {
        self.indexes
            .description
            .partition_key
            .address(&document.id, &document.body)
    }

    /// The documents whose numbers are in `range`, in order.
    pub fn scan(&self, range: Range<u64>) -> impl Iterator<Item = Result<StoredDocument>> {
        let keys = range.start.to_be_bytes()..range.end.to_be_bytes();
        self.snapshot
            .range(&self.partition.documents, keys)
            .map(|entry| {
                let entry = entry?;
                self.count_record(entry.value());
                let decode = || {
                    StoredDocument::decode(
                        parse_number(entry.key())?,
                        &Record::parse(entry.value())?,
                    )
                };
                decode().ok_or_else(|| {
                    self.partition
                        .malformed(format_args!("the document at key {:02x?}", entry.key()))
                })
            })
    }

    /// Puts the vector that `index` stores for `document` back into its body. Returns whether there
    /// was one.
    pub fn restore(&self, index: &dyn Index, document: &mut StoredDocument) -> Result<bool> {
        if let Some((path, options)) = index.detached_path()
            && path.get(&document.body) == Some(&Value::Null)
            && let Some(vector) = index.read_detached(self, document)?
        {
            path.set(&mut document.body, vector_to_json(&vector, options.element));
            return Ok(true);
        }
        Ok(false)
    }

    /// A document as it was written, with its vectors.
    pub fn whole(&self, mut document: StoredDocument) -> Result<StoredDocument> {
        for index in self.indexes.all() {
            self.restore(&**index, &mut document)?;
        }
        Ok(document)
    }
}
