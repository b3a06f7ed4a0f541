//! An open store.
//!
//! Collections are opened, made and dropped under the lock of `open`, so a store and its clones have
//! one instance of each. `next_number` is locked after `open`.
//!
//! Only a crash or a failure leaves keyspaces or parts that belong to no collection. So the whole
//! catalog is searched for those by the first creation or drop, and by the first after a failure.
//! The others cost the same however many collections there are.

use std::collections::BTreeMap;
use std::sync::Arc;

use chainleaf_bwtree::{Keyspace, KeyspaceOptions};
use parking_lot::Mutex;

use crate::catalog::Catalog;
use crate::catalog::description::Description;
use crate::index::KINDS;
use crate::partition::Partition;
use crate::partition::context::PartitionContext;
use crate::{Collection, Database, Error, ID_BYTES_MAX, Linker, Policy, Result, catalog};

/// A database of named [`Collection`]s.
///
/// Clones are handles to the same store. It stays open until they and its collections are dropped.
#[derive(Clone, Debug)]
pub struct Store {
    pub(crate) context: PartitionContext,
    open: Arc<Mutex<BTreeMap<String, Collection>>>,
    /// The number for the next collection. It is `None` while a [`Catalog::remove_orphans`] is due.
    next_number: Arc<Mutex<Option<u32>>>,
}

impl Store {
    /// Opens the store in the directory `path`, creating it if there is none.
    pub fn open(path: impl AsRef<std::path::Path>) -> Result<Self> {
        Ok(Self::new(Database::open(path)?, Linker::default()))
    }

    /// The store in `database`, whose options set its memory. A database can hold one store, beside
    /// [keyspaces](Self::keyspace) of the caller's.
    pub fn new(database: Database, linker: Linker) -> Self {
        // A compaction needs these to remove deleted values from collections that are not open.
        for kind in KINDS {
            kind.register_merge_operators(&database);
        }
        Self {
            context: PartitionContext {
                database,
                linker,
                search_pool: Arc::default(),
                threads: true,
            },
            open: Arc::default(),
            next_number: Arc::default(),
        }
    }

    /// A store with no threads of its own. Background work is done by callers who wait for it, and
    /// by [`Collection::work`].
    #[cfg(feature = "simulation")]
    pub fn manual(database: Database) -> Self {
        let mut store = Self::new(database, Linker::manual());
        store.context.threads = false;
        store.context.search_pool = Arc::new(crate::query::pool::SearchPool::new(1));
        store
    }

    /// The database beneath, to back it up, compact it or read its statistics.
    pub fn database(&self) -> &Database {
        &self.context.database
    }

    /// Opens a keyspace of the caller's, creating it if there is none. Names that start with
    /// `collection` are the store's own, and are refused.
    pub fn keyspace(&self, name: &str, options: KeyspaceOptions) -> Result<Keyspace> {
        if name.starts_with("collection") {
            return Err(Error::ReservedName(name.to_owned()));
        }
        Ok(self.database().keyspace(name, options)?)
    }

    /// The names of the collections, sorted.
    pub fn collection_names(&self) -> Result<Vec<String>> {
        let all = Catalog::open(self.database())?
            .map(|catalog| catalog.list())
            .transpose()?;
        Ok(all.into_iter().flatten().map(|(name, _)| name).collect())
    }

    /// Opens the collection called `name`, which must exist, and resumes its background work.
    pub fn collection(&self, name: &str) -> Result<Collection> {
        self.find(name, |_| Err(Error::NoSuchCollection(name.to_owned())))
    }

    /// [`Self::collection`], making an empty one if there is none. Every path of its documents is indexed.
    pub fn collection_or_create(&self, name: &str) -> Result<Collection> {
        self.find_or_create(name, &Policy::new())
    }

    /// [`Self::collection_or_create`], and adds those vector indexes of `policy` that are missing.
    /// The paths that a collection covers, and its partition key, are fixed when it is made, so those
    /// must agree.
    pub fn collection_with_policy(&self, name: &str, policy: &Policy) -> Result<Collection> {
        let collection = self.find_or_create(name, policy)?;
        collection.conform_to(policy).map(|()| collection)
    }

    /// Deletes the collection called `name`, with all its documents. It must have no handle.
    pub fn drop_collection(&self, name: &str) -> Result<()> {
        let mut open = self.open.lock();
        if open
            .get(name)
            .is_some_and(|collection| !collection.is_unshared())
        {
            return Err(Error::InUse(name.to_owned()));
        }
        open.remove(name);
        let database = self.database();
        let (catalog, description) = match Catalog::open(database)? {
            Some(catalog) if let Some(description) = catalog.get(name)? => (catalog, description),
            _ => return Err(Error::NoSuchCollection(name.to_owned())),
        };
        let mut next_number = self.next_number.lock();
        // It stays `None` if any of the following fails.
        let known = next_number.take();
        catalog.remove(database, name)?;
        catalog::drop_data(database, description.number)?;
        *next_number = Some(known.map_or_else(|| catalog.remove_orphans(database), Ok)?);
        Ok(())
    }

    fn find_or_create(&self, name: &str, policy: &Policy) -> Result<Collection> {
        self.find(name, |database| {
            if !(1..=ID_BYTES_MAX).contains(&name.len()) {
                return Err(Error::InvalidName);
            }
            let catalog = Catalog::open_or_create(database)?;
            let mut next_number = self.next_number.lock();
            // It stays `None` if any of the following fails.
            let known = next_number.take();
            let mut number = known.map_or_else(|| catalog.remove_orphans(database), Ok)?;
            // Another `Store` over the same database may have used it since.
            while catalog::has_data(database, number)? {
                number += 1;
            }
            let key = policy.partition_key.clone().unwrap_or_default();
            let description = Description::new(number, policy.rules.clone(), key);
            Partition::create(self.context.clone(), name, &description)?;
            *next_number = Some(number + 1);
            Ok((catalog, description))
        })
    }

    fn find(
        &self,
        name: &str,
        missing: impl FnOnce(&Database) -> Result<(Catalog, Description)>,
    ) -> Result<Collection> {
        let mut open = self.open.lock();
        if let Some(collection) = open.get(name) {
            return Ok(collection.clone());
        }
        let (catalog, description) = match Catalog::open(self.database())? {
            Some(catalog) if let Some(description) = catalog.get(name)? => (catalog, description),
            _ => missing(self.database())?,
        };
        let collection = Collection::open(self.context.clone(), catalog, name, description)?;
        open.insert(name.to_owned(), collection.clone());
        Ok(collection)
    }

    /// Returns once every write so far, to any keyspace or partition, would survive a power loss.
    pub fn sync(&self) -> Result<()> {
        let open: Vec<_> = self.open.lock().values().cloned().collect();
        self.database().sync()?;
        open.iter().try_for_each(Collection::sync)
    }

    /// Stops the background work of collections that have no other handle, makes everything durable,
    /// and leaves the next open nothing to replay. Dropping does the same, but cannot return an error.
    pub fn close(self) -> Result<()> {
        drop(self.open);
        Ok(self.context.database.close()?)
    }
}
