//! Reads of a collection as of one instant.

use std::ops::Range;
use std::sync::Arc;

use chainleaf_bwtree::{Batch, Snapshot};
use chainleaf_lss::codec::Decoder;
use chainleaf_vectorindex::{DocumentId, Shard};
use serde_json::Value;

use super::layout::{Layout, PathIndex};
use super::shared::Shared;
use crate::Result;
use crate::document::{vector_from_json, vector_to_json};
use crate::encoding::Record;

/// No id is empty, so this key of the `ids` keyspace is free.
pub(super) const COUNTS_KEY: &[u8] = b"";

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counts {
    pub documents: u64,
    pub next_number: u64,
}

impl Counts {
    pub fn write(self, collection: &Shared, batch: &mut Batch) {
        batch.put(
            &collection.ids,
            COUNTS_KEY,
            [self.documents, self.next_number]
                .map(u64::to_le_bytes)
                .as_flattened(),
        );
    }
}

pub(super) fn key(number: DocumentId) -> [u8; 8] {
    number.0.to_be_bytes()
}

pub(super) fn parse_number(bytes: &[u8]) -> Option<DocumentId> {
    Some(DocumentId(u64::from_be_bytes(bytes.try_into().ok()?)))
}

/// A document as its record has it, without the vectors that its indexes hold.
pub(super) struct Stored {
    pub number: DocumentId,
    pub id: String,
    pub body: Value,
}

impl Stored {
    /// The vector in the record at the index's path, if it is one that the index would take.
    pub fn inline_vector(&self, index: &PathIndex) -> Option<Vec<f32>> {
        vector_from_json(index.path.get(&self.body)?)
            .filter(|vector| index.index.options().admit(vector).is_ok())
    }
}

pub(super) struct View<'a> {
    pub collection: &'a Shared,
    pub snapshot: Snapshot,
    pub layout: Arc<Layout>,
}

impl View<'_> {
    pub fn counts(&self) -> Result<Counts> {
        let Some(bytes) = self.snapshot.get(&self.collection.ids, COUNTS_KEY)? else {
            return Ok(Counts::default());
        };
        let mut fields = Decoder::new(&bytes);
        let counts = fields
            .u64()
            .zip(fields.u64())
            .map(|(documents, next_number)| Counts {
                documents,
                next_number,
            });
        counts.ok_or_else(|| self.collection.malformed("the count of documents"))
    }

    pub fn number_of(&self, id: &str) -> Result<Option<DocumentId>> {
        if id.as_bytes() == COUNTS_KEY {
            return Ok(None);
        }
        let parse = |bytes: Vec<u8>| {
            parse_number(&bytes).ok_or_else(|| self.collection.malformed("a document's number"))
        };
        self.snapshot
            .get(&self.collection.ids, id)?
            .map(parse)
            .transpose()
    }

    /// What `parse` makes of the record of each of `numbers`, all of which must exist.
    pub fn records<T>(
        &self,
        numbers: &[DocumentId],
        parse: impl Fn(Record<'_>) -> Option<T>,
    ) -> Result<Vec<T>> {
        let keys: Vec<_> = numbers.iter().copied().map(key).collect();
        let mut found: Vec<Option<T>> = keys.iter().map(|_| None).collect();
        let visit = |at: usize, bytes: Option<&[u8]>| {
            found[at] = bytes.and_then(Record::parse).and_then(&parse)
        };
        self.snapshot
            .multi_get(&self.collection.documents, &keys, visit)?;
        let missing = |number: &DocumentId| {
            self.collection
                .malformed(format_args!("document number {}", number.0))
        };
        found
            .into_iter()
            .zip(numbers)
            .map(|(item, number)| item.ok_or_else(|| missing(number)))
            .collect()
    }

    fn body(&self, number: DocumentId) -> Result<Value> {
        Ok(self.records(&[number], |record| record.body())?.remove(0))
    }

    /// The documents whose numbers are in `range`, in order.
    pub fn scan(&self, range: Range<u64>) -> impl Iterator<Item = Result<Stored>> {
        let keys = range.start.to_be_bytes()..range.end.to_be_bytes();
        self.snapshot
            .range(&self.collection.documents, keys)
            .map(|entry| {
                let entry = entry?;
                let parse = |record: Record<'_>| {
                    Some(Stored {
                        number: parse_number(entry.key())?,
                        id: record.id.to_owned(),
                        body: record.body()?,
                    })
                };
                let malformed = || {
                    self.collection
                        .malformed(format_args!("the document at key {:02x?}", entry.key()))
                };
                Record::parse(entry.value())
                    .and_then(parse)
                    .ok_or_else(malformed)
            })
    }

    /// The vector that `index` holds for a document.
    pub fn indexed(&self, index: &PathIndex, number: DocumentId) -> Result<Option<Vec<f32>>> {
        Ok(index.index.get(&self.snapshot, Shard::default(), number)?)
    }

    /// A document's vector at the index's path, wherever it is kept.
    pub fn vector(&self, index: &PathIndex, number: DocumentId) -> Result<Option<Vec<f32>>> {
        match self.indexed(index, number)? {
            None => Ok(Stored {
                number,
                id: String::new(),
                body: self.body(number)?,
            }
            .inline_vector(index)),
            held => Ok(held),
        }
    }

    /// Puts back into `body` the vector that `index` keeps for it, and says whether there was one.
    pub fn restore(&self, index: &PathIndex, number: DocumentId, body: &mut Value) -> Result<bool> {
        if let Some(place @ Value::Null) = index.path.get_mut(body)
            && let Some(vector) = self.indexed(index, number)?
        {
            *place = vector_to_json(&vector, index.index.options().element);
            return Ok(true);
        }
        Ok(false)
    }

    /// A document as it was written.
    pub fn whole(&self, number: DocumentId) -> Result<Value> {
        let mut body = self.body(number)?;
        for index in &self.layout.indexes {
            self.restore(index, number, &mut body)?;
        }
        Ok(body)
    }
}
