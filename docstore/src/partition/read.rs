//! Reads of a partition as of one instant.

use std::cell::{RefCell, RefMut};
use std::ops::Range;
use std::sync::Arc;

use chainleaf_bwtree::Snapshot;
use chainleaf_vectorindex::DocumentId;
use serde_json::Value;

use super::counts::{COUNTS_KEY, Counts};
use super::layout::{Layout, PathIndex};
use super::shared::Shared;
use crate::document::{vector_from_json, vector_to_json};
use crate::encoding::{Header, Record};
use crate::partition_key::Address;
use crate::{Result, Stats, Version};

pub(super) fn key(number: DocumentId) -> [u8; 8] {
    number.0.to_be_bytes()
}

pub(crate) fn parse_number(bytes: &[u8]) -> Option<DocumentId> {
    Some(DocumentId(u64::from_be_bytes(bytes.try_into().ok()?)))
}

/// A document as its record has it, without the vectors that its indexes hold.
#[derive(Clone)]
pub(crate) struct Stored {
    pub number: DocumentId,
    pub header: Header,
    pub record_bytes: usize,
    pub id: String,
    pub body: Value,
}

impl Stored {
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
        self.number.0.saturating_add(self.header.lead)
    }

    /// The vector in the record at the index's path, if it is one that the index would take.
    pub(super) fn inline_vector(&self, index: &PathIndex) -> Option<Vec<f32>> {
        vector_from_json(index.path.get(&self.body)?)
            .filter(|vector| index.index.options().admit(vector).is_ok())
    }
}

/// One instant of a partition. It can be kept between calls.
#[derive(Clone)]
pub(crate) struct Moment {
    pub(super) snapshot: Snapshot,
    pub(super) layout: Arc<Layout>,
}

impl Shared {
    /// The partition as it is now. The snapshot is taken under the layout's lock, so it has no
    /// write that was made under a later layout, and lacks no keyspace of this one.
    pub fn moment(&self) -> Moment {
        let layout = self.layout.read();
        Moment {
            snapshot: self.database().snapshot(),
            layout: layout.clone(),
        }
    }

    pub fn view(&self) -> View<'_> {
        View::new(self, self.moment())
    }
}

/// One operation's reads, and their count.
pub(super) struct View<'a> {
    pub partition: &'a Shared,
    pub snapshot: Snapshot,
    pub layout: Arc<Layout>,
    stats: RefCell<Stats>,
}

impl<'a> View<'a> {
    pub fn new(partition: &'a Shared, Moment { snapshot, layout }: Moment) -> Self {
        Self {
            partition,
            snapshot,
            layout,
            stats: RefCell::default(),
        }
    }

    /// The work so far. Do not keep it across a read.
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

    /// What `parse` makes of the record of each of `numbers`, all of which must exist.
    pub fn records<T>(
        &self,
        numbers: &[DocumentId],
        parse: impl Fn(DocumentId, &Record<'_>) -> Option<T>,
    ) -> Result<Vec<T>> {
        let keys: Vec<_> = numbers.iter().copied().map(key).collect();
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

    pub fn documents(&self, numbers: &[DocumentId]) -> Result<Vec<Stored>> {
        self.records(numbers, Stored::decode)
    }

    pub fn find(&self, entry: &[u8]) -> Result<Option<Stored>> {
        Ok(self.documents(self.number_of(entry)?.as_slice())?.pop())
    }

    pub fn address(&self, document: &Stored) -> Result<Address> {
        self.layout
            .rest
            .partition_key
            .address(&document.id, &document.body)
    }

    /// The documents whose numbers are in `range`, in order.
    pub fn scan(&self, range: Range<u64>) -> impl Iterator<Item = Result<Stored>> {
        let keys = range.start.to_be_bytes()..range.end.to_be_bytes();
        self.snapshot
            .range(&self.partition.documents, keys)
            .map(|entry| {
                let entry = entry?;
                self.count_record(entry.value());
                let decode =
                    || Stored::decode(parse_number(entry.key())?, &Record::parse(entry.value())?);
                decode().ok_or_else(|| {
                    self.partition
                        .malformed(format_args!("the document at key {:02x?}", entry.key()))
                })
            })
    }

    /// The vector that `index` holds for a document.
    pub fn indexed(&self, index: &PathIndex, document: &Stored) -> Result<Option<Vec<f32>>> {
        let Some(shard) = self.shard_of(index, &document.body)? else {
            return Ok(None);
        };
        self.stats().vector_reads += 1;
        Ok(index.index.get(&self.snapshot, shard, document.number)?)
    }

    /// Puts back into `document` the vector that `index` keeps for it, and says whether there was one.
    pub fn restore(&self, index: &PathIndex, document: &mut Stored) -> Result<bool> {
        if index.path.get(&document.body) == Some(&Value::Null)
            && let Some(vector) = self.indexed(index, document)?
        {
            index.path.set(
                &mut document.body,
                vector_to_json(&vector, index.index.options().element),
            );
            return Ok(true);
        }
        Ok(false)
    }

    /// A document as it was written.
    pub fn whole(&self, mut document: Stored) -> Result<Stored> {
        for index in &self.layout.indexes {
            self.restore(index, &mut document)?;
        }
        Ok(document)
    }
}
