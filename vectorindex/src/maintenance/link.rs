//! Brings the graph up to date for a mini-batch of queued rows.
//!
//! Whatever happened to a row, the remedy is the same: if it has edges, it is taken out of the
//! graph; then, if it has a vector, it is put in. The link-queue entries go with the second commit, so
//! a crash between the two repeats only that.

use super::{CommittingBatch, Workers, encode};
use crate::blocking::block_on;
use crate::graph::{Graph, Session, entry_points, reachability};
use crate::records::link_queue::{self, QueuedRows};
use crate::records::meta::{self, IndexCounter, ShardState};
use crate::records::{Id, Key, Reader};
use crate::store::Batch;
use crate::{Result, Shard};

/// The rows of a batch barely see each other, so it must be a small part of the graph.
const BATCH_SHARE: u64 = 16;
const BATCH_ROWS: (u64, u64) = (32, 1024);

/// When a batch has edges to no more than eight rows for each of its own, the library prunes each of
/// them against the whole batch. With such a degree it always does, so the batch must be small.
const LOW_DEGREE: usize = 8;
const LOW_DEGREE_BATCH_ROWS: u64 = 128;

/// Calls `begin_commit` with the batch's share of the backlog, once the work for many cores is over.
pub(super) fn step<'a>(
    reader: Reader,
    shard: Shard,
    graph: &Graph,
    workers: &Workers,
    begin_commit: impl FnOnce(u64) -> CommittingBatch<'a>,
) -> Result<()> {
    let data = &reader.data.clone();
    let rows = block_on(ShardState::read(data, &reader.snapshot, shard))?.rows;
    let most = match data.options.degree {
        ..=LOW_DEGREE => LOW_DEGREE_BATCH_ROWS,
        _ => BATCH_ROWS.1,
    };
    let wanted =
        (rows.saturating_sub(reader.summary.backlog) / BATCH_SHARE).clamp(BATCH_ROWS.0, most);
    let queued = block_on(QueuedRows::read(
        data,
        &reader.snapshot,
        shard,
        wanted as usize,
    ))?;
    let keys: Vec<Key> = queued
        .rows()
        .into_iter()
        .map(|id| Key::new(shard, id))
        .collect();

    if reader.codebooks()?.previous.is_some() {
        // These are the rows that the old codebook fits worst, and their edges are here to stay.
        encode::refresh(&reader, &keys, workers, super::batch(data))?;
    }
    workers.block_on(&data.meter, async {
        unlink(reader, shard, &keys, graph).await?;
        link(
            Reader::latest(data).await?,
            shard,
            &keys,
            &queued,
            graph,
            begin_commit,
        )
        .await
    })
}

async fn unlink(reader: Reader, shard: Shard, keys: &[Key], graph: &Graph) -> Result<()> {
    let data = &reader.data.clone();
    let linked = keys.iter().zip(reader.has(&data.edges, keys).await?);
    let keys: Vec<Key> = linked
        .filter_map(|(key, linked)| linked.then_some(*key))
        .collect();
    if keys.is_empty() {
        return Ok(());
    }
    let has_deletes = reader.has(&data.codes, &keys).await?.contains(&false);
    let ids: Vec<Id> = keys.iter().map(|key| key.id()).collect();
    let session = Session::new(reader, shard, &ids).await?;

    session.load(ids.iter().copied()).await?;
    let adjacency_lists = ids
        .iter()
        .filter_map(|&id| session.edits.read(id, |adjacency| adjacency.cloned()));
    let (mut orphans, mut around) = (Vec::new(), Vec::new());
    for adjacency in adjacency_lists {
        orphans.extend(
            adjacency
                .children
                .iter()
                .filter(|id| !session.absent.contains(id)),
        );
        around.extend(adjacency.ids());
    }
    around.sort_unstable();
    around.dedup();
    session.load(around.iter().copied()).await?;
    let entry_points = entry_points::without_absent(&session).await?;
    let is_underconnected = |id| {
        session.edits.read(id, |adjacency| {
            adjacency.is_some_and(|adjacency| super::is_underconnected(data, adjacency))
        })
    };
    around.retain(|&id| has_deletes && !is_underconnected(id));
    for &id in &ids {
        reachability::detach(&session, id).await?;
    }

    if data.options.repair {
        graph.repair_around(&session, &ids).await?;
    }
    ids.iter()
        .for_each(|&id| session.edits.rewrite(id, |adjacency| *adjacency = None));
    session
        .edits
        .remove_edges(|id| session.absent.contains(&id));
    reachability::attach(&session, &orphans, &entry_points).await?;

    let mut batch = super::batch(data);
    link_queue::add(
        data,
        &mut batch,
        &session.keys(around.into_iter().filter(|&id| is_underconnected(id))),
    );
    commit(&session, &entry_points, batch)
}

async fn link<'a>(
    reader: Reader,
    shard: Shard,
    keys: &[Key],
    queued: &QueuedRows,
    graph: &Graph,
    begin_commit: impl FnOnce(u64) -> CommittingBatch<'a>,
) -> Result<()> {
    let rows = keys.iter().zip(reader.vectors(keys).await?);
    let rows: Vec<_> = rows
        .filter_map(|(key, vector)| Some((key.id(), vector?)))
        .collect();
    let ids: Vec<Id> = rows.iter().map(|row| row.0).collect();
    let deleted = keys.len() - ids.len();
    let session = Session::new(reader, shard, &ids).await?;
    let keys = session.keys(session.entry_points.iter().copied());
    // With every entry point deleted, each batch would be an island. This one takes their places.
    let usable = session
        .reader
        .has(&session.reader.data.codes, &keys)
        .await?
        .contains(&true);
    let kept = if usable || ids.is_empty() {
        keys.len()
    } else {
        keys.len().min(1)
    };
    let entry_points = entry_points::with(&session.entry_points[..kept], &ids);
    let _committing;
    if !ids.is_empty() {
        graph.link(&session, rows).await?;
        _committing = begin_commit(queued.ids.len() as u64);
        reachability::attach(&session, &ids, &entry_points).await?;
    }
    let data = &session.reader.data;
    let mut batch = super::batch(data);
    queued.remove(data, &mut batch);
    // Only a deleted row leaves edges dangling. It may have been a replaced one at the first commit.
    IndexCounter::Removals.add(data, &mut batch, deleted as i64);
    commit(&session, &entry_points, batch)
}

fn commit(session: &Session, entry_points: &[Id], mut batch: Batch) -> Result<()> {
    let (data, _span) = (&session.reader.data, tracing::trace_span!("commit"));
    session.edits.write(data, session.shard, &mut batch);
    if entry_points != session.entry_points {
        meta::write_entry_points(data, &mut batch, session.shard, entry_points);
    }
    batch.commit()
}
