//! The pack queue: the rows whose adjacency lists have changed, and which so have no packed record.
//!
//! Its entries are like those of the [link queue](super::link_queue). The keyspace is stored under the name
//! `unpacked`. Only the linker reads or writes it.

use super::link_queue::{self, QueuedSet};
use super::meta::IndexCounter;
use super::{Id, IndexData, Key, Reader, Shard};
use crate::Result;
use crate::store::{Batch, Snapshot};

/// Adds entries for `rows`, which must be sorted by shard and have no record, if the index keeps packed records.
pub(crate) fn add(reader: &Reader, batch: &mut Batch, rows: &[Key]) {
    let data = &reader.data;
    if reader.summary.packing.is_some() {
        link_queue::put_entries(data, &data.packed().queue, batch, rows);
        IndexCounter::Unpacked.add(data, batch, rows.len() as i64);
    }
}

/// [`add`], for rows that may have a record, which is deleted. Every batch that changes an adjacency list needs this.
pub(crate) fn invalidate(reader: &Reader, batch: &mut Batch, rows: &[Key]) {
    if reader.summary.packing.is_some() {
        for key in rows {
            batch.delete(&reader.data.packed().records, key);
        }
        add(reader, batch, rows);
    }
}

/// The oldest entries of `shard`, within the limits of [`QueuedSet::read`].
pub(crate) fn read_oldest(
    data: &IndexData,
    snapshot: &Snapshot,
    shard: Shard,
    rows_max: u64,
) -> Result<QueuedSet> {
    let queue = (&data.packed().queue, shard);
    // A block of ids takes less memory than a row does in a job.
    QueuedSet::read(data, snapshot, queue, rows_max, rows_max as usize / 8)
}

/// Calls `visit` with each row in one shard's entries from `first` on, and returns the ticket that follows them.
pub(crate) fn read_from(
    data: &IndexData,
    snapshot: &Snapshot,
    first: Key,
    mut visit: impl FnMut(Id),
) -> Result<u64> {
    let mut next = first.id();
    for entry in snapshot.range(
        &data.packed().queue,
        first..=Key::new(first.shard(), Id::MAX),
    ) {
        let (key, ids) = link_queue::parse(data, &entry?)?;
        ids.into_iter().for_each(&mut visit);
        next = key.id() + 1;
    }
    Ok(next)
}

pub(crate) fn remove(data: &IndexData, batch: &mut Batch, queued: &QueuedSet) {
    for key in &queued.keys {
        batch.delete(&data.packed().queue, key);
    }
    IndexCounter::Unpacked.add(data, batch, -(queued.backlog as i64));
}

/// Deletes every entry.
pub(crate) fn clear(data: &IndexData, batch: &mut Batch) {
    batch.delete_prefix(&data.packed().queue, &[]);
    IndexCounter::Unpacked.reset(data, batch);
}
