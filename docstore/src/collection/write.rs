//! Commits documents and their index terms in one batch.

use std::collections::HashMap;

use chainleaf_bwtree::Batch;
use chainleaf_vectorindex::{Changes, DocumentId, Shard};
use serde_json::Value;

use super::layout::Layout;
use super::read::{Counts, View, key};
use super::shared::Shared;
use crate::document::vector_to_json;
use crate::{Document, Durability, Element, InvalidDocument, InvalidVector, Result, encoding};

/// A document that has been checked, and split into what is stored.
pub(super) struct Prepared {
    id: String,
    record: Vec<u8>,
    /// One for each index of the layout.
    vectors: Vec<Option<Vec<f32>>>,
}

impl Prepared {
    pub fn bytes(&self) -> usize {
        self.record.len()
            + self
                .vectors
                .iter()
                .flatten()
                .map(|vector| size_of_val(&vector[..]))
                .sum::<usize>()
    }
}

pub(super) fn prepare(layout: &Layout, mut document: Document) -> Result<Prepared> {
    let mut vectors = Vec::new();
    for index in &layout.indexes {
        let vector = if index.is_active() {
            document.vector(&index.path)?
        } else {
            None
        };
        if let Some(vector) = &vector {
            let refuse = |cause| {
                document.refuse(InvalidDocument::Vector {
                    path: index.path.to_string(),
                    cause,
                })
            };
            index.index.options().admit(vector).map_err(refuse)?;
            index.path.set(&mut document.body, Value::Null);
            document.vectors.retain(|(path, _)| *path != index.path);
        }
        vectors.push(vector);
    }
    for (path, vector) in std::mem::take(&mut document.vectors) {
        if let Some(position) = vector.iter().position(|value| !value.is_finite()) {
            let cause = InvalidVector::NotFinite {
                position,
                value: vector[position],
            };
            return Err(document.refuse(InvalidDocument::Vector {
                path: path.to_string(),
                cause,
            }));
        }
        path.set(&mut document.body, vector_to_json(&vector, Element::F32));
    }
    let record =
        encoding::encode(&document.id, &document.body).map_err(|cause| document.refuse(cause))?;
    Ok(Prepared {
        id: document.id,
        record,
        vectors,
    })
}

/// A batch in the making, under the collection's write lock.
struct Writer<'a> {
    view: View<'a>,
    batch: Batch,
    counts: Counts,
    /// One for each index of the layout.
    changes: Vec<Changes>,
    /// The numbers of the ids that the batch has written so far.
    written: HashMap<String, Option<DocumentId>>,
}

impl Writer<'_> {
    fn number_of(&self, id: &str) -> Result<Option<DocumentId>> {
        self.written
            .get(id)
            .map_or_else(|| self.view.number_of(id), |number| Ok(*number))
    }

    fn put(
        &mut self,
        Prepared {
            id,
            record,
            vectors,
        }: Prepared,
    ) -> Result<()> {
        let (collection, existing) = (self.view.collection, self.number_of(&id)?);
        let number = existing.unwrap_or(DocumentId(self.counts.next_number));
        if existing.is_none() {
            self.counts.next_number += 1;
            self.counts.documents += 1;
            self.batch.put(&collection.ids, &id, key(number));
        }
        self.batch.put(&collection.documents, key(number), record);
        for (changes, vector) in self.changes.iter_mut().zip(vectors) {
            match vector {
                Some(vector) => changes
                    .put(Shard::default(), number, &vector)
                    .map_err(chainleaf_vectorindex::Error::from)?,
                None => changes.delete(Shard::default(), number),
            }
        }
        self.written.insert(id, Some(number));
        Ok(())
    }

    fn delete(&mut self, id: &str) -> Result<bool> {
        let Some(number) = self.number_of(id)? else {
            return Ok(false);
        };
        self.counts.documents = self.counts.documents.saturating_sub(1);
        self.batch.delete(&self.view.collection.ids, id);
        self.batch
            .delete(&self.view.collection.documents, key(number));
        self.changes
            .iter_mut()
            .for_each(|changes| changes.delete(Shard::default(), number));
        self.written.insert(id.to_owned(), None);
        Ok(true)
    }
}

fn write<T>(
    collection: &Shared,
    durability: Durability,
    fill: impl FnOnce(&mut Writer<'_>) -> Result<T>,
) -> Result<T> {
    let sync = durability == Durability::Synced;
    let writers = collection.write_lock.lock();
    let view = collection.view();
    let mut writer = Writer {
        // The sync comes after the lock is released, so that concurrent writers share one.
        batch: collection.batch(if sync {
            Durability::Buffered
        } else {
            durability
        }),
        counts: view.counts()?,
        changes: view
            .layout
            .indexes
            .iter()
            .map(|index| index.index.changes())
            .collect(),
        written: HashMap::new(),
        view,
    };
    let result = fill(&mut writer)?;
    let Writer {
        mut batch,
        counts,
        changes,
        written,
        view,
    } = writer;
    drop(view);
    if !written.is_empty() {
        counts.write(collection, &mut batch);
        Changes::commit_all(changes, batch)?;
    }
    drop(writers);
    if sync {
        collection.database().sync()?;
    }
    Ok(result)
}

pub(super) fn upsert(
    collection: &Shared,
    documents: Vec<Document>,
    durability: Durability,
) -> Result<()> {
    write(collection, durability, |writer| {
        documents
            .into_iter()
            .try_for_each(|document| writer.put(prepare(&writer.view.layout, document)?))
    })
}

pub(super) fn delete(
    collection: &Shared,
    ids: &[impl AsRef<str>],
    durability: Durability,
) -> Result<u64> {
    write(collection, durability, |writer| {
        ids.iter()
            .map(|id| writer.delete(id.as_ref()).map(u64::from))
            .sum()
    })
}
