//! An open index.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chainleaf_bwtree::{Database, Snapshot};

use crate::blocking::block_on;
use crate::maintenance::Maintenance;
use crate::records::meta::{self, ShardState, Summary};
use crate::records::{IndexData, KEYSPACES, Key, keyspace_name};
use crate::store::{self, Store};
use crate::{
    Changes, Checked, DocumentId, Error, Found, IndexOptions, Linker, Query, Result, SearchStats,
    Shard,
};

/// Vectors by id, and the means to find those nearest to a query.
///
/// Clones are handles to the same index; do not open one index twice. When the last is dropped,
/// background work stops, to go on at the next open.
#[derive(Clone)]
pub struct Index(Arc<Open>);

struct Open {
    maintenance: Arc<Maintenance>,
    linker: Linker,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.linker.forget(&self.maintenance);
    }
}

/// The size of an index, and the state of its background work.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct IndexStats {
    /// The vectors that it holds.
    pub rows: u64,
    /// The writes that the graph does not reflect yet. Searches see them all the same.
    pub backlog: u64,
    /// The length of a code as it is stored, with its header.
    pub stored_code_bytes: usize,
    /// How often the quantizer has been trained.
    pub trainings: u32,
    /// Whether rows are being given codes of the latest training.
    pub encoding: bool,
    /// Whether edges to deleted rows are being swept up.
    pub sweeping: bool,
    /// The processor time that its background work has taken since it was opened.
    pub background_time: Duration,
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
    /// Makes an empty index, in keyspaces whose names start with `name` and a slash.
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
            // A crash may have cut short the making or the destroying of an earlier one.
            Self::destroy(database, name)?;
        }
        let data = IndexData::open(store, name, options)?;
        meta::write_options(&data)?;
        Ok(Self::new(data, linker))
    }

    /// Opens the index called `name`, and resumes its background work.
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

    /// Deletes the index called `name`, if there is one. Open handles to it refuse writes.
    pub fn destroy(database: &Database, name: &str) -> Result<()> {
        for part in KEYSPACES {
            database.drop_keyspace(&keyspace_name(name, part))?;
        }
        Ok(())
    }

    /// Lets `database` apply the merges of indexes that are not open, as a compaction must.
    #[doc(hidden)]
    pub fn register_merge_operators(database: &Database) {
        database.register_merge_operator(crate::records::EdgeUnion);
    }

    fn new(data: IndexData, linker: &Linker) -> Self {
        Self(Arc::new(Open {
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

    /// What the index was made with.
    pub fn options(&self) -> &IndexOptions {
        &self.data().options
    }

    /// An empty set of writes.
    pub fn changes(&self) -> Changes {
        Changes::new(self.clone())
    }

    /// The vector of a row, as it was stored.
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

    /// The rows of `snapshot` that are nearest to `query`: as many as it asks for, or else all.
    pub fn search(&self, snapshot: &Snapshot, query: &Query<'_>) -> Result<Found> {
        block_on(crate::search::run(
            self.maintenance(),
            snapshot.into(),
            query,
            true,
        ))
    }

    /// [`Self::search`], on any executor. It waits for the disk without blocking.
    pub async fn search_async(&self, snapshot: &Snapshot, query: &Query<'_>) -> Result<Found> {
        crate::search::run(self.maintenance(), snapshot.into(), query, false).await
    }

    /// The rows that [`Self::search`] would choose from: as many as `query` asks for, or else all,
    /// nearest first as far as their codes tell. It is for callers with a test of their own, who
    /// then search among the rows that pass.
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

    /// How many rows `shard` has.
    pub fn rows(&self, snapshot: &Snapshot, shard: Shard) -> Result<u64> {
        Ok(block_on(ShardState::read(self.data(), &snapshot.into(), shard))?.rows)
    }

    /// Caps the index's background work at this many cores on average, such as 0.25, or lifts the
    /// cap. It counts as at least 0.001. Other indexes of the linker get the time that is left.
    pub fn set_background_cores(&self, cores: Option<f64>) {
        self.linker().cap(self.maintenance(), cores);
    }

    /// Returns when the index has no background work left, or with a failure of that work. Searches
    /// do not need this; they are fastest after it. Writes that go on meanwhile prolong the wait.
    pub fn catch_up(&self) -> Result<()> {
        self.wait(|| Ok(false))
    }

    /// [`Self::catch_up`], but it gives up after the first step that ends past `deadline`. It says
    /// whether it caught up.
    pub fn catch_up_by(&self, deadline: Instant) -> Result<bool> {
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
        let mut begun = false;
        self.wait(|| Ok(std::mem::replace(&mut begun, true)))
    }

    pub(crate) fn wait(&self, enough: impl FnMut() -> Result<bool>) -> Result<()> {
        if self.data().store.is_read_only() {
            return Err(chainleaf_bwtree::Error::ReadOnly.into());
        }
        self.linker().wait(self.maintenance(), enough)
    }

    /// The index's size and state in `snapshot`.
    pub fn stats(&self, snapshot: &Snapshot) -> Result<IndexStats> {
        self.stats_at(&snapshot.into())
    }

    pub(crate) fn stats_at(&self, snapshot: &store::Snapshot) -> Result<IndexStats> {
        let Summary {
            rows,
            backlog,
            progress,
            ..
        } = block_on(Summary::read(self.data(), snapshot))?;
        Ok(IndexStats {
            rows,
            backlog,
            stored_code_bytes: self.data().rotation.code_bytes(),
            trainings: progress.codebook,
            encoding: progress.encoding_from.is_some(),
            sweeping: progress.sweeping_from.is_some(),
            background_time: self.data().meter.total(),
        })
    }

    /// Reads every record in `snapshot`, compares them with each other, and walks the whole graph.
    pub fn check(&self, snapshot: &Snapshot) -> Result<Checked> {
        crate::check::run(self.data(), &snapshot.into())
    }
}
