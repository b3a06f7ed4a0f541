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

/// One shard in one snapshot, with the uncommitted changes of one run of a graph algorithm.
pub(crate) struct Session {
    pub reader: Reader,
    pub shard: Shard,
    pub entry_points: Vec<Id>,
    /// The rows that are being linked or removed. Beam searches skip them.
    pub absent: FxHashSet<Id>,
    /// The range from the lowest to the highest id in `absent`, as a quick first test.
    absent_span: RangeInclusive<Id>,
    pub edits: Edits,
    /// For each row that is being linked, the nearest row that its beam search found.
    pub nearest: Mutex<FxHashMap<Id, Id>>,
    /// The new neighbours of the rows that are being linked. They are about to get back edges, so
    /// their adjacency lists are prefetched, and they are then removed from here.
    pub targets: Mutex<Vec<Id>>,
    /// The favoured rows that beam searches have visited, with their estimated distances.
    pub favoured_seen: Mutex<Vec<(f32, Id)>>,
    pub code_reads: AtomicU64,
    pub adjacency_reads: AtomicU64,
    /// The first failure of the run. The `diskann` crate's batch operations log a failure and
    /// return `Ok`, so it has to be recorded here.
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

    /// Whether `id` is being linked or removed. New rows have the highest ids, so the range test
    /// nearly always saves the hash lookup.
    #[inline]
    pub fn is_absent(&self, id: Id) -> bool {
        self.absent_span.contains(&id) && self.absent.contains(&id)
    }

    pub fn keys(&self, ids: impl IntoIterator<Item = Id>) -> Vec<Key> {
        ids.into_iter().map(|id| Key::new(self.shard, id)).collect()
    }

    /// Records `error` as the run's failure, unless it has one, and converts that failure to the
    /// `diskann` crate's error type.
    #[cold]
    pub(super) fn fail(&self, error: Error) -> ANNError {
        ANNError::new(self.failure.get_or_init(|| error).clone())
    }

    /// The real result of a run: the recorded failure if there is one, and otherwise the `result`
    /// that the `diskann` crate returned.
    pub(super) fn outcome(&self, result: ANNResult<()>) -> Result<()> {
        match self.failure.get() {
            Some(error) => Err(error.clone()),
            None => result
                .map_err(|error| Error::Internal(format!("the graph algorithm failed: {error}"))),
        }
    }

    /// Loads the adjacency lists of `ids` into [`Self::edits`].
    pub async fn load(&self, ids: impl IntoIterator<Item = Id>) -> Result<()> {
        let keys = self.keys(ids.into_iter().filter(|&id| !self.edits.holds(id)));
        if !keys.is_empty() {
            for (key, adjacency) in keys.iter().zip(self.reader.adjacency_lists(&keys).await?) {
                self.edits.insert(key.id(), adjacency);
            }
        }
        Ok(())
    }

    /// Loads the adjacency list of `id`, after prefetching those of [`Self::targets`], which the
    /// `diskann` crate is about to ask for one by one. Reading them in groups overlaps their cache
    /// misses, and the tasks that call this share the groups between them.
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

    /// The adjacency list of `id` with the session's changes, or `None` if the row is not in the
    /// graph.
    pub async fn adjacency(&self, id: Id) -> Result<Option<Adjacency>> {
        self.load([id]).await?;
        Ok(self.edits.read(id, |adjacency| adjacency.cloned()))
    }
}
