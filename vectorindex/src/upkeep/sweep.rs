//! Removes the edges that lead to deleted rows.
//!
//! A repair finds most of the edges into a row, by looking at its neighbours. The rest cost a wasted
//! read each, and are swept up once a tenth of the rows have gone. The library's own sweep takes a
//! failed read for a deleted row, and rewrites lists that have not changed, so this one is ours.

use super::{BACKLOG_MAX, Workers};
use crate::Result;
use crate::blocking::block_on;
use crate::terms::meta::{Progress, Summary};
use crate::terms::{Adjacency, Key, Reader, pending};

const STEP_ROWS: usize = 1024;
const REMOVALS_SHARE: u64 = 10;

pub(super) fn step(reader: &Reader, workers: &Workers) -> Result<bool> {
    let (
        terms,
        Summary {
            rows,
            removals,
            backlog,
            mut progress,
            ..
        },
    ) = (&reader.terms, reader.summary);
    let from = match progress.sweeping_from {
        _ if backlog >= 2 * BACKLOG_MAX => return Ok(false),
        Some(from) => from,
        None if removals.saturating_sub(progress.swept_removals) > rows / REMOVALS_SHARE => {
            progress.swept_removals = removals;
            Key::default()
        }
        None => return Ok(false),
    };
    let mut lists = Vec::new();
    for entry in reader
        .snapshot
        .range(&terms.edges, from..)
        .take(STEP_ROWS + 1)
    {
        let entry = entry?;
        let key = terms.parse_key(entry.key())?;
        let list = Adjacency::decode(entry.value());
        lists.push((
            key,
            list.ok_or_else(|| terms.malformed_row(&terms.edges, key))?,
        ));
    }
    let sweeping_from = lists.get(STEP_ROWS).map(|(key, _)| *key);
    lists.truncate(STEP_ROWS);

    let (mut batch, mut thin) = (super::batch(terms), Vec::new());
    for (key, list) in workers.share(&terms.meter, &lists, |lists| swept(reader, lists))? {
        batch.put(&terms.edges, key, list.encode());
        thin.extend(super::is_thin(terms, &list).then_some(key));
    }
    pending::add(terms, &mut batch, &thin);
    Progress {
        sweeping_from,
        ..progress
    }
    .write(terms, &mut batch);
    batch.commit()?;
    Ok(true)
}

/// Those of `lists` that have edges to rows outside the graph, without them.
fn swept(reader: &Reader, lists: &[(Key, Adjacency)]) -> Result<Vec<(Key, Adjacency)>> {
    let ends = lists
        .iter()
        .flat_map(|(key, list)| list.ids().map(|id| Key::new(key.shard(), id)));
    let mut ends: Vec<Key> = ends.collect();
    ends.sort_unstable();
    ends.dedup();
    let mut linked = block_on(reader.has(&reader.terms.edges, &ends))?.into_iter();
    ends.retain(|_| linked.next() == Some(false));
    let sweep = |(key, list): &(Key, Adjacency)| {
        let mut list = list.clone();
        list.remove(|id| ends.binary_search(&Key::new(key.shard(), id)).is_ok())
            .then_some((*key, list))
    };
    Ok(lists.iter().filter_map(sweep).collect())
}
