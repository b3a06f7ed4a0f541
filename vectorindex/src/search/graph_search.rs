//! Decides whether to walk the graph and how far, and adds the rows that it has not caught up with.
//!
//! A beam search can be trusted as far out as the last row of its list. So a filtered beam search has gone far
//! enough when enough selected rows are nearer than that one. If they are few, their share of the
//! list says how long it would have to be, and so whether a scan is cheaper. That is what keeps
//! recall up when a filter selects rows far from the query.

use std::sync::atomic::Ordering::Relaxed;

use super::{FilterMethod, Nearest, Plan, Search, Selection};
use crate::graph::{Favoured, Goal, Session};
use crate::quantizer::PreparedQuery;
use crate::records::link_queue::QueuedRows;
use crate::records::{Id, Key};
use crate::top_k::TopK;
use crate::{DocumentId, Result};

/// Once the list, or the rows that the graph has not caught up with, are this share of a shard, a
/// scan of its codes is about as quick as a beam search, and surer.
const SCAN_SHARE: usize = 4;
/// Keeping a list in order takes time as the square of its length. A row's code takes this much.
const SCAN_COST_IN_MOVES: usize = 64;
/// A scan compares half this many codes in the time that a beam search takes for each place in its list. A
/// walk may fail and be followed by the scan, so it is tried only if it costs half as much.
const SCAN_ROWS_PER_SLOT: usize = 130;
/// A filtered beam search needs this share of the unfiltered list size to be selected rows.
const SELECTED_SHARE: usize = 5;

impl Search<'_> {
    /// The nearest `count` rows by way of the graph. `None` if a scan is the better way.
    pub(super) async fn search_graph(
        &mut self,
        prepared: &PreparedQuery,
        count: usize,
    ) -> Result<Option<Nearest>> {
        let list_size = self.query.sizes().0;
        if !self.shard.has_graph
            || !self.suits_beam_search(list_size)
            || self.query.method == FilterMethod::Scan
        {
            return Ok(None);
        }
        let (reader, shard) = (&self.reader, self.query.shard);
        let mut queued = match reader.summary.backlog {
            0 => Vec::new(),
            _ => QueuedRows::read(&reader.data, &reader.snapshot, shard, usize::MAX)
                .await?
                .rows(),
        };
        if queued.len() >= self.shard.rows as usize / SCAN_SHARE {
            return Ok(None);
        }
        let found = match self.query.among {
            None => self
                .beam_search(prepared, list_size, None)
                .await?
                .map(|(candidates, _)| (candidates, Plan::Graph)),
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

    fn suits_beam_search(&self, list_size: usize) -> bool {
        let rows = self.shard.rows as usize;
        list_size < rows / SCAN_SHARE
            && list_size.saturating_mul(list_size) / SCAN_COST_IN_MOVES < rows
    }

    /// The selected rows that a beam search has met, once it has gone far enough, in any order.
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
        // A list that would hold half as many again as are needed, if `selected` in `all` were.
        let enough_for = |selected: usize, all: usize| {
            (1.5 * needed as f64 * all as f64 / selected.max(1) as f64) as usize
        };
        if plan == Plan::InlineGraph {
            list_size = list_size.max(enough_for(self.eligible, self.shard.rows as usize));
        }
        while self.suits_beam_search(list_size)
            && (method != FilterMethod::Auto || list_size < self.eligible / SCAN_ROWS_PER_SLOT)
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

    /// A beam search's list, and the favoured rows that it met. `None` if it could not fill the list, as
    /// when deletes that wait for their repair have cut the entry points off.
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
