//! Joins the tree in memory to the store on disk.
//!
//! Lock order: the list of open child databases, `replay_end`, `expiry_sweep`, `cleaning`, `checkpoints`, `flusher`, `catalog`,
//! then the locks of the write-ahead log. A cached read takes none of them, and nor does the
//! install of a delta.

mod back_pressure;
mod background;
mod budget;
mod bulk_load;
mod catalog;
mod checkpoint;
mod clean;
mod commit;
mod committer;
mod compact;
mod conflicts;
mod cursor;
mod disk_space;
mod estimate;
mod eviction;
mod expand;
mod expiry_sweep;
mod feed;
mod fetch;
mod flush;
mod flush_end;
mod flusher;
mod index_eviction;
mod keyspaces;
mod maintenance;
mod merged_value_sizes;
mod plan;
#[cfg(feature = "mimalloc")]
mod purger;
mod push_down;
mod read;
mod record;
mod recovery;
mod root;
mod run_reads;
mod run_writes;
mod shared_budget;
mod shrink;
mod stale_fences;
mod subscribers;
mod verify;
mod yield_now;

use std::sync::Arc;

use chainleaf_lss::sync::relaxed::Counter;
use chainleaf_lss::{Log, LogPosition, Store, UnsyncedSegments};
use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;

use self::back_pressure::BackPressure;
pub(crate) use self::background::Background;
pub(crate) use self::bulk_load::Loader;
use self::catalog::Catalog;
pub(crate) use self::catalog::Definition;
pub(crate) use self::commit::{CommitOptions, Spaces};
pub(crate) use self::conflicts::{ReadRange, ReadSet};
pub(crate) use self::cursor::Cursor;
use self::disk_space::DiskSpace;
pub use self::estimate::Estimate;
use self::expiry_sweep::ExpirySweep;
pub(crate) use self::feed::FeedReader;
pub use self::feed::{Change, CommittedBatch};
pub(crate) use self::fetch::block_on;
use self::flusher::Flusher;
pub(crate) use self::keyspaces::Duplicate;
use self::maintenance::Maintenance;
pub(crate) use self::record::{Record, encode_write};
pub(crate) use self::shared_budget::SharedBudget;
use self::subscribers::Subscribers;
pub(crate) use self::subscribers::Subscription;
pub use self::verify::Verified;
pub(crate) use self::yield_now::yield_now;
use crate::delta_runs::DeltaRuns;
use crate::directory::Directory;
use crate::tree::{Memory, PageId, Tree};
use crate::{Error, Options, Result, StorageError};

#[derive(Debug)]
pub(crate) struct Engine {
    pub options: Options,
    /// Not set until recovery has finished.
    shared_budget: std::sync::Weak<SharedBudget>,
    /// Set in a child database whose files are to be deleted when its last handle is dropped.
    pub marked_for_deletion: std::sync::OnceLock<()>,
    pub tree: Tree,
    directory: Directory,
    pub runs: DeltaRuns,
    /// How many bytes of runs the push-down owes, beyond keeping them within their limits.
    push_down_debt: Counter,
    /// Numbers the reads that choose whether to load a leaf that has runs over it.
    read_tickets: Counter,
    /// `None` if the database is read-only, and during recovery.
    log: Option<Log>,
    /// The damage at which a salvage stopped replaying the log.
    pub log_damage: Option<StorageError>,
    /// The bytes of log that a read-only database replayed.
    replayed_bytes: Counter,
    /// Where that replay has got to. It is held while the replay goes on.
    replay_end: Mutex<LogPosition>,
    subscribers: Arc<Subscribers>,
    expiry_sweep: Mutex<ExpirySweep>,
    catalog: Mutex<Catalog>,
    /// Held by whoever writes pages to the segments or merges pages in the tree.
    flusher: Mutex<Flusher>,
    /// Held for the whole of a checkpoint. It holds the segments that a failed checkpoint left
    /// unsynced.
    checkpoints: Mutex<Option<UnsyncedSegments>>,
    /// Held by a compaction, or by any other caller that chooses the cleaner's victims itself.
    cleaning: Mutex<()>,
    /// [`Log::appended_bytes`] at the sequence number of the last checkpoint that was published.
    checkpointed_log_bytes: Counter,
    /// The segment bytes that the last checkpoint needs, and those that evictions have written since.
    pub live_bytes: Counter,
    evicted_bytes: Counter,
    /// The part of `live_bytes` that is not delta runs.
    live_leaf_bytes: Counter,
    /// The memory of the directory's pending updates, readable without the flusher lock.
    update_bytes: Counter,
    /// The size at which the index stayed when eviction last failed to shrink it enough, or else
    /// zero.
    stuck_index_bytes: Counter,
    /// Cold leaves that a reader could not evict because they are dirty. The evictor writes them.
    cold_dirty: ArrayQueue<PageId>,
    maintenance: Maintenance,
    back_pressure: BackPressure,
    disk_space: DiskSpace,
    /// Declared last so that it is dropped last: the store's directory stays locked until every
    /// file is closed.
    pub store: Store,
}

impl Engine {
    pub fn log(&self) -> Result<&Log> {
        self.log.as_ref().ok_or(Error::ReadOnly)
    }

    #[inline]
    pub fn memory(&self) -> &Memory {
        self.tree.mapping.memory()
    }

    /// Makes every write so far survive a power loss.
    pub fn sync(&self) -> Result<()> {
        self.log
            .as_ref()
            .map_or(Ok(()), |log| Ok(log.sync_through(log.last())?))
    }
}
