//! Chooses the entry points: the rows from which beam searches begin.
//!
//! The entry points are the rows whose ids hash lowest. That makes them a uniform sample of the
//! live rows, so they follow the data as it changes, and every sizeable cluster has one. The first
//! entry point is the root of the [reachability tree](super::reachability), and keeps that position
//! until its row is removed from the graph.
//!
//! Under the inner product, a few long rows can be the best result of most queries, and lie in any direction
//! from the other rows. No path leads to them by ever better scores, so a bulk build makes the longest rows
//! entry points too. They follow the root, and keep their positions like it.

use rustc_hash::FxHashSet;

use super::Session;
use crate::quantizer::splitmix64;
use crate::records::{Id, Key};
use crate::top_k::TopK;
use crate::{Metric, Result};

const ENTRY_POINTS_MAX: usize = 128;
pub(crate) const LONGEST_ROWS: usize = 31;

/// The new entry points, after the rows `linked` have joined the graph.
pub(crate) fn with(metric: Metric, entry_points: &[Id], linked: &[Id]) -> Vec<Id> {
    let fixed = match metric {
        Metric::DotProduct => 1 + LONGEST_ROWS,
        _ => 1,
    };
    let mut seen = FxHashSet::default();
    let all = entry_points.iter().chain(linked).copied();
    let mut all = Vec::from_iter(all.filter(|&id| seen.insert(id)));
    if let Some(sample) = all.get_mut(fixed..) {
        sample.sort_by_cached_key(|&id| splitmix64(id));
    }
    all.truncate(ENTRY_POINTS_MAX);
    all
}

/// [`with`], after a bulk build. `longest` has the longest rows of the graph, if the metric needs those.
pub(crate) fn after_wave(
    metric: Metric,
    entry_points: &[Id],
    longest: &[Id],
    linked: impl Iterator<Item = Id>,
) -> Vec<Id> {
    let mut lowest = TopK::new(ENTRY_POINTS_MAX);
    linked.for_each(|id| lowest.offer(splitmix64(id) as f32, id));
    let lowest = Vec::from_iter(lowest.into_sorted().map(|(_, id)| id));
    let (root, others) = entry_points.split_at(entry_points.len().min(1));
    with(metric, &[root, longest, others].concat(), &lowest)
}

/// The new entry points, after the session's absent rows have left the graph. An entry point that
/// leaves is replaced by one of its neighbours, so call this before the absent rows' adjacency
/// lists are removed from the session.
pub(crate) async fn without_absent(session: &Session) -> Result<Vec<Id>> {
    let mut entry_points = Vec::new();
    for &entry_point in &session.entry_points {
        if !session.absent.contains(&entry_point) {
            entry_points.push(entry_point);
            continue;
        }
        for replacement in session
            .adjacency(entry_point)
            .await?
            .unwrap_or_default()
            .ids()
        {
            let taken = session.absent.contains(&replacement)
                || session.entry_points.contains(&replacement)
                || entry_points.contains(&replacement);
            if !taken && session.adjacency(replacement).await?.is_some() {
                entry_points.push(replacement);
                break;
            }
        }
    }
    if entry_points.is_empty() {
        let reader = &session.reader;
        let mut adjacency_lists = reader
            .snapshot
            .range(&reader.data.edges, Key::all_of(session.shard));
        while entry_points.len() < ENTRY_POINTS_MAX
            && let Some(entry) = adjacency_lists.next_async().await
        {
            entry_points.extend(
                Key::parse(entry?.key())
                    .map(Key::id)
                    .filter(|id| !session.absent.contains(id)),
            );
        }
    }
    Ok(entry_points)
}
