//! A collection's indexes and their background work, across its partitions.

use std::time::{Duration, Instant};

use super::Backend;
use crate::catalog::description::{Definition, VECTOR_KIND};
use crate::catalog::partition_key::PartitionKey;
use crate::catalog::policy::unquoted;
use crate::index::unique::UniqueKeys;
use crate::partition::Partition;
use crate::partition::sweeper::Sweeper;
use crate::query::fan_out::Route;
use crate::query::requests::{CatchUp, Indexes};
use crate::{
    Checked, Collection, Error, IndexInfo, IndexOptions, IndexState, Layout, Policy, Result, Stats,
    VectorIndex,
};

/// How long one catch-up request may occupy a cluster's worker.
const WORKER_WAIT_MAX: Duration = Duration::from_millis(200);

/// Adds one partition's statistics of an index to `total`.
fn add(total: &mut IndexInfo, other: &IndexInfo) {
    let sum = &mut total.stats;
    let more = &other.stats;
    sum.rows += more.rows;
    sum.backlog += more.backlog;
    sum.pack_backlog += more.pack_backlog;
    sum.memory.codes_bytes += more.memory.codes_bytes;
    sum.memory.graph_bytes += more.memory.graph_bytes;
    sum.memory.packed_bytes += more.memory.packed_bytes;
    sum.memory.vectors_bytes += more.memory.vectors_bytes;
    sum.encoding |= more.encoding;
    sum.sweeping |= more.sweeping;
    sum.trainings = sum.trainings.max(more.trainings);
    match (&mut sum.build, more.build) {
        (Some(sum), Some(more)) => {
            sum.rows += more.rows;
            sum.done += more.done;
            sum.time_left = sum.time_left.zip(more.time_left).map(|(a, b)| a + b);
        }
        (sum, more) => *sum = sum.or(more),
    }
    sum.background_time += more.background_time;
    // A change of layout that was cut short leaves the partitions unlike.
    if other.options.layout != total.options.layout {
        total.options.layout = Layout::default();
    }
    if other.state == IndexState::Filling {
        total.state = other.state;
    }
}

impl Collection {
    /// Adds a vector index on `path`. Does nothing if an index exists that differs at most in its
    /// tuning options.
    ///
    /// Existing documents are backfilled in the background, and searches scan them until then. An
    /// existing document whose value at `path` does not fit the index is kept as it is, and no
    /// search of the index finds it.
    ///
    /// ```
    /// # use chainleaf_docstore::{IndexOptions, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.add_index("/embedding", IndexOptions::new(3))?;
    /// // Adding the same index again does nothing.
    /// books.add_index("/embedding", IndexOptions::new(3))?;
    /// assert_eq!(books.indexes()?.len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidPath`] if `path` is malformed.
    /// - [`Error::Index`] if an option is out of range.
    /// - [`Error::IndexExists`] if `path` has a different index, or overlaps the path of another.
    /// - [`Error::InvalidPolicy`] if `path` overlaps the partition key, a shard key or a unique key.
    /// - [`Error::Database`] if the store is read-only or the disk fails.
    /// - [`Error::Unreadable`] if the stored data is malformed.
    pub fn add_index(&self, path: &str, options: IndexOptions) -> Result<()> {
        self.add_vector_index(&VectorIndex::new(path, options))
    }

    /// [`Self::add_index`], for an index that may have a shard key.
    pub fn add_vector_index(&self, index: &VectorIndex) -> Result<()> {
        if let Some(unique_keys) = self.setting::<UniqueKeys>() {
            unique_keys.admit_vector(&index.path)?;
        }
        self.local()?.0.add_index(&index.definition()?)?;
        // The index may have existed. The default layout is no request to change what it has.
        let is_packed =
            |made: &IndexInfo| made.path == index.path && made.options.layout == Layout::Packed;
        if index.options.layout == Layout::Packed && !self.indexes()?.iter().any(is_packed) {
            self.set_layout(&index.path, Layout::Packed)?;
        }
        self.forget_index(&index.path, false)
    }

    /// Adds an index of a kind that format 1 lacks, and waits until it covers the existing documents.
    pub(super) fn add_and_backfill(&self, definition: &Definition) -> Result<()> {
        let (router, _) = self.local()?;
        if !router.routing().has_index(definition) {
            router.root().require_format_2()?;
        }
        router.add_index(definition)?;
        self.finish_backfill(definition)
    }

