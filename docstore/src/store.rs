//! An open store.
//!
//! Collections are opened, created, renamed and dropped under the lock of `open`, so a store and its clones
//! share one instance of each collection. `next_number` is locked after `open`.
//!
//! Only a crash or a failure leaves orphans: keyspaces or child databases that belong to no
//! collection. So only the first create or drop, and the first after a failure, scans the whole
//! catalog for orphans. Later ones cost the same however many collections there are.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use chainleaf_bwtree::{Keyspace, KeyspaceOptions};
use parking_lot::Mutex;

use crate::catalog::Catalog;
use crate::catalog::description::Description;
use crate::index::KINDS;
use crate::partition::Partition;
use crate::partition::clock::Clock;
use crate::partition::context::PartitionContext;
use crate::{Collection, Database, Error, ID_BYTES_MAX, Linker, Policy, Result, catalog};

/// A database of named [`Collection`]s.
///
/// Clones are handles to the same store. The store stays open until every clone and every handle to
/// one of its collections has been dropped.
#[derive(Clone, Debug)]
pub struct Store {
    pub(crate) context: PartitionContext,
    open: Arc<Mutex<BTreeMap<String, Collection>>>,
    /// The number for the next collection. It is `None` while a [`Catalog::remove_orphans`] is due.
    next_number: Arc<Mutex<Option<u32>>>,
}

fn check_name(name: &str) -> Result<()> {
    match name.len() {
        1..=ID_BYTES_MAX => Ok(()),
        _ => Err(Error::InvalidName),
    }
}

impl Store {
    /// Opens the store in the directory `path`, creating it if there is none.
    ///
    /// ```
    /// # use chainleaf_docstore::Store;
    /// # let folder = tempfile::tempdir()?;
    /// let store = Store::open(folder.path())?;
    /// assert!(store.collection_names()?.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Database`] if another handle or process has the store open for writing, if it is damaged, was
    /// written by a later release, or if the disk fails.
    pub fn open(path: impl AsRef<std::path::Path>) -> Result<Self> {
        Ok(Self::new(Database::open(path)?, Linker::default()))
    }

