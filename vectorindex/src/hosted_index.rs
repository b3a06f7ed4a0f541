//! An index over a key-value store that the caller provides.

use std::sync::Arc;

use crate::blocking::block_on;
use crate::store::{Batch, Hosted, Snapshot, Store};
use crate::{
    Changes, Checked, Committed, DocumentId, Error, Found, Host, Index, IndexOptions, IndexStats,
    Linker, Query, Result, Shard,
};

const NAME: &str = "hosted";

/// An [`Index`] whose records are stored by a [`Host`]. Each call reads a new snapshot of the host.
///
/// Clones are handles to the same index; do not open one index twice. Dropping the last handle
/// waits for the step of background work that is under way, so the host must keep answering until
/// then.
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
    /// Creates an empty index in `host`, which must be empty.
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidOption`] if an option is out of its range.
    /// - [`Error::IndexExists`] if the host already holds an index, or [`Error::Unreadable`] if it
    ///   holds one that cannot be read.
    /// - [`Error::Host`] if the host fails.
    pub fn create(host: impl Host, options: IndexOptions, linker: &Linker) -> Result<Self> {
        let hosted = Hosted::new(host);
        let index = Index::create_in(&Store::Host(hosted.clone()), NAME, options, linker)?;
        Ok(Self { index, hosted })
    }

    /// Opens the index in `host`, and resumes its background work.
    ///
    /// # Errors
    ///
    /// - [`Error::NoSuchIndex`] if the host holds no index.
    /// - [`Error::Unreadable`] if the index is malformed or has an unknown format version.
    /// - [`Error::Host`] if the host fails.
    pub fn open(host: impl Host, linker: &Linker) -> Result<Self> {
        let hosted = Hosted::new(host);
        let index = Index::open_in(&Store::Host(hosted.clone()), NAME, linker)?;
        Ok(Self { index, hosted })
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot::Host(self.hosted.snapshot())
    }

    /// The options that the index was created with.
    pub fn options(&self) -> &IndexOptions {
        self.index.options()
    }

    /// Sets the vector of each row, or deletes the row if its vector is `None`, all in one
    /// [`Host::write`]. That call receives `token`, so that the host can commit changes of its own
    /// atomically with these. Like [`Changes::commit`], this first waits if the linker is far
    /// behind.
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidRow`] if a vector does not fit the index. Nothing is written.
    /// - [`Error::Background`] if background work has failed. Nothing is written.
    /// - [`Error::Unreadable`] if a stored record is malformed.
    /// - [`Error::Host`] if the host fails. Only the host can tell whether the write took effect.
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

    /// Finds the `k` rows nearest to the query's vector, or all eligible rows if there are fewer.
    /// See [`Index::search`].
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidVector`] if the query's vector has the wrong dimensions, a component that
    ///   is not finite, or too large a norm.
    /// - [`Error::Host`] if the host fails.
    /// - [`Error::Unreadable`] if a stored record is malformed.
    /// - [`Error::Internal`] if the graph algorithm fails.
    pub fn search(&self, query: &Query<'_>) -> Result<Found> {
        block_on(self.search_async(query))
    }

    /// The async form of [`Self::search`]. It runs on any executor, and waits for the host without
    /// blocking the thread.
    ///
    /// # Errors
    ///
    /// The same as [`Self::search`].
    pub async fn search_async(&self, query: &Query<'_>) -> Result<Found> {
        crate::search::run(self.index.maintenance(), self.snapshot(), query, false).await
    }

    /// Blocks until the index has no background work left. See [`Index::catch_up`].
    ///
    /// # Errors
    ///
    /// [`Error::Background`] if background work fails. It holds the cause, such as an
    /// [`Error::Host`].
    pub fn catch_up(&self) -> Result<()> {
        self.index.catch_up()
    }

    /// The index's size and the state of its background work.
    ///
    /// # Errors
    ///
    /// [`Error::Host`] if the host fails, or [`Error::Unreadable`] if the index's metadata is
    /// malformed.
    pub fn stats(&self) -> Result<IndexStats> {
        self.index.stats_at(&self.snapshot())
    }

    /// Checks the integrity of the index. See [`Index::check`].
    ///
    /// # Errors
    ///
    /// [`Error::Host`] if the host fails, or [`Error::Unreadable`] if a key, a link-queue entry or
    /// the metadata is malformed. Other damage is reported in [`Checked::problems`].
    pub fn check(&self) -> Result<Checked> {
        crate::check::run(self.index.data(), &self.snapshot())
    }
}
