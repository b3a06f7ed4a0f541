//! Makes a store's documents a function of a replicated log.
//!
//! A store under a [`Playback`] has one writer, which applies the log's entries in turn. It differs in these ways.
//!
//! 1. Its clock and its random numbers come from the entries.
//! 2. A batch's version follows from what is stored, and not from the batches that committed nothing.
//! 3. Expired documents are deleted only when the writer asks.
//! 4. Batches are not synced, and each can carry a key that records the writer's place in the log.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use chainleaf_bwtree::{Batch, Keyspace};
use parking_lot::Mutex;

use crate::catalog::Catalog;
use crate::index::expiry::Expiry;
use crate::{Collection, Error, Result, Store};

/// What the entry that is being applied tells the store.
#[derive(Debug, Default)]
pub struct Playback {
    time_ms: AtomicU64,
    seed: AtomicU64,
    progress: Mutex<Option<(Keyspace, &'static str, Vec<u8>)>>,
}

impl Playback {
    /// Returns the store's time, which never goes back.
    pub fn begin_entry(&self, time_ms: u64, seed: u64) -> u64 {
        self.seed.store(seed, SeqCst);
        self.progress.lock().take();
        self.time_ms.fetch_max(time_ms, SeqCst).max(time_ms)
    }

    /// Milliseconds since 1970.
    pub fn time_ms(&self) -> u64 {
        self.time_ms.load(SeqCst)
    }

    pub(crate) fn seed(&self) -> u64 {
        self.seed.load(SeqCst)
    }

    /// Adds a put to the entry's next batch of documents.
    pub fn put_with_documents(&self, keyspace: &Keyspace, key: &'static str, value: Vec<u8>) {
        *self.progress.lock() = Some((keyspace.clone(), key, value));
    }

    pub(crate) fn stage_progress(&self, batch: &mut Batch) {
        if let Some((keyspace, key, value)) = self.progress.lock().take() {
            batch.put(&keyspace, key, value);
        }
    }
}

#[doc(hidden)]
impl Store {
    /// The same store, under `playback`. None of its collections may have been opened.
    #[must_use]
    pub fn under(mut self, playback: Arc<Playback>) -> Self {
        self.context.clock.playback = Some(playback);
        self
    }

    /// Fails if a collection is or may be split. A partition has a write-ahead log of its own, so its batches
    /// could not commit together with the position in the replicated log.
    pub fn check_replicable(&self) -> Result<()> {
        let Some(catalog) = Catalog::open(self.database())? else {
            return Ok(());
        };
        for (name, _) in catalog.list()? {
            let map = catalog.map(&name)?;
            if !map.is_in_root() || map.bytes_max.is_some() {
                return Err(Error::InvalidPolicy(format!(
                    "collection {name:?} has been partitioned, or has a partition limit, so it cannot be replicated; \
                     export it, and import it into a new store"
                )));
            }
        }
        Ok(())
    }

    fn expiring(&self) -> Result<Vec<Collection>> {
        let mut all = Vec::new();
        for name in self.collection_names()? {
            match self.collection(&name) {
                Err(Error::NoSuchCollection(_)) => {}
                opened => all.extend(Some(opened?).filter(|own| own.setting::<Expiry>().is_some())),
            }
        }
        Ok(all)
    }

    /// Whether any collection has expiry. It opens them all.
    pub fn has_expiry(&self) -> Result<bool> {
        Ok(!self.expiring()?.is_empty())
    }

    /// [`Collection::remove_expired`], for every collection.
    pub fn remove_all_expired(&self) -> Result<()> {
        let all = self.expiring()?;
        all.iter()
            .try_for_each(|own| own.remove_expired().map(drop))
    }
}
