//! `chainleaf repartition`, and the flags of `import` that do the same.

use std::path::PathBuf;

use anyhow::Result;
use chainleaf_docstore::{Collection, PARTITIONS_MAX};
use clap::builder::RangedU64ValueParser;
use serde_json::json;

use crate::arguments::Shared;
use crate::linking;
use crate::session::Access;
use crate::{interrupt, output};

/// Split or merge a collection into a number of partitions
///
/// It needs free space for a second copy of the collection. If it is interrupted, nothing has changed.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf repartition books.db 4")]
pub struct Repartition {
    /// The store's directory
    db: PathBuf,
    /// How many partitions
    #[arg(value_name = "N", value_parser = count())]
    count: usize,
    #[command(flatten)]
    limit: Limit,
}

#[derive(Clone, Debug, clap::Args)]
pub struct Limit {
    /// From now on, split a partition when its documents and vectors pass this size; 0 lifts the limit
    #[arg(long, value_name = "SIZE")]
    partition_limit: Option<bytesize::ByteSize>,
}

pub fn count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=PARTITIONS_MAX as u64)
}

/// Sets the collection's partition size limit, and repartitions it into `count` partitions.
pub fn apply(collection: &Collection, count: Option<usize>, limit: &Limit) -> Result<()> {
    if let Some(count) = count {
        let bar = output::progress("Moving", Some(collection.count()?));
        collection.repartition_while(count, |copied| {
            bar.set_position(copied);
            !interrupt::has_come()
        })?;
        interrupt::check()?;
    }
    if let Some(size) = limit.partition_limit {
        collection.set_partition_limit(Some(size.as_u64()).filter(|&bytes| bytes > 0))?;
    }
    Ok(())
}

impl Repartition {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let store = shared.open(&self.db, Access::Write)?;
        let collection = shared.existing_collection(&store)?;
        interrupt::catch();
        apply(&collection, Some(self.count), &self.limit)?;
        linking::finish(&collection).inspect_err(|_| linking::leave_if_interrupted(&collection))?;
        let (partitions, documents) = (collection.partitions()?.len() as u64, collection.count()?);
        drop(collection);
        store.close()?;
        let text = format!(
            "The collection has {} in {}.",
            output::counted(documents, "document"),
            output::counted(partitions, "partition")
        );
        Ok(output::outcome(
            shared,
            json!({"partitions": partitions, "documents": documents}),
            text,
        )?)
    }
}
