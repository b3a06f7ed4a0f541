//! What the handles of a partition and its background thread share.
//!
//! Locks are taken in the order `write_lock`, `background_cores`, `indexes`.
//!
//! 1. Every change holds `write_lock` from its first read to its commit, so what it read is current.
//! 2. The set of indexes is replaced under `write_lock`, after the commit that records the new set.
//! 3. A snapshot is taken under the lock of `indexes`, so it has no write that was made under a later set.

use std::sync::Arc;

use chainleaf_bwtree::{Batch, CachePriority, Compression, Keyspace, KeyspaceOptions};
use parking_lot::{Mutex, RwLock};

use super::context::PartitionContext;
use super::times;
use crate::catalog::Catalog;
use crate::catalog::description::Description;
use crate::index::set::IndexSet;
use crate::write::deletion::LastDeletion;
use crate::{Database, Durability, Error, ErrorKind, Result};

/// Larger pages compress better, and one of this size then takes about as much disk as a plain page.
const DOCUMENT_PAGE_BYTES: u32 = 16 << 10;

pub(crate) struct PartitionState {
    /// The collection's name.
    pub name: String,
    /// Its name in the catalog of the partition's database, which differs after a rename.
    listed_as: String,
    pub context: PartitionContext,
    catalog: Catalog,
    pub documents: Keyspace,
    pub ids: Keyspace,
    pub receipts: Keyspace,
    /// `None` if the partition has no such keyspace, and none can be made.
    pub times: Option<Keyspace>,
    /// The cap on each index's background work. The lock is held while the cap is applied to an
    /// index.
    pub background_cores: Mutex<Option<f64>>,
    pub write_lock: Mutex<()>,
    /// It is locked only by the holder of `write_lock`.
    pub last_deletion: Mutex<Option<LastDeletion>>,
    pub indexes: RwLock<Arc<IndexSet>>,
}

impl PartitionState {
    pub fn open(
        context: PartitionContext,
        catalog: Catalog,
        (name, listed_as): (&str, &str),
        description: Description,
    ) -> Result<Self> {
        // Open the indexes first, so that no keyspace is created if one of them is unreadable.
        let indexes = IndexSet::open(&context, name, description)?;
        // New keyspaces become durable with the batch that lists the partition, in one sync.
        let open = |suffix, options| {
            let name = indexes.description.keyspace_name(suffix);
            context.database.keyspace_buffered(&name, options)
        };
        let mut documents = KeyspaceOptions::new()
            .leaf_hints(16)
            .cache_priority(CachePriority::Low);
        // An existing partition keeps its compression, so that opening it never raises its format.
        if !(context.database).has_keyspace(&indexes.description.keyspace_name("documents")) {
            documents = documents
                .compression(Compression::Lz4)
                .page_bytes(DOCUMENT_PAGE_BYTES);
        }
        let times = match open(
            times::KEYSPACE,
            KeyspaceOptions::new().cache_priority(CachePriority::Low),
        )
        .map_err(Error::from)
        {
            // A partition from the first release must open, so that it can be read, or its documents deleted.
            Err(error) if error.kind() == ErrorKind::NotFound || error.is_disk_full() => None,
            opened => Some(opened?),
        };
        Ok(Self {
            name: name.to_owned(),
            listed_as: listed_as.to_owned(),
            documents: open("documents", documents)?,
            ids: open("ids", KeyspaceOptions::new())?,
            receipts: open("receipts", KeyspaceOptions::new())?,
            background_cores: Mutex::default(),
            indexes: RwLock::new(Arc::new(indexes)),
            context,
            catalog,
            write_lock: Mutex::default(),
            last_deletion: Mutex::default(),
            times,
        })
    }

    pub fn database(&self) -> &Database {
        &self.context.database
    }

    pub fn batch(&self, durability: Durability) -> Batch {
        self.database().batch().durability(durability)
    }

    pub fn indexes(&self) -> Arc<IndexSet> {
        self.indexes.read().clone()
    }

    pub fn cap_background_work(&self, cores: Option<f64>) {
        let mut cap = self.background_cores.lock();
        *cap = cores;
        let indexes = self.indexes();
        for index in indexes.all() {
            index.set_background_cores(cores.filter(|_| indexes.is_active(&**index)));
        }
    }

    /// Records `indexes` in `batch`, commits that, and then makes `indexes` current. The caller holds the
    /// write lock, and a reference to the set that is replaced.
    pub fn publish(&self, indexes: IndexSet, mut batch: Batch) -> Result<()> {
        self.catalog
            .put(&mut batch, &self.listed_as, &indexes.description);
        let outcome = batch.commit();
        // After a disk failure, the batch may have been applied despite the error.
        if outcome.is_ok()
            || self.catalog.get(&self.listed_as)?.as_ref() == Some(&indexes.description)
        {
            *self.indexes.write() = Arc::new(indexes);
        }
        Ok(outcome?)
    }

    #[cold]
    pub fn malformed(&self, what: impl std::fmt::Display) -> Error {
        Error::Unreadable {
            collection: self.name.clone(),
            reason: format!("{what} is missing or malformed"),
        }
    }
}
