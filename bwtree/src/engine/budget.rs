//! How the memory limit is divided.
//!
//! | Use | Its share of the limit |
//! |---|---|
//! | Stubs, inner pages and hints | 3/8 while a stub for every leaf fits in that, and otherwise 1/8 |
//! | The directory's cached chunks | 1/16 while those stubs fit, and otherwise 1/4 |
//! | The directory's updates | 1/32 |
//! | The indexes of delta runs | 1/8 |
//! | The cached blocks of delta runs | 1/32, or up to 1/8 under a limit of less than 8 MiB |
//! | The buffers of reads | 1/16, and then one leaf for each further reader |
//! | The copies of large consolidations | 1/8, or one of any size |
//! | Large batches that are being committed | 1/4, or one of any size |
//! | Each bulk load | 1/32, and at most 2 MiB |
//! | Leaves, deltas and retired nodes | All that the others are not using, and at least 1/8 |
//!
//! Cached leaves of high priority come before stubs and chunks. The first two shares are of what those leaves
//! leave of the limit, or of 1/6 of the limit if that is more.

use super::Engine;

/// The two buffers of the write-ahead log, at their usual largest.
const LOG_BUFFER_BYTES: u64 = 512 << 10;
/// The index memory for each page's worth of data. A stub is about 140 bytes, and a leaf is 70%
/// full.
const INDEX_BYTES_PER_PAGE: u64 = 200;
const USUAL_PAGE_BYTES: usize = 8 << 10;
/// The indexes of delta runs may always take this much. A few runs need it.
const RUN_INDEX_BYTES_MIN: u64 = 4 << 10;
/// Enough for one block of each run over a leaf.
const BLOCK_CACHE_BYTES_WANTED: u64 = 256 << 10;

impl Engine {
    #[inline]
    fn limit_bytes(&self) -> u64 {
        self.memory().limit.get()
    }

    /// What the shares of stubs and of chunks are taken from.
    #[inline]
    fn unprotected_bytes(&self) -> u64 {
        let limit = self.limit_bytes();
        limit
            .saturating_sub(self.tree.clock.protected_bytes())
            .max(limit / 6)
    }

    /// How many bytes of pages are gathered for one write, or read ahead for it.
    pub(super) fn staging_bytes(&self) -> u64 {
        (self.limit_bytes() / 64).min(1 << 20)
    }

    pub(super) fn log_bytes_max(&self) -> u64 {
        self.options.log_bytes_max(self.limit_bytes())
    }

    /// An estimate of the size of all leaves on disk. It is too high by the delta runs and the
    /// rewritten leaves since the last checkpoint.
    #[inline]
    pub(super) fn leaf_bytes_on_disk(&self) -> u64 {
        self.live_leaf_bytes.get() + self.evicted_bytes.get()
    }

    /// Whether a stub for every leaf would fit in 3/8 of the memory limit, if all leaves had
    /// `page_bytes`.
    pub(super) fn all_stubs_fit(&self, page_bytes: usize) -> bool {
        self.leaf_bytes_on_disk() / page_bytes as u64 * INDEX_BYTES_PER_PAGE
            <= self.unprotected_bytes() / 8 * 3
    }

    pub(super) fn tree_index_bytes_max(&self) -> u64 {
        let eighths = if self.all_stubs_fit(USUAL_PAGE_BYTES) {
            3
        } else {
            1
        };
        self.unprotected_bytes() / 8 * eighths
    }

    pub(super) fn chunk_cache_bytes_max(&self) -> u64 {
        let divisor = if self.all_stubs_fit(USUAL_PAGE_BYTES) {
            16
        } else {
            4
        };
        self.unprotected_bytes() / divisor
    }

    pub(super) fn run_index_bytes_max(&self) -> u64 {
        (self.limit_bytes() / 8).max(RUN_INDEX_BYTES_MIN)
    }

    pub(super) fn block_cache_bytes_max(&self) -> u64 {
        let limit = self.limit_bytes();
        BLOCK_CACHE_BYTES_WANTED.clamp(limit / 32, limit / 8)
    }

    pub(super) fn update_bytes_max(&self) -> u64 {
        self.limit_bytes() / 32
    }

    pub(super) fn read_buffer_bytes_max(&self) -> u64 {
        self.limit_bytes() / 16
    }

    pub(super) fn batch_buffer_bytes_max(&self) -> u64 {
        self.limit_bytes() / 4
    }

    /// The memory that says where leaves are: the tree's index, the mapping table, the directory
    /// and the delta runs.
    #[inline]
    pub fn index_bytes(&self) -> u64 {
        self.memory().index.get()
            + self.tree.mapping.table_bytes()
            + self.directory.memory_bytes()
            + self.update_bytes.get()
            + self.runs.memory_bytes()
    }

    /// What the limit leaves for leaves, deltas and garbage.
    #[inline]
    pub(super) fn cache_bytes_max(&self) -> u64 {
        let limit = self.limit_bytes();
        // The push-down reads ahead into one more buffer than other flushes use.
        let staging_buffers = 3 + u64::from(self.runs.disk_bytes() > 0);
        let fixed = staging_buffers * self.staging_bytes() + LOG_BUFFER_BYTES.min(limit / 16);
        limit
            .saturating_sub(self.index_bytes() + self.memory().buffer_bytes() + fixed)
            .max(limit / 8)
    }

    /// The bytes by which the cache is more than nearly full. The headroom is for writers and garbage. It is
    /// 1/16 of the cache's limit, or less while little is dirty.
    #[inline]
    pub(super) fn excess_bytes(&self) -> u64 {
        let (memory, bytes_max) = (self.memory(), self.cache_bytes_max());
        let headroom =
            (bytes_max / 16).min(bytes_max / 128 + memory.garbage.get() + 4 * memory.dirty_bytes());
        memory.cache_bytes().saturating_sub(bytes_max - headroom)
    }
}
