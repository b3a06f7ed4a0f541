//! Scores rows on their full vectors.
//!
//! A shortlist is scored in two reads. The first has the `k` rows with the best estimates. The second has only those
//! whose estimates could be wrong enough to beat one of them.

use super::{Nearest, Plan, Search};
use crate::graph::Candidate;
use crate::metric::Scorer;
use crate::quantizer::LazyQuery;
use crate::records::{Id, Key};
use crate::top_k::TopK;
use crate::{Metric, Result};

/// A row is left out if its estimate is this many standard deviations too far.
const DEVIATIONS: f32 = 2.5;

/// The best rows by their exact scores.
struct Ranking<'a> {
    search: &'a Search<'a>,
    scorer: Scorer,
    vector: Vec<f32>,
    best: TopK<Id>,
    /// How many rows have been scored, and the rank of the worst.
    scored: usize,
    worst: f32,
}

impl<'a> Ranking<'a> {
    fn new(search: &'a Search<'a>) -> Self {
        let options = &search.reader.data.options;
        Self {
            search,
            scorer: Scorer::new(options.metric, search.query.vector),
            vector: vec![0.0; options.dimensions],
            best: TopK::new(search.query.k),
            scored: 0,
            worst: f32::NEG_INFINITY,
        }
    }

    fn score(&mut self, id: Id, bytes: &[u8]) -> Option<()> {
        let options = &self.search.reader.data.options;
        options.element.decode(bytes, &mut self.vector)?;
        let rank = options.metric.rank(self.scorer.score(&self.vector));
        self.best.offer(rank, id);
        self.scored += 1;
        self.worst = self.worst.max(rank);
        Some(())
    }

    async fn read(&mut self, keys: &[Key]) -> Result<()> {
        let reader = &self.search.reader;
        let score = |at: usize, bytes: &[u8]| self.score(keys[at].id(), bytes);
        reader.each(&reader.data.vectors, keys, score).await
    }

    /// The distance of the worst row that has been scored, on the scale of estimates.
    fn worst_distance(&self) -> f32 {
        match self.search.reader.data.options.metric {
            Metric::Cosine => 2.0 + 2.0 * self.worst,
            Metric::DotProduct => self.worst,
            Metric::Euclidean => self.worst * self.worst,
        }
    }
}

impl Search<'_> {
    /// The best `k` of all eligible rows.
    pub(super) async fn score_all(&mut self) -> Result<TopK<Id>> {
        let mut ranking = Ranking::new(self);
        if self.eligible == 0 {
            return Ok(ranking.best);
        }
        let score = |rows: &[(usize, &[u8])], keys: &[Key]| {
            rows.iter()
                .try_for_each(|&(at, bytes)| ranking.score(keys[at].id(), bytes).ok_or(at))
        };
        let reads = self.scan(&self.reader.data.vectors, score).await?;
        let best = ranking.best;
        self.stats.vector_reads = reads;
        if self.sparse_selection().is_some() {
            self.stats.plan = Plan::PointReads;
        }
        Ok(best)
    }

    /// The best `k` of `shortlist`. If the caller has set how many rows to rerank, all are scored.
    pub(super) async fn rerank(
        &mut self,
        mut shortlist: Nearest,
        prepared: &LazyQuery,
    ) -> Result<TopK<Id>> {
        let (k, shard) = (self.query.k, self.query.shard);
        let key = |row: &Candidate| Key::new(shard, row.id);
        let mut rest = Vec::new();
        if self.query.rerank.is_none() && shortlist.len() > k {
            shortlist.select_nth_unstable_by(k, Candidate::order);
            rest = shortlist.split_off(k);
        }
        let mut ranking = Ranking::new(self);
        ranking
            .read(&Vec::from_iter(shortlist.iter().map(key)))
            .await?;

        let bar = if ranking.scored < k {
            f32::INFINITY
        } else {
            ranking.worst_distance()
        };
        let is_out = |distance: f32, deviation: f32| distance - DEVIATIONS * deviation > bar;
        let (mut doubtful, mut unknown) = (Vec::new(), Vec::new());
        for row in &rest {
            match row.deviation {
                None if row.distance > bar => unknown.push(key(row)),
                Some(deviation) if is_out(row.distance, deviation) => {}
                _ => doubtful.push(key(row)),
            }
        }
        let judge = |at: usize, code: &[u8]| {
            let estimate = prepared.get().estimate(code)?;
            doubtful
                .extend((!is_out(estimate.distance, estimate.deviation)).then_some(unknown[at]));
            Some(())
        };
        self.reader
            .each(&self.reader.data.codes, &unknown, judge)
            .await?;
        ranking.read(&doubtful).await?;
        let best = ranking.best;
        self.stats.vector_reads = (shortlist.len() + doubtful.len()) as u64;
        Ok(best)
    }
}
