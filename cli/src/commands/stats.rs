//! `chainleaf stats`.

use std::path::PathBuf;

use anyhow::Result;
use chainleaf_docstore::{
    DamagedRange, IndexInfo, IndexState, Layout, PartitionInfo, Store, TextIndexInfo,
};
use serde_json::{Value, json};

use crate::advice;
use crate::arguments::Shared;
use crate::output::{self, count, size};
use crate::session::{Access, unless_damaged};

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
        let names = shared.readable_collection_names(&store)?;
        let collections = names
            .iter()
            .flatten()
            .map(|name| Summary::read(&store, name));
        let collections = collections.collect::<Result<Vec<_>>>()?;
        // Get the statistics after the reads above, so that they include any damage those reads
        // found.
        let disk = store.database().stats()?;
        let damage = store.describe_damage(disk.damage.clone());
        let reads = if disk.io_uring {
            "io_uring"
        } else {
            "positional"
        };
        if shared.json {
            let documents: Option<u64> = collections.iter().map(Summary::documents).sum();
            let partitions = collections.iter().flat_map(|summary| &summary.partitions);
            return Ok(output::line(json!({
                "documents": documents.filter(|_| names.is_some()),
                "disk_bytes": disk.disk_bytes,
                "live_bytes": disk.live_bytes,
                "reserve_bytes": disk.reserve_bytes,
                "partitions": partitions.flatten().count().max(1),
                "io": reads,
                "direct_io": disk.direct_io,
                "collections": Value::from_iter(collections.iter().map(Summary::to_json)),
                "damage": Value::from_iter(damage.iter().map(DamagedRange::to_json)),
            }))?);
        }

        let mut table: Vec<_> = collections.iter().flat_map(Summary::rows).collect();
        let (total, live) = (size(disk.disk_bytes), size(disk.live_bytes));
        table.push(row("disk", format!("{total}, of which {live} is live")));
        if disk.reserve_bytes > 0 {
            let reserve = size(disk.reserve_bytes);
            table.push(row(
                "reserve",
                format!("{reserve}, for deletes and compaction on a full disk"),
            ));
        }
        let caching = if disk.direct_io { "direct" } else { "buffered" };
        table.push(row("I/O", format!("{reads}, {caching}")));
        table.extend(damage.iter().map(|range| row("damage", range.to_string())));
        output::table(&table)?;
        if !damage.is_empty() {
            output::message(format_args!(
                "`chainleaf check` finds all the damage. {}",
                advice::SALVAGE
            ));
        }
        Ok(())
    }
}

fn row(label: impl Into<String>, text: String) -> Vec<String> {
    vec![label.into(), text]
}

/// The state of one collection. A field is `None` if damage made it unreadable.
struct Summary {
    name: String,
    partition_key: Option<Vec<String>>,
    partitions: Option<Vec<PartitionInfo>>,
    indexes: Option<Vec<IndexInfo>>,
    text_indexes: Option<Vec<TextIndexInfo>>,
    settings: Option<Value>,
}

impl Summary {
    fn read(store: &Store, name: &str) -> Result<Self> {
        let mut summary = Self {
            name: name.to_owned(),
            partition_key: None,
            partitions: None,
            indexes: None,
            text_indexes: None,
            settings: None,
        };
        if let Some(collection) = unless_damaged(store.collection(name))? {
            summary.partition_key = Some(collection.partition_key());
            summary.partitions = unless_damaged(collection.partitions())?;
            summary.indexes = unless_damaged(collection.indexes())?;
            summary.text_indexes = unless_damaged(collection.text_indexes())?;
            summary.settings = unless_damaged(collection.policy())?
                .as_ref()
                .map(super::settings::to_json);
        }
        Ok(summary)
    }

    fn documents(&self) -> Option<u64> {
        let partitions = self.partitions.as_ref()?;
        Some(partitions.iter().map(|partition| partition.documents).sum())
    }

    fn to_json(&self) -> Value {
        let indexes = self.indexes.iter().flatten().map(IndexInfo::to_json);
        let partitions = self.partitions.iter().flatten().map(PartitionInfo::to_json);
        json!({
            "name": self.name,
            "documents": self.documents(),
            "indexes": self.indexes.is_some().then(|| Value::from_iter(indexes)),
            "text_indexes": self.text_indexes,
            "settings": self.settings,
            "partition_key": self.partition_key,
            "partitions": self.partitions.is_some().then(|| Value::from_iter(partitions)),
        })
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let documents = match self.documents() {
            Some(documents) => output::counted(documents, "document"),
            None => "cannot be counted, because of damage".to_owned(),
        };
        let mut rows = vec![row(format!("collection {}", self.name), documents)];
        if let (Some(partitions @ [_, _, ..]), Some(key)) =
            (self.partitions.as_deref(), &self.partition_key)
        {
            let largest = partitions.iter().map(|partition| partition.bytes).max();
            let (key, largest) = (key.join(", "), size(largest.unwrap_or(0)));
            let text = format!("{} by {key}; the largest has {largest}", partitions.len());
            rows.push(row("  partitions", text));
        }
        for index in self.indexes.iter().flatten() {
            rows.push(row(format!("  index on {}", index.path), describe(index)));
            rows.extend(describe_memory(index).map(|text| row("    memory to hold", text)));
        }
        for (field, label) in [
            ("default_ttl", "  time to live"),
            ("change_feed_retention", "  change feed keeps deletes"),
        ] {
            rows.extend(
                match self.settings.as_ref().and_then(|all| all[field].as_i64()) {
                    Some(-1) => Some(row(
                        label,
                        "for ever, unless a document has a ttl".to_owned(),
                    )),
                    seconds => seconds.map(|seconds| row(label, format!("{seconds} s"))),
                },
            );
        }
        for index in self.text_indexes.iter().flatten() {
            let (words, texts) = (
                output::counted(index.words, "word"),
                output::counted(index.documents, "document"),
            );
            let text = format!("{words} in {texts}, {}", index.language);
            rows.push(row(format!("  text index on {}", index.path), text));
        }
        rows
    }
}

fn describe_memory(index: &IndexInfo) -> Option<String> {
    let memory = index.stats.memory;
    let parts = [
        ("codes", memory.codes_bytes),
        ("graph", memory.graph_bytes),
        ("packed records", memory.packed_bytes),
        ("vectors", memory.vectors_bytes),
    ];
    let parts = parts.into_iter().filter(|&(_, bytes)| bytes > 0);
    let parts = Vec::from_iter(parts.map(|(name, bytes)| format!("{name} {}", size(bytes))));
    (!parts.is_empty()).then(|| parts.join(", "))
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
        (options.layout == Layout::Packed, "packed".to_owned()),
        (stats.pack_backlog > 0, "being packed".to_owned()),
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
