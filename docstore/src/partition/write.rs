//! Commits documents and all their index terms in one batch.

use std::collections::{BTreeMap, HashMap};

use chainleaf_bwtree::Batch;
use chainleaf_vectorindex::{Changes, DocumentId, Shard};
use serde_json::Value;

use super::layout::PathIndex;
use super::matches::{Deadline, Test};
use super::prepare::Prepared;
use super::read::{Counts, Stored, View, key};
use super::shards::{self, Directory};
use super::shared::Shared;
use crate::document::vector_to_json;
use crate::operation::Action;
use crate::properties::Updates;
use crate::sql::expr::Expr;
use crate::work::Writes;
use crate::{Document, Durability, Error, Operation, Result, Version, Written};

/// A document that the batch has stored, with one vector or none for each index.
type Fresh = (Stored, Vec<Option<Vec<f32>>>);

/// A batch in the making, under the collection's write lock.
struct Writer<'a> {
    view: &'a View<'a>,
    batch: Batch,
    counts: Counts,
    version: Version,
    /// One for each index of the layout.
    changes: Vec<Changes>,
    terms: Updates,
    shards: Directory,
    /// The shards that a document has left, by their keys, each with the position of its index.
    left: BTreeMap<Vec<u8>, (usize, Shard)>,
    /// What the batch has made of each id that it has written so far.
    written: HashMap<String, Option<Fresh>>,
    deleted: u64,
    work: Writes,
}

pub(super) fn run(
    collection: &Shared,
    operations: Vec<Operation>,
    durability: Durability,
) -> Result<Written> {
    write(collection, durability, |writer| {
        operations
            .into_iter()
            .try_for_each(|operation| writer.apply(operation))
    })
}

pub(super) fn delete_matching(
    collection: &Shared,
    condition: &Expr,
    limit: usize,
    durability: Durability,
) -> Result<Written> {
    write(collection, durability, |writer| {
        let test = Test::new(writer.view, condition.conjuncts().iter().collect());
        let candidates = test.candidates()?;
        let delete = |document: Stored| {
            // The test may have put vectors into its copy, and the terms follow the record.
            writer.apply(Operation::delete(document.id))?;
            Ok(writer.deleted >= limit as u64)
        };
        (limit > 0)
            .then(|| test.each(&candidates, 0, Deadline::default(), delete))
            .transpose()
            .map(drop)
    })
}

