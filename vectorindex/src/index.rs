//! An open index.

use std::sync::Arc;
use std::time::Instant;

use chainleaf_bwtree::{Database, Snapshot};

use crate::blocking::block_on;
use crate::maintenance::Maintenance;
use crate::records::meta::{self, ShardState};
use crate::records::{IndexData, KEYSPACES, Key, keyspace_name};
use crate::store::{self, Store};
use crate::{
    Changes, Checked, DocumentId, Error, Found, IndexOptions, IndexStats, Layout, Linker, Query,
    Result, SearchStats, Shard,
};

/// A vector index: stores vectors by id, and finds those nearest to a query.
///
/// Clones are handles to the same index; do not open one index twice. When the last handle is
/// dropped, background work stops. It resumes when the index is next opened.
#[derive(Clone)]
pub struct Index(Arc<Open>);

struct Open {
    maintenance: Arc<Maintenance>,
    linker: Linker,
    /// The index's options with the compact layout, and with the packed one.
    options: [IndexOptions; 2],
}

impl Drop for Open {
    fn drop(&mut self) {
        self.linker.forget(&self.maintenance);
    }
}

impl std::fmt::Debug for Index {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_tuple("Index")
            .field(&self.data().name)
            .field(self.options())
            .finish()
    }
}

impl Index {
    /// Creates an empty index, in keyspaces whose names start with `name` and a slash.
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidOption`] if an option is out of its range, or [`Error::CannotPack`] if an index
    ///   with no graph is to be packed.
    /// - [`Error::IndexExists`] if the database already has an index called `name`, or
    ///   [`Error::Unreadable`] if it has one that cannot be read.
    /// - [`Error::Database`] if the database is read-only, or a read or a write fails.
    ///
    /// # Examples
    ///
    /// ```
    /// use chainleaf_vectorindex::bwtree::Database;
    /// use chainleaf_vectorindex::{Index, IndexOptions, Linker, Metric};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("points.db");
    /// let db = Database::open(path)?;
    /// let options = IndexOptions::new(3).metric(Metric::Euclidean);
    /// let index = Index::create(&db, "points", options, &Linker::default())?;
    /// assert_eq!(index.stats(&db.snapshot())?.rows, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn create(
        database: &Database,
        name: &str,
        options: IndexOptions,
        linker: &Linker,
    ) -> Result<Self> {
        Self::create_in(&Store::Tree(database.clone()), name, options, linker)
    }

    pub(crate) fn create_in(
        store: &Store,
        name: &str,
        options: IndexOptions,
        linker: &Linker,
    ) -> Result<Self> {
        options.validate()?;
        if meta::read_options(store, name)?.is_some() {
            return Err(Error::IndexExists(name.to_owned()));
        }
        if let Store::Tree(database) = store {
            // A crash while an index of this name was being created or destroyed may have left some
            // of its keyspaces behind.
            Self::destroy(database, name)?;
        }
        let data = IndexData::open(store, name, options)?;
        meta::write_options(&data, &data.options)?;
        Ok(Self::new(data, linker))
    }

    /// Opens the index called `name`, and resumes its background work.
    ///
    /// # Errors
    ///
    /// - [`Error::NoSuchIndex`] if the database has no index called `name`.
    /// - [`Error::Unreadable`] if the index is malformed or has an unknown format version.
    /// - [`Error::Database`] if the database fails.
    pub fn open(database: &Database, name: &str, linker: &Linker) -> Result<Self> {
        Self::open_in(&Store::Tree(database.clone()), name, linker)
    }

    pub(crate) fn open_in(store: &Store, name: &str, linker: &Linker) -> Result<Self> {
        let options =
            meta::read_options(store, name)?.ok_or_else(|| Error::NoSuchIndex(name.to_owned()))?;
        let index = Self::new(IndexData::open(store, name, options)?, linker);
        if !store.is_read_only() {
            linker.wake(index.maintenance());
        }
        Ok(index)
    }

    /// Deletes the index called `name`, if there is one. Handles that are still open refuse writes
    /// from then on.
    ///
    /// # Errors
    ///
    /// [`Error::Database`] if the database is read-only, or a write fails.
    pub fn destroy(database: &Database, name: &str) -> Result<()> {
        for part in KEYSPACES {
            database.drop_keyspace(&keyspace_name(name, part))?;
        }
        Ok(())
    }

    /// Registers the merge operator for adjacency lists with `database`. A compaction needs it for
    /// indexes that are not open.
    #[doc(hidden)]
    pub fn register_merge_operators(database: &Database) {
        database.register_merge_operator(crate::records::EdgeUnion);
    }

    fn new(data: IndexData, linker: &Linker) -> Self {
        Self(Arc::new(Open {
            options: [Layout::Compact, Layout::Packed]
                .map(|layout| data.options.clone().layout(layout)),
            maintenance: Arc::new(Maintenance::new(data, linker)),
            linker: linker.clone(),
        }))
    }

    pub(crate) fn maintenance(&self) -> &Arc<Maintenance> {
        &self.0.maintenance
    }

    pub(crate) fn linker(&self) -> &Linker {
        &self.0.linker
    }

    pub(crate) fn data(&self) -> &Arc<IndexData> {
        &self.0.maintenance.data
    }

    /// The options that the index was created with, and the layout that it was last given.
    pub fn options(&self) -> &IndexOptions {
        &self.0.options[usize::from(self.maintenance().layout() == Layout::Packed)]
    }

    /// Changes the index's layout, durably. It returns at once, and the linker then makes or removes the
    /// packed records, while searches and writes go on. [`Self::catch_up`] waits for that.
    ///
    /// # Errors
    ///
    /// - [`Error::CannotPack`] if the index has no graph.
    /// - [`Error::Database`] if the database is read-only, or a write fails.
    ///
    /// # Examples
    ///
    /// ```
    /// # use chainleaf_vectorindex::bwtree::Database;
    /// # use chainleaf_vectorindex::{Index, IndexOptions, Layout, Linker};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path().join("points.db"))?;
    /// let index = Index::create(&db, "points", IndexOptions::new(384), &Linker::default())?;
    /// index.set_layout(Layout::Packed)?;
    /// index.catch_up()?;
    /// assert_eq!(index.options().layout, Layout::Packed);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn set_layout(&self, layout: Layout) -> Result<()> {
        let (data, options) = (self.data(), self.options().clone().layout(layout));
        options.validate()?;
        let _writers = data.write_lock.lock();
        if layout == self.maintenance().layout() {
            return Ok(());
        }
        if data.store.is_read_only() {
            return Err(chainleaf_bwtree::Error::ReadOnly.into());
        }
        data.open_packed()?;
        meta::write_options(data, &options)?;
        self.maintenance().set_layout(layout);
        self.linker().wake(self.maintenance());
        Ok(data.store.database().map_or(Ok(()), Database::sync)?)
    }

    /// Starts an empty set of puts and deletes, which [`Changes::commit`] applies.
    pub fn changes(&self) -> Changes {
        Changes::new(self.clone())
    }

    /// The vector of a row, or `None` if `snapshot` has no such row. Its components are as they
    /// were stored, so they are rounded to the index's [`Element`](crate::Element) type.
    ///
    /// # Errors
    ///
    /// [`Error::Database`] if a read fails, or [`Error::Unreadable`] if the stored vector is
    /// malformed.
    pub fn get(
        &self,
        snapshot: &Snapshot,
        shard: Shard,
        id: DocumentId,
    ) -> Result<Option<Vec<f32>>> {
        let (data, key) = (self.data(), Key::new(shard, id.0));
        store::Snapshot::from(snapshot)
            .get(&data.vectors, key)?
            .map(|bytes| data.decode_vector(key, &bytes))
            .transpose()
    }

    /// Finds the `k` rows of `snapshot` that are nearest to the query's vector, or all eligible
    /// rows if there are fewer.
    ///
    /// The scores are exact. The choice of rows is approximate, unless the query is
    /// [exact](Query::exact), the index is flat, or the shard has under 1,000 rows.
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidVector`] if the query's vector has the wrong dimensions, a component that
    ///   is not finite, or too large a norm.
    /// - [`Error::Database`] if a read fails.
    /// - [`Error::Unreadable`] if a stored record is malformed.
    /// - [`Error::Internal`] if the graph algorithm fails.
    ///
    /// # Examples
    ///
    /// ```
    /// # use chainleaf_vectorindex::bwtree::Database;
    /// # use chainleaf_vectorindex::{DocumentId, Index, IndexOptions, Linker, Metric, Query, Shard};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path().join("points.db"))?;
    /// let options = IndexOptions::new(2).metric(Metric::Euclidean);
    /// let index = Index::create(&db, "points", options, &Linker::default())?;
    /// let mut changes = index.changes();
    /// changes.put(Shard::default(), DocumentId(1), &[3.0, 4.0])?;
    /// changes.put(Shard::default(), DocumentId(2), &[6.0, 8.0])?;
    /// changes.commit(db.batch())?;
    ///
    /// let found = index.search(&db.snapshot(), &Query::new(&[0.0, 0.0]).k(1))?;
    /// assert_eq!(found.hits[0].id, DocumentId(1));
    /// assert_eq!(found.hits[0].score, 5.0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn search(&self, snapshot: &Snapshot, query: &Query<'_>) -> Result<Found> {
        block_on(crate::search::run(
            self.maintenance(),
            snapshot.into(),
            query,
            true,
        ))
    }

    /// The async form of [`Self::search`]. It runs on any executor, and waits for the disk without
    /// blocking the thread.
    ///
    /// # Errors
    ///
    /// The same as [`Self::search`].
    pub async fn search_async(&self, snapshot: &Snapshot, query: &Query<'_>) -> Result<Found> {
        crate::search::run(self.maintenance(), snapshot.into(), query, false).await
    }

    /// Like [`Self::search`], but without the reranking: returns up to `k` ids, nearest first by
    /// the distances estimated from their codes. It is for callers that apply a filter of their own
    /// to the ids, and then search among the rows that pass.
    #[doc(hidden)]
    pub fn candidates(
        &self,
        snapshot: &Snapshot,
        query: &Query<'_>,
    ) -> Result<(Vec<DocumentId>, SearchStats)> {
        block_on(crate::search::candidates(
            self.maintenance(),
            snapshot.into(),
            query,
        ))
    }

    /// The number of rows in `shard`.
    ///
    /// # Errors
    ///
    /// [`Error::Database`] if a read fails, or [`Error::Unreadable`] if the shard's metadata is
    /// malformed.
    pub fn rows(&self, snapshot: &Snapshot, shard: Shard) -> Result<u64> {
        Ok(block_on(ShardState::read(self.data(), &snapshot.into(), shard))?.rows)
    }

    /// Limits the index's background work to this many cores on average, such as 0.25. `None`
    /// removes the limit, and a value below 0.001 counts as 0.001. Other indexes that share the
    /// linker get the remaining time.
    pub fn set_background_cores(&self, cores: Option<f64>) {
        self.linker().cap(self.maintenance(), cores);
    }

    /// Blocks until the index has no background work left. Searches are correct without this, but
    /// are fastest after it. Concurrent writes prolong the wait.
    ///
    /// # Errors
    ///
    /// - [`Error::Background`] if background work fails, or has failed and no caller has been told
    ///   yet. The next call retries the work.
    /// - [`Error::Database`] if the database is read-only.
    pub fn catch_up(&self) -> Result<()> {
        let _waiter = self.maintenance().backlog.waiter();
        self.wait(|| Ok(false))
    }

    /// Like [`Self::catch_up`], but gives up after the first step of background work that ends past
    /// `deadline`. Returns `false` if it gave up.
    ///
    /// # Errors
    ///
    /// The same as [`Self::catch_up`].
    pub fn catch_up_by(&self, deadline: Instant) -> Result<bool> {
        let _waiter = self.maintenance().backlog.waiter();
        let (mut begun, mut gave_up) = (false, false);
        self.wait(|| {
            gave_up = std::mem::replace(&mut begun, true) && Instant::now() >= deadline;
            Ok(gave_up)
        })?;
        Ok(!gave_up)
    }

    /// Does one round of background work on a [manual](Linker::manual) linker, if there is any.
    #[cfg(feature = "simulation")]
    pub fn work(&self) -> Result<()> {
        self.catch_up_by(Instant::now()).map(drop)
    }

    /// Blocks until `enough` returns `true`, or the index has no background work left.
    pub(crate) fn wait(&self, enough: impl FnMut() -> Result<bool>) -> Result<()> {
        if self.data().store.is_read_only() {
            return Err(chainleaf_bwtree::Error::ReadOnly.into());
        }
        self.linker().wait(self.maintenance(), enough)
    }

    /// The index's size and the state of its background work, as of `snapshot`.
    ///
    /// # Errors
    ///
    /// [`Error::Database`] if a read fails, or [`Error::Unreadable`] if the index's metadata is
    /// malformed.
    pub fn stats(&self, snapshot: &Snapshot) -> Result<IndexStats> {
        self.stats_at(&snapshot.into())
    }

    pub(crate) fn stats_at(&self, snapshot: &store::Snapshot) -> Result<IndexStats> {
        IndexStats::read(self.maintenance(), snapshot)
    }

    /// Checks the integrity of the index in `snapshot`. It reads every record, verifies that the
    /// records agree with each other, and traverses the whole graph to find unreachable rows.
    ///
    /// # Errors
    ///
    /// [`Error::Database`] if a read fails, or [`Error::Unreadable`] if a key, a link-queue entry
    /// or the metadata is malformed. Other damage is reported in [`Checked::problems`].
    pub fn check(&self, snapshot: &Snapshot) -> Result<Checked> {
        crate::check::run(self.data(), &snapshot.into())
    }
}
