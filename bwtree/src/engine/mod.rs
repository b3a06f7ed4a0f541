//! Joins the tree in memory to the store on disk.
//!
//! Locks are taken in the order `checkpoints`, `flusher`, `catalog`, then the log's. None is on the
//! path of a cached read or of an install.

mod background;
mod catalog;
mod checkpoint;
mod commit;
mod committer;
mod cursor;
mod family;
mod fetch;
mod flush;
mod keyspaces;
#[cfg(feature = "mimalloc")]
mod purger;
mod read;
mod record;
mod recovery;
mod room;
mod root;
mod shrink;
mod verify;
mod yield_now;

use chainleaf_lss::sync::relaxed::Counter;
use chainleaf_lss::{Log, Store, UnsyncedSegments};
use crossbeam_channel::Sender;
use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;

pub(crate) use self::background::Background;
use self::catalog::Catalog;
pub(crate) use self::checkpoint::Goal;
pub(crate) use self::commit::{ReadRange, ReadSet};
pub(crate) use self::cursor::Cursor;
pub(crate) use self::family::Family;
pub(crate) use self::fetch::block_on;
use self::flush::Flusher;
pub(crate) use self::record::{decode_writes, encode_write};
pub use self::verify::Verified;
pub(crate) use self::yield_now::yield_now;
use crate::tree::{PageId, Tree};
use crate::{Error, Options, Result};

#[derive(Debug)]
pub(crate) struct Engine {
    pub options: Options,
    /// Its share of its [`Family`]'s limit.
    pub memory_bytes: Counter,
    /// Set in a part that is to be removed instead of closed.
    pub doomed: std::sync::OnceLock<()>,
    pub tree: Tree,
    /// `None` if the database is read-only, and during recovery.
    log: Option<Log>,
    catalog: Mutex<Catalog>,
    /// Held by whoever writes pages or merges them.
    flusher: Mutex<Flusher>,
    /// Held for the whole of a checkpoint. It keeps what a failed one left unsynced.
    checkpoints: Mutex<Option<UnsyncedSegments>>,
    /// [`Log::appended_bytes`] at the cut of the last checkpoint that was published.
    checkpointed_log_bytes: Counter,
    /// The segment bytes that the last checkpoint needs, and those written since.
    pub live_bytes: Counter,
    unlisted_bytes: Counter,
    /// Cold leaves that a reader would have evicted, had they been on disk.
    cold_dirty: ArrayQueue<PageId>,
    /// Wakes the upkeep thread, if there is one.
    alarm: Option<Sender<()>>,
    /// Last, so that the directory stays locked until every file is closed.
    pub store: Store,
}

impl Engine {
    pub fn log(&self) -> Result<&Log> {
        self.log.as_ref().ok_or(Error::ReadOnly)
    }

    /// Makes every write so far survive a power loss.
    pub fn sync(&self) -> Result<()> {
        self.log
            .as_ref()
            .map_or(Ok(()), |log| Ok(log.sync_through(log.last())?))
    }
}
