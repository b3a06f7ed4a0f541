//! Commits documents and all their index terms in one batch.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use chainleaf_bwtree::Batch;
use chainleaf_vectorindex::{Changes, DocumentId, Shard};
use serde_json::Value;

use super::counts::Counts;
use super::layout::PathIndex;
use super::matches::{Deadline, Test};
use super::ordinals::Lane;
use super::prepare::Prepared;
use super::read::{Stored, View, key};
use super::shards::{self, Directory};
use super::{Partition, Portable, receipts};
use crate::document::vector_to_json;
use crate::encoding::Header;
use crate::operation::Action;
use crate::partition_key::{Address, is_stray};
use crate::properties::Updates;
use crate::work::Writes;
use crate::{
    Document, Durability, Error, Filter, InvalidDocument, Operation, Result, Version, Written,
};

/// An operation on its way to a partition.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Change {
    pub address: Address,
    pub operation: Operation,
    /// The least ordinal that a document which it inserts may have.
    pub ordinal_min: u64,
}

/// One or none for each index.
type Vectors = Vec<Option<Vec<f32>>>;
/// A document that the batch has stored.
type Fresh = (Stored, Vectors);

/// A batch in the making, under the partition's write lock.
pub(crate) struct Writer<'a> {
    view: &'a View<'a>,
    batch: Batch,
    counts: Counts,
    /// Whether it commits even if no document changes.
    is_forced: bool,
    /// One for each index of the layout.
    changes: Vec<Changes>,
    terms: Updates,
    shards: Directory,
    /// The shards that a document has left, by their keys, each with the position of its index.
    left: BTreeMap<Vec<u8>, (usize, Shard)>,
    /// What the batch has made of each document that it has written so far.
    written: HashMap<Address, Option<Fresh>>,
    deleted: u64,
    work: Writes,
}

