//! Delta runs: the deltas of many adjacent evicted leaves, written together in key order.
//!
//! Random writes to data that is much larger than memory leave a delta or two on each stub. Giving
//! each leaf a fragment for those would rewrite the whole directory, and soon the leaves too. A run
//! changes neither. It is a buffer on disk in front of its leaves, as in a Bε-tree. Runs pile up,
//! until the [push-down](crate::engine) rewrites each leaf once with the operations of them all.
//!
//! 1. A leaf's copy on disk is its fragments, and its operations in the runs that are
//!    [newer](DeltaRun::is_newer_than) than its first fragment. That fragment has the effect of all
//!    older runs. So an operation counts exactly once, however its leaf is rewritten or split.
//! 2. A run is added before its stubs drop their deltas, and a reader ignores any operation after
//!    its stub's [`through`](crate::page::Stored::through). So it sees each operation once.
//! 3. A run is removed only after each stub that needs it has been replaced. So a reader has every
//!    run that it needs, if its stub is still in the tree after it has listed them.
//! 4. Only the holder of the flusher lock adds and removes runs. The locks here are taken last, and
//!    are never held across I/O.

mod bloom;
mod builder;
mod pages;
mod run;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use chainleaf_lss::sync::relaxed::Counter;
use chainleaf_lss::{PageAddress, SegmentId};
use parking_lot::{Mutex, RwLock};

pub(crate) use self::bloom::KeyHash;
pub(crate) use self::builder::RunBuilder;
pub(crate) use self::pages::{Block, BlockIndex};
pub(crate) use self::run::DeltaRun;
use crate::cache::Cache;
use crate::page::KeyRange;
use crate::tree::SpaceId;

/// A run's memory, besides its fences and its index.
const RUN_BYTES: usize = 160;

/// Runs that do not overlap, in order of key. Which layer has a run says nothing of its age.
type Layer = Vec<Listed>;

#[derive(Debug)]
struct Listed {
    run: Arc<DeltaRun>,
    /// The turn of the push-down that will pass the whole of the run.
    turn: u64,
}

/// All the delta runs of a database.
#[derive(Debug, Default)]
pub(crate) struct DeltaRuns {
    layers: RwLock<BTreeMap<SpaceId, Vec<Layer>>>,
    blocks: Mutex<Cache<Block>>,
    disk_bytes: Counter,
    /// The memory of the runs with their indexes, and that of the cached blocks.
    index_bytes: Counter,
    block_bytes: Counter,
    /// How many runs have been written since the open.
    pub written: Counter,
}

/// The runs of `layer` that end after `key`.
fn ending_after<'l>(layer: &'l Layer, key: &[u8]) -> &'l [Listed] {
    crate::work::tick(1);
    &layer[layer.partition_point(|listed| !listed.run.range.range().ends_after(key))..]
}

fn overlapping_in<'l>(layer: &'l Layer, range: KeyRange<'_>) -> &'l [Listed] {
    let later = ending_after(layer, range.low);
    let starts_inside = |listed: &&Listed| range.ends_after(&listed.run.range.low);
    &later[..later.iter().take_while(starts_inside).count()]
}

fn memory_bytes(run: &DeltaRun) -> u64 {
    let own = RUN_BYTES + run.range.low.len() + run.range.range().high_fence().len();
    own as u64 + run.index().map_or(0, |index| index.memory_bytes())
}

impl DeltaRuns {
    /// The size of the runs on disk.
    #[inline]
    pub fn disk_bytes(&self) -> u64 {
        self.disk_bytes.get()
    }

    pub fn is_empty(&self) -> bool {
        self.layers.read().is_empty()
    }

    pub fn index_bytes(&self) -> u64 {
        self.index_bytes.get()
    }

    #[inline]
    pub fn memory_bytes(&self) -> u64 {
        self.index_bytes.get() + self.block_bytes.get()
    }

    /// An upper bound on the number of runs over any one key of the keyspace.
    pub fn depth(&self, space: SpaceId) -> usize {
        self.layers.read().get(&space).map_or(0, Vec::len)
    }

    /// Adds a run, which the push-down will have passed in its `turn`.
    pub fn add(&self, space: SpaceId, run: Arc<DeltaRun>, turn: u64) {
        let mut all = self.layers.write();
        self.disk_bytes.add(run.bytes.into());
        self.index_bytes.add(memory_bytes(&run));
        let layers = all.entry(space).or_default();
        let has_a_gap = |layer: &Layer| overlapping_in(layer, run.range.range()).is_empty();
        let number = layers.iter().position(has_a_gap).unwrap_or_else(|| {
            layers.push(Layer::new());
            layers.len() - 1
        });
        let layer = &mut layers[number];
        let index = layer.len() - ending_after(layer, &run.range.low).len();
        layer.insert(index, Listed { run, turn });
    }

