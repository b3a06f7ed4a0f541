//! Ranks documents by BM25, or by the fusion of several rankings.
//!
//! Each text score or vector distance is one *side* of the ranking. A [`Ranking`] sends three kinds of
//! [request](requests) to the partitions:
//!
//! 1. It adds up their statistics, so that scores do not depend on how the collection is partitioned.
//! 2. It asks for each side's best documents, each [scored](sides) by every side, and [fuses](fusion) them.
//! 3. It reads the rows of only those documents that the caller takes.
//!
//! If the caller takes more than was foreseen, step 2 is repeated to a greater depth, and the documents that
//! are new go after the others. A query that resumes from a continuation ranks anew, and leaves out
//! the documents that its earlier pages consumed.

mod fusion;
pub(crate) mod requests;
mod sides;
mod text_side;

use std::borrow::Cow;

use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

pub(crate) use self::fusion::RankedDocument;
use self::requests::{BestDocuments, Fetch, TextStatistics, Weights};
use super::fan_out::FanOut;
use super::requests::Request;
use crate::text::bm25::Statistics;
use crate::{Error, Result, Search, Sql, Stats};

/// Each side gives a fusion at least this many documents, as in Cosmos DB.
const FUSED_DEPTH_MIN: usize = 120;
/// How many documents are foreseen for a query that has no limit.
const UNLIMITED_COUNT: u64 = 500;
const DEPTH_GROWTH: usize = 4;
const DOCUMENTS_MAX: usize = 100_000;
const TOO_DEEP: &str = "a ranking by text reads at most 100,000 documents, including those that OFFSET, \
    DISTINCT or grouping skip; ask for fewer, or filter them";

/// A query that has `ORDER BY RANK`, or a search that has text.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum RankedQuery {
    Sql(Sql),
    Search(Box<Search<'static>>),
}

/// A query's documents, best first, as far as they have been ranked.
#[derive(Debug)]
pub(crate) struct Ranking {
    query: RankedQuery,
    /// One for each side, or none if there is only one side.
    fusion_weights: Vec<f64>,
    /// `None` until the statistics have been gathered.
    weights: Option<Weights>,
    /// How many documents each side is to give next.
    depth: usize,
    documents: Vec<RankedDocument>,
    /// Those of `documents`, and of the documents that were consumed before the ranking started.
    ordinals: RoaringTreemap,
    is_complete: bool,
}

impl Ranking {
    /// `sql` must have `ORDER BY RANK`. The ranking leaves out the documents with the `consumed` ordinals.
    pub fn of_sql(sql: &Sql, consumed: RoaringTreemap) -> Self {
        let statement = sql.statement.innermost();
        let count = statement.limit.map_or(UNLIMITED_COUNT, |_| statement.end());
        let weights = statement.rank().map(|(weights, _)| weights.to_vec());
        let count = count.try_into().unwrap_or(usize::MAX);
        let query = RankedQuery::Sql(sql.clone());
        Self {
            ordinals: consumed,
            ..Self::new(query, weights.unwrap_or_default(), count)
        }
    }

    /// `search` must have text.
    pub fn of_search(search: &Search<'_>) -> Self {
        let weights = match search.settings.has_vector {
            true => search.settings.weights.unwrap_or([1.0; 2]).to_vec(),
            false => Vec::new(),
        };
        Self::new(
            RankedQuery::Search(search.to_static().into()),
            weights,
            search.settings.k,
        )
    }

    fn new(query: RankedQuery, fusion_weights: Vec<f64>, count: usize) -> Self {
        let count = count.clamp(1, DOCUMENTS_MAX);
        Self {
            depth: match fusion_weights.is_empty() {
                true => count,
                false => FUSED_DEPTH_MIN.max(2 * count),
            },
            query,
            fusion_weights,
            weights: None,
            documents: Vec::new(),
            ordinals: RoaringTreemap::new(),
            is_complete: false,
        }
    }

    /// The position of the first document after those that have been `consumed`.
    pub fn position_after(&self, consumed: &RoaringTreemap) -> usize {
        (self.documents).partition_point(|document| consumed.contains(document.ordinal))
    }

    /// Whether no document can be at `position` or after it.
    pub fn ends_before(&self, position: usize) -> bool {
        self.is_complete && position >= self.documents.len()
    }

