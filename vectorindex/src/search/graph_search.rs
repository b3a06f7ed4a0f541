//! Searches the graph, with a candidate list that is long enough for the filter. It then adds the rows
//! in the link queue, which the graph does not reflect yet.
//!
//! A beam search is reliable only out to the distance of the last row in its candidate list. So a
//! filtered search has gone far enough when that list holds enough selected rows. If it holds too
//! few, their share of the list predicts how long the list would have to be, and therefore whether
//! a scan is cheaper. This keeps recall high when a filter selects rows far from the query.

use std::sync::atomic::Ordering::Relaxed;

use super::{FilterMethod, Nearest, Plan, Prepared, Search, Selection, keep_nearest};
use crate::graph::{Candidate, Favoured, Goal, Session};
use crate::packed::PackedQuery;
use crate::records::Key;
use crate::records::link_queue::QueuedRows;
use crate::top_k::TopK;
use crate::{DocumentId, Metric, Result};

/// An inline-filtered search needs its candidate list to hold one selected row for this many slots
/// of the unfiltered list size, and at least `k`.
const SELECTED_SHARE: usize = 5;
/// A candidate list is flat if its last squared distance is less than this times the one at a tenth of its length.
const FLAT_RATIO: f32 = 1.16;
const FLAT_LIST_FACTOR: usize = 4;
/// Packed records are too coarse for a search if the rows at the edge of its results, at least this many of them,
/// span fewer than this many deviations.
const SPAN_ROWS: usize = 16;
const SPAN_DEVIATIONS_MIN: f32 = 8.0;
/// A sound candidate list of this many times `k` ends in an estimate that is worse than the last result.
const MISLED_LIST_FACTOR: usize = 5;

