//! Adds, retires and describes a partition's vector indexes.

use chainleaf_bwtree::Batch;
use chainleaf_vectorindex::Index;

use super::context::PartitionContext;
use super::layout::{Layout, PathIndex};
use super::read::View;
use super::shared::Shared;
use crate::catalog::Phase;
use crate::path::Path;
use crate::{Durability, Error, IndexOptions, IndexStats, Result, VectorIndex};

/// One of a collection's vector indexes.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct IndexInfo {
    /// Where in a document its vector is.
    pub path: String,
    /// The path by whose value it puts documents into shards.
    pub shard_key: Option<String>,
    /// What it was made with.
    pub options: IndexOptions,
    /// Whether it has every document yet.
    pub state: IndexState,
    /// Its size and its background work.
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
            "stored_code_bytes": stats.stored_code_bytes,
            "max_chain_length": options.max_chain_length,
            "vectors": stats.rows,
            "backlog": stats.backlog,
            "trainings": stats.trainings,
            "filling": *state == IndexState::Filling,
            "encoding": stats.encoding,
            "sweeping": stats.sweeping,
        })
    }
}

/// Whether an index has every document of its collection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum IndexState {
    /// Some that were stored before it was added are still to come.
    Filling,
    /// It has.
    Ready,
}

pub(super) fn commit(batch: Batch) -> Result<()> {
    Ok(batch.commit()?)
}

/// Whether `layout` has this index. How it is tuned does not count, so that the same call works after a
/// default has changed.
pub(super) fn has(layout: &Layout, wanted: &VectorIndex) -> Result<bool> {
    let (path, shard_key) = wanted.paths()?;
    let shape = |options: &IndexOptions| {
        (
            options.dimensions,
            options.metric,
            options.element,
            options.index,
            options.quantizer,
        )
    };
    let wanted = (&path, &shard_key, shape(&wanted.options));
    Ok(layout
        .active()
        .any(|other| (&other.path, &other.shard_key, shape(other.index.options())) == wanted))
}

pub(super) fn add(partition: &Shared, wanted: &VectorIndex) -> Result<()> {
    let ((path, shard_key), options) = (wanted.paths()?, wanted.options.clone());
    let _writers = partition.write_lock.lock();
    let view = partition.view();
    let others = &view.layout.indexes;
    if let Some(other) = others.iter().find(|index| index.path.overlaps(&path)) {
        return has(&view.layout, wanted)?
            .then_some(())
            .ok_or_else(|| Error::IndexExists(other.path.to_string()));
    }
    // A vector is in its record at some times and not at others, so no key can depend on it.
    for key in others
        .iter()
        .flat_map(|index| &index.shard_key)
        .chain(&shard_key)
        .chain(view.layout.rest.partition_key.paths())
    {
        if let Some(vector) = others
            .iter()
            .map(|index| &index.path)
            .chain([&path])
            .find(|vector| vector.overlaps(key))
        {
            return Err(Error::InvalidPolicy(format!(
                "the shard or partition key {key} overlaps the vector at {vector}"
            )));
        }
    }
    let mut layout = Layout::clone(&view.layout);
    let (
        number,
        PartitionContext {
            database, linker, ..
        },
    ) = (layout.rest.indexes_made, &partition.context);
    let name = layout.rest.index_name(number);
    // A crash may have come between making an index of this name and recording it.
    Index::destroy(database, &name)?;
    let index = Index::create(database, &name, options, linker)?;
    let cap = partition.background_cores.lock();
    index.set_background_cores(*cap);
    let counts = view.counts()?;
    let phase = if counts.documents == 0 {
        Phase::Ready
    } else {
        Phase::Filling {
            next: 0,
            end: counts.next_number,
        }
    };
    layout.rest.indexes_made += 1;
    layout.indexes.push(PathIndex {
        path,
        shard_key,
        number,
        phase,
        index,
    });
    partition.publish(layout, partition.batch(Durability::Synced), commit)
}

/// Stops the use of the index on `path`. The mover does the rest.
pub(super) fn retire(partition: &Shared, path: &str) -> Result<()> {
    let _writers = partition.write_lock.lock();
    let layout = partition.layout();
    if layout
        .indexes
        .iter()
        .any(|index| !index.is_active() && index.path.as_str() == path)
    {
        return Ok(());
    }
    let (index, _cap) = (layout.find(Some(path))?, partition.background_cores.lock());
    // Writers still wait for its backlog, and the drain waits for them.
    index.index.set_background_cores(None);
    let layout = layout.with_phase(index.number, Phase::Draining { next: 0 });
    let batch = partition.batch(Durability::Buffered).use_reserve();
    partition.publish(layout, batch, commit)
}

pub(super) fn describe(view: &View<'_>) -> Result<Vec<IndexInfo>> {
    let describe = |index: &PathIndex| {
        Ok(IndexInfo {
            path: index.path.to_string(),
            shard_key: index.shard_key.as_ref().map(Path::to_string),
            options: index.index.options().clone(),
            state: if index.phase == Phase::Ready {
                IndexState::Ready
            } else {
                IndexState::Filling
            },
            stats: index.index.stats(&view.snapshot)?,
        })
    };
    view.layout.active().map(describe).collect()
}
