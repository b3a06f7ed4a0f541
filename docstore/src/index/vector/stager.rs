//! Turns mutations of documents into puts and deletes of rows.

use std::collections::BTreeMap;

use chainleaf_bwtree::Batch;
use chainleaf_vectorindex::{Changes, Shard};

use super::shards::ShardDirectory;
use super::{PathIndex, shards};
use crate::Result;
use crate::index::{Entry, Mutation, Staged, Stager, unpack};
use crate::metering::stats::Writes;
use crate::partition::reader::PartitionReader;

pub(super) struct VectorStager<'a> {
    index: &'a PathIndex,
    reader: &'a PartitionReader<'a>,
    changes: Changes,
    shards: ShardDirectory,
    /// The shards that a document has left, by their keys in the directory.
    left_shards: BTreeMap<Vec<u8>, Shard>,
    /// Holds the vector index's own write lock until the batch is committed.
    staged: Option<chainleaf_vectorindex::Staged<'a>>,
}

impl<'a> VectorStager<'a> {
    pub fn new(index: &'a PathIndex, reader: &'a PartitionReader<'a>) -> Self {
        Self {
            index,
            reader,
            changes: index.vectors.changes(),
            shards: ShardDirectory::default(),
            left_shards: BTreeMap::new(),
            staged: None,
        }
    }
}

impl Stager for VectorStager<'_> {
    /// Deletes the row from the old document's shard, and puts it in the new document's shard.
    fn stage(
        &mut self,
        mutation: &Mutation<'_>,
        entry: Option<Entry>,
        batch: &mut Batch,
    ) -> Result<()> {
        if let Some(old) = mutation.old {
            let key = shards::key_of(self.index, &old.body);
            if let Some(shard) = self.shards.find(self.reader, self.index, key.as_deref())? {
                self.changes.delete(shard, mutation.number);
                self.left_shards.extend(key.map(|key| (key, shard)));
            }
        }
        if let Some((new, row)) = mutation.new.zip(entry) {
            let shard = self
                .shards
                .assign(self.reader, self.index, &new.body, batch)?;
            self.changes
                .put_encoded(shard, mutation.number, unpack(row));
        }
        Ok(())
    }

    fn finish(&mut self, batch: &mut Batch, work: &mut Writes) -> Result<Staged> {
        if self.changes.is_empty() {
            return Ok(Staged::default());
        }
        // Remove an emptied shard from the directory, so that the value of its shard key is deleted
        // along with its documents.
        for (key, &shard) in &self.left_shards {
            if self.changes.empties(&self.reader.snapshot, shard)? {
                batch.delete(&self.index.shards, key);
            }
        }
        let vectors = &self.index.vectors;
        let committed = self
            .staged
            .insert(vectors.stage(&mut self.changes, batch)?)
            .committed;
        work.vectors.rows += committed.rows;
        work.vectors.graph_rows += committed.graph_rows;
        if committed.graph_rows > 0 {
            // A delete or a patch has not been told of a failure while it was prepared.
            vectors.report_failure()?;
        }
        Ok(Staged {
            must_throttle: committed.graph_rows > 0 && vectors.needs_back_pressure()?,
        })
    }
}
