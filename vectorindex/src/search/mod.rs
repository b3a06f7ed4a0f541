//! Runs a query: finds candidates by their codes, and reranks them on their full vectors, all in
//! one snapshot.

mod graph_search;
mod plan;
mod query;
mod rerank;
mod scan;
mod selection;

pub use query::{Found, Hit, Plan, Query, SearchStats};
pub use selection::{FilterMethod, Selection};

use crate::graph::{Candidate, Graph};
use crate::maintenance::Maintenance;
use crate::packed::{Frame, PackedQuery};
use crate::quantizer::LazyQuery;
use crate::records::meta::ShardState;
use crate::records::{Id, Reader};
use crate::store::Snapshot;
use crate::top_k::TopK;
use crate::{DocumentId, Result};

pub(crate) async fn run(
    index: &Maintenance,
    snapshot: Snapshot,
    query: &Query<'_>,
    may_block: bool,
) -> Result<Found> {
    let mut search = Search::new(index, snapshot, query, may_block).await?;
    let best = match search.shortlist(query.sizes().1).await? {
        Some((shortlist, prepared)) => search.rerank(shortlist, &prepared).await?,
        None => search.score_all().await?,
    };
    let metric = index.data.options.metric;
    let hit = |(rank, id)| Hit {
        id: DocumentId(id),
        score: metric.rank(rank),
    };
    Ok(Found {
        hits: best.into_sorted().map(hit).collect(),
        stats: search.stats,
    })
}

pub(crate) async fn candidates(
    index: &Maintenance,
    snapshot: Snapshot,
    query: &Query<'_>,
) -> Result<(Vec<DocumentId>, SearchStats)> {
    let mut search = Search::new(index, snapshot, query, true).await?;
    let ids = match search.shortlist(query.k).await? {
        Some((mut nearest, _)) => {
            nearest.sort_unstable_by(Candidate::order);
            nearest.iter().map(|row| DocumentId(row.id)).collect()
        }
        None => {
            let best = search.score_all().await?.into_sorted();
            best.map(|(_, id)| DocumentId(id)).collect()
        }
    };
    Ok((ids, search.stats))
}

/// Rows with their estimated distances, in no order.
type Nearest = Vec<Candidate>;

fn keep_nearest(rows: &mut Nearest, count: usize) {
    if rows.len() > count {
        rows.select_nth_unstable_by(count, Candidate::order);
        rows.truncate(count);
    }
}

/// The query, in the forms in which it is compared with codes and with packed records.
struct Prepared {
    codes: LazyQuery,
    packed: Option<PackedQuery>,
}

struct Search<'a> {
    graph: &'a Graph,
    reader: Reader,
    query: &'a Query<'a>,
    shard: ShardState,
    /// An upper bound on the rows that can be returned: the size of the shard or of the selection,
    /// whichever is less.
    eligible: usize,
    /// The rows in the link queue, sorted, during a search of the graph.
    queued: Vec<Id>,
    stats: SearchStats,
}

impl<'a> Search<'a> {
    async fn new(
        index: &'a Maintenance,
        snapshot: Snapshot,
        query: &'a Query<'a>,
        may_block: bool,
    ) -> Result<Self> {
        index.data.options.admit_query(query.vector)?;
        let shard = ShardState::read(&index.data, &snapshot, query.shard).await?;
        let eligible = query
            .among
            .map_or(shard.rows, |rows| rows.count().min(shard.rows));
        let reader = Reader::new(&index.data, snapshot).await?;
        index.backlog.note_search(&reader.summary);
        Ok(Self {
            graph: &index.graph,
            reader: Reader {
                may_block,
                ..reader
            },
            query,
            shard,
            eligible: if query.k == 0 {
                0
            } else {
                eligible.try_into().unwrap_or(usize::MAX)
            },
            queued: Vec::new(),
            stats: SearchStats::default(),
        })
    }

    /// The `count` rows whose estimated distances are least, and the query as codes are compared with it.
    /// Returns `None` if every eligible row
    /// should be scored on its full vector instead.
    async fn shortlist(&mut self, count: usize) -> Result<Option<(Nearest, LazyQuery)>> {
        if !self.should_use_codes(count) {
            return Ok(None);
        }
        let codes = self.reader.codebooks()?.lazy_query(self.query.vector);
        let packed = match self.should_use_packed_records() {
            true => Some(PackedQuery::new(
                &Frame::read(&self.reader).await?,
                codes.point.clone(),
            )),
            false => None,
        };
        let prepared = Prepared { codes, packed };
        if let Some(nearest) = self.search_graph(&prepared, count).await? {
            return Ok(Some((nearest, prepared.codes)));
        }
        let mut best = TopK::new(count);
        let offer = |id, distance| best.offer(distance, id);
        self.stats.quantized_reads += self.scan_codes(prepared.codes.get(), offer).await?;
        self.stats.plan = Plan::QuantizedScan;
        let nearest = best.into_sorted().map(Candidate::by_code).collect();
        Ok(Some((nearest, prepared.codes)))
    }
}
