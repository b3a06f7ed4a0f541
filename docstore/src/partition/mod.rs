//! A partition: the documents of a collection that one database holds, with their indexes.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `documents` | the document's number, big-endian | its [record](crate::document::encoding) |
//! | `ids` | its [id and partition key](crate::catalog::partition_key::Address) | its number, big-endian |
//! | `ids` | empty | the [`Counts`] |
//! | `times` | the document's number, big-endian | its version and the [time](times) of that write |
//! | `receipts` | see [`crate::cluster::receipts`] | |
//!
//! Each [index](crate::index) has keyspaces of its own. A document keeps its number while it is in the
//! partition, and the indexes know it by that number.

pub(crate) mod check;
pub(crate) mod clock;
pub(crate) mod context;
pub(crate) mod counts;
pub(crate) mod ordinals;
pub(crate) mod reader;
pub(crate) mod routing;
pub(crate) mod search_pool;
pub(crate) mod split;
pub(crate) mod state;
pub(crate) mod sweeper;
pub(crate) mod times;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::context::PartitionContext;
use self::counts::Counts;
use self::reader::{PartitionReader, PartitionSnapshot};
use self::state::PartitionState;
use crate::catalog::Catalog;
use crate::catalog::description::Description;
use crate::index::Index;
use crate::index::backfill::Backfill;
use crate::{Database, Durability, Error, Result};

/// Clones are handles to the same partition.
#[derive(Clone)]
pub(crate) struct Partition {
    // Fields drop in order, so the backfill's thread ends before the last handle releases the
    // state.
    pub backfill: Arc<Backfill>,
    pub state: Arc<PartitionState>,
}

impl Partition {
    /// Creates an empty partition, and lists it in its database's catalog.
    pub fn create(
        context: PartitionContext,
        name: &str,
        description: &Description,
    ) -> Result<Self> {
        let catalog = Catalog::open_or_create(&context.database)?;
        // Create the keyspaces before the catalog entry, so that a read-only open finds the
        // keyspaces of every listed partition.
        let partition = Self::start(context, catalog.clone(), (name, name), description.clone())?;
        let mut batch = partition.state.batch(Durability::Synced);
        catalog.put(&mut batch, name, description);
        Ok(batch.commit().map(|()| partition)?)
    }

    /// Opens the partition of the collection `name` that is in the context's database, and resumes
    /// its background work.
    pub fn open(context: PartitionContext, name: &str) -> Result<Self> {
        if let Some(catalog) = Catalog::open(&context.database)? {
            let listed = match catalog.get(name)? {
                Some(description) => Some((name.to_owned(), description)),
                // A child database lists one collection, perhaps by an earlier name.
                None => <[_; 1]>::try_from(catalog.list()?).ok().map(|[only]| only),
            };
            if let Some((listed_as, description)) = listed {
                return Self::start(context, catalog, (name, &listed_as), description);
            }
        }
        Err(Error::Unreadable {
            collection: name.to_owned(),
            reason: "one of its partitions does not list it".to_owned(),
        })
    }

    fn start(
        context: PartitionContext,
        catalog: Catalog,
        names: (&str, &str),
        description: Description,
    ) -> Result<Self> {
        let state = Arc::new(PartitionState::open(context, catalog, names, description)?);
        let backfill = Arc::new(Backfill::new(state.clone()));
        backfill.resume();
        Ok(Self { backfill, state })
    }

    pub fn database(&self) -> &Database {
        self.state.database()
    }

    pub fn snapshot(&self) -> PartitionSnapshot {
        self.state.snapshot()
    }

    pub fn reader(&self, snapshot: &PartitionSnapshot) -> PartitionReader<'_> {
        PartitionReader::new(&self.state, snapshot.clone())
    }

    /// Its counts as they are now.
    pub fn counts(&self) -> Result<Counts> {
        self.state.reader().counts()
    }

    /// The partition's counts, and its size in bytes: the records, plus one vector for each
    /// document in each vector index.
    pub fn measure(&self, snapshot: &PartitionSnapshot) -> Result<(Counts, u64)> {
        let reader = self.reader(snapshot);
        let detached = reader.indexes.active().filter_map(Index::detached_path);
        let vector_bytes: u64 = detached
            .map(|(_, options)| options.vector_bytes() as u64)
            .sum();
        let counts = reader.counts()?;
        Ok((
            counts,
            counts.record_bytes + counts.documents * vector_bytes,
        ))
    }

    /// Waits until the background work is done, or until the first step that ends after `deadline`.
    /// Returns whether all the work is done.
    pub fn catch_up(&self, deadline: Option<Instant>) -> Result<bool> {
        while self.backfill.step()? {
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Ok(false);
            }
        }
        let indexes = self.state.indexes();
        indexes.active().try_fold(true, |is_done, index| {
            Ok(is_done && index.catch_up(deadline)?)
        })
    }

    /// Does [deferred work](Index::deferred_rows) for up to about `time`, and returns how many rows of it are left.
    pub fn do_deferred_work(&self, time: Duration) -> Result<u64> {
        let indexes = self.state.indexes();
        let Some(index) = indexes.active().find(|index| index.deferred_rows() > 0) else {
            return Ok(0);
        };
        index.catch_up(Some(Instant::now() + time))?;
        Ok(indexes.active().map(Index::deferred_rows).sum())
    }

    /// Takes one step of each kind of background work.
    #[cfg(feature = "simulation")]
    pub fn work(&self) -> Result<()> {
        self.backfill.step()?;
        let indexes = self.state.indexes();
        // A deadline that has passed allows one step.
        indexes
            .active()
            .try_for_each(|index| index.catch_up(Some(Instant::now())).map(drop))
    }
}
