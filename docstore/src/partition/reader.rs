//! Reads a partition from an MVCC snapshot.

use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use chainleaf_bwtree::Snapshot;
use chainleaf_vectorindex::DocumentId;
use roaring::RoaringTreemap;
use serde_json::Value;

use super::counts::{COUNTS_KEY, Counts};
use super::state::PartitionState;
use crate::catalog::partition_key::{Address, entry_prefix};
use crate::document::encoding::{Header, Record};
use crate::document::vector_to_json;
use crate::index::Index;
use crate::index::property::wide_reads::WideReads;
use crate::index::set::IndexSet;
use crate::{Document, Extras, Item, Result, Stamp, Stats, Version};

/// Documents are read this many at a time, or fewer if their records would take more bytes than this.
const GROUP_DOCUMENTS: usize = 32;
const GROUP_BYTES: usize = 1 << 20;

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

    pub fn stamp(&self, written_ms: Option<u64>) -> Stamp {
        Stamp {
            ordinal: self.ordinal(),
            version: self.version(),
            written_ms,
        }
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
    /// The time that decides which documents have expired, and that a write is stamped with.
    now_ms: u64,
}

impl PartitionState {
    /// Takes a snapshot under the lock of `indexes`. So the snapshot has no write that was made
    /// under a later set of indexes, and has every keyspace of this set.
    pub fn snapshot(&self) -> PartitionSnapshot {
        let indexes = self.indexes.read();
        PartitionSnapshot {
            snapshot: self.database().snapshot(),
            indexes: indexes.clone(),
            now_ms: self.context.clock.now_ms(),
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
    pub now_ms: u64,
    /// The result of [`Self::expired`].
    pub(crate) expired: OnceCell<RoaringTreemap>,
    pub(crate) wide_reads: RefCell<WideReads>,
    stats: RefCell<Stats>,
}

impl<'a> PartitionReader<'a> {
    pub fn new(
        partition: &'a PartitionState,
        PartitionSnapshot {
            snapshot,
            indexes,
            now_ms,
        }: PartitionSnapshot,
    ) -> Self {
        Self {
            partition,
            snapshot,
            indexes,
            now_ms,
            expired: OnceCell::new(),
            wide_reads: RefCell::default(),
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

    /// [`Self::number_of`], for a reader to whom an expired document does not exist.
    pub fn unexpired_number_of(&self, entry: &[u8]) -> Result<Option<DocumentId>> {
        match self.number_of(entry)? {
            Some(number) if self.is_expired(number)? => Ok(None),
            found => Ok(found),
        }
    }

    pub fn find_unexpired(&self, entry: &[u8]) -> Result<Option<StoredDocument>> {
        Ok(self
            .documents(self.unexpired_number_of(entry)?.as_slice())?
            .pop())
    }

    /// The documents with these numbers, in the same order, read a few at a time.
    pub fn in_groups(
        &self,
        mut numbers: impl Iterator<Item = DocumentId>,
    ) -> impl Iterator<Item = Result<StoredDocument>> {
        let mut unread = Vec::new();
        let mut group = VecDeque::new();
        let mut size = GROUP_DOCUMENTS;
        std::iter::from_fn(move || {
            if group.is_empty() {
                unread.extend(numbers.by_ref().take(size.saturating_sub(unread.len())));
                match self.first_documents(&unread[..size.min(unread.len())]) {
                    Ok(documents) => group = documents.into(),
                    Err(error) => return Some(Err(error)),
                }
                unread.drain(..group.len());
                let bytes: usize = group.iter().map(|document| document.record_bytes).sum();
                size = (group.len() * GROUP_BYTES / bytes.max(1))
                    .clamp(1, GROUP_DOCUMENTS.min(2 * size));
            }
            group.pop_front().map(Ok)
        })
    }

    /// The documents of the first of `numbers`, and of as many of the next as fit in one group.
    fn first_documents(&self, numbers: &[DocumentId]) -> Result<Vec<StoredDocument>> {
        let bytes = Cell::new(0);
        let documents = self.records(numbers, |number, record| {
            bytes.set(bytes.get() + record.bytes);
            match bytes.get() <= GROUP_BYTES || number == numbers[0] {
                true => StoredDocument::decode(number, record).map(Some),
                false => Some(None),
            }
        })?;
        Ok(documents
            .into_iter()
            .map_while(|document| document)
            .collect())
    }

    /// The least number from `number` on that a document has.
    pub fn first_number_from(&self, number: u64) -> Result<Option<u64>> {
        let mut records = self
            .snapshot
            .range(&self.partition.documents, number.to_be_bytes()..);
        let first = records.next().transpose()?;
        Ok(first
            .and_then(|entry| parse_number(entry.key()))
            .map(|number| number.0))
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

    /// Removes the paths of the indexed vectors from `body`.
    pub fn strip_vectors(&self, body: &mut Value) {
        for index in self.indexes.vector_indexes() {
            index.path.remove(body);
        }
    }

    pub fn item(&self, mut document: StoredDocument, extras: Extras) -> Result<Item> {
        let written_ms = extras.time.then(|| self.written_ms(&document));
        let stamp = document.stamp(written_ms.transpose()?.flatten());
        match extras.vectors {
            true => document = self.whole(document)?,
            false => self.strip_vectors(&mut document.body),
        }
        Ok(Item {
            body: document.body,
            stamp,
        })
    }

    /// The documents that have this id under any partition key, if that key is not the id.
    pub fn find_by_id(&self, id: &str, count_max: usize) -> Result<Vec<StoredDocument>> {
        let mut found = Vec::new();
        let mut entries = self.snapshot.prefix(&self.partition.ids, entry_prefix(id));
        while found.len() < count_max
            && let Some(entry) = entries.next()
        {
            found.extend(self.find_unexpired(entry?.key())?);
        }
        Ok(found)
    }
}
