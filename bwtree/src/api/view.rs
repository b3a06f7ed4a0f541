//! Read-only databases beside a writer.
//!
//! A *view* is a [frozen](FrozenStore) set of files, and a snapshot of the engine that has replayed them.
//! It never changes. A refresh makes a new view:
//!
//! - If the writer has only added batches, the new view shares the engine and its cache. The engine
//!   replays the new batches, and the old view's snapshot hides them from its own readers.
//! - After a checkpoint, or a change to the keyspaces, the new view gets an engine of its own. So
//!   a reader that keeps refreshing pins no old files, and never replays more than one log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chainleaf_lss::storage::Storage;
use chainleaf_lss::{FrozenStore, SequenceNumber};
use parking_lot::Mutex;

use super::database::Open;
use crate::engine::{Background, Engine, SharedBudget};
use crate::time::SnapshotSlot;
use crate::{Database, Error, Options, Result, StorageError};

const POLL_INTERVAL_MIN: Duration = Duration::from_millis(1);
const POLL_INTERVAL_MAX: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(super) struct View {
    files: Arc<FrozenStore>,
    snapshot: SnapshotSlot,
    /// Shared by the views of one engine, and held during a refresh. Otherwise the engine could run
    /// ahead of a new view's files, and refer to children that they lack.
    refreshing: Arc<Mutex<()>>,
}

impl Drop for Open {
    fn drop(&mut self) {
        if let Some(view) = &self.view {
            self.background
                .engine()
                .tree
                .snapshots
                .release(view.snapshot);
        }
    }
}

impl Database {
    /// Opens a view, or locks writers out if the process cannot hold all the files open.
    pub(super) fn start_reading(
        options: &Options,
        storage: Arc<dyn Storage>,
        shared_budget: Arc<SharedBudget>,
    ) -> Result<Self> {
        let too_many = match FrozenStore::new(storage.clone()) {
            Err(error @ StorageError::TooManyFiles { .. }) => error,
            files => return Self::start_view(options, files?, shared_budget),
        };
        tracing::warn!("the limit on open files is low, so this reader locks writers out");
        let mut options = options.clone();
        options.excludes_writers = true;
        match Self::start(&options, storage, shared_budget) {
            Err(Error::Storage(StorageError::Locked { .. })) => Err(too_many.into()),
            opened => opened,
        }
    }

    pub(super) fn start_view(
        options: &Options,
        files: Arc<FrozenStore>,
        shared_budget: Arc<SharedBudget>,
    ) -> Result<Self> {
        let engine = Engine::open(options, files.storage())?;
        let view = View {
            files,
            snapshot: engine.tree.snapshots.take(&engine.tree.watermark),
            refreshing: Arc::default(),
        };
        let background = Background::start(engine, shared_budget)?;
        Ok(Self::assemble(Arc::new(background), Some(view)))
    }

    /// The sequence number that every read is made at, if this is a view.
    #[inline]
    pub(super) fn view_sequence(&self) -> Option<SequenceNumber> {
        self.0.view.as_ref().map(|view| view.snapshot.sequence)
    }

    pub(super) fn frozen_files(&self) -> Option<&Arc<FrozenStore>> {
        self.0.view.as_ref().map(|view| &view.files)
    }

    /// Returns a newer handle to a [read-only](Options::read_only) database, if another process has changed it.
    /// If there is no change yet, it waits up to `wait` for one. To follow the writer, call it in a loop.
    ///
    /// The new handle sees every write that had returned, except [`Buffered`](crate::Durability::Buffered) ones of
    /// the last second. Open the keyspaces again from it. This handle and its keyspaces stay as they are, and
    /// both handles share one memory limit. Dropping the old one frees the disk space of the files that only it needs.
    ///
    /// A writable handle is always up to date, so it returns `None` after `wait`.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions, Options};
    /// # let folder = tempfile::tempdir()?;
    /// let writer = Database::open(folder.path())?;
    /// let mut reader = Options::new().read_only(true).open(folder.path())?;
    /// writer.keyspace("users", KeyspaceOptions::new())?.put("ada", "London")?;
    ///
    /// if let Some(newer) = reader.refresh(Duration::ZERO)? {
    ///     reader = newer;
    /// }
    /// assert!(reader.keyspace("users", KeyspaceOptions::new())?.contains_key("ada")?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Options::open`]. This handle is still usable.
    pub fn refresh(&self, wait: Duration) -> Result<Option<Self>> {
        let (began, mut interval) = (Instant::now(), POLL_INTERVAL_MIN);
        loop {
            if let Some(view) = &self.0.view {
                let _refreshing = view.refreshing.lock();
                let files = view.files.again()?;
                let has_changed = !files.is_unchanged_since(&view.files);
                // Even unchanged files can have a record that was only partly written before.
                let (newer, has_advanced) = self.advance(view, files)?;
                if has_changed || has_advanced {
                    return Ok(Some(newer));
                }
            }
            match wait.saturating_sub(began.elapsed()) {
                Duration::ZERO => return Ok(None),
                left => std::thread::sleep(interval.min(left)),
            }
            interval = POLL_INTERVAL_MAX.min(2 * interval);
        }
    }

    /// The view of `files`, and whether it or a child has batches that this one, which is `view`, lacks.
    fn advance(&self, view: &View, files: Arc<FrozenStore>) -> Result<(Self, bool)> {
        let (engine, background) = (self.engine(), &self.0.background);
        let snapshot = match files.has_checkpoint_of(&view.files) {
            true => engine.catch_up(files.storage())?,
            false => None,
        };
        let newer = match snapshot {
            Some(snapshot) => {
                let view = View {
                    files: files.clone(),
                    snapshot,
                    refreshing: view.refreshing.clone(),
                };
                Self::assemble(background.clone(), Some(view))
            }
            None => self.start_relative(|options, budget| {
                Self::start_view(&options, files.clone(), budget)
            })?,
        };
        let mut has_advanced = newer.view_sequence() != self.view_sequence();
        // The other children are opened when they are needed.
        for (name, child) in self.named_open_children() {
            if let (Some(view), Ok(files)) = (&child.0.view, files.child(&name))
                && files.has_checkpoint_of(&view.files)
            {
                let (child, child_has_advanced) = child.advance(view, files)?;
                newer.adopt_child(name, child);
                has_advanced |= child_has_advanced;
            }
        }
        Ok((newer, has_advanced))
    }

    /// Opens a read-only database again, such that no process can open it for writing meanwhile. Its
    /// children can still be written. Any other handle is returned as it is.
    #[doc(hidden)]
    pub fn excluding_writers(&self) -> Result<Self> {
        let Some(storage) = self.frozen_files().map(|files| files.live_storage()) else {
            return Ok(self.clone());
        };
        self.start_relative(|mut options, budget| {
            options.excludes_writers = true;
            Self::start(&options, storage, budget)
        })
    }
}
