//! What a caller is told about a vector index.

use super::PathIndex;
use crate::catalog::description::Phase;
use crate::document::path::Path;
use crate::partition::reader::PartitionReader;
use crate::{IndexOptions, IndexStats, Result};

/// One of a collection's vector indexes.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct IndexInfo {
    /// The path of the vector in a document.
    pub path: String,
    /// The path whose value decides a document's shard.
    pub shard_key: Option<String>,
    /// The options that the index was created with, and the layout that it was last given.
    pub options: IndexOptions,
    /// Whether the index's backfill has finished.
    pub state: IndexState,
    /// The index's size and background work.
    pub stats: IndexStats,
}

impl IndexInfo {
    /// The object that the command line prints.
    pub fn to_json(&self) -> serde_json::Value {
        let Self {
            path,
            shard_key,
            options,
            state,
            stats,
        } = self;
        serde_json::json!({
            "path": path,
            "shard_key": shard_key,
            "index": options.index.to_string(),
            "metric": options.metric.to_string(),
            "dimensions": options.dimensions,
            "element": options.element.to_string(),
            "quantizer": options.quantizer.to_string(),
            "layout": options.layout.to_string(),
            "stored_code_bytes": stats.stored_code_bytes,
            "max_chain_length": options.max_chain_length,
            "vectors": stats.rows,
            "backlog": stats.backlog,
            "pack_backlog": stats.pack_backlog,
            "memory": {
                "codes_bytes": stats.memory.codes_bytes,
                "graph_bytes": stats.memory.graph_bytes,
                "packed_bytes": stats.memory.packed_bytes,
                "vectors_bytes": stats.memory.vectors_bytes,
            },
            "trainings": stats.trainings,
            "filling": *state == IndexState::Filling,
            "encoding": stats.encoding,
            "sweeping": stats.sweeping,
            "build": stats.build.map(|build| serde_json::json!({
                "vectors": build.rows,
                "done": build.done,
                "seconds_left": build.time_left.map(|time| time.as_secs()),
            })),
        })
    }
}

/// Whether an index has every document of its collection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum IndexState {
    /// The backfill has not reached some of the documents that were stored before the index was added.
    Filling,
    /// The index has every document.
    Ready,
}

impl PartitionReader<'_> {
    pub fn describe_vector_indexes(&self) -> Result<Vec<IndexInfo>> {
        let describe = |index: &PathIndex| {
            Ok(IndexInfo {
                path: index.path.to_string(),
                shard_key: index.shard_key.as_ref().map(Path::to_string),
                options: index.options().clone(),
                state: match self.indexes.phase(index) {
                    Phase::Ready => IndexState::Ready,
                    _ => IndexState::Filling,
                },
                stats: index.vectors.stats(&self.snapshot)?,
            })
        };
        self.indexes.active_vector_indexes().map(describe).collect()
    }
}