    /// Opens the store in `database`, whose options set the memory limit. A database can hold one
    /// store, as well as the caller's own [keyspaces](Self::keyspace).
    pub fn new(database: Database, linker: Linker) -> Self {
        // Compaction needs the merge operators to purge deleted values from collections that are
        // not open.
        for kind in KINDS {
            kind.register_merge_operators(&database);
        }
        Self {
            context: PartitionContext {
                database,
                linker,
                clock: Clock::default(),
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
        store.context.search_pool = Arc::new(crate::partition::search_pool::SearchPool::new(1));
        store.context.clock.manual_ms = Some(Arc::default());
        store.set_time(Duration::from_secs(1_700_000_000));
        store
    }

    /// Sets the time since 1970 in a [manual](Self::manual) store, where it does not pass by itself.
    #[cfg(feature = "simulation")]
    pub fn set_time(&self, time: Duration) {
        if let Some(manual_ms) = &self.context.clock.manual_ms {
            manual_ms.store(
                time.as_millis() as u64,
                std::sync::atomic::Ordering::Relaxed,
            );
        }
    }

    /// Returns a newer handle to a read-only store, if another process has changed it. If there is no change
    /// yet, it waits up to `wait` for one. Open the collections again from the new handle. This one and its
    /// collections stay as they are. See [`Database::refresh`].
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use chainleaf_docstore::{DatabaseOptions, Linker, Store};
    /// # let folder = tempfile::tempdir()?;
    /// let writer = Store::open(folder.path())?;
    /// let database = DatabaseOptions::new().read_only(true).open(folder.path())?;
    /// let mut reader = Store::new(database, Linker::default());
    /// writer.collection_or_create("books")?;
    ///
    /// if let Some(newer) = reader.refresh(Duration::ZERO)? {
    ///     reader = newer;
    /// }
    /// assert_eq!(reader.collection_names()?, ["books"]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::open`]. This handle is still usable.
    pub fn refresh(&self, wait: Duration) -> Result<Option<Self>> {
        Ok(self
            .database()
            .refresh(wait)?
            .map(|newer| self.reopened_on(newer)))
    }

    /// This store, in another handle to its database.
    pub(crate) fn reopened_on(&self, database: Database) -> Self {
        Self {
            context: self.context.in_database(database),
            open: Arc::default(),
            next_number: Arc::default(),
        }
    }

    /// The underlying database, for backups, compaction and statistics.
    pub fn database(&self) -> &Database {
        &self.context.database
    }

    /// Opens a keyspace for the caller's own data, creating it if there is none. Names that start
    /// with `collection` are reserved for the store, and are refused.
    ///
    /// # Errors
    ///
    /// [`Error::ReservedName`] if `name` starts with `collection`, or [`Error::Database`] if the
    /// keyspace cannot be opened or created.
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
    ///
    /// # Errors
    ///
    /// - [`Error::NoSuchCollection`] if there is no such collection.
    /// - [`Error::Unreadable`] or [`Error::Index`] if the collection or one of its vector indexes
    ///   is malformed, or was written by a later release.
    /// - [`Error::Database`] if a partition is locked or damaged, or if the disk fails.
    pub fn collection(&self, name: &str) -> Result<Collection> {
        self.find(name, |_| Err(Error::NoSuchCollection(name.to_owned())))
    }

    /// Like [`Self::collection`], but creates an empty collection if there is none. The property
    /// index of a new collection covers every path.
    ///
    /// ```
    /// # use chainleaf_docstore::Store;
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// let books = store.collection_or_create("books")?;
    /// assert_eq!(books.count()?, 0);
    /// assert_eq!(store.collection_names()?, ["books"]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidName`] if `name` is empty or longer than [`ID_BYTES_MAX`].
    /// - [`Error::Database`] if the collection must be created and the store is read-only.
    /// - The errors of [`Self::collection`], except [`Error::NoSuchCollection`].
    pub fn collection_or_create(&self, name: &str) -> Result<Collection> {
        self.find_or_create(name, &Policy::new())
    }

    /// Like [`Self::collection_or_create`], and also adds any vector indexes and settings of `policy` that
    /// are missing. A collection's indexed paths and partition key are fixed when it is created, so for
    /// an existing collection they must match `policy`.
    ///
    /// ```
    /// # use chainleaf_docstore::{IndexOptions, Policy, Store, VectorIndex};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// let policy = Policy::new()
    ///     .partition_key(["/tenant"])?
    ///     .index(VectorIndex::new("/embedding", IndexOptions::new(3)))?;
    /// let books = store.collection_with_policy("books", &policy)?;
    /// assert_eq!(books.partition_key(), ["/tenant"]);
    /// assert_eq!(books.indexes()?[0].path, "/embedding");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidPolicy`] if the collection exists with other indexed paths, another
    ///   partition key, or other values of the policy's settings.
    /// - The errors of [`Self::collection_or_create`] and of [`Collection::add_index`].
    pub fn collection_with_policy(&self, name: &str, policy: &Policy) -> Result<Collection> {
        let collection = self.find_or_create(name, policy)?;
        collection.conform_to(policy).map(|()| collection)
    }

    /// Deletes the collection called `name`, with all its documents. Every handle to the collection
    /// must have been dropped.
    ///
    /// ```
    /// # use chainleaf_docstore::Store;
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// drop(store.collection_or_create("books")?);
    /// store.drop_collection("books")?;
    /// assert!(store.collection_names()?.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::InUse`] if the collection still has a handle, a cursor or a query.
    /// - [`Error::NoSuchCollection`] if there is no such collection.
    /// - [`Error::Unreadable`] if a description in the catalog is malformed.
    /// - [`Error::Database`] if the store is read-only or the disk fails.
    pub fn drop_collection(&self, name: &str) -> Result<()> {
        let mut open = self.open.lock();
        let (catalog, description) = self.close_collection(&mut open, name)?;
        let database = self.database();
        let mut next_number = self.next_number.lock();
        // If any step below fails, `next_number` stays `None`, so the next call removes the
        // orphans.
        let known = next_number.take();
        catalog.remove(database, name)?;
        catalog::drop_data(database, description.number)?;
        *next_number = Some(known.map_or_else(|| catalog.remove_orphans(database), Ok)?);
        Ok(())
    }

    /// Gives the collection called `name` another name, atomically and durably. Every handle to the
    /// collection must have been dropped. Continuations of its queries are refused afterwards, and tokens
    /// of its change feed stay valid.
    ///
    /// ```
    /// # use chainleaf_docstore::Store;
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// drop(store.collection_or_create("drafts")?);
    /// store.rename_collection("drafts", "books")?;
    /// assert_eq!(store.collection_names()?, ["books"]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::CollectionExists`] if a collection is called `new_name`.
    /// - [`Error::InvalidName`] if `new_name` is empty or longer than [`ID_BYTES_MAX`].
    /// - The errors of [`Self::drop_collection`].
    pub fn rename_collection(&self, name: &str, new_name: &str) -> Result<()> {
        let mut open = self.open.lock();
        self.check_new_name(new_name)?;
        let (catalog, description) = self.close_collection(&mut open, name)?;
        catalog.rename(self.database(), (name, new_name), &description)
    }

    /// Fails unless a collection could be given this name.
    #[doc(hidden)]
    pub fn check_new_name(&self, name: &str) -> Result<()> {
        check_name(name)?;
        match Catalog::open(self.database())? {
            Some(catalog) if catalog.get(name)?.is_some() => {
                Err(Error::CollectionExists(name.to_owned()))
            }
            _ => Ok(()),
        }
    }

    /// Stops all work on a collection that has no other handle, and returns its description.
    fn close_collection(
        &self,
        open: &mut BTreeMap<String, Collection>,
        name: &str,
    ) -> Result<(Catalog, Description)> {
        if open
            .get(name)
            .is_some_and(|collection| !collection.is_unshared())
        {
            return Err(Error::InUse(name.to_owned()));
        }
        if let Some(collection) = open.remove(name) {
            collection.leave_backlog();
        }
        match Catalog::open(self.database())? {
            Some(catalog) if let Some(description) = catalog.get(name)? => {
                Ok((catalog, description))
            }
            _ => Err(Error::NoSuchCollection(name.to_owned())),
        }
    }

    fn find_or_create(&self, name: &str, policy: &Policy) -> Result<Collection> {
        self.find(name, |database| {
            check_name(name)?;
            let catalog = Catalog::open_or_create(database)?;
            let mut next_number = self.next_number.lock();
            // If any step below fails, `next_number` stays `None`, so the next call removes the
            // orphans.
            let known = next_number.take();
            let mut number = known.map_or_else(|| catalog.remove_orphans(database), Ok)?;
            // Another `Store` over the same database may have taken this number in the meantime.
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

    /// Stops the background work of collections that have no other handle, makes everything
    /// durable, and leaves no write-ahead log for the next open to replay. Dropping the store does
    /// the same, but cannot return an error.
    ///
    /// After a large load it first waits for the load's graph, unless the collection's background work is
    /// [capped](Collection::set_background_cores).
    ///
    /// # Errors
    ///
    /// [`Error::Database`] if the final sync or checkpoint fails.
    pub fn close(self) -> Result<()> {
        drop(self.open);
        Ok(self.context.database.close()?)
    }
}