fn write(
    collection: &Shared,
    durability: Durability,
    fill: impl FnOnce(&mut Writer<'_>) -> Result<()>,
) -> Result<Written> {
    let request = collection.begin("write")?;
    let sync = durability == Durability::Synced;
    let writers = collection.write_lock.lock();
    let view = collection.view();
    // The sync comes after the lock is released, so that concurrent writers share one.
    let mut writer = Writer::new(
        &view,
        collection.batch(if sync {
            Durability::Buffered
        } else {
            durability
        }),
    )?;
    let outcome = fill(&mut writer);
    let (version, deleted) = (writer.version, writer.deleted);
    let outcome = outcome.and_then(|()| writer.commit());
    // A batch that is refused pays for its reads.
    let request_units = view.stats().price() + outcome.as_ref().map_or(0.0, Writes::price);
    request.charge(request_units);
    drop((view, writers));
    outcome?;
    if sync {
        collection.database().sync()?;
    }
    Ok(Written {
        version,
        deleted,
        request_units,
    })
}

impl<'a> Writer<'a> {
    fn new(view: &'a View<'a>, batch: Batch) -> Result<Self> {
        let mut counts = view.counts()?;
        counts.last_version += 1;
        Ok(Self {
            view,
            batch,
            counts,
            version: Version(counts.last_version),
            changes: view
                .layout
                .indexes
                .iter()
                .map(|index| index.index.changes())
                .collect(),
            terms: Updates::default(),
            shards: Directory::default(),
            left: BTreeMap::new(),
            written: HashMap::new(),
            deleted: 0,
            work: Writes::default(),
        })
    }

    fn apply(&mut self, operation: Operation) -> Result<()> {
        let id = operation.id().to_owned();
        let (old, fresh_vectors) = match self.written.remove(&id) {
            Some(fresh) => fresh.unzip(),
            None => (self.view.find(&id)?, None),
        };
        let found = old.as_ref().map(|old| old.version);
        let conflict = || Error::Conflict {
            id: id.clone(),
            found,
        };
        if operation
            .condition
            .is_some_and(|condition| !condition.holds(found))
        {
            return Err(conflict());
        }
        let new = match operation.action {
            Action::Upsert(document) => Some(document),
            Action::Delete(_) => None,
            Action::Patch(_, patch) => {
                let mut document = Document::new(
                    &id,
                    self.whole(old.clone().ok_or_else(conflict)?, fresh_vectors)?,
                );
                patch
                    .apply(&mut document.body)
                    .map_err(|cause| document.refuse(cause))?;
                Some(document)
            }
        };
        let new = new
            .map(|document| Prepared::new(&self.view.layout, document, self.version))
            .transpose()?;
        let fresh = self.replace(old, new)?;
        self.written.insert(id, fresh);
        Ok(())
    }

    /// The body of `document` with its vectors, which are given if this batch wrote it.
    fn whole(
        &self,
        mut document: Stored,
        fresh_vectors: Option<Vec<Option<Vec<f32>>>>,
    ) -> Result<Value> {
        let Some(vectors) = fresh_vectors else {
            return Ok(self.view.whole(document)?.body);
        };
        for (index, vector) in self.view.layout.indexes.iter().zip(vectors) {
            let json = vector.map(|vector| vector_to_json(&vector, index.index.options().element));
            json.and_then(|json| index.path.set(&mut document.body, json));
        }
        Ok(document.body)
    }

    /// Puts `new` in the place of `old`. Either may be missing.
    fn replace(&mut self, old: Option<Stored>, new: Option<Prepared>) -> Result<Option<Fresh>> {
        let View {
            collection, layout, ..
        } = self.view;
        let number = old
            .as_ref()
            .map_or(DocumentId(self.counts.next_number), |old| old.number);
        match (&old, &new) {
            (None, None) => return Ok(None),
            (None, Some(new)) => {
                self.counts.next_number += 1;
                self.counts.documents += 1;
                self.batch.put(&collection.ids, &new.id, key(number));
            }
            (Some(old), None) => {
                self.counts.documents = self.counts.documents.saturating_sub(1);
                self.deleted += 1;
                self.batch.delete(&collection.ids, &old.id);
                self.batch.delete(&collection.documents, key(number));
            }
            (Some(_), Some(_)) => {}
        }
        self.work.documents += 1;
        let old = old.as_ref().map(|old| &old.body);
        self.terms.replace(
            &layout.rest.properties,
            number,
            old,
            new.as_ref().map(|new| &new.body),
        );
        for (at, index) in layout.indexes.iter().enumerate() {
            let new = new
                .as_ref()
                .and_then(|new| Some((&new.body, new.vectors[at].as_deref()?)));
            self.replace_vector((at, index), number, old, new)?;
        }
        Ok(new.map(
            |Prepared {
                 id,
                 body,
                 record,
                 vectors,
             }| {
                self.work.bytes += record.len() as u64;
                self.batch.put(&collection.documents, key(number), record);
                (
                    Stored {
                        number,
                        version: self.version,
                        id,
                        body,
                    },
                    vectors,
                )
            },
        ))
    }

    /// Takes a document out of the shard that its `old` body names, and puts it in that of the new.
    fn replace_vector(
        &mut self,
        (at, index): (usize, &PathIndex),
        number: DocumentId,
        old: Option<&Value>,
        new: Option<(&Value, &[f32])>,
    ) -> Result<()> {
        if let Some(key) = old.map(|old| shards::key_of(index, old))
            && let Some(shard) = self.shards.find(self.view, key.as_deref())?
        {
            self.changes[at].delete(shard, number);
            self.left.extend(key.map(|key| (key, (at, shard))));
        }
        if let Some((body, vector)) = new {
            let shard = self
                .shards
                .assign(self.view, index, body, &mut self.batch)?;
            self.changes[at]
                .put(shard, number, vector)
                .map_err(chainleaf_vectorindex::Error::from)?;
        }
        Ok(())
    }

    fn commit(mut self) -> Result<Writes> {
        let View {
            collection,
            snapshot,
            ..
        } = self.view;
        if self.work.documents == 0 {
            return Ok(self.work);
        }
        // A shard that is left empty is forgotten, so that its key's value goes with its documents.
        for (key, (at, shard)) in self.left {
            if self.changes[at].empties(snapshot, shard)? {
                self.batch.delete(&collection.shards, key);
            }
        }
        self.counts.write(collection, &mut self.batch);
        self.work.terms = self.terms.count();
        self.terms.write(&collection.properties, &mut self.batch);
        self.work.vectors = Changes::commit_all(self.changes, self.batch)?;
        Ok(self.work)
    }
}