    /// Removes and returns the runs of `turn` or an earlier one that end at or before `end`. No `end`
    /// means the end of the keyspace.
    pub fn remove_passed(
        &self,
        space: SpaceId,
        end: Option<&[u8]>,
        turn: u64,
    ) -> Vec<Arc<DeltaRun>> {
        let mut all = self.layers.write();
        let (Some(layers), mut removed) = (all.get_mut(&space), Vec::new()) else {
            return Vec::new();
        };
        for layer in &mut *layers {
            let before = layer.len() - end.map_or(0, |end| ending_after(layer, end).len());
            let passed = layer.extract_if(..before, |listed| listed.turn <= turn);
            removed.extend(passed.map(|listed| listed.run));
        }
        layers.retain(|layer| !layer.is_empty());
        if layers.is_empty() {
            all.remove(&space);
        }
        for run in &removed {
            self.disk_bytes.subtract(run.bytes.into());
            self.index_bytes.subtract(memory_bytes(run));
        }
        if all.is_empty() {
            self.change_blocks(|blocks| *blocks = Cache::default());
        }
        removed
    }

    /// The runs that share a key with `range` and are newer than `page`.
    pub fn overlapping(
        &self,
        space: SpaceId,
        range: KeyRange<'_>,
        page: PageAddress,
    ) -> Vec<Arc<DeltaRun>> {
        let all = self.layers.read();
        let layers = all.get(&space).into_iter().flatten();
        let listed = layers.flat_map(|layer| overlapping_in(layer, range));
        let newer = listed.filter(|listed| listed.run.is_newer_than(page));
        newer.map(|listed| listed.run.clone()).collect()
    }

    /// For each layer, its first run that ends after `key` and that the push-down must pass in `turn`.
    pub fn next_in_turn(&self, space: SpaceId, key: &[u8], turn: u64) -> Vec<Arc<DeltaRun>> {
        let all = self.layers.read();
        let layers = all.get(&space).into_iter().flatten();
        let first = layers.filter_map(|layer| {
            let mut later = ending_after(layer, key).iter();
            later.find(|listed| listed.turn <= turn)
        });
        first.map(|listed| listed.run.clone()).collect()
    }

    /// The first keyspace from `space` on that has a run.
    pub fn first_space_from(&self, space: SpaceId) -> Option<SpaceId> {
        Some(*self.layers.read().range(space..).next()?.0)
    }

    pub fn of_space(&self, space: SpaceId) -> Vec<Arc<DeltaRun>> {
        let all = self.layers.read();
        let listed = all.get(&space).into_iter().flatten().flatten();
        listed.map(|listed| listed.run.clone()).collect()
    }

    /// The segments that hold a run. They hold nothing else.
    pub fn segments(&self) -> BTreeSet<SegmentId> {
        let all = self.layers.read();
        let listed = all.values().flatten().flatten();
        listed
            .flat_map(|listed| listed.run.segments())
            .map(|(id, _)| id)
            .collect()
    }

    /// Keeps the `index` of `run` in memory, unless the run has been removed or the indexes already
    /// take `bytes_max`.
    pub fn keep_index(
        &self,
        space: SpaceId,
        run: &DeltaRun,
        index: Arc<BlockIndex>,
        bytes_max: u64,
    ) {
        let all = self.layers.read();
        let layers = all.get(&space).into_iter().flatten();
        let mut listed = layers.flat_map(|layer| overlapping_in(layer, run.range.range()));
        let bytes = index.memory_bytes();
        if self.index_bytes() < bytes_max
            && listed.any(|listed| std::ptr::eq(&*listed.run, run))
            && run.index.set(index).is_ok()
        {
            self.index_bytes.add(bytes);
        }
    }

    /// Runs `change` on the cache of blocks.
    pub fn change_blocks<T>(&self, change: impl FnOnce(&mut Cache<Block>) -> T) -> T {
        let mut blocks = self.blocks.lock();
        let result = change(&mut blocks);
        if self.block_bytes.get() != blocks.bytes() {
            self.block_bytes.set(blocks.bytes());
        }
        result
    }
}
