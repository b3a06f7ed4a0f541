//! Finds candidates on codes, and ranks them on full vectors, all in one snapshot.

mod query;

use std::sync::atomic::Ordering::Relaxed;

use chainleaf_bwtree::{Keyspace, Snapshot};

pub use query::{Found, Hit, Plan, Query, SearchStats};

use crate::best::Best;
use crate::graph::{Graph, Session};
use crate::metric::Scorer;
use crate::quantizer::Probe;
use crate::terms::meta::Tally;
use crate::terms::pending::Pending;
use crate::terms::{Id, Key, Reader};
use crate::upkeep::{TRAINING_ROWS, Upkeep};
use crate::{DocumentId, IndexKind, Result, Shard, element};

/// Once the list, or the rows that the graph has not caught up with, are this share of a shard, a
/// scan of its codes is about as quick as a walk, and surer.
const SCAN_SHARE: usize = 4;

pub(crate) async fn run(index: &Upkeep, snapshot: &Snapshot, query: &Query<'_>) -> Result<Found> {
    let options = &index.terms.options;
    element::check(query.vector, options.dimensions)?;
    let reader = Reader::new(&index.terms, snapshot.clone()).await?;
    let rows = Tally::RowsOf(query.shard)
        .read(&index.terms, snapshot)
        .await?;
    let quantized = !query.exact && rows >= TRAINING_ROWS && reader.summary.progress.is_quantized();
    let rows = usize::try_from(rows).unwrap_or(usize::MAX);

    let k = query.k.min(rows);
    let list_size = query.list_size.unwrap_or(k.saturating_mul(10).max(100));
    let rerank = query
        .rerank
        .unwrap_or(k.saturating_mul(5).min(list_size))
        .max(k);
    let mut search = Search {
        reader: &reader,
        shard: query.shard,
        stats: SearchStats::default(),
    };
    let (scorer, mut vector, mut best) = (
        Scorer::new(options.metric, query.vector),
        vec![0.0; options.dimensions],
        Best::new(k),
    );
    let mut score = |id: Id, bytes: &[u8]| {
        options.element.decode(bytes, &mut vector)?;
        best.offer(options.metric.rank(scorer.score(&vector)), id);
        Some(())
    };

    if k > 0 && quantized && rerank < rows {
        let probe = reader.schemas()?.probe(query.vector);
        let list_size = list_size.max(rerank);
        let mut candidates = Vec::new();
        if options.kind == IndexKind::DiskAnn && list_size < rows / SCAN_SHARE {
            candidates = search
                .walk(&index.graph, &probe, list_size, k, rows)
                .await?;
        }
        if candidates.len() < rerank {
            candidates = search.scan_codes(&probe, rerank).await?;
        }
        let keys: Vec<Key> = candidates
            .iter()
            .take(rerank)
            .map(|&(_, id)| Key::new(query.shard, id))
            .collect();
        search.stats.vector_reads = keys.len() as u64;
        reader
            .each(&index.terms.vectors, &keys, |at, bytes| {
                score(keys[at].id(), bytes)
            })
            .await?;
    } else if k > 0 {
        search.stats.vector_reads = search.scan(&index.terms.vectors, score).await?;
    }

    let hit = |(rank, id)| Hit {
        id: DocumentId(id),
        score: options.metric.rank(rank),
    };
    Ok(Found {
        hits: best.into_sorted().map(hit).collect(),
        stats: search.stats,
    })
}

struct Search<'a> {
    reader: &'a Reader,
    shard: Shard,
    stats: SearchStats,
}

impl Search<'_> {
    /// The nearest rows in the graph and among the pending ones, in order. None if the graph is
    /// too far behind the shard's `rows` to be trusted.
    async fn walk(
        &mut self,
        graph: &Graph,
        probe: &Probe,
        list_size: usize,
        k: usize,
        rows: usize,
    ) -> Result<Vec<(f32, Id)>> {
        let Self {
            reader,
            shard,
            stats,
        } = self;
        let pending = match reader.summary.backlog {
            0 => Vec::new(),
            _ => Pending::read(&reader.terms, &reader.snapshot, *shard, usize::MAX)
                .await?
                .rows(),
        };
        if pending.len() >= rows / SCAN_SHARE {
            return Ok(Vec::new());
        }
        let session = Session::new(reader.clone(), *shard, &[]).await?;
        let found = graph.search(&session, probe, list_size, k).await?;
        stats.plan = Plan::Graph;
        stats.quantized_reads = session.code_reads.load(Relaxed) + pending.len() as u64;
        stats.adjacency_reads = session.list_reads.load(Relaxed);
        if found.len() < list_size {
            // Deletes that wait for their repair have cut the start points off.
            return Ok(Vec::new());
        }
        if pending.is_empty() {
            return Ok(found);
        }

        let mut best = Best::new(list_size);
        for (distance, id) in found
            .into_iter()
            .filter(|(_, id)| pending.binary_search(id).is_err())
        {
            best.offer(distance, id);
        }
        let offer = |at: usize, code: &[u8]| {
            probe
                .distance(code)
                .map(|distance| best.offer(distance, pending[at]))
        };
        reader
            .each(
                &reader.terms.codes,
                &session.keys(pending.iter().copied()),
                offer,
            )
            .await?;
        Ok(best.into_sorted().collect())
    }

    async fn scan_codes(&mut self, probe: &Probe, count: usize) -> Result<Vec<(f32, Id)>> {
        let mut best = Best::new(count);
        let offer = |id, code: &[u8]| {
            probe
                .distance(code)
                .map(|distance| best.offer(distance, id))
        };
        self.stats.quantized_reads += self.scan(&self.reader.terms.codes, offer).await?;
        self.stats.plan = Plan::QuantizedScan;
        Ok(best.into_sorted().collect())
    }

    /// Calls `visit` with each row of the shard in `keyspace`, and counts them.
    async fn scan(
        &self,
        keyspace: &Keyspace,
        mut visit: impl FnMut(Id, &[u8]) -> Option<()>,
    ) -> Result<u64> {
        let Reader {
            terms, snapshot, ..
        } = self.reader;
        let (mut entries, mut count) = (snapshot.prefix(keyspace, self.shard.0.to_be_bytes()), 0);
        while let Some(entry) = entries.next_async().await {
            let entry = entry?;
            let key = terms.parse_key(entry.key())?;
            visit(key.id(), entry.value()).ok_or_else(|| terms.malformed_row(keyspace, key))?;
            count += 1;
        }
        Ok(count)
    }
}
