//! Searches the graph, with a candidate list that is long enough for the filter. It then adds the rows
//! in the link queue, which the graph does not reflect yet.
//!
//! A beam search is reliable only out to the distance of the last row in its candidate list. So a
//! filtered search has gone far enough when that list holds enough selected rows. If it holds too
//! few, their share of the list predicts how long the list would have to be, and therefore whether
//! a scan is cheaper. This keeps recall high when a filter selects rows far from the query.

use std::sync::atomic::Ordering::Relaxed;

use super::{FilterMethod, Nearest, Plan, Search, Selection};
use crate::graph::{Favoured, Goal, Session};
use crate::quantizer::PreparedQuery;
use crate::records::link_queue::QueuedRows;
use crate::records::{Id, Key};
use crate::top_k::TopK;
use crate::{DocumentId, Metric, Result};

/// An inline-filtered search needs its candidate list to hold one selected row for this many slots
/// of the unfiltered list size, and at least `k`.
const SELECTED_SHARE: usize = 5;
/// A candidate list is flat if its last squared distance is less than this times the one at a tenth of its length.
const FLAT_RATIO: f32 = 1.16;
const FLAT_LIST_FACTOR: usize = 4;

impl Search<'_> {
    /// The nearest `count` rows, from a beam search and the link queue. Returns `None` if the
    /// caller should scan instead.
    pub(super) async fn search_graph(
        &mut self,
        prepared: &PreparedQuery,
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
        let mut queued = queued.rows();
        let found = match self.query.among {
            None => self
                .unfiltered_beam_search(prepared, list_size)
                .await?
                .map(|candidates| (candidates, Plan::Graph)),
            Some(rows) => self.filtered_beam_search(prepared, rows, count).await?,
        };
        let Some((found, plan)) = found else {
            return Ok(None);
        };
        self.stats.plan = plan;

        let mut best = TopK::new(count);
        for (distance, id) in found
            .into_iter()
            .filter(|(_, id)| queued.binary_search(id).is_err())
        {
            best.offer(distance, id);
        }
        queued.retain(|&id| {
            self.query
                .among
                .is_none_or(|rows| rows.contains(DocumentId(id)))
        });
        let keys: Vec<Key> = queued.iter().map(|&id| Key::new(shard, id)).collect();
        self.stats.quantized_reads += keys.len() as u64;
        let offer = |at: usize, code: &[u8]| {
            prepared
                .distance(code)
                .map(|distance| best.offer(distance, queued[at]))
        };
        self.reader
            .each(&self.reader.data.codes, &keys, offer)
            .await?;
        Ok(Some(best.into_sorted().collect()))
    }

    /// The final candidate list of a beam search. If the caller left its size to us, and its rows are all about
    /// equally far, the search is made again with a longer list. Distances then give a beam search little
    /// direction, as happens when a query is unlike every row.
    async fn unfiltered_beam_search(
        &mut self,
        prepared: &PreparedQuery,
        list_size: usize,
    ) -> Result<Option<Nearest>> {
        let Some((candidates, _)) = self.beam_search(prepared, list_size, None).await? else {
            return Ok(None);
        };
        let (near, far) = (candidates[list_size / 10].0, candidates[list_size - 1].0);
        let is_flat = self.reader.data.options.metric != Metric::DotProduct
            && near < far
            && far < FLAT_RATIO * near;
        let longer = FLAT_LIST_FACTOR * list_size;
        if self.query.list_size.is_some() || !is_flat {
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
        prepared: &PreparedQuery,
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
                .beam_search(prepared, list_size, Some(Favoured { rows, beta }))
                .await?
        {
            candidates.retain(|&(_, id)| rows.contains(DocumentId(id)));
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
                Plan::InlineGraph => enough_for(candidates.len(), list_size),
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
        prepared: &PreparedQuery,
        list_size: usize,
        favoured: Option<Favoured<'_>>,
    ) -> Result<Option<(Nearest, Vec<(f32, Id)>)>> {
        let session = Session::new(self.reader.clone(), self.query.shard, &[]).await?;
        let goal = Goal {
            prepared,
            list_size,
            k: self.query.k,
            favoured,
        };
        let candidates = self.graph.search(&session, &goal).await?;
        self.stats.quantized_reads += session.code_reads.load(Relaxed);
        self.stats.adjacency_reads += session.adjacency_reads.load(Relaxed);
        let favoured_seen = std::mem::take(&mut *session.favoured_seen.lock());
        Ok((candidates.len() == list_size).then_some((candidates, favoured_seen)))
    }
}
