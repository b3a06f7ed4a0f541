//! An index over a store that is not ours.

use std::sync::Arc;

use crate::blocking::block_on;
use crate::store::{Batch, Hosted, Snapshot, Store};
use crate::{
    Changes, Checked, Committed, DocumentId, Error, Found, Host, Index, IndexOptions, IndexStats,
    Linker, Query, Result, Shard,
};

const NAME: &str = "hosted";

/// An [`Index`] whose records a [`Host`] keeps. Each call reads the host as it is at that moment.
///
/// Clones are handles to the same index; do not open one index twice. Dropping the last waits for
/// the step of background work that is under way, so the host must go on answering until then.
#[derive(Clone)]
pub struct HostedIndex {
    index: Index,
    hosted: Arc<Hosted>,
}

impl std::fmt::Debug for HostedIndex {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_tuple("HostedIndex")
            .field(self.options())
            .finish()
    }
}

impl HostedIndex {
    /// Makes an empty index in `host`, which must be empty.
    pub fn create(host: impl Host, options: IndexOptions, linker: &Linker) -> Result<Self> {
        let hosted = Hosted::new(host);
        let index = Index::create_in(&Store::Host(hosted.clone()), NAME, options, linker)?;
        Ok(Self { index, hosted })
    }

    /// Opens the index in `host`, and resumes its background work.
    pub fn open(host: impl Host, linker: &Linker) -> Result<Self> {
        let hosted = Hosted::new(host);
        let index = Index::open_in(&Store::Host(hosted.clone()), NAME, linker)?;
        Ok(Self { index, hosted })
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot::Host(self.hosted.snapshot())
    }

    /// What the index was made with.
    pub fn options(&self) -> &IndexOptions {
        self.index.options()
    }

    /// Sets the vectors of rows, or deletes those that are given `None`, in one [`Host::write`]. That
    /// gets `token`, so that the host can commit changes of its own with it. It waits and fails as
    /// [`Changes::commit`] does.
    pub fn write<'a>(
        &self,
        rows: impl IntoIterator<Item = (Shard, DocumentId, Option<&'a [f32]>)>,
        token: u64,
    ) -> Result<Committed> {
        let mut changes = self.index.changes();
        for (shard, id, vector) in rows {
            match vector {
                Some(vector) => changes
                    .put(shard, id, vector)
                    .map_err(|cause| Error::InvalidRow { id, cause })?,
                None => changes.delete(shard, id),
            }
        }
        Changes::commit_in(vec![changes], Batch::Host(self.hosted.batch(Some(token))))
    }

    /// The rows that are nearest to `query`: as many as it asks for, or else all.
    pub fn search(&self, query: &Query<'_>) -> Result<Found> {
        block_on(self.search_async(query))
    }

    /// [`Self::search`], on any executor. It waits for the host without blocking.
    pub async fn search_async(&self, query: &Query<'_>) -> Result<Found> {
        crate::search::run(self.index.maintenance(), self.snapshot(), query, false).await
    }

    /// See [`Index::catch_up`].
    pub fn catch_up(&self) -> Result<()> {
        self.index.catch_up()
    }

    /// The index's size and state.
    pub fn stats(&self) -> Result<IndexStats> {
        self.index.stats_at(&self.snapshot())
    }

    /// See [`Index::check`].
    pub fn check(&self) -> Result<Checked> {
        crate::check::run(self.index.data(), &self.snapshot())
    }
}
