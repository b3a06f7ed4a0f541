//! The second step of a write: under the partition's lock, each change becomes a mutation.

use std::collections::HashMap;

use chainleaf_bwtree::Batch;
use chainleaf_vectorindex::DocumentId;

use super::change::{Change, Effect};
use super::commit::{FinishedBatch, PartitionBatch};
use crate::catalog::partition_key::{Address, has_mismatched_id};
use crate::document::encoding::Header;
use crate::document::path::Path;
use crate::document::vector_to_json;
use crate::index::{Cause, Index, Mutation};
use crate::partition::counts::Counts;
use crate::partition::ordinals::OrdinalPlan;
use crate::partition::reader::{PartitionReader, StoredDocument, record_key};
use crate::query::plan::needs::Needs;
use crate::{
    Document, Durability, Error, Filter, InvalidDocument, Patch, Prepared, Receipt, Result, Version,
};

/// A document's current state, as the batch sees it. `vectors` has its detached vectors if this
/// batch wrote the document. Otherwise they must be read from the indexes.
pub(super) struct Current {
    pub stored: StoredDocument,
    vectors: Option<Vec<(Path, Vec<f32>)>>,
}

/// Builds one partition's batch.
pub(crate) struct Writer<'a> {
    pub reader: &'a PartitionReader<'a>,
    batch: PartitionBatch<'a>,
    counts: Counts,
    /// Whether the batch is committed even if no document changes.
    is_forced: bool,
    /// The latest state of each document that the batch has written. `None` is a deleted document.
    pub(super) written: HashMap<Address, Option<Current>>,
    deleted: u64,
    /// How many of the deleted documents had expired, and so did not exist for the caller.
    deleted_expired: u64,
    is_copying: bool,
}

impl<'a> Writer<'a> {
    /// The batch's version is the partition's next version, or `version_min` if that is greater.
    pub fn new(
        reader: &'a PartitionReader<'a>,
        version_min: u64,
        durability: Durability,
    ) -> Result<Self> {
        let mut counts = reader.counts()?;
        counts.last_version = version_min.max(counts.last_version + 1);
        Ok(Self {
            reader,
            batch: PartitionBatch::new(reader, durability, |_| true),
            counts,
            is_forced: false,
            written: HashMap::new(),
            deleted: 0,
            deleted_expired: 0,
            is_copying: false,
        })
    }

    pub fn version(&self) -> Version {
        Version(self.counts.last_version)
    }

    /// How many documents the batch has deleted so far.
    pub fn deleted(&self) -> u64 {
        self.deleted - self.deleted_expired
    }

    /// The addresses of the documents that the batch has written so far.
    pub fn addresses(&self) -> impl Iterator<Item = &Address> {
        self.written.keys()
    }

    pub fn has_changes(&self) -> bool {
        self.batch.work.documents > 0
    }

    /// The underlying batch, to which the caller can add its own keys. After this call the batch is
    /// committed even if no document changes.
    pub fn keys(&mut self) -> &mut Batch {
        self.is_forced = true;
        &mut self.batch.keys
    }

    /// Makes sure that the version is recorded, and that no later ordinal is below `ordinal_min`.
    pub fn raise(&mut self, ordinal_min: u64) {
        self.counts.next_ordinal = self.counts.next_ordinal.max(ordinal_min);
        self.is_forced = true;
    }

    /// Makes the later changes [copies](Cause::Copy) of what was written elsewhere.
    pub fn start_copying(&mut self) {
        self.is_copying = true;
    }

    pub fn apply_all(
        &mut self,
        changes: impl IntoIterator<Item = Change>,
        ordinals: OrdinalPlan,
    ) -> Result<()> {
        changes
            .into_iter()
            .try_for_each(|change| self.apply(change, ordinals).map(drop))
    }