    /// Reads the rows of the documents at the first of `positions`, by the requests that `request` makes.
    /// There are none only if the ranking
    /// [has ended](Self::ends_before). A row is `None` if it is undefined, or if its document has changed.
    pub fn read<'a, T, Q: Request<Response = Vec<Option<T>>>>(
        &'a mut self,
        fan_out: &mut FanOut,
        stats: &mut Stats,
        positions: std::ops::Range<usize>,
        request: impl Fn(Fetch<'a>) -> Q,
    ) -> Result<Vec<(&'a RankedDocument, Option<T>)>> {
        while !self.is_complete && positions.start >= self.documents.len() {
            self.deepen(fan_out, stats)?;
        }
        let documents = self
            .documents
            .iter()
            .skip(positions.start)
            .take(positions.len());
        let mut numbers = vec![Vec::new(); fan_out.count()];
        (documents.clone()).for_each(|document| numbers[document.partition].push(document.number));
        let fetch = |numbers| Fetch {
            query: Cow::Borrowed(&self.query),
            numbers,
            may_have_changed: !fan_out.keeps_caches(),
        };
        let needed = numbers
            .into_iter()
            .enumerate()
            .filter(|(_, numbers)| !numbers.is_empty());
        let requests = Vec::from_iter(needed.map(|(at, numbers)| (at, request(fetch(numbers)))));
        let addressed = Vec::from_iter(requests.iter().map(|(at, request)| (*at, request)));
        let mut rows = Vec::from_iter((0..fan_out.count()).map(|_| Vec::new().into_iter()));
        for ((response, _), (at, _)) in fan_out.send(stats, &addressed)?.into_iter().zip(&requests)
        {
            rows[*at] = response.into_iter();
        }
        Ok(documents
            .map_while(|document| Some((document, rows[document.partition].next()?)))
            .collect())
    }

    fn deepen(&mut self, fan_out: &mut FanOut, stats: &mut Stats) -> Result<()> {
        if self.ordinals.len() >= DOCUMENTS_MAX as u64 {
            return Err(Error::QueryLimit(TOO_DEEP.to_owned()));
        }
        let query = Cow::Borrowed(&self.query);
        let weights = match &mut self.weights {
            Some(weights) => weights,
            none => none.insert(weigh(
                fan_out.send_to_all(stats, &TextStatistics(query.clone()))?,
            )),
        };
        let is_fused = !self.fusion_weights.is_empty();
        let request = BestDocuments {
            query,
            weights: Cow::Borrowed(weights),
            // One more tells whether there are more, so that the last page has no continuation.
            depth: self.depth + usize::from(!is_fused),
        };
        let responses = fan_out.send_to_all(stats, &request)?;
        let (mut best, is_complete) = fusion::rank(
            responses,
            &self.fusion_weights,
            request.depth,
            self.query.ranks_all(),
        );
        if !is_complete {
            // The worse half of a fusion may lack documents that are just below each side's depth.
            best.truncate(if is_fused { self.depth / 2 } else { self.depth });
        }
        best.retain(|document| self.ordinals.insert(document.ordinal));
        if best.is_empty() && !is_complete && self.depth >= self.depth_max() {
            return Err(Error::QueryLimit(TOO_DEEP.to_owned()));
        }
        self.documents.append(&mut best);
        self.is_complete = is_complete;
        self.depth = (self.depth * DEPTH_GROWTH).min(self.depth_max());
        Ok(())
    }

    fn depth_max(&self) -> usize {
        DOCUMENTS_MAX * if self.fusion_weights.is_empty() { 1 } else { 2 }
    }
}

/// Adds up the partitions' statistics of each text field of each side.
fn weigh(responses: Vec<<TextStatistics<'_> as Request>::Response>) -> Weights {
    let mut responses = responses.into_iter();
    let mut totals = responses.next().unwrap_or_default();
    for (name, statistics) in responses.flatten() {
        if let Some((_, total)) = totals.iter_mut().find(|(own, _)| *own == name) {
            total.add(statistics);
        }
    }
    let weights = |(name, statistics): (_, Statistics)| (name, statistics.weights());
    totals.into_iter().map(weights).collect()
}
