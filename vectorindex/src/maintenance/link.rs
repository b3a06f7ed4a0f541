//! Brings the graph up to date for a mini-batch of rows from the link queue.
//!
//! Inserts, replacements and deletes are all handled by the same two commits. The first removes
//! from the graph each row that has an adjacency list. The second inserts each row that has a
//! vector. The link-queue entries are deleted in the second commit, so after a crash between the
//! two, only the second is repeated.

use super::{CommittingBatch, Workers, encode};
use crate::blocking::block_on;
use crate::graph::{Graph, Session, entry_points, reachability};
use crate::records::link_queue::{self, QueuedRows};
use crate::records::meta::{self, IndexCounter, ShardState};
use crate::records::{Id, Key, Reader};
use crate::store::Batch;
use crate::{Result, Shard};

/// A batch has at most one row for every this many that are already linked, within the limits of
/// [`BATCH_ROWS`]. Rows of one batch get few edges to each other, so a batch must be a small part
/// of the graph.
const BATCH_SHARE: u64 = 16;
/// The smallest and the largest number of rows that a batch asks the link queue for.
const BATCH_ROWS: (u64, u64) = (32, 1024);

/// When a batch's edges lead to at most 8 distinct rows for each row of the batch, the `diskann`
/// crate prunes each row against the whole batch. At this degree or below that always happens, so
/// the batch must be small.
const LOW_DEGREE: usize = 8;
const LOW_DEGREE_BATCH_ROWS: u64 = 128;

/// Links the next batch of `shard`. Once the parallel part of the work is over, it calls
/// `begin_commit` with the number of queued ids that the batch covers.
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
        // Re-encode these rows before linking them. The old codebook fits recent rows worst, and
        // edges chosen from poor codes would stay in the graph.
        encode::refresh(&reader, &keys, workers, super::batch(data))?;
    }
    workers.block_on(&data.meter, async {
        let gives_way = reader.gives_way;
        unlink(reader, shard, &keys, graph).await?;
        link(
            Reader {
                gives_way,
                ..Reader::latest(data).await?
            },
            shard,
            &keys,
            &queued,
            graph,
            begin_commit,
        )
        .await
    })
}

/// The first commit: removes from the graph those of `keys` that are in it, and repairs the graph
/// around them. Neighbours that a delete leaves with too few edges are queued to be linked again.
pub(super) async fn unlink(
    reader: Reader,
    shard: Shard,
    keys: &[Key],
    graph: &Graph,
) -> Result<()> {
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
    // A wave that was cut short can leave a row with children that never named it as their parent.
    orphans.retain(|&id| {
        let parent = session.edits.read(id, |adjacency| adjacency?.parent);
        parent.is_some_and(|parent| session.absent.contains(&parent))
    });
    orphans.sort_unstable();
    orphans.dedup();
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

/// The second commit: inserts those of `keys` that have a vector, and deletes the `queued` entries.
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
    let session = Session::for_linking(reader, shard, &ids).await?;
    let keys = session.keys(session.entry_points.iter().copied());
    // If every entry point has been deleted, beam searches find nothing, and each batch would be
    // disconnected from the others. So this batch's rows replace the entry points, except the root
    // of the reachability tree.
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
    let metric = session.reader.data.options.metric;
    let entry_points = entry_points::with(metric, &session.entry_points[..kept], &ids);
    let _committing;
    if !ids.is_empty() {
        graph.link(&session, rows).await?;
        _committing = begin_commit(queued.ids.len() as u64);
        reachability::attach(&session, &ids, &entry_points).await?;
    }
    let data = &session.reader.data;
    let mut batch = super::batch(data);
    queued.remove(data, &mut batch);
    // Only deleted rows leave dangling edges, so only they count towards the edge sweep. They are
    // counted here, because a row that was merely replaced at the first commit may have been
    // deleted since.
    IndexCounter::Removals.add(data, &mut batch, deleted as i64);
    commit(&session, &entry_points, batch)
}

fn commit(session: &Session, entry_points: &[Id], mut batch: Batch) -> Result<()> {
    let (data, _span) = (&session.reader.data, tracing::trace_span!("commit"));
    session.write(&mut batch);
    if entry_points != session.entry_points {
        meta::write_entry_points(data, &mut batch, session.shard, entry_points);
    }
    batch.commit()
}
