//! What the handles of a partition and its background thread share.
//!
//! Locks are taken in the order `write_lock`, `background_cores`, `layout`.
//!
//! 1. Every change holds `write_lock` from its first read to its commit, so what it read is current.
//! 2. The layout is replaced under `write_lock`, after the commit that records it.
//! 3. A snapshot is taken under `layout`, so it has no write that was made under a later one.

use std::sync::Arc;

use chainleaf_bwtree::{Batch, CachePriority, Keyspace, KeyspaceOptions};
use parking_lot::{Mutex, RwLock};

use super::context::PartitionContext;
use super::layout::Layout;
use crate::catalog::{Catalog, Description};
use crate::properties::Postings;
use crate::{Database, Durability, Error, Result};

pub(super) struct Shared {
    pub name: String,
    pub context: PartitionContext,
    pub catalog: Catalog,
    pub documents: Keyspace,
    pub ids: Keyspace,
    pub properties: Keyspace,
    pub shards: Keyspace,
    pub receipts: Keyspace,
    /// The cap on the background work of each vector index. It is held while an index is given it.
    pub background_cores: Mutex<Option<f64>>,
    pub write_lock: Mutex<()>,
    pub layout: RwLock<Arc<Layout>>,
}

impl Shared {
    pub fn open(
        context: PartitionContext,
        catalog: Catalog,
        name: &str,
        description: Description,
    ) -> Result<Self> {
        // The indexes come first, so that no keyspace is made beside one that cannot be read.
        let layout = Layout::open(&context, description.clone())?;
        // New keyspaces become durable with the batch that lists the partition, in one sync.
        let open = |part, options| {
            context
                .database
                .keyspace_buffered(&description.keyspace_name(part), options)
        };
        Ok(Self {
            name: name.to_owned(),
            documents: open(
                "documents",
                KeyspaceOptions::new()
                    .leaf_hints(16)
                    .cache_priority(CachePriority::Low),
            )?,
            ids: open("ids", KeyspaceOptions::new())?,
            properties: open(
                "properties",
                KeyspaceOptions::new().merge_operator(Postings),
            )?,
            shards: open("shards", KeyspaceOptions::new())?,
            receipts: open("receipts", KeyspaceOptions::new())?,
            background_cores: Mutex::default(),
            layout: RwLock::new(Arc::new(layout)),
            context,
            catalog,
            write_lock: Mutex::default(),
        })
    }

    pub fn database(&self) -> &Database {
        &self.context.database
    }

    pub fn batch(&self, durability: Durability) -> Batch {
        self.database().batch().durability(durability)
    }

    pub fn layout(&self) -> Arc<Layout> {
        self.layout.read().clone()
    }

    pub fn cap_background_work(&self, cores: Option<f64>) {
        // A writer that waits for the capped work holds the write lock, so this cannot take it.
        let mut cap = self.background_cores.lock();
        *cap = cores;
        for index in &self.layout().indexes {
            index
                .index
                .set_background_cores(cores.filter(|_| index.is_active()));
        }
    }

    /// Records `layout` in `batch`, has `commit` commit that, and then makes the layout current.
    pub fn publish(
        &self,
        layout: Layout,
        mut batch: Batch,
        commit: impl FnOnce(Batch) -> Result<()>,
    ) -> Result<()> {
        self.catalog
            .put(&mut batch, &self.name, &layout.description());
        let result = commit(batch);
        // After a failure of the disk the batch may have been made all the same.
        if result.is_ok()
            || self
                .catalog
                .get(&self.name)?
                .is_some_and(|stored| stored == layout.description())
        {
            let replaced = std::mem::replace(&mut *self.layout.write(), Arc::new(layout));
            drop(replaced);
        }
        result
    }

    #[cold]
    pub fn malformed(&self, what: impl std::fmt::Display) -> Error {
        Error::Unreadable {
            collection: self.name.clone(),
            reason: format!("{what} is missing or malformed"),
        }
    }
}