impl Search<'_> {
    /// The nearest `count` rows, from a beam search and the link queue. Returns `None` if the
    /// caller should scan instead.
    pub(super) async fn search_graph(
        &mut self,
        prepared: &Prepared,
        count: usize,
    ) -> Result<Option<Nearest>> {
        let list_size = self.query.sizes().0;
        if !self.should_search_graph(list_size) {
            return Ok(None);
        }
        let (reader, shard) = (&self.reader, self.query.shard);
        let queued = match reader.summary.backlog {
            0 => QueuedRows::default(),
            _ => {
                QueuedRows::read(
                    &reader.data,
                    &reader.snapshot,
                    shard,
                    self.queued_rows_max(),
                )
                .await?
            }
        };
        if queued.ids.len() >= self.queued_rows_max() {
            return Ok(None);
        }
        self.queued = queued.rows();
        let found = match self.query.among {
            None => self
                .unfiltered_beam_search(prepared, list_size)
                .await?
                .map(|candidates| (candidates, Plan::Graph)),
            Some(rows) => self.filtered_beam_search(prepared, rows, count).await?,
        };
        let Some((mut found, plan)) = found else {
            return Ok(None);
        };
        self.stats.plan = plan;

        let mut queued = std::mem::take(&mut self.queued);
        found.retain(|row| queued.binary_search(&row.id).is_err());
        let mut best = TopK::new(count);
        queued.retain(|&id| {
            self.query
                .among
                .is_none_or(|rows| rows.contains(DocumentId(id)))
        });
        let keys: Vec<Key> = queued.iter().map(|&id| Key::new(shard, id)).collect();
        self.stats.quantized_reads += keys.len() as u64;
        if !keys.is_empty() {
            let offer = |at: usize, distance| best.offer(distance, queued[at]);
            self.reader
                .distances(prepared.codes.get(), &keys, offer)
                .await?;
        }
        found.extend(best.into_sorted().map(Candidate::by_code));
        keep_nearest(&mut found, count);
        Ok(Some(found))
    }

    /// The final candidate list of a beam search. If the caller left its size to us, and its rows are all about
    /// equally far, the search is made again with a longer list. Distances then give a beam search little
    /// direction, as happens when a query is unlike every row.
    async fn unfiltered_beam_search(
        &mut self,
        prepared: &Prepared,
        list_size: usize,
    ) -> Result<Option<Nearest>> {
        let Some((mut candidates, _)) = self.beam_search(prepared, list_size, None).await? else {
            return Ok(None);
        };
        if self.query.list_size.is_some() {
            return Ok(Some(candidates));
        }
        let last = candidates.len() - 1;
        let mut distance_at = |at| {
            candidates
                .select_nth_unstable_by(at, Candidate::order)
                .1
                .distance
        };
        let (near, far) = (distance_at((list_size / 10).min(last)), distance_at(last));
        let is_flat = self.reader.data.options.metric != Metric::DotProduct
            && near < far
            && far < FLAT_RATIO * near;
        let longer = FLAT_LIST_FACTOR * list_size;
        if !is_flat {
            return Ok(Some(candidates));
        }
        if !self.should_search_graph(longer) {
            return Ok(None);
        }
        Ok(self
            .beam_search(prepared, longer, None)
            .await?
            .map(|(candidates, _)| candidates))
    }

    /// Repeats the beam search with longer candidate lists until one holds enough selected rows.
    /// Returns the selected rows that it found, in any order, or `None` if the caller should scan
    /// instead.
    async fn filtered_beam_search(
        &mut self,
        prepared: &Prepared,
        rows: &dyn Selection,
        count: usize,
    ) -> Result<Option<(Nearest, Plan)>> {
        let (method, mut list_size) = (self.query.method, self.query.sizes().0);
        let (beta, plan) = match method {
            FilterMethod::Auto | FilterMethod::Inline | FilterMethod::Scan => {
                (1.0, Plan::InlineGraph)
            }
            FilterMethod::Beta(beta) => (
                if beta < 1.0 { beta.max(0.01) } else { 1.0 },
                Plan::BetaGraph,
            ),
            FilterMethod::PostFilter => (1.0, Plan::PostFilter),
        };
        let is_product = self.reader.data.options.metric == Metric::DotProduct;
        let needed = match plan {
            Plan::InlineGraph => self.query.k.max(list_size / SELECTED_SHARE),
            _ => count,
        };
        // The list size that would hold 1.5 times the rows needed, if `selected` out of every `all`
        // candidates pass the filter.
        let enough_for = |selected: usize, all: usize| {
            (1.5 * needed as f64 * all as f64 / selected.max(1) as f64) as usize
        };
        if plan == Plan::InlineGraph {
            list_size = list_size.max(enough_for(self.eligible, self.shard.rows as usize));
        }
        while self.should_search_graph(list_size)
            && let Some((mut candidates, favoured_seen)) = self
                .beam_search(
                    prepared,
                    list_size,
                    Some(Favoured {
                        rows,
                        beta,
                        is_product,
                    }),
                )
                .await?
        {
            let listed = candidates.len();
            candidates.retain(|row| rows.contains(DocumentId(row.id)));
            if candidates.len() >= needed {
                return Ok(Some((
                    if plan == Plan::PostFilter {
                        candidates
                    } else {
                        favoured_seen
                    },
                    plan,
                )));
            }
            list_size = match plan {
                Plan::InlineGraph => {
                    enough_for(candidates.len(), list_size).max(list_size * list_size / listed)
                }
                _ => 2 * list_size,
            };
        }
        Ok(None)
    }

    /// Runs one beam search, and returns its candidate list and the favoured rows that it visited.
    /// Returns `None` if the search could not fill the list, for example because deletes that are
    /// not yet repaired have cut the entry points off from the rest of the graph.
    async fn beam_search(
        &mut self,
        prepared: &Prepared,
        list_size: usize,
        favoured: Option<Favoured<'_>>,
    ) -> Result<Option<(Nearest, Nearest)>> {
        let goal = Goal {
            prepared: &prepared.codes,
            list_size,
            k: self.query.k,
            favoured,
        };
        if let Some(query) = &prepared.packed
            && favoured.is_none_or(|favoured| favoured.beta == 1.0)
            && let Some(found) = self.packed_search(goal, query).await?
        {
            return Ok(Some(found));
        }
        let session = Session::new(self.reader.clone(), self.query.shard, &[]).await?;
        let candidates = self.graph.search(&session, &goal).await?;
        self.count_reads(&session);
        let favoured_seen = std::mem::take(&mut *session.favoured_seen.lock());
        let favoured_seen = favoured_seen.into_iter().map(Candidate::by_code).collect();
        Ok((candidates.len() == list_size).then_some((candidates, favoured_seen)))
    }

    fn count_reads(&mut self, session: &Session) {
        self.stats.quantized_reads += session.code_reads.load(Relaxed);
        self.stats.adjacency_reads += session.adjacency_reads.load(Relaxed);
    }

    /// [`Self::beam_search`], over packed records. It returns `None` if a compact search should be made instead.
    ///
    /// A deleted row has a record until it is unlinked, so the search is made again with a longer list if it
    /// finds too few live rows.
    async fn packed_search(
        &mut self,
        mut goal: Goal<'_>,
        query: &PackedQuery,
    ) -> Result<Option<(Nearest, Nearest)>> {
        let list_size = goal.list_size;
        let mut needed = None;
        let wanted = goal.k.max(self.query.rerank.unwrap_or(0));
        goal.list_size = list_size.max(wanted + wanted / 2);
        let (mut candidates, last_estimate) = loop {
            let session = Session::for_packed_search(self.reader.clone(), self.query.shard);
            let found = self.graph.search_packed(&session, goal, query).await?;
            self.count_reads(&session);
            let Some((mut candidates, last_estimate)) = found else {
                return Ok(None);
            };
            let needed = *needed.get_or_insert(wanted.max(candidates.len() / 2));
            candidates.retain(|row| self.queued.binary_search(&row.id).is_err());
            if candidates.len() >= needed {
                break (candidates, last_estimate);
            }
            goal.list_size *= 2;
            if !self.should_search_graph(goal.list_size) {
                return Ok(None);
            }
        };
        // An edge's error grows with its length. Under the inner product the best rows can be far from all others, and
        // their edges then fill the list with estimates that are far too good.
        let is_misled = self.reader.data.options.metric == Metric::DotProduct
            && goal.list_size >= MISLED_LIST_FACTOR * goal.k
            && candidates
                .iter()
                .filter(|row| row.distance <= last_estimate)
                .count()
                < goal.k;
        if is_misled || is_too_coarse(&mut candidates, goal.k) {
            return Ok(None);
        }
        let mut favoured_seen = Vec::new();
        if let Some(favoured) = goal.favoured {
            favoured_seen.clone_from(&candidates);
            favoured_seen.retain(|row| favoured.rows.contains(DocumentId(row.id)));
        }
        keep_nearest(&mut candidates, list_size);
        Ok(Some((candidates, favoured_seen)))
    }
}

/// Whether the rounding of packed rows blurs which of `rows` are the nearest `k`. That happens in a cluster that is
/// tiny beside its distance from the records' origin. Codes are relative to centroids, and may do better.
///
/// Only the rows from the last result on are judged, since a few rows that stand out would hide the blur.
fn is_too_coarse(rows: &mut [Candidate], k: usize) -> bool {
    let end = rows.len().min(k + k.max(SPAN_ROWS));
    let start = end.saturating_sub(SPAN_ROWS).min(k - 1);
    let farthest = rows
        .select_nth_unstable_by(end - 1, Candidate::order)
        .1
        .distance;
    let nearest = rows[..end]
        .select_nth_unstable_by(start, Candidate::order)
        .1
        .distance;
    // A row that had no record has the larger deviation of its code, so the majority decides.
    let is_blurred =
        |row: &&Candidate| farthest - nearest < SPAN_DEVIATIONS_MIN * row.deviation.unwrap_or(0.0);
    rows[start..end].iter().filter(is_blurred).count() > (end - start) / 2
}
