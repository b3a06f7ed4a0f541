//! `chainleaf stats`.

use std::path::PathBuf;

use anyhow::Result;
use chainleaf_docstore::{IndexInfo, IndexState, PartitionInfo};
use serde_json::{Value, json};

use crate::arguments::Shared;
use crate::output::{self, count, size};
use crate::session::Access;

/// Show the size and the state of a store
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf stats books.db")]
pub struct Stats {
    /// The store's directory
    db: PathBuf,
}

impl Stats {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let store = shared.open(&self.db, Access::Read)?;
        let (mut documents, mut collections, mut table) = (0, Vec::new(), Vec::new());
        let mut partition_count = 0;
        for collection in shared.chosen_collections(&store)? {
            let (name, held, indexes) = (
                collection.name(),
                collection.count()?,
                collection.indexes()?,
            );
            documents += held;
            let (partitions, key) = (collection.partitions()?, collection.partition_key());
            partition_count += partitions.len();
            collections.push(json!({
                "name": name,
                "documents": held,
                "indexes": indexes.iter().map(IndexInfo::to_json).collect::<Value>(),
                "partition_key": key,
                "partitions": partitions.iter().map(PartitionInfo::to_json).collect::<Value>(),
            }));
            table.push(vec![
                format!("collection {name}"),
                output::counted(held, "document"),
            ]);
            if partitions.len() > 1 {
                let largest = size(
                    partitions
                        .iter()
                        .map(|partition| partition.bytes)
                        .max()
                        .unwrap_or(0),
                );
                table.push(vec![
                    "  partitions".to_owned(),
                    format!(
                        "{} by {}; the largest has {largest}",
                        partitions.len(),
                        key.join(", ")
                    ),
                ]);
            }
            table.extend(
                indexes
                    .iter()
                    .map(|index| vec![format!("  index on {}", index.path), describe(index)]),
            );
        }
        let disk = store.database().stats()?;
        let reads = if disk.io_uring {
            "io_uring"
        } else {
            "positional"
        };
        if shared.json {
            return Ok(output::line(json!({
                "documents": documents,
                "disk_bytes": disk.disk_bytes,
                "live_bytes": disk.live_bytes,
                "partitions": partition_count.max(1),
                "io": reads,
                "direct_io": disk.direct_io,
                "collections": collections,
            }))?);
        }
        table.push(vec![
            "disk".to_owned(),
            format!(
                "{}, of which {} is live",
                size(disk.disk_bytes),
                size(disk.live_bytes)
            ),
        ]);
        table.push(vec![
            "I/O".to_owned(),
            format!(
                "{reads}, {}",
                if disk.direct_io { "direct" } else { "buffered" }
            ),
        ]);
        Ok(output::table(&table)?)
    }
}

fn describe(
    IndexInfo {
        shard_key,
        options,
        state,
        stats,
        ..
    }: &IndexInfo,
) -> String {
    let parts = [
        (
            true,
            format!(
                "{} vectors of {} {}",
                count(stats.rows),
                options.dimensions,
                options.element
            ),
        ),
        (true, format!("{} by {}", options.index, options.metric)),
        (
            shard_key.is_some(),
            format!("sharded by {}", shard_key.as_deref().unwrap_or_default()),
        ),
        (
            stats.trainings > 0,
            format!(
                "{} codes of {} bytes",
                options.quantizer, stats.stored_code_bytes
            ),
        ),
        (
            stats.backlog > 0,
            format!("{} waiting for the graph", count(stats.backlog)),
        ),
        (*state == IndexState::Filling, "being filled".to_owned()),
        (stats.encoding, "being encoded".to_owned()),
        (stats.sweeping, "being swept".to_owned()),
    ];
    parts
        .into_iter()
        .filter_map(|(holds, text)| holds.then_some(text))
        .collect::<Vec<_>>()
        .join(", ")
}
