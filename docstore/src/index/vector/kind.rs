//! Opens, creates and destroys vector indexes.

use std::sync::Arc;

use chainleaf_bwtree::{Batch, Keyspace, KeyspaceOptions};
use chainleaf_vectorindex::Index as Vectors;

use super::{PathIndex, shards};
use crate::catalog::description::{Definition, Description, VECTOR_KIND};
use crate::document::path::Path;
use crate::index::set::IndexSet;
use crate::index::{Index, Kind};
use crate::partition::context::PartitionContext;
use crate::{Contents, Database, Error, Result, VectorIndex};

pub(super) struct VectorKind;

impl VectorIndex {
    /// Validates the index's paths and options, and returns its definition.
    pub(crate) fn definition(&self) -> Result<Definition> {
        self.paths()?;
        Ok(Definition {
            kind: VECTOR_KIND.to_owned(),
            path: self.path.clone(),
            shard_key: self.shard_key.clone(),
            options: serde_json::to_value(&self.options).expect("options are plain data"),
        })
    }

    pub(super) fn defined_by(definition: &Definition) -> Result<Self> {
        let options = serde_json::from_value(definition.options.clone());
        Ok(Self {
            path: definition.path.clone(),
            options: options.map_err(|cause| Error::InvalidPolicy(cause.to_string()))?,
            shard_key: definition.shard_key.clone(),
        })
    }
}

fn open_shards(context: &PartitionContext, description: &Description) -> Result<Keyspace> {
    let name = description.keyspace_name("shards");
    Ok(context
        .database
        .keyspace_buffered(&name, KeyspaceOptions::new())?)
}

/// Refuses an index on `path` that would overlap another vector index, a shard key or the partition key.
fn check_overlaps(others: &IndexSet, path: &Path, shard_key: Option<&Path>) -> Result<()> {
    if let Some(other) = others
        .vector_indexes()
        .find(|other| other.path.overlaps(path))
    {
        return Err(Error::IndexExists(other.path.to_string()));
    }
    // A vector is in its record at some times and detached at others, so no key may depend on it.
    let shard_keys = others.vector_indexes().flat_map(|other| &other.shard_key);
    for key in shard_keys
        .chain(shard_key)
        .chain(others.description.partition_key.paths())
    {
        let mut vector_paths = others
            .vector_indexes()
            .map(|other| &other.path)
            .chain([path]);
        if let Some(vector) = vector_paths.find(|vector| vector.overlaps(key)) {
            return Err(Error::InvalidPolicy(format!(
                "the shard or partition key {key} overlaps the vector at {vector}"
            )));
        }
    }
    Ok(())
}

impl Kind for VectorKind {
    fn name(&self) -> &'static str {
        VECTOR_KIND
    }

    fn open(
        &self,
        context: &PartitionContext,
        description: &Description,
    ) -> Result<Vec<Arc<dyn Index>>> {
        // Open the indexes first, so that the `shards` keyspace is not created if one of them is
        // unreadable.
        let mut opened = Vec::new();
        for listed in description.indexes_of_kind(VECTOR_KIND) {
            let name = description.index_name(listed.number);
            opened.push((
                listed,
                Vectors::open(&context.database, &name, &context.linker)?,
            ));
        }
        let shards = open_shards(context, description)?;
        let mut indexes: Vec<Arc<dyn Index>> = Vec::new();
        for (listed, vectors) in opened {
            indexes.push(Arc::new(PathIndex {
                path: Path::parse(&listed.path)?,
                shard_key: listed.shard_key.as_deref().map(Path::parse).transpose()?,
                number: listed.number,
                vectors,
                shards: shards.clone(),
            }));
        }
        Ok(indexes)
    }

    fn create(
        &self,
        context: &PartitionContext,
        others: &IndexSet,
        definition: &Definition,
        number: u32,
    ) -> Result<Arc<dyn Index>> {
        let wanted = VectorIndex::defined_by(definition)?;
        let (path, shard_key) = wanted.paths()?;
        check_overlaps(others, &path, shard_key.as_ref())?;
        let name = others.description.index_name(number);
        Vectors::destroy(&context.database, &name)?;
        Ok(Arc::new(PathIndex {
            path,
            shard_key,
            number,
            vectors: Vectors::create(&context.database, &name, wanted.options, &context.linker)?,
            shards: open_shards(context, &others.description)?,
        }))
    }

    fn destroy(
        &self,
        context: &PartitionContext,
        description: &Description,
        number: u32,
        batch: &mut Batch,
    ) -> Result<()> {
        Vectors::destroy(&context.database, &description.index_name(number))?;
        let keys = shards::prefix(number)..shards::prefix(number + 1);
        batch.delete_range(&open_shards(context, description)?, keys);
        Ok(())
    }

    fn contents(&self, keyspace: &str) -> Option<Contents> {
        Some(match keyspace {
            "shards" => Contents::Shards,
            "vectors" => Contents::Vectors,
            "codes" => Contents::Codes,
            "edges" | "pending" | "packed" | "unpacked" => Contents::Graph,
            "meta" => Contents::IndexMetadata,
            _ => return None,
        })
    }

    fn register_merge_operators(&self, database: &Database) {
        Vectors::register_merge_operators(database);
    }
}
