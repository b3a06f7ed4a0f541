//! The link queue: the rows for which the graph is out of date, because they were inserted,
//! replaced or deleted.
//!
//! An entry's key is a shard and a ticket, which is a number that grows with each entry. Its value
//! is a list of row ids. The keyspace is stored under the name `pending`.

use std::sync::atomic::Ordering::Relaxed;

use roaring::RoaringTreemap;
use rustc_hash::FxHashSet;

use super::meta::IndexCounter;
use super::{Id, IndexData, Key, Shard, decode_ids, encode_ids};
use crate::Result;
use crate::store::{Batch, Entry, Keyspace, Snapshot};

/// The most ids in one entry: few enough that the linker can take a small batch, and enough that a
/// search reads few entries.
const IDS_PER_ENTRY: usize = 32;

/// Some of a shard's link-queue entries.
#[derive(Debug, Default)]
pub(crate) struct QueuedRows {
    keys: Vec<Key>,
    /// The ids in those entries. A row that was written more than once may be repeated.
    pub ids: Vec<Id>,
}

impl QueuedRows {
    /// Reads the entries of `shard`, oldest first, until they hold at least `ids_wanted` ids or
    /// there are no more.
    pub async fn read(
        data: &IndexData,
        snapshot: &Snapshot,
        shard: Shard,
        ids_wanted: usize,
    ) -> Result<Self> {
        let (mut queued, mut entries) = (
            Self::default(),
            snapshot.range(&data.link_queue, Key::all_of(shard)),
        );
        while queued.ids.len() < ids_wanted
            && let Some(entry) = entries.next_async().await
        {
            let (key, ids) = parse(data, &entry?)?;
            queued.keys.push(key);
            queued.ids.extend(ids);
        }
        Ok(queued)
    }

    /// The ids, sorted and without duplicates.
    pub fn rows(&self) -> Vec<Id> {
        let mut ids = self.ids.clone();
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    pub fn remove(&self, data: &IndexData, batch: &mut Batch) {
        remove(data, batch, &self.keys, self.ids.len() as u64);
    }
}

/// The block of 65,536 ids that `id` is in. A [`RoaringTreemap`] makes an allocation for each block that it has ids of.
pub(crate) fn block_of(id: Id) -> u64 {
    id >> 16
}

/// Many entries of one shard's link queue or pack queue, in less memory than [`QueuedRows`] would take.
#[derive(Default)]
pub(crate) struct QueuedSet {
    pub(super) keys: Vec<Key>,
    pub rows: RoaringTreemap,
    /// How many ids the entries have, counting repeats.
    pub backlog: u64,
}

impl QueuedSet {
    /// Reads the oldest entries of `shard` in `queue`, as long as they have at most `rows_max` different rows, and those
    /// fill at most `blocks_max` [blocks](block_of).
    pub fn read(
        data: &IndexData,
        snapshot: &Snapshot,
        (queue, shard): (&Keyspace, Shard),
        rows_max: u64,
        blocks_max: usize,
    ) -> Result<Self> {
        let mut queued = Self::default();
        let mut rows = 0;
        let mut blocks = FxHashSet::default();
        for entry in snapshot.range(queue, Key::all_of(shard)) {
            let (key, ids) = parse(data, &entry?)?;
            blocks.extend(ids.iter().copied().map(block_of));
            let is_full = rows + ids.len() as u64 > rows_max || blocks.len() > blocks_max;
            if is_full && rows > 0 {
                break;
            }
            queued.keys.push(key);
            queued.backlog += ids.len() as u64;
            rows += ids.into_iter().filter(|&id| queued.rows.insert(id)).count() as u64;
        }
        Ok(queued)
    }

    pub fn remove(&self, data: &IndexData, batch: &mut Batch) {
        remove(data, batch, &self.keys, self.backlog);
    }
}

/// Deletes the entries with these `keys`, which have this many `ids` in all.
fn remove(data: &IndexData, batch: &mut Batch, keys: &[Key], ids: u64) {
    for key in keys {
        batch.delete(&data.link_queue, key);
    }
    IndexCounter::Backlog.add(data, batch, -(ids as i64));
}

pub(crate) fn parse(data: &IndexData, entry: &Entry) -> Result<(Key, Vec<Id>)> {
    let ids = decode_ids(entry.value()).ok_or_else(|| data.malformed("a link-queue entry"))?;
    Ok((data.parse_key(entry.key())?, ids))
}

/// Adds entries for `rows` to `batch`. `rows` must be sorted by shard.
pub(crate) fn add(data: &IndexData, batch: &mut Batch, rows: &[Key]) {
    put_entries(data, &data.link_queue, batch, rows);
    IndexCounter::Backlog.add(data, batch, rows.len() as i64);
}

pub(super) fn put_entries(data: &IndexData, queue: &Keyspace, batch: &mut Batch, rows: &[Key]) {
    let shards = rows.chunk_by(|a, b| a.shard() == b.shard());
    for group in shards.flat_map(|rows| rows.chunks(IDS_PER_ENTRY)) {
        let key = Key::new(group[0].shard(), data.next_ticket.fetch_add(1, Relaxed));
        batch.put(queue, key, encode_ids(group.iter().map(|row| row.id())));
    }
}

/// The first shard after `last` that has entries in `queue`, wrapping around to the lowest shard.
pub(crate) fn next_shard(
    data: &IndexData,
    snapshot: &Snapshot,
    queue: &Keyspace,
    last: Shard,
) -> Result<Option<Shard>> {
    let after = Key::new(Shard(last.0.wrapping_add(1)), 0);
    let first = snapshot
        .range(queue, after..)
        .chain(snapshot.iter(queue))
        .next();
    first
        .map(|entry| Ok(data.parse_key(entry?.key())?.shard()))
        .transpose()
}

/// Sets the next ticket above those of all stored entries, when an index is opened.
pub(super) fn resume_tickets(data: &IndexData, queue: &Keyspace) -> Result<()> {
    for entry in data.store.snapshot().iter(queue) {
        let ticket = data.parse_key(entry?.key())?.id();
        data.next_ticket
            .fetch_max(ticket.saturating_add(1), Relaxed);
    }
    Ok(())
}