    /// [`Self::apply`], with a receipt.
    pub(super) fn apply_with_receipt(
        &mut self,
        change: Change,
        ordinals: OrdinalPlan,
    ) -> Result<Receipt> {
        let address = change.address.clone();
        let has_body = matches!(change.effect, Effect::Patch(..) | Effect::Read(_));
        let existed = self.apply(change, ordinals)?;
        let unwritten;
        let current = match self.written.get(&address) {
            Some(written) => written,
            None => {
                unwritten = self.read(&address)?;
                &unwritten
            }
        };
        let stamp = |current: &Current| {
            let written_ms = self.written_ms(current);
            written_ms.map(|written_ms| current.stored.stamp(written_ms))
        };
        let body = |current| self.whole(current).map(|whole| whole.body);
        Ok(Receipt {
            existed,
            stamp: current.as_ref().map(stamp).transpose()?,
            body: current
                .as_ref()
                .filter(|_| has_body)
                .map(body)
                .transpose()?,
        })
    }

    /// The document at `address` before the batch.
    fn read(&self, address: &Address) -> Result<Option<Current>> {
        let stored = self.reader.find(&address.entry)?;
        Ok(stored.map(|stored| Current {
            stored,
            vectors: None,
        }))
    }

    /// Returns whether the document existed.
    pub(super) fn apply(&mut self, change: Change, ordinals: OrdinalPlan) -> Result<bool> {
        let (current, was_written) = match self.written.remove(&change.address) {
            Some(written) => (written, true),
            None => (self.read(&change.address)?, false),
        };
        let old = current.as_ref().map(|current| &current.stored);
        let has_expired = match old {
            Some(stored) if !was_written => self.reader.is_expired(stored.number)?,
            _ => false,
        };
        let live = current.as_ref().filter(|_| !has_expired);
        let found = live.map(|live| live.stored.version());
        let conflict = |id: &str| Error::Conflict {
            id: id.to_owned(),
            found,
        };
        if change
            .condition
            .is_some_and(|condition| !condition.holds(found))
        {
            return Err(conflict(change.id()));
        }
        if let Some((guard, live)) = change.guard.as_ref().zip(live)
            && !self.matches(live, guard)?
        {
            return Err(Error::Unmatched(change.id().to_owned()));
        }

        let number = old.map_or(DocumentId(self.counts.next_number), |old| old.number);
        let mut version = self.version();
        let mut ordinal = old.map_or_else(
            || ordinals.assign(change.position, self.counts.next_ordinal),
            StoredDocument::ordinal,
        );
        let mut written_ms = Some(self.reader.now_ms);
        let mut entries = change.entries;
        let prepared = match change.effect {
            Effect::Upsert(prepared) => Some(prepared),
            Effect::Copy {
                prepared,
                version: own_version,
                ordinal: own_ordinal,
                written_ms: own_time,
            } => {
                (version, ordinal, written_ms) = (own_version, own_ordinal, own_time);
                Some(prepared)
            }
            // A patch depends on the stored document, so it can only be prepared here.
            Effect::Patch(id, patch) => {
                let live = live.ok_or_else(|| conflict(&id))?;
                let prepared = self.patch(live, patch, &change.address)?;
                entries = self.batch.prepare(&prepared.document)?;
                Some(prepared)
            }
            Effect::Delete(_) => None,
            Effect::Read(id) => {
                found.ok_or_else(|| conflict(&id))?;
                if was_written {
                    self.written.insert(change.address, current);
                }
                return Ok(true);
            }
        };
        let new = prepared
            .map(|prepared| self.put(number, version, ordinal, prepared))
            .transpose()?;

        let mutation = Mutation {
            number,
            old,
            new: new.as_ref().map(|new| &new.stored),
            written_ms,
            cause: match self.is_copying {
                true => Cause::Copy,
                false => Cause::Write {
                    version: version.0,
                    address: &change.address,
                },
            },
        };
        self.deleted_expired += u64::from(has_expired && new.is_none());
        if mutation.old.is_some() || mutation.new.is_some() {
            self.count(&change.address, &mutation);
            self.reader.stage_time(&mutation, &mut self.batch.keys);
            self.batch.stage(&mutation, entries)?;
        }
        self.written.insert(change.address, new);
        Ok(found.is_some())
    }

    fn written_ms(&self, current: &Current) -> Result<Option<u64>> {
        match current.vectors {
            Some(_) => Ok(Some(self.reader.now_ms)),
            None => self.reader.written_ms(&current.stored),
        }
    }