    /// Takes the steps of an index's backfill, unless the store is read-only.
    pub(super) fn finish_backfill(&self, definition: &Definition) -> Result<()> {
        let is_building = |partition: &Partition| {
            let indexes = partition.state.indexes();
            (indexes.active()).any(|index| index.satisfies(definition) && !indexes.is_ready(index))
        };
        let finish = |partition: &Partition| {
            while is_building(partition)
                && !partition.database().is_read_only()
                && partition.backfill.step()?
            {}
            Ok(())
        };
        self.local()?.0.for_each(finish).map(drop)
    }

    /// Changes the layout of the vector index on `path`, durably. It does not wait for the packed records to
    /// be made or removed: searches and writes go on meanwhile, and [`Self::catch_up`] waits.
    ///
    /// # Errors
    ///
    /// - [`Error::NoSuchIndex`] if there is no index on `path`.
    /// - [`Error::Index`] if the index has no graph, or if a write fails. Some partitions may then have the new
    ///   layout, and calling this again changes the rest.
    pub fn set_layout(&self, path: &str, layout: Layout) -> Result<()> {
        self.local()?.0.reconfigure(|partition| {
            let indexes = partition.state.indexes();
            Ok(indexes
                .vector_index(Some(path))?
                .vectors
                .set_layout(layout)?)
        })
    }

    /// The policy that the collection was created with, and its current indexes and settings. Pass it to
    /// [`Store::collection_with_policy`] to create a similar collection.
    ///
    /// [`Store::collection_with_policy`]: crate::Store::collection_with_policy
    pub fn policy(&self) -> Result<Policy> {
        let index = |IndexInfo {
                         path,
                         options,
                         shard_key,
                         ..
                     }| VectorIndex {
            path,
            options,
            shard_key,
        };
        Ok(self.with_settings(Policy {
            rules: self.local()?.0.description.properties.clone(),
            indexes: self.indexes()?.into_iter().map(index).collect(),
            text_indexes: (self.text_indexes()?.into_iter())
                .map(|index| (index.path, index.language))
                .collect(),
            partition_key: Some(self.open.key.clone()),
            ..Policy::new()
        }))
    }

    /// Whether `key` is the collection's partition key. Release 0.1.0 stored a policy's paths with
    /// their quotes. A collection from that release still matches the same policy, and keeps its
    /// routing.
    fn has_partition_key(&self, key: &PartitionKey) -> bool {
        let paths = Vec::from_iter(self.partition_key().iter().map(|path| unquoted(path)));
        *key == self.open.key || PartitionKey::try_from(paths).is_ok_and(|own| own == *key)
    }

    /// Adds `index`. As in [`Self::has_partition_key`], a shard key that was stored with quotes
    /// still matches.
    fn add_index_of_policy(&self, index: &VectorIndex) -> Result<()> {
        let mut index = index.clone();
        if index.shard_key.is_some()
            && let Some(made) = self
                .indexes()?
                .into_iter()
                .find(|made| made.path == index.path)
            && made.shard_key.as_deref().map(unquoted) == index.shard_key
        {
            index.shard_key = made.shard_key;
        }
        self.add_vector_index(&index)
    }

    pub(crate) fn conform_to(&self, policy: &Policy) -> Result<()> {
        // A policy that says nothing of indexing fits any collection, unless it says nothing at all.
        let says_nothing_of_indexing = policy.rules == Policy::new().rules
            && policy.indexes.is_empty()
            && *policy != Policy::new();
        let made_with = if !says_nothing_of_indexing
            && !self
                .local()?
                .0
                .description
                .properties
                .agree_with(&policy.rules)
        {
            "other included and excluded paths".to_owned()
        } else if policy
            .partition_key
            .as_ref()
            .is_some_and(|key| !self.has_partition_key(key))
        {
            format!("the partition key {:?}", self.partition_key())
        } else {
            self.admit_settings_of(policy)?;
            for index in &policy.indexes {
                self.add_index_of_policy(index)?;
            }
            self.add_text_indexes_of(policy)?;
            return self.add_settings_of(policy);
        };
        Err(Error::InvalidPolicy(format!(
            "collection {:?} was made with {made_with}",
            self.name()
        )))
    }

