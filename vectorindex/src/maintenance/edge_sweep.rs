//! The edge sweep: a pass over all adjacency lists that removes the edges to deleted rows.
//!
//! When a row is deleted, the repair finds most of its incoming edges by looking at its neighbours.
//! Each of the remaining, dangling edges costs a search one wasted read. A sweep starts when the
//! deletes since the last one exceed 10% of the rows.
//!
//! The `diskann` crate has such a pass too, but it mistakes a failed read for a deleted row, and
//! rewrites adjacency lists that have not changed.

use super::{BACKLOG_MIN, Workers};
use crate::Result;
use crate::blocking::block_on;
use crate::records::meta::{Progress, Summary};
use crate::records::{Adjacency, Key, Reader, link_queue, pack_queue};

const STEP_ROWS: usize = 1024;
const REMOVALS_SHARE: u64 = 10;

/// Sweeps the next [`STEP_ROWS`] adjacency lists, if a sweep is due or under way. Returns whether
/// it did any work.
pub(super) fn step(reader: &Reader, workers: &Workers) -> Result<bool> {
    let (
        data,
        Summary {
            rows,
            removals,
            backlog,
            mut progress,
            ..
        },
    ) = (&reader.data, reader.summary);
    let from = match progress.sweeping_from {
        _ if backlog >= 2 * BACKLOG_MIN => return Ok(false),
        Some(from) => from,
        None if removals.saturating_sub(progress.swept_removals) > rows / REMOVALS_SHARE => {
            progress.swept_removals = removals;
            Key::default()
        }
        None => return Ok(false),
    };
    let mut adjacency_lists = Vec::new();
    for entry in reader
        .snapshot
        .range(&data.edges, from..)
        .take(STEP_ROWS + 1)
    {
        let entry = entry?;
        let key = data.parse_key(entry.key())?;
        let adjacency = Adjacency::decode(entry.value());
        adjacency_lists.push((
            key,
            adjacency.ok_or_else(|| data.malformed_row(&data.edges, key))?,
        ));
    }
    let sweeping_from = adjacency_lists.get(STEP_ROWS).map(|(key, _)| *key);
    adjacency_lists.truncate(STEP_ROWS);

    let (mut batch, mut underconnected) = (super::batch(data), Vec::new());
    let mut written = Vec::new();
    for (key, adjacency) in workers.share(&data.meter, &adjacency_lists, |adjacency_lists| {
        swept(reader, adjacency_lists)
    })? {
        batch.put(&data.edges, key, adjacency.encode());
        written.push(key);
        underconnected.extend(super::is_underconnected(data, &adjacency).then_some(key));
    }
    pack_queue::invalidate(reader, &mut batch, &written);
    link_queue::add(data, &mut batch, &underconnected);
    Progress {
        sweeping_from,
        ..progress
    }
    .write(data, &mut batch);
    batch.commit()?;
    Ok(true)
}

/// Returns those of `adjacency_lists` that have edges to rows outside the graph, with those edges
/// removed.
fn swept(reader: &Reader, adjacency_lists: &[(Key, Adjacency)]) -> Result<Vec<(Key, Adjacency)>> {
    let ends = adjacency_lists
        .iter()
        .flat_map(|(key, adjacency)| adjacency.ids().map(|id| Key::new(key.shard(), id)));
    let mut ends: Vec<Key> = ends.collect();
    ends.sort_unstable();
    ends.dedup();
    let mut linked = block_on(reader.has(&reader.data.edges, &ends))?.into_iter();
    ends.retain(|_| linked.next() == Some(false));
    let sweep = |(key, adjacency): &(Key, Adjacency)| {
        let mut adjacency = adjacency.clone();
        adjacency
            .remove(|id| ends.binary_search(&Key::new(key.shard(), id)).is_ok())
            .then_some((*key, adjacency))
    };
    Ok(adjacency_lists.iter().filter_map(sweep).collect())
}