    pub(super) fn matches(&self, current: &Current, filter: &Filter) -> Result<bool> {
        let condition = filter.condition()?;
        if self.reader.partition.context.playback().is_some() && !filter.is_reproducible {
            return Err(Error::Unsupported(
                "on a replica set, a write's condition cannot use the time, RAND, VectorDistance, or a trigonometric or exponential function",
            ));
        }
        let needs = Needs::of(&self.reader.indexes, [condition]);
        let loaded = match current.vectors {
            Some(_) if needs.reads_vectors() => {
                needs.adopt(self.whole(current)?, self.written_ms(current)?)
            }
            Some(_) => needs.adopt(current.stored.clone(), self.written_ms(current)?),
            None => needs.load(self.reader, current.stored.clone())?,
        };
        loaded.evaluate(|scope| scope.holds(condition))
    }

    /// The document with its vectors.
    fn whole(&self, current: &Current) -> Result<StoredDocument> {
        let indexes = &self.reader.indexes;
        let mut whole = current.stored.clone();
        match &current.vectors {
            None => whole = self.reader.whole(whole)?,
            Some(vectors) => {
                for (path, options) in indexes.active().filter_map(Index::detached_path) {
                    if let Some((_, vector)) = vectors.iter().find(|(other, _)| other == path) {
                        path.set(&mut whole.body, vector_to_json(vector, options.element));
                    }
                }
            }
        }
        Ok(whole)
    }

    fn patch(&self, current: &Current, patch: Patch, address: &Address) -> Result<Prepared> {
        let indexes = &self.reader.indexes;
        let whole = self.whole(current)?;
        let mut document = Document::new(whole.id, whole.body);
        patch
            .apply(&mut document.body)
            .map_err(|cause| document.refuse(cause))?;
        let partition_key = &indexes.description.partition_key;
        if partition_key.address(&document.id, &document.body)? != *address {
            return Err(document.refuse(InvalidDocument::PartitionKeyChanged));
        }
        Prepared::new(document, &indexes.detached_paths)
    }

    /// Adds the record of `prepared` to the batch.
    fn put(
        &mut self,
        number: DocumentId,
        Version(version): Version,
        ordinal: u64,
        prepared: Prepared,
    ) -> Result<Current> {
        let ordinal_offset = ordinal
            .checked_sub(number.0)
            .ok_or_else(|| self.reader.partition.malformed("a document's ordinal"))?;
        let Document { id, body, vectors } = prepared.document;
        let mut stored = StoredDocument {
            number,
            header: Header {
                version,
                ordinal_offset,
            },
            record_bytes: 0,
            id,
            body,
        };
        self.batch.put_record(&mut stored, &prepared.payload);
        Ok(Current {
            stored,
            vectors: Some(vectors),
        })
    }

    /// Updates the `ids` keyspace and the counts for `mutation`.
    fn count(&mut self, address: &Address, mutation: &Mutation<'_>) {
        let partition = self.reader.partition;
        let keys = &mut self.batch.keys;
        match (mutation.old, mutation.new) {
            (None, Some(new)) => {
                self.counts.next_number += 1;
                self.counts.next_ordinal = new.ordinal() + 1;
                self.counts.documents += 1;
                keys.put(&partition.ids, &address.entry, record_key(mutation.number));
            }
            (Some(_), None) => {
                self.counts.documents = self.counts.documents.saturating_sub(1);
                self.deleted += 1;
                keys.delete(&partition.ids, &address.entry);
                keys.delete(&partition.documents, record_key(mutation.number));
            }
            _ => {}
        }
        self.counts.resize_record(mutation);
        self.counts.has_mismatched_ids |= mutation
            .new
            .is_some_and(|new| has_mismatched_id(&new.id, &new.body));
        self.batch.work.documents += 1;
    }

    /// Returns the batch, or `None` if there is nothing to commit.
    pub fn finish(mut self) -> Result<Option<FinishedBatch<'a>>> {
        if !self.has_changes() && !self.is_forced {
            return Ok(None);
        }
        // A batch of deletes also writes counts and postings, so it may use the disk's reserve.
        // Otherwise a full disk would refuse it.
        self.batch.uses_reserve = self.has_changes() && self.deleted == self.batch.work.documents;
        self.counts
            .write(self.reader.partition, &mut self.batch.keys);
        self.batch.finish().map(Some)
    }
}
