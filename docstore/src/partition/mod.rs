//! The documents of a collection that one database holds, with their indexes.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `documents` | the document's number, big-endian | its [record](crate::encoding) |
//! | `ids` | its [entry](crate::partition_key::Address) | its number, likewise |
//! | `ids` | empty | the [`Counts`] |
//! | `properties` | see [`crate::properties`] | |
//! | `shards` | see [`shards`] | |
//! | `receipts` | see [`receipts`] | |
//!
//! A document keeps its number while it is here, and its indexes know it by that. A vector that is
//! written while its path has an index is stored there alone, with `null` in its place in the record.

mod check;
mod context;
mod counts;
mod indexes;
mod layout;
mod matches;
mod mover;
mod ordinals;
mod portable;
mod prepare;
mod query;
pub(crate) mod questions;
mod read;
mod receipts;
mod search;
mod shards;
mod shared;
pub(crate) mod write;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Instant;

pub use check::Checked;
pub(crate) use context::PartitionContext;
pub(crate) use counts::{COUNTS_KEY, Counts};
pub use indexes::{IndexInfo, IndexState};
use mover::Mover;
pub(crate) use ordinals::{Lane, Run, share_of};
pub(crate) use portable::Portable;
pub(crate) use prepare::Prepared;
pub(crate) use query::{Bookmark, Memo};
use read::View;
pub(crate) use read::{Moment, Stored, parse_number};
pub(crate) use search::{Delivered, Placed, Position};
use shared::Shared;

use crate::catalog::{Catalog, Description};
use crate::encoding::Header;
use crate::{Database, Document, Durability, Error, Result, VectorIndex};

/// Clones are handles to the same one.
#[derive(Clone)]
pub(crate) struct Partition {
    // The order matters: the mover's thread ends before the last handle lets go of the rest.
    mover: Arc<Mover>,
    shared: Arc<Shared>,
}

impl Partition {
    /// Makes an empty one, and lists it in its database's catalog.
    pub fn create(
        context: PartitionContext,
        name: &str,
        description: &Description,
    ) -> Result<Self> {
        let catalog = Catalog::open_or_create(&context.database)?;
        // Its keyspaces come first, so that a read-only open finds those of any listed one.
        let partition = Self::start(context, catalog.clone(), name, description.clone())?;
        let mut batch = partition.shared.batch(Durability::Synced);
        catalog.put(&mut batch, name, description);
        Ok(batch.commit().map(|()| partition)?)
    }

    /// Opens what its database has of the collection called `name`, and resumes its background work.
    pub fn open(context: PartitionContext, name: &str) -> Result<Self> {
        match Catalog::open(&context.database)? {
            Some(catalog) if let Some(description) = catalog.get(name)? => {
                Self::start(context, catalog, name, description)
            }
            _ => Err(Error::Unreadable {
                collection: name.to_owned(),
                reason: "one of its partitions does not list it".to_owned(),
            }),
        }
    }

    fn start(
        context: PartitionContext,
        catalog: Catalog,
        name: &str,
        description: Description,
    ) -> Result<Self> {
        let shared = Arc::new(Shared::open(context, catalog, name, description)?);
        let mover = Arc::new(Mover::new(shared.clone()));
        mover.resume().map(|()| Self { mover, shared })
    }

    pub fn database(&self) -> &Database {
        self.shared.database()
    }

    pub fn moment(&self) -> Moment {
        self.shared.moment()
    }

    fn view(&self, moment: &Moment) -> View<'_> {
        View::new(&self.shared, moment.clone())
    }

    /// Its counts, and its size: that of its records, and of a vector for each in each index.
    pub fn measure(&self, moment: &Moment) -> Result<(Counts, u64)> {
        let view = self.view(moment);
        let vectors = view
            .layout
            .active()
            .map(|index| index.index.options().vector_bytes() as u64);
        let counts = view.counts()?;
        Ok((
            counts,
            counts.record_bytes + counts.documents * vectors.sum::<u64>(),
        ))
    }

    pub fn prepare(&self, document: Document) -> Result<Prepared> {
        Prepared::new(self.shared.layout().shapes(), document, Header::default())
    }

    /// Those that are not being dropped.
    pub fn vector_indexes(&self) -> Vec<VectorIndex> {
        let describe = |index: &layout::PathIndex| VectorIndex {
            path: index.path.to_string(),
            options: index.index.options().clone(),
            shard_key: index.shard_key.as_ref().map(ToString::to_string),
        };
        self.shared.layout().active().map(describe).collect()
    }

    pub fn has_index(&self, index: &VectorIndex) -> Result<bool> {
        indexes::has(&self.shared.layout(), index)
    }

    pub fn add_index(&self, index: &VectorIndex) -> Result<()> {
        indexes::add(&self.shared, index)?;
        self.mover.resume()
    }

    pub fn drop_index(&self, path: &str) -> Result<()> {
        indexes::retire(&self.shared, path)?;
        self.mover
            .finish_draining()
            .or_else(|error| self.mover.resume().and(Err(error)))?;
        Ok(self.database().sync()?)
    }

    pub fn cap_background_work(&self, cores: Option<f64>) {
        self.shared.cap_background_work(cores);
    }

    /// Waits for the background work, or for its first step that ends past `deadline`. It says
    /// whether none is left.
    pub fn catch_up(&self, deadline: Option<Instant>) -> Result<bool> {
        while mover::step(&self.shared)? {
            if matches::Deadline(deadline).has_passed() {
                return Ok(false);
            }
        }
        self.shared
            .layout()
            .active()
            .try_fold(true, |done, index| match deadline {
                Some(deadline) => Ok(done && index.index.catch_up_by(deadline)?),
                None => Ok(index.index.catch_up().map(|()| true)?),
            })
    }

    #[cfg(feature = "simulation")]
    pub fn work(&self) -> Result<()> {
        mover::step(&self.shared)?;
        self.shared
            .layout()
            .active()
            .try_for_each(|index| Ok(index.index.work()?))
    }

    pub fn check(&self, moment: &Moment, hashes: &RangeInclusive<u64>) -> Result<Checked> {
        check::run(&self.view(moment), hashes)
    }
}
