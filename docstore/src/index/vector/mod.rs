//! The vector index on one path of a partition's documents.
//!
//! The `chainleaf_vectorindex` crate stores the vectors, their quantized codes and the graph. This
//! module maps documents to that crate's rows. A vector that is written while its path has an index
//! is *detached*: only the index stores it, and the record has `null` in its place.

mod check;
pub(crate) mod info;
mod kind;
pub(crate) mod shards;
mod stager;

use std::time::Instant;

use chainleaf_bwtree::Keyspace;
use chainleaf_vectorindex::EncodedRow;

use self::check::VectorChecker;
use self::stager::VectorStager;
use super::set::IndexSet;
use super::{Checker, Entry, Index, Kind, Stager};
use crate::catalog::description::{Definition, VECTOR_KIND};
use crate::document::path::Path;
use crate::document::vector_from_json;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::{Document, Error, IndexOptions, Result, VectorIndex};

pub(super) const KIND: &dyn Kind = &kind::VectorKind;

pub(crate) struct PathIndex {
    pub path: Path,
    pub shard_key: Option<Path>,
    pub number: u32,
    pub vectors: chainleaf_vectorindex::Index,
    /// The directory of [`shards`], which all the vector indexes of a partition share.
    shards: Keyspace,
}

impl PathIndex {
    pub fn options(&self) -> &IndexOptions {
        self.vectors.options()
    }

    /// The vector that `body` itself has at the index's path, if the index would accept it.
    pub fn inline_vector(&self, body: &serde_json::Value) -> Option<Vec<f32>> {
        vector_from_json(self.path.get(body)?).filter(|vector| self.options().admit(vector).is_ok())
    }
}

impl Index for PathIndex {
    fn number(&self) -> Option<u32> {
        Some(self.number)
    }

    fn definition(&self) -> Option<Definition> {
        let index = VectorIndex {
            path: self.path.to_string(),
            options: self.options().clone(),
            shard_key: self.shard_key.as_ref().map(Path::to_string),
        };
        index.definition().ok()
    }

    /// Tuning options are not compared, so that the same `add_index` call still succeeds after a
    /// default has changed.
    fn satisfies(&self, wanted: &Definition) -> bool {
        let shape = |options: &IndexOptions| {
            (
                options.dimensions,
                options.metric,
                options.element,
                options.index,
                options.quantizer,
            )
        };
        wanted.kind == VECTOR_KIND
            && wanted.path == self.path.as_str()
            && wanted.shard_key.as_deref() == self.shard_key.as_ref().map(Path::as_str)
            && VectorIndex::defined_by(wanted)
                .is_ok_and(|wanted| shape(&wanted.options) == shape(self.options()))
    }

    /// The entry is the encoded row. A document that is older than the index has its vector in its body.
    fn prepare(&self, document: &Document) -> Result<Option<Entry>> {
        let row = match document.detached_vector(&self.path) {
            Some(vector) => self.vectors.encode_row(vector),
            None if let Some(vector) = self.inline_vector(&document.body) => {
                self.vectors.encode_row(&vector)
            }
            None => return Ok(None),
        };
        let row = row.map_err(|cause| document.refuse_vector(&self.path, cause))?;
        Ok(Some(Box::new(row)))
    }

    fn wait_for_backlog(&self) -> Result<()> {
        Ok(self.vectors.wait_for_backlog()?)
    }

    fn precompute(&self, entries: Vec<&mut Entry>) -> Result<()> {
        let rows = entries
            .into_iter()
            .filter_map(|entry| entry.downcast_mut::<EncodedRow>());
        Ok(self.vectors.quantize(rows)?)
    }

    fn stager<'a>(&'a self, reader: &'a PartitionReader<'a>) -> Box<dyn Stager + 'a> {
        Box::new(VectorStager::new(self, reader))
    }

    fn throttle(&self) {
        self.vectors.wait_for_backlog_quietly();
    }

    fn checker<'a>(&'a self, reader: &'a PartitionReader<'a>) -> Box<dyn Checker + 'a> {
        Box::new(VectorChecker {
            index: self,
            reader,
            owned_rows: 0,
        })
    }

    fn detached_path(&self) -> Option<(&Path, &IndexOptions)> {
        Some((&self.path, self.options()))
    }

    fn read_detached(
        &self,
        reader: &PartitionReader<'_>,
        document: &StoredDocument,
    ) -> Result<Option<Vec<f32>>> {
        let Some(shard) = reader.shard_of(self, &document.body)? else {
            return Ok(None);
        };
        reader.stats().vector_reads += 1;
        Ok(self.vectors.get(&reader.snapshot, shard, document.number)?)
    }

    fn catch_up(&self, deadline: Option<Instant>) -> Result<bool> {
        Ok(match deadline {
            Some(deadline) => self.vectors.catch_up_by(deadline)?,
            None => self.vectors.catch_up().map(|()| true)?,
        })
    }

    fn deferred_rows(&self) -> u64 {
        self.vectors.unfinished_load_rows()
    }

    fn set_background_cores(&self, cores: Option<f64>) {
        self.vectors.set_background_cores(cores);
    }
}

impl IndexSet {
    /// Every vector index, including those being dropped, since they may still hold a document's
    /// vector.
    pub fn vector_indexes(&self) -> impl Iterator<Item = &PathIndex> {
        self.of_type()
    }

    pub fn active_vector_indexes(&self) -> impl Iterator<Item = &PathIndex> {
        self.vector_indexes().filter(|&index| self.is_active(index))
    }

    /// The vector index on `path`, or the only one if no path is given.
    pub fn vector_index(&self, path: Option<&str>) -> Result<&PathIndex> {
        let mut fitting = self
            .active_vector_indexes()
            .filter(|index| path.is_none_or(|path| index.path.as_str() == path));
        match (fitting.next(), fitting.next()) {
            (Some(index), None) => Ok(index),
            _ => Err(Error::NoSuchIndex {
                wanted: path.map(str::to_owned),
                indexed: self
                    .active_vector_indexes()
                    .map(|index| index.path.to_string())
                    .collect(),
            }),
        }
    }
}
