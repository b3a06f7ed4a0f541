//! The Raft log and the vote, in a key-value database of their own.
//!
//! 1. Every change is one batch, and the database recovers a prefix of its batches. So the log never has a gap,
//!    and a sync makes all earlier changes durable.
//! 2. A vote is synced before it is answered, and entries before they are acknowledged. Appends share syncs.

use std::fmt::Debug;
use std::io;
use std::ops::{Range, RangeBounds};

use chainleaf_docstore::bwtree::{Batch, Keyspace, KeyspaceOptions};
use chainleaf_docstore::{Database, Durability};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;

use crate::format::{self, Position, StoredVote};
use crate::types::{Entry, Executor, IntoIo, LogId, Types, Vote};

const VOTE: &str = "vote";
const COMMITTED: &str = "committed";
const PURGED: &str = "purged";
/// A message to a follower ends with the entry that takes it past this size.
const MESSAGE_BYTES: usize = 1 << 20;

/// The log's database.
#[derive(Clone)]
pub struct Log {
    database: Database,
    /// By index, big-endian.
    entries: Keyspace,
    records: Keyspace,
}

impl Log {
    pub fn new(database: Database) -> io::Result<Self> {
        let keyspace = |name| database.keyspace(name, KeyspaceOptions::new()).io();
        Ok(Self {
            entries: keyspace("entries")?,
            records: keyspace("records")?,
            database,
        })
    }

    fn batch(&self) -> Batch {
        self.database.batch().durability(Durability::Buffered)
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> io::Result<Option<T>> {
        format::get(&self.records, key)
    }

    /// Stores a record durably, or deletes it.
    pub fn save(&self, key: &str, record: Option<&impl Serialize>) -> io::Result<()> {
        let mut batch = self.batch().durability(Durability::Synced);
        match record {
            Some(record) => batch.put(&self.records, key, format::encode(record)),
            None => batch.delete(&self.records, key),
        }
        batch.commit().io()
    }

    fn log_id(&self, key: &str) -> io::Result<Option<LogId>> {
        Ok(self.get::<Position>(key)?.map(Into::into))
    }

    /// Roughly the size of the entries in `indexes`.
    pub fn bytes_in(&self, indexes: Range<u64>) -> io::Result<u64> {
        let keys = indexes.start.to_be_bytes()..indexes.end.to_be_bytes();
        Ok(self.entries.estimate_range(keys).io()?.bytes)
    }

    fn read(&self, range: impl RangeBounds<u64>, bytes_max: usize) -> io::Result<Vec<Entry>> {
        let bounds = [range.start_bound(), range.end_bound()];
        let [start, end] = bounds.map(|bound| bound.map(|index| index.to_be_bytes()));
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for stored in self.entries.range::<[u8; 8]>((start, end)) {
            let stored = stored.io()?;
            entries.push(format::decode_entry(stored.value())?);
            bytes += stored.value().len();
            if bytes >= bytes_max {
                break;
            }
        }
        Ok(entries)
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        self.read(range, usize::MAX)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(start..end, MESSAGE_BYTES)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.get::<StoredVote>(VOTE)?.map(Into::into))
    }
}

/// The log, as openraft writes it.
pub struct LogWriter {
    log: Log,
    executor: Executor,
    unsynced: mpsc::UnboundedSender<IOFlushed<Types>>,
}

impl LogWriter {
    pub fn new(log: Log, executor: Executor) -> Self {
        let (unsynced, appends) = mpsc::unbounded_channel();
        tokio::spawn(sync_appends(
            log.database.clone(),
            executor.clone(),
            appends,
        ));
        Self {
            log,
            executor,
            unsynced,
        }
    }
}

/// One sync covers all the appends that were made before it began.
async fn sync_appends(
    database: Database,
    executor: Executor,
    mut appends: mpsc::UnboundedReceiver<IOFlushed<Types>>,
) {
    let mut waiting = Vec::new();
    while appends.recv_many(&mut waiting, usize::MAX).await > 0 {
        let database = database.clone();
        let synced = executor.run(move || database.sync().io()).await;
        for callback in waiting.drain(..) {
            let copy = |error: &io::Error| io::Error::other(error.to_string());
            callback.io_completed(synced.as_ref().copied().map_err(copy));
        }
    }
}

impl RaftLogStorage<Types> for LogWriter {
    type LogReader = Log;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let last_purged_log_id = self.log.log_id(PURGED)?;
        let last = self.log.entries.last().io()?;
        let last = last
            .map(|stored| format::decode_entry(stored.value()))
            .transpose()?;
        Ok(LogState {
            last_purged_log_id,
            last_log_id: last.map(|entry| entry.log_id).or(last_purged_log_id),
        })
    }

    async fn get_log_reader(&mut self) -> Log {
        self.log.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let (log, vote) = (self.log.clone(), StoredVote::from(*vote));
        self.executor.run(move || log.save(VOTE, Some(&vote))).await
    }

    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        let (records, mut batch) = (&self.log.records, self.log.batch());
        match committed {
            Some(id) => batch.put(records, COMMITTED, format::encode(&Position::from(id))),
            None => batch.delete(records, COMMITTED),
        }
        batch.commit().io()
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        self.log.log_id(COMMITTED)
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let mut batch = self.log.batch();
        for entry in entries {
            let key = entry.log_id.index.to_be_bytes();
            batch.put(&self.log.entries, key, format::encode_entry(entry));
            if batch.bytes() >= MESSAGE_BYTES {
                std::mem::replace(&mut batch, self.log.batch())
                    .commit()
                    .io()?;
            }
        }
        batch.commit().io()?;
        let sent = self.unsynced.send(callback);
        sent.map_err(|_| io::Error::other("the task that syncs the log has ended"))
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let first_removed = last.map_or(0, |id| id.index + 1);
        let mut batch = self.log.batch();
        batch.delete_range(&self.log.entries, first_removed.to_be_bytes()..);
        batch.commit().io()
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        let mut batch = self.log.batch().use_reserve();
        batch.put(
            &self.log.records,
            PURGED,
            format::encode(&Position::from(last)),
        );
        batch.delete_range(&self.log.entries, ..=last.index.to_be_bytes());
        self.executor.run(move || batch.commit().io()).await
    }
}
