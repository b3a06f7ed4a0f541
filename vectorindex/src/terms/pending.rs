//! Notes that the graph is out of date for some rows, whether they are new, changed or gone.

use std::sync::atomic::Ordering::Relaxed;

use super::meta::Tally;
use super::{Id, Key, Shard, Terms, decode_ids, encode_ids};
use crate::Result;
use crate::store::{Batch, Entry, Snapshot};

/// Few enough that the linker can take a small batch, and enough that a search reads few terms.
const TERM_IDS: usize = 32;

/// Some of a shard's pending terms.
#[derive(Debug, Default)]
pub(crate) struct Pending {
    keys: Vec<Key>,
    /// With repeats.
    pub ids: Vec<Id>,
}

impl Pending {
    /// Reads the terms of `shard` from the oldest, until they name `ids_wanted` rows.
    pub async fn read(
        terms: &Terms,
        snapshot: &Snapshot,
        shard: Shard,
        ids_wanted: usize,
    ) -> Result<Self> {
        let (mut pending, mut entries) = (
            Self::default(),
            snapshot.range(&terms.pending, Key::all_of(shard)),
        );
        while pending.ids.len() < ids_wanted
            && let Some(entry) = entries.next_async().await
        {
            let (key, ids) = parse(terms, &entry?)?;
            pending.keys.push(key);
            pending.ids.extend(ids);
        }
        Ok(pending)
    }

    /// Each row once, in order.
    pub fn rows(&self) -> Vec<Id> {
        let mut ids = self.ids.clone();
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    pub fn remove(&self, terms: &Terms, batch: &mut Batch) {
        self.keys
            .iter()
            .for_each(|key| batch.delete(&terms.pending, key));
        Tally::Backlog.add(terms, batch, -(self.ids.len() as i64));
    }
}

pub(crate) fn parse(terms: &Terms, entry: &Entry) -> Result<(Key, Vec<Id>)> {
    let ids = decode_ids(entry.value()).ok_or_else(|| terms.malformed("a pending term"))?;
    Ok((terms.parse_key(entry.key())?, ids))
}

/// Adds terms for `rows`, which are in order of shard.
pub(crate) fn add(terms: &Terms, batch: &mut Batch, rows: &[Key]) {
    let shards = rows.chunk_by(|a, b| a.shard() == b.shard());
    for group in shards.flat_map(|rows| rows.chunks(TERM_IDS)) {
        let key = Key::new(group[0].shard(), terms.next_ticket.fetch_add(1, Relaxed));
        batch.put(
            &terms.pending,
            key,
            encode_ids(group.iter().map(|row| row.id())),
        );
    }
    Tally::Backlog.add(terms, batch, rows.len() as i64);
}

/// The first shard after `last` that has pending terms, going round.
pub(crate) fn next_shard(terms: &Terms, snapshot: &Snapshot, last: Shard) -> Result<Option<Shard>> {
    let after = Key::new(Shard(last.0.wrapping_add(1)), 0);
    let first = snapshot
        .range(&terms.pending, after..)
        .chain(snapshot.iter(&terms.pending))
        .next();
    first
        .map(|entry| Ok(terms.parse_key(entry?.key())?.shard()))
        .transpose()
}

pub(super) fn resume_tickets(terms: &Terms) -> Result<()> {
    for entry in terms.store.snapshot().iter(&terms.pending) {
        let ticket = terms.parse_key(entry?.key())?.id();
        terms
            .next_ticket
            .fetch_max(ticket.saturating_add(1), Relaxed);
    }
    Ok(())
}
