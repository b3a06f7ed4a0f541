//! What the catalog stores about a collection, and the names of its keyspaces and child databases.
//!
//! A description is stored as JSON, so the names of its fields are part of the format.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::partition_key::PartitionKey;
use crate::document::encoding::FORMAT_VERSION;
use crate::index::property::rules::Rules;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Description {
    version: u32,
    /// Names the collection's keyspaces.
    pub number: u32,
    /// The paths that the property index covers.
    pub properties: Rules,
    pub partition_key: PartitionKey,
    /// How many indexes have ever been added, which is also the next index's number.
    pub indexes_made: u32,
    /// The indexes that have been added. The property index is not among them.
    pub indexes: Vec<IndexDescription>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct IndexDescription {
    pub path: String,
    pub shard_key: Option<String>,
    /// Names the index's keyspaces.
    pub number: u32,
    pub phase: Phase,
    /// The name of its [kind](crate::index::Kind).
    #[serde(default = "vector_kind", skip_serializing_if = "is_vector_kind")]
    pub kind: String,
    /// A vector index has none here, because it keeps its options in its own keyspaces.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub options: Option<Value>,
}

/// The kind of every index in format 1, which does not store the name.
pub(crate) const VECTOR_KIND: &str = "vector";

fn vector_kind() -> String {
    VECTOR_KIND.to_owned()
}

fn is_vector_kind(kind: &str) -> bool {
    kind == VECTOR_KIND
}

/// All that is needed to create an index of any kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Definition {
    pub kind: String,
    pub path: String,
    pub shard_key: Option<String>,
    /// Only the kind knows what these mean.
    pub options: Value,
}

impl IndexDescription {
    pub fn new(definition: Definition, number: u32, phase: Phase) -> Self {
        Self {
            path: definition.path,
            shard_key: definition.shard_key,
            number,
            phase,
            options: (!is_vector_kind(&definition.kind)).then_some(definition.options),
            kind: definition.kind,
        }
    }

    /// The index's definition. `None` for a vector index, whose options are not in the catalog.
    pub fn definition(&self) -> Option<Definition> {
        (!is_vector_kind(&self.kind)).then(|| Definition {
            kind: self.kind.clone(),
            path: self.path.clone(),
            shard_key: self.shard_key.clone(),
            options: self.options.clone().unwrap_or_default(),
        })
    }
}

/// The stage of an index's life cycle. `next` and `end` are document numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Phase {
    /// The backfill has not reached the documents in `next..end`, which are older than the index.
    #[serde(rename = "filling")]
    Building { next: u64, end: u64 },
    #[serde(rename = "ready")]
    Ready,
    /// The documents from `next` on may still need their vectors back from the index.
    #[serde(rename = "draining")]
    Dropping { next: u64 },
    /// Only the index's keyspaces are left to remove.
    #[serde(rename = "drained")]
    Dropped,
}

impl Phase {
    /// Whether new documents go into the index, and queries may use it.
    pub fn is_active(self) -> bool {
        matches!(self, Self::Building { .. } | Self::Ready)
    }
}

impl Description {
    pub fn new(number: u32, properties: Rules, partition_key: PartitionKey) -> Self {
        Self {
            version: FORMAT_VERSION,
            number,
            properties,
            partition_key,
            indexes_made: 0,
            indexes: Vec::new(),
        }
    }

    pub fn keyspace_name(&self, suffix: &str) -> String {
        keyspace_prefix(self.number) + suffix
    }

    /// The indexes of one kind that can be opened, which excludes those that are fully dropped.
    pub fn indexes_of_kind(&self, kind: &str) -> impl Iterator<Item = &IndexDescription> {
        let all = self.indexes.iter();
        all.filter(move |index| index.kind == kind && index.phase != Phase::Dropped)
    }

    /// What the names of the keyspaces of the index with this number start with.
    pub fn index_name(&self, index: u32) -> String {
        self.keyspace_name(&format!("index {index}"))
    }

    /// The name of the child database that holds the partition with this number.
    pub fn child_name(&self, partition: u32) -> String {
        format!("{}{partition}", child_prefix(self.number))
    }
}

/// What the names of a collection's keyspaces start with.
pub(crate) fn keyspace_prefix(number: u32) -> String {
    format!("collection {number}/")
}

/// The prefix of the names of a collection's child databases.
pub(crate) fn child_prefix(number: u32) -> String {
    format!("collection-{number}-")
}

/// The collection number and the partition number in the name of a child database.
pub(crate) fn parse_child_name(name: &str) -> Option<(u32, u32)> {
    let (collection, partition) = name.strip_prefix("collection-")?.split_once('-')?;
    collection.parse().ok().zip(partition.parse().ok())
}
