//! What a database holds and has done.

use crate::engine::Engine;
use crate::{Damage, Result};

/// A database's size now, and its work since it was opened.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// The memory limit.
    pub memory_limit_bytes: u64,
    /// The memory of leaves and deltas.
    pub cache_bytes: u64,
    /// The memory of the index over the leaves: the mapping table, inner pages, stubs of evicted
    /// leaves, leaf hints, the cached directory of leaves, and the indexes and cached blocks of
    /// delta runs.
    pub index_bytes: u64,
    /// The memory of replaced pages that await epoch reclamation, because a reader may still be
    /// using them.
    pub garbage_bytes: u64,
    /// The memory of the reads, large consolidations and large batches that are under way.
    pub buffer_bytes: u64,

    /// The leaves that are cached or have a stub in memory. A range stub, which stands for many
    /// adjacent leaves on disk, counts as one.
    pub leaves: u64,
    /// The leaves whose rows are in memory.
    pub cached_leaves: u64,
    /// The inner pages.
    pub inner_pages: u64,
    /// The deltas on all leaves.
    pub deltas: u64,
    /// The most deltas on one leaf.
    pub longest_chain: u64,

    /// Leaves read into memory.
    pub loads: u64,
    /// Leaves dropped from memory.
    pub evictions: u64,
    /// Stubs of evicted leaves that were dropped from memory too, by collapsing them into range
    /// stubs.
    pub evicted_stubs: u64,
    /// Delta chains consolidated into new base pages.
    pub consolidations: u64,
    /// Pages added by splits.
    pub splits: u64,
    /// Pages removed by page merges. This does not count calls to a merge operator.
    pub merges: u64,
    /// Delta runs written. A delta run holds the blind writes to many evicted leaves, until those
    /// leaves are rewritten.
    pub delta_runs: u64,
    /// Compare-and-swaps on the mapping table that lost a race with another thread.
    pub failed_swaps: u64,

    /// The total length of the database's files, excluding the disk reserve.
    pub disk_bytes: u64,
    /// The disk space that is held back, so that deletes and cleaning work when the disk is full.
    pub reserve_bytes: u64,
    /// The bytes of the pages that the last checkpoint needs.
    pub live_bytes: u64,
    /// The bytes of the delta runs that are on disk now.
    pub delta_run_bytes: u64,
    /// The bytes of write-ahead log that a recovery would replay.
    pub log_bytes: u64,
    /// The bytes of the batches committed or replayed, as the log holds them.
    pub committed_bytes: u64,
    /// The bytes written to all files.
    pub written_bytes: u64,
    /// Read calls to the operating system.
    pub reads: u64,
    /// The bytes that those read calls requested.
    pub read_bytes: u64,
    /// Syncs of files and of the directory.
    pub syncs: u64,
    /// Whether reads go through io_uring. If not, they are positional reads on a pool of threads.
    pub io_uring: bool,
    /// Whether pages bypass the operating system's cache.
    pub direct_io: bool,

    /// The ranges of keys that are known to be damaged: those that a checkpoint records, and those
    /// that a read has found since the open.
    /// [`Database::find_damage`](crate::Database::find_damage) finds all.
    pub damage: Vec<Damage>,
}

impl Stats {
    pub(super) fn gather(engine: &Engine) -> Result<Self> {
        let (tree, store) = (&engine.tree, &engine.store);
        let (memory, census) = (tree.mapping.memory(), tree.census());
        let (io, mode) = (store.io_stats(), store.io_mode());
        Ok(Self {
            memory_limit_bytes: memory.limit.get(),
            cache_bytes: memory.cache_bytes(),
            index_bytes: engine.index_bytes(),
            garbage_bytes: memory.garbage.get(),
            buffer_bytes: memory.buffer_bytes(),
            leaves: census.leaves,
            cached_leaves: census.resident_leaves,
            inner_pages: census.inner_pages,
            deltas: census.deltas,
            longest_chain: census.longest_chain,
            loads: tree.counters.loads.get(),
            evictions: tree.counters.evictions.get(),
            evicted_stubs: tree.counters.collapsed_stubs.get(),
            consolidations: tree.counters.consolidations.get(),
            splits: tree.counters.splits.get(),
            merges: tree.counters.page_merges.get(),
            delta_runs: engine.runs.written.get(),
            delta_run_bytes: engine.runs.disk_bytes(),
            failed_swaps: tree.mapping.failed_swaps.get(),
            disk_bytes: store.disk_bytes()?,
            reserve_bytes: engine.reserve_bytes(),
            live_bytes: engine.live_bytes.get(),
            log_bytes: engine.uncheckpointed_log_bytes(),
            committed_bytes: engine.log().map_or(0, |log| log.appended_bytes()),
            written_bytes: io.written_bytes,
            reads: io.reads,
            read_bytes: io.read_bytes,
            syncs: io.syncs,
            io_uring: mode.io_uring,
            direct_io: mode.direct,
            damage: engine.known_damage(),
        })
    }

    pub(super) fn with_child(mut self, name: &str, child: Self) -> Self {
        macro_rules! add {
            ($($field:ident)*) => { $(self.$field += child.$field;)* };
        }
        add!(memory_limit_bytes cache_bytes index_bytes garbage_bytes leaves cached_leaves inner_pages);
        add!(deltas loads evictions consolidations splits merges failed_swaps disk_bytes live_bytes);
        add!(log_bytes committed_bytes written_bytes reads read_bytes syncs);
        add!(buffer_bytes evicted_stubs reserve_bytes delta_runs delta_run_bytes);
        self.longest_chain = self.longest_chain.max(child.longest_chain);
        self.damage
            .extend(child.damage.into_iter().map(|damage| damage.in_child(name)));
        self
    }

    /// Bytes written for each byte committed, or `None` if nothing has been.
    pub fn write_amplification(&self) -> Option<f64> {
        ratio(self.written_bytes, self.committed_bytes)
    }

    /// Bytes on disk for each byte that the last checkpoint needs, or `None` if it needs none.
    pub fn space_amplification(&self) -> Option<f64> {
        ratio(self.disk_bytes, self.live_bytes)
    }
}

fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}