/// Has `fill` make a batch for each of `partitions`, and commits them in turn, so that a batch which is
/// refused leaves all unchanged. Their version is at least `version_min`.
///
/// It also returns the charge, which a batch that is refused pays for its reads.
pub(crate) fn together(
    partitions: &[&Partition],
    version_min: u64,
    durability: Durability,
    fill: impl FnOnce(&mut [Writer<'_>]) -> Result<()>,
) -> (Result<Written>, f64) {
    if let Err(error) = partitions
        .iter()
        .try_for_each(|partition| partition.mover.report())
    {
        return (Err(error), 0.0);
    }
    let _locks: Vec<_> = partitions
        .iter()
        .map(|partition| partition.shared.write_lock.lock())
        .collect();
    let views: Vec<_> = partitions
        .iter()
        .map(|partition| partition.shared.view())
        .collect();
    let mut written = Written::NOTHING;
    let writers = views
        .iter()
        .map(|view| Writer::new(view, version_min, durability));
    let outcome = writers.collect::<Result<Vec<_>>>().and_then(|mut writers| {
        fill(&mut writers)?;
        let to_change = writers.iter().filter(|writer| writer.has_changes()).count();
        let mut applied = 0;
        writers.into_iter().try_for_each(|writer| {
            let (version, deleted) = (Version(writer.counts.last_version), writer.deleted);
            let is_change = writer.has_changes();
            let outcome = writer.commit();
            applied +=
                usize::from(is_change && outcome.as_ref().err().is_none_or(Error::was_applied));
            let request_units = match outcome {
                Err(cause) if (1..to_change).contains(&applied) => {
                    return Err(Error::PartlyApplied(Arc::new(cause.before_write())));
                }
                outcome => outcome?.price(),
            };
            written = written.beside(Written {
                version,
                deleted,
                request_units,
            });
            Ok(())
        })
    });
    written.request_units += views.iter().map(|view| view.stats().price()).sum::<f64>();
    (outcome.map(|()| written), written.request_units)
}

impl<'a> Writer<'a> {
    fn new(view: &'a View<'a>, version_min: u64, durability: Durability) -> Result<Self> {
        let mut counts = view.counts()?;
        counts.last_version = version_min.max(counts.last_version + 1);
        Ok(Self {
            view,
            batch: view.partition.batch(durability),
            counts,
            is_forced: false,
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

    /// The documents that it has written so far.
    pub fn addresses(&self) -> impl Iterator<Item = &Address> {
        self.written.keys()
    }

    fn has_changes(&self) -> bool {
        self.work.documents > 0
    }

    /// Makes sure that the version is recorded, and that no later ordinal is below `ordinal_min`.
    pub fn raise(&mut self, ordinal_min: u64) {
        self.counts.next_ordinal = self.counts.next_ordinal.max(ordinal_min);
        self.is_forced = true;
    }

    /// Runs `fill`, unless a batch with this token has been committed. Then it returns what that did.
    pub fn once(
        &mut self,
        token: u128,
        fill: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Option<(Version, u64)>> {
        let receipt = receipts::find(self.view, token)?;
        if receipt.is_none() {
            fill(self)?;
            receipts::put(
                self.view,
                &mut self.batch,
                token,
                (Version(self.counts.last_version), self.deleted),
            )?;
            self.is_forced = true;
        }
        Ok(receipt)
    }

    /// Deletes up to `limit` of the documents that match, and says how many.
    pub fn delete_matching(&mut self, filter: &Filter, limit: u64) -> Result<u64> {
        let (view, before) = (self.view, self.deleted);
        let test = Test::new(view, filter.condition()?.conjuncts().iter().collect());
        if limit > 0 {
            test.each(&test.candidates()?, 0, Deadline::default(), |document| {
                // The test may have put vectors into its copy, and the terms follow the record.
                self.restore(view.address(&document)?, None)?;
                Ok(self.deleted - before >= limit)
            })?;
        }
        Ok(self.deleted - before)
    }

    /// Makes the document at `address` what another partition has there, version and ordinal included.
    /// A new one must have a greater ordinal than any here.
    pub fn restore(&mut self, address: Address, document: Option<Portable>) -> Result<()> {
        let (old, _) = self.take(&address)?;
        let number = old
            .as_ref()
            .map_or(self.counts.next_number, |old| old.number.0);
        let new = document
            .map(|document| document.prepare(self.view, number))
            .transpose()?;
        self.replace(address, old, new)
    }

    /// The document at `address`, and its vectors if this batch wrote it.
    fn take(&mut self, address: &Address) -> Result<(Option<Stored>, Option<Vectors>)> {
        Ok(match self.written.remove(address) {
            Some(fresh) => fresh.unzip(),
            None => (self.view.find(&address.entry)?, None),
        })
    }

    pub fn apply(
        &mut self,
        Change {
            address,
            operation,
            ordinal_min,
        }: Change,
        lane: Lane,
    ) -> Result<()> {
        let id = operation.id().to_owned();
        let (old, fresh_vectors) = self.take(&address)?;
        let found = old.as_ref().map(Stored::version);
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
                if self
                    .view
                    .layout
                    .rest
                    .partition_key
                    .address(&id, &document.body)?
                    != address
                {
                    return Err(document.refuse(InvalidDocument::PartitionKeyChanged));
                }
                Some(document)
            }
        };
        let fresh_lead = lane
            .first_from(ordinal_min.max(self.counts.next_ordinal))
            .saturating_sub(self.counts.next_number);
        let header = Header {
            version: self.counts.last_version,
            lead: old.as_ref().map_or(fresh_lead, |old| old.header.lead),
        };
        let new = new
            .map(|document| Prepared::new(self.view.layout.shapes(), document, header))
            .transpose()?;
        self.replace(address, old, new)
    }

    /// The body of `document` with its vectors, which are given if this batch wrote it.
    fn whole(&self, mut document: Stored, fresh_vectors: Option<Vectors>) -> Result<Value> {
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
    fn replace(
        &mut self,
        address: Address,
        old: Option<Stored>,
        new: Option<Prepared>,
    ) -> Result<()> {
        let View {
            partition, layout, ..
        } = self.view;
        let number = old
            .as_ref()
            .map_or(DocumentId(self.counts.next_number), |old| old.number);
        match (&old, &new) {
            (None, None) => {
                self.written.insert(address, None);
                return Ok(());
            }
            (None, Some(new)) => {
                self.counts.next_number += 1;
                self.counts.next_ordinal = self.counts.next_number + new.header.lead;
                self.counts.documents += 1;
                self.batch.put(&partition.ids, &address.entry, key(number));
            }
            (Some(_), None) => {
                self.counts.documents = self.counts.documents.saturating_sub(1);
                self.deleted += 1;
                self.batch.delete(&partition.ids, &address.entry);
                self.batch.delete(&partition.documents, key(number));
            }
            (Some(_), Some(_)) => {}
        }
        self.work.documents += 1;
        let (removed, added) = (
            old.as_ref().map_or(0, |old| old.record_bytes),
            new.as_ref().map_or(0, |new| new.record.len()),
        );
        self.counts.record_bytes =
            (self.counts.record_bytes + added as u64).saturating_sub(removed as u64);
        self.counts.has_stray_ids |= new.as_ref().is_some_and(|new| is_stray(&new.id, &new.body));
        self.work.bytes += added as u64;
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
        let fresh = new.map(
            |Prepared {
                 header,
                 id,
                 body,
                 record,
                 vectors,
             }| {
                self.batch.put(&partition.documents, key(number), record);
                (
                    Stored {
                        number,
                        header,
                        record_bytes: added,
                        id,
                        body,
                    },
                    vectors,
                )
            },
        );
        self.written.insert(address, fresh);
        Ok(())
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
            partition,
            snapshot,
            ..
        } = self.view;
        if !self.has_changes() && !self.is_forced {
            return Ok(self.work);
        }
        // Deleting documents also writes counts and postings, which a full disk would refuse.
        if self.has_changes() && self.deleted == self.work.documents {
            self.batch = self.batch.use_reserve();
        }
        // A shard that is left empty is forgotten, so that its key's value goes with its documents.
        for (key, (at, shard)) in self.left {
            if self.changes[at].empties(snapshot, shard)? {
                self.batch.delete(&partition.shards, key);
            }
        }
        self.counts.write(partition, &mut self.batch);
        self.work.terms = self.terms.count();
        self.terms.write(&partition.properties, &mut self.batch);
        self.work.vectors = Changes::commit_all(self.changes, self.batch)?;
        Ok(self.work)
    }
}
