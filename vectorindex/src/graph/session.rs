//! What one run of a graph algorithm reads and writes.

use std::ops::RangeInclusive;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use diskann::{ANNError, ANNResult};
use parking_lot::{Mutex, RwLock};
use rustc_hash::{FxHashMap, FxHashSet};

use super::edits::Edits;
use crate::records::{Adjacency, Id, Key, Reader, meta, pack_queue};
use crate::store::Batch;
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
    /// While rows are being linked: those that their beam searches found to have a full adjacency list. Only
    /// these are read and pruned when they get a back edge. It is `None` in any other session.
    pub full: Option<RwLock<FxHashSet<Id>>>,
    /// The back edges of all other rows, as pairs of source and target. They are appended blindly.
    back_edges: Mutex<Vec<(Id, Id)>>,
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
        let entry_points = meta::read_entry_points(&reader.data, &reader.snapshot, shard).await?;
        Ok(Self::with(reader, shard, entry_points, absent, None))
    }

    /// A session for a search over packed records, which finds its own entry points.
    pub fn for_packed_search(reader: Reader, shard: Shard) -> Arc<Self> {
        Self::with(reader, shard, Vec::new(), &[], None)
    }

    /// A session that links the rows `ids`.
    pub async fn for_linking(reader: Reader, shard: Shard, ids: &[Id]) -> Result<Arc<Self>> {
        let entry_points = meta::read_entry_points(&reader.data, &reader.snapshot, shard).await?;
        Ok(Self::with(
            reader,
            shard,
            entry_points,
            ids,
            Some(RwLock::default()),
        ))
    }

    fn with(
        reader: Reader,
        shard: Shard,
        entry_points: Vec<Id>,
        absent: &[Id],
        full: Option<RwLock<FxHashSet<Id>>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            entry_points,
            reader,
            shard,
            absent: absent.iter().copied().collect(),
            absent_span: *absent.iter().min().unwrap_or(&1)..=*absent.iter().max().unwrap_or(&0),
            edits: Edits::default(),
            nearest: Mutex::default(),
            full,
            back_edges: Mutex::default(),
            favoured_seen: Mutex::default(),
            code_reads: AtomicU64::default(),
            adjacency_reads: AtomicU64::default(),
            failure: OnceLock::new(),
        })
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

    /// Whether edges are added to the adjacency list of `id` without reading it.
    pub(super) fn is_blind(&self, id: Id) -> bool {
        let full = self.full.as_ref().filter(|_| !self.is_absent(id));
        full.is_some_and(|full| !full.read().contains(&id))
    }

    pub(super) fn add_back_edges(&self, edges: &mut Vec<(Id, Id)>) {
        if !edges.is_empty() {
            self.back_edges.lock().append(edges);
        }
    }

    /// Adds the session's changes to `batch`.
    pub fn write(&self, batch: &mut Batch) {
        let data = &self.reader.data;
        let mut written = self.edits.write(data, self.shard, batch);
        let mut back_edges = self.back_edges.lock();
        back_edges.sort_unstable();
        let (mut targets, mut operand) = (Vec::new(), Vec::new());
        for edges in back_edges.chunk_by(|a, b| a.0 == b.0) {
            targets.clear();
            targets.extend(edges.iter().map(|&(_, target)| target));
            Adjacency::encode_parts(None, &[], &targets, &mut operand);
            let key = Key::new(self.shard, edges[0].0);
            batch.merge(&data.edges, key, &operand);
            written.push(key);
        }
        pack_queue::invalidate(&self.reader, batch, &written);
    }

    /// The adjacency list of `id` with the session's changes, or `None` if the row is not in the
    /// graph.
    pub async fn adjacency(&self, id: Id) -> Result<Option<Adjacency>> {
        self.load([id]).await?;
        Ok(self.edits.read(id, |adjacency| adjacency.cloned()))
    }
}
