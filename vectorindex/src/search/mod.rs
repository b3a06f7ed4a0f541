//! Runs a query: finds candidates by their codes, and reranks them on their full vectors, all in
//! one snapshot.

mod graph_search;
mod plan;
mod query;
mod scan;
mod selection;

pub use query::{Found, Hit, Plan, Query, SearchStats};
pub use selection::{FilterMethod, Selection};

use crate::graph::Graph;
use crate::maintenance::Maintenance;
use crate::metric::Scorer;
use crate::records::meta::ShardState;
use crate::records::{Id, Key, Reader};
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
    let shortlist = search.shortlist(query.sizes().1).await?;
    let metric = index.data.options.metric;
    let hit = |(rank, id)| Hit {
        id: DocumentId(id),
        score: metric.rank(rank),
    };
    Ok(Found {
        hits: search
            .score(shortlist)
            .await?
            .into_sorted()
            .map(hit)
            .collect(),
        stats: search.stats,
    })
}

pub(crate) async fn candidates(
    index: &Maintenance,
    snapshot: Snapshot,
    query: &Query<'_>,
) -> Result<(Vec<DocumentId>, SearchStats)> {
    let mut search = Search::new(index, snapshot, query, true).await?;
    let nearest = match search.shortlist(query.k).await? {
        Some(nearest) => nearest,
        None => search.score(None).await?.into_sorted().collect(),
    };
    Ok((
        nearest.into_iter().map(|(_, id)| DocumentId(id)).collect(),
        search.stats,
    ))
}

/// Rows with their estimated distances, nearest first.
type Nearest = Vec<(f32, Id)>;

struct Search<'a> {
    graph: &'a Graph,
    reader: Reader,
    query: &'a Query<'a>,
    shard: ShardState,
    /// An upper bound on the rows that can be returned: the size of the shard or of the selection,
    /// whichever is less.
    eligible: usize,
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
            stats: SearchStats::default(),
        })
    }

    /// The `count` rows whose codes are nearest to the query. Returns `None` if every eligible row
    /// should be scored on its full vector instead.
    async fn shortlist(&mut self, count: usize) -> Result<Option<Nearest>> {
        if !self.should_use_codes(count) {
            return Ok(None);
        }
        let prepared = self.reader.codebooks()?.prepare_query(self.query.vector);
        if let Some(nearest) = self.search_graph(&prepared, count).await? {
            return Ok(Some(nearest));
        }
        let mut best = TopK::new(count);
        let offer = |id, code: &[u8]| {
            prepared
                .distance(code)
                .map(|distance| best.offer(distance, id))
        };
        self.stats.quantized_reads += self.scan(&self.reader.data.codes, offer).await?;
        self.stats.plan = Plan::QuantizedScan;
        Ok(Some(best.into_sorted().collect()))
    }

    /// Scores the rows of `shortlist` on their full vectors, and keeps the best `k`. With no
    /// shortlist, it scores every eligible row.
    async fn score(&mut self, shortlist: Option<Nearest>) -> Result<TopK<Id>> {
        let (data, query) = (&self.reader.data, self.query);
        let options = &data.options;
        let scorer = Scorer::new(options.metric, query.vector);
        let (mut vector, mut best) = (vec![0.0; options.dimensions], TopK::new(query.k));
        let mut score = |id: Id, bytes: &[u8]| {
            options.element.decode(bytes, &mut vector)?;
            best.offer(options.metric.rank(scorer.score(&vector)), id);
            Some(())
        };
        if let Some(shortlist) = shortlist {
            let keys: Vec<Key> = shortlist
                .iter()
                .map(|&(_, id)| Key::new(query.shard, id))
                .collect();
            self.stats.vector_reads = keys.len() as u64;
            let visit = |at: usize, bytes: &[u8]| score(keys[at].id(), bytes);
            self.reader.each(&data.vectors, &keys, visit).await?;
        } else if self.eligible > 0 {
            self.stats.vector_reads = self.scan(&data.vectors, score).await?;
            if self.sparse_selection().is_some() {
                self.stats.plan = Plan::PointReads;
            }
        }
        Ok(best)
    }
}
