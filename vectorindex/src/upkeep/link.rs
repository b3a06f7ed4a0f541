//! Brings the graph up to date for a mini-batch of pending rows.
//!
//! Whatever happened to a row, the remedy is the same: if it has edges, it is taken out of the
//! graph; then, if it has a vector, it is put in. The pending terms go with the second commit, so
//! a crash between the two repeats only that.

use super::{Landing, Workers, encode};
use crate::blocking::block_on;
use crate::graph::{Graph, Session, starts, wards};
use crate::store::Batch;
use crate::terms::meta::{self, ShardState, Tally};
use crate::terms::pending::{self, Pending};
use crate::terms::{Id, Key, Reader};
use crate::{Result, Shard};

/// The rows of a batch barely see each other, so it must be a small part of the graph.
const BATCH_SHARE: u64 = 16;
const BATCH_ROWS: (u64, u64) = (32, 1024);

/// When a batch has edges to no more than eight rows for each of its own, the library prunes each of
/// them against the whole batch. With such a degree it always does, so the batch must be small.
const LOW_DEGREE: usize = 8;
const LOW_DEGREE_BATCH_ROWS: u64 = 128;

/// Calls `land` with the batch's share of the backlog, once the work for many cores is over.
pub(super) fn step<'a>(
    reader: Reader,
    shard: Shard,
    graph: &Graph,
    workers: &Workers,
    land: impl FnOnce(u64) -> Landing<'a>,
) -> Result<()> {
    let terms = &reader.terms.clone();
    let rows = block_on(ShardState::read(terms, &reader.snapshot, shard))?.rows;
    let most = match terms.options.degree {
        ..=LOW_DEGREE => LOW_DEGREE_BATCH_ROWS,
        _ => BATCH_ROWS.1,
    };
    let wanted =
        (rows.saturating_sub(reader.summary.backlog) / BATCH_SHARE).clamp(BATCH_ROWS.0, most);
    let pending = block_on(Pending::read(
        terms,
        &reader.snapshot,
        shard,
        wanted as usize,
    ))?;
    let keys: Vec<Key> = pending
        .rows()
        .into_iter()
        .map(|id| Key::new(shard, id))
        .collect();

    if reader.schemas()?.previous.is_some() {
        // These are the rows that the old schema fits worst, and their edges are here to stay.
        encode::refresh(&reader, &keys, workers, super::batch(terms))?;
    }
    workers.block_on(&terms.meter, async {
        unlink(reader, shard, &keys, graph).await?;
        link(
            Reader::latest(terms).await?,
            shard,
            &keys,
            &pending,
            graph,
            land,
        )
        .await
    })
}

async fn unlink(reader: Reader, shard: Shard, keys: &[Key], graph: &Graph) -> Result<()> {
    let terms = &reader.terms.clone();
    let linked = keys.iter().zip(reader.has(&terms.edges, keys).await?);
    let keys: Vec<Key> = linked
        .filter_map(|(key, linked)| linked.then_some(*key))
        .collect();
    if keys.is_empty() {
        return Ok(());
    }
    let has_deletes = reader.has(&terms.codes, &keys).await?.contains(&false);
    let ids: Vec<Id> = keys.iter().map(|key| key.id()).collect();
    let session = Session::new(reader, shard, &ids).await?;

    session.load(ids.iter().copied()).await?;
    let lists = ids
        .iter()
        .filter_map(|&id| session.edits.read(id, |list| list.cloned()));
    let (mut orphans, mut around) = (Vec::new(), Vec::new());
    for list in lists {
        orphans.extend(list.wards.iter().filter(|id| !session.absent.contains(id)));
        around.extend(list.ids());
    }
    around.sort_unstable();
    around.dedup();
    session.load(around.iter().copied()).await?;
    let starts = starts::without_absent(&session).await?;
    let is_thin = |id| {
        session.edits.read(id, |list| {
            list.is_some_and(|list| super::is_thin(terms, list))
        })
    };
    around.retain(|&id| has_deletes && !is_thin(id));
    for &id in &ids {
        wards::release(&session, id).await?;
    }

    if terms.options.repair {
        graph.bypass(&session, &ids).await?;
    }
    ids.iter()
        .for_each(|&id| session.edits.rewrite(id, |list| *list = None));
    session
        .edits
        .remove_edges(|id| session.absent.contains(&id));
    wards::place(&session, &orphans, &starts).await?;

    let mut batch = super::batch(terms);
    pending::add(
        terms,
        &mut batch,
        &session.keys(around.into_iter().filter(|&id| is_thin(id))),
    );
    commit(&session, &starts, batch)
}

async fn link<'a>(
    reader: Reader,
    shard: Shard,
    keys: &[Key],
    pending: &Pending,
    graph: &Graph,
    land: impl FnOnce(u64) -> Landing<'a>,
) -> Result<()> {
    let rows = keys.iter().zip(reader.vectors(keys).await?);
    let rows: Vec<_> = rows
        .filter_map(|(key, vector)| Some((key.id(), vector?)))
        .collect();
    let ids: Vec<Id> = rows.iter().map(|row| row.0).collect();
    let deleted = keys.len() - ids.len();
    let session = Session::new(reader, shard, &ids).await?;
    let keys = session.keys(session.starts.iter().copied());
    // With every start point deleted, each batch would be an island. This one takes their places.
    let usable = session
        .reader
        .has(&session.reader.terms.codes, &keys)
        .await?
        .contains(&true);
    let kept = if usable || ids.is_empty() {
        keys.len()
    } else {
        keys.len().min(1)
    };
    let starts = starts::with(&session.starts[..kept], &ids);
    let _landing;
    if !ids.is_empty() {
        graph.link(&session, rows).await?;
        _landing = land(pending.ids.len() as u64);
        wards::place(&session, &ids, &starts).await?;
    }
    let terms = &session.reader.terms;
    let mut batch = super::batch(terms);
    pending.remove(terms, &mut batch);
    // Only a deleted row leaves edges dangling. It may have been a replaced one at the first commit.
    Tally::Removals.add(terms, &mut batch, deleted as i64);
    commit(&session, &starts, batch)
}

fn commit(session: &Session, starts: &[Id], mut batch: Batch) -> Result<()> {
    let (terms, _span) = (&session.reader.terms, tracing::trace_span!("commit"));
    session.edits.write(terms, session.shard, &mut batch);
    if starts != session.starts {
        meta::write_starts(terms, &mut batch, session.shard, starts);
    }
    batch.commit()
}