    /// Drops the vector index on `path`, and puts its vectors back into their documents. Reads and
    /// writes continue meanwhile. An interrupted drop is finished in the background, or by another
    /// call.
    ///
    /// The restored vectors need disk space. On a full disk, the index is taken out of use and this
    /// call fails. The rest of the drop is done once space is free.
    ///
    /// # Errors
    ///
    /// - [`Error::NoSuchIndex`] if `path` has no vector index.
    /// - [`Error::Database`] if the store is read-only, or the disk is full or fails.
    /// - [`Error::Index`] or [`Error::Unreadable`] if the stored data is malformed.
    pub fn drop_index(&self, path: &str) -> Result<()> {
        self.forget_index(path, true)?;
        self.local()?.0.drop_index(VECTOR_KIND, path)
    }

    /// The collection's vector indexes.
    pub fn indexes(&self) -> Result<Vec<IndexInfo>> {
        let mut lists = self
            .fan_out(Route::All)
            .send_to_all(&mut Stats::default(), &Indexes)?
            .into_iter();
        let mut totals = lists.next().unwrap_or_default();
        for list in lists {
            totals.retain_mut(|total| {
                list.iter()
                    .find(|other| other.path == total.path)
                    .map(|other| add(total, other))
                    .is_some()
            });
        }
        Ok(totals)
    }

    /// Caps the background work of each vector index of each partition at this many cores on average,
    /// such as 0.25, or lifts the cap, until the store is closed. Writers slow down to match.
    pub fn set_background_cores(&self, cores: Option<f64>) {
        if let Backend::Local(router, _) = &self.open.backend {
            router.cap_background_work(cores);
        }
    }

    /// Waits until no background work is left: expiry, splits, backfills and graph maintenance. Searches
    /// are correct without this, but are fastest after it. Concurrent writes prolong the wait.
    ///
    /// # Errors
    ///
    /// - [`Error::Index`] if the background work of a vector index failed.
    /// - [`Error::Database`] if the disk failed during a backfill or a split, or if the store is
    ///   read-only and the collection has a vector index.
    /// - [`Error::Unreadable`] if the stored data is malformed.
    pub fn catch_up(&self) -> Result<()> {
        while !self.wait(None)? {}
        Ok(())
    }

    /// Like [`Self::catch_up`], but gives up after the first step that ends past `deadline`.
    /// Returns whether it caught up.
    pub fn catch_up_by(&self, deadline: Instant) -> Result<bool> {
        self.wait(Some(deadline))
    }

    fn wait(&self, deadline: Option<Instant>) -> Result<bool> {
        let Backend::Local(router, balancer) = &self.open.backend else {
            let time = deadline.map_or(WORKER_WAIT_MAX, |deadline| {
                deadline.saturating_duration_since(Instant::now())
            });
            return Ok(!self
                .fan_out(Route::All)
                .send_to_all(&mut Stats::default(), &CatchUp(time))?
                .contains(&false));
        };
        while self.open.sweeper.as_ref().is_some_and(Sweeper::has_work)
            && router.sweep_in_background()?
        {
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Ok(false);
            }
        }
        Ok(balancer.catch_up(deadline)?
            && !router
                .for_each(|partition| partition.catch_up(deadline))?
                .contains(&false))
    }

    /// Does one step of each kind of background work, in a [manual](crate::Store::manual) store.
    #[cfg(feature = "simulation")]
    pub fn work(&self) -> Result<()> {
        self.local()?
            .0
            .for_each(crate::partition::Partition::work)
            .map(drop)
    }

    /// Reads every document and index entry, checks that they agree, and traverses each graph to
    /// find unreachable vectors.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.upsert([Document::new("emma", json!({"year": 1815}))])?;
    /// let checked = books.check()?;
    /// assert_eq!(checked.documents, 1);
    /// assert!(checked.problems.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Database`], [`Error::Index`] or [`Error::Unreadable`] if the stored data cannot be
    /// read at all. An inconsistency is not an error: it is listed in [`Checked::problems`].
    pub fn check(&self) -> Result<Checked> {
        let (routing, snapshots) = self.local()?.0.snapshots();
        let mut each = routing.partitions.iter().zip(&snapshots).enumerate();
        each.try_fold(Checked::default(), |all, (slot, (partition, snapshot))| {
            Ok(all.combine(partition.check(snapshot, &routing.map.hashes(slot))?))
        })
    }
}
