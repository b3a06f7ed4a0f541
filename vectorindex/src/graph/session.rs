//! What one run of a graph algorithm reads and writes.

use std::ops::RangeInclusive;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use diskann::{ANNError, ANNResult};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::edits::Edits;
use crate::records::{Adjacency, Id, Key, Reader, meta};
use crate::{Error, Result, Shard};

pub(crate) struct Session {
    pub reader: Reader,
    pub shard: Shard,
    pub entry_points: Vec<Id>,
    /// The rows that are being linked or removed. Walks do not see them.
    pub absent: FxHashSet<Id>,
    /// From the least of them to the greatest.
    absent_span: RangeInclusive<Id>,
    pub edits: Edits,
    /// For each row that is being linked, the nearest that its beam search came to.
    pub nearest: Mutex<FxHashMap<Id, Id>>,
    /// Where the edges of the rows that are being linked lead, until those rows' lists are loaded.
    pub targets: Mutex<Vec<Id>>,
    /// The favoured rows that beam searches have passed, with their estimated distances.
    pub favoured_seen: Mutex<Vec<(f32, Id)>>,
    pub code_reads: AtomicU64,
    pub adjacency_reads: AtomicU64,
    /// The library's batch operations log a failure and return `Ok`, so it is kept here too.
    failure: OnceLock<Error>,
}

impl Session {
    pub async fn new(reader: Reader, shard: Shard, absent: &[Id]) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            entry_points: meta::read_entry_points(&reader.data, &reader.snapshot, shard).await?,
            reader,
            shard,
            absent: absent.iter().copied().collect(),
            absent_span: *absent.iter().min().unwrap_or(&1)..=*absent.iter().max().unwrap_or(&0),
            edits: Edits::default(),
            nearest: Mutex::default(),
            targets: Mutex::default(),
            favoured_seen: Mutex::default(),
            code_reads: AtomicU64::default(),
            adjacency_reads: AtomicU64::default(),
            failure: OnceLock::new(),
        }))
    }

    /// New rows have the highest ids, so the span nearly always decides.
    #[inline]
    pub fn is_absent(&self, id: Id) -> bool {
        self.absent_span.contains(&id) && self.absent.contains(&id)
    }

    pub fn keys(&self, ids: impl IntoIterator<Item = Id>) -> Vec<Key> {
        ids.into_iter().map(|id| Key::new(self.shard, id)).collect()
    }

    /// Records `error`, and turns it into one for the library.
    #[cold]
    pub(super) fn fail(&self, error: Error) -> ANNError {
        ANNError::new(self.failure.get_or_init(|| error).clone())
    }

    /// The result of a run that the library says ended in `result`.
    pub(super) fn outcome(&self, result: ANNResult<()>) -> Result<()> {
        match self.failure.get() {
            Some(error) => Err(error.clone()),
            None => result
                .map_err(|error| Error::Internal(format!("the graph algorithm failed: {error}"))),
        }
    }

    /// Brings the lists of `ids` into [`Self::edits`].
    pub async fn load(&self, ids: impl IntoIterator<Item = Id>) -> Result<()> {
        let keys = self.keys(ids.into_iter().filter(|&id| !self.edits.holds(id)));
        if !keys.is_empty() {
            for (key, adjacency) in keys.iter().zip(self.reader.adjacency_lists(&keys).await?) {
                self.edits.insert(key.id(), adjacency);
            }
        }
        Ok(())
    }

    /// [`Self::load`] for `id`, and first for the [`Self::targets`], which the library is about to ask
    /// for one by one. Their misses overlap this way, and the tasks that call this share the work.
    pub(super) async fn load_with_targets(&self, id: Id) -> Result<()> {
        const GROUP_ROWS: usize = 192;
        let take = || {
            let mut targets = self.targets.lock();
            let rest = targets.len().saturating_sub(GROUP_ROWS);
            targets.split_off(rest)
        };
        while !self.is_absent(id)
            && let group = take()
            && !group.is_empty()
        {
            self.load(group).await?;
        }
        self.load([id]).await
    }

    /// The edges of `id` as they now stand, or `None` if it is not in the graph.
    pub async fn adjacency(&self, id: Id) -> Result<Option<Adjacency>> {
        self.load([id]).await?;
        Ok(self.edits.read(id, |adjacency| adjacency.cloned()))
    }
}
