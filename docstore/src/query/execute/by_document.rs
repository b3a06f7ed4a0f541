//! The plans that rank documents first, and then make the results of only the best.
//!
//! A vector search can only work so. A sort with a small limit does too if its results have indexed
//! vectors, which are slow to turn into JSON.

use std::collections::VecDeque;

use chainleaf_vectorindex::DocumentId;

use super::collector::{Collector, Window};
use super::lookahead::Delivered;
use super::sorted::{Bookmark, Share};
use super::statement::{Execution, Place};
use crate::Result;
use crate::document::memory_bytes;
use crate::document::order::Ordered;
use crate::query::merge::{Ranked, Score, keep_best};
use crate::query::plan::needs::Needs;
use crate::query::plan::predicate::Predicate;
use crate::query::plan::target::VectorSearch;
use crate::query::plan::vector_search::{Position, nearest};
use crate::query::sql::expr::Expr;
use crate::query::sql::statement::score_key;

/// A sort that needs more rows than this makes each result as it comes to it.
const RANKED_DOCUMENTS_MAX: u64 = 4096;

/// The next rows of a paged vector search.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct NextRows {
    /// A result is `None` if it is undefined.
    pub rows: Vec<Ranked<Score, Option<Ordered>>>,
    pub has_more: bool,
    /// Whether it stopped for lack of space, so that no worse row may be returned before its next ones.
    pub is_cut_short: bool,
}

/// The best documents of one stretch of the partition.
#[derive(Debug)]
pub(super) struct Ranking {
    /// Those whose results are still to be made, each with its sort key.
    documents: VecDeque<(Vec<u8>, DocumentId)>,
    /// The positions of the next row in the first of them.
    joined: Vec<u32>,
    /// Whether only documents that give a result were ranked.
    is_strict: bool,
    /// Where the next stretch starts.
    next: Option<Bookmark>,
}

impl Execution<'_> {
    /// The next `count` rows that have not been delivered, or `None` if no vector index has the order.
    pub fn page_through(
        self,
        delivered: &Delivered<'_>,
        count: usize,
        bytes_max: usize,
    ) -> Result<Option<NextRows>> {
        let Some(target) = self.target() else {
            return Ok(None);
        };
        let (best, has_more) = self
            .cache
            .ahead
            .peek(self.reader, &target, delivered, count)?;
        let needs = Needs::of(&self.reader.indexes, [&self.statement.result]);
        let documents = self.reader.in_groups(best.iter().map(|row| row.number));
        let mut rows = Vec::new();
        let mut bytes = 0;
        for (scored, document) in best.iter().zip(documents) {
            let loaded = needs.load(self.reader, document?)?;
            let result = loaded.evaluate(|scope| scope.owned(&self.statement.result))?;
            bytes += result.as_ref().map_or(0, memory_bytes);
            rows.push(Ranked {
                key: Score::of_vector(target.index.options().metric, scored.score),
                ordinal: loaded.stored.ordinal(),
                row: result.map(Ordered),
            });
            if bytes >= bytes_max {
                break;
            }
        }
        let is_cut_short = rows.len() < best.len();
        Ok(Some(NextRows {
            rows,
            has_more: has_more || is_cut_short,
            is_cut_short,
        }))
    }

    pub(super) fn ranks_documents(&self, window: &Window) -> bool {
        let statement = self.statement;
        let is_plain = statement.grouping.is_none() && statement.joins.is_empty();
        self.target().is_some()
            || is_plain && window.count <= RANKED_DOCUMENTS_MAX && self.needs.restores_vectors()
    }

    pub(super) fn rank_and_collect(
        &mut self,
        share: &Share,
        collector: &mut Collector<'_>,
    ) -> Result<Option<Bookmark>> {
        let mut ranking = match self.cache.ranking.take() {
            Some(ranking) => ranking,
            None => self.rank(share, !self.statement.joins.is_empty())?,
        };
        // A document that gives no result must not count towards the limit. The rows that have been
        // collected twice have the same keys, so the merge keeps one of each.
        if !self.collect(&mut ranking, share, collector)? {
            ranking = self.rank(share, true)?;
            self.collect(&mut ranking, share, collector)?;
        }
        if ranking.documents.is_empty() {
            return Ok(ranking.next);
        }
        self.cache.ranking = Some(ranking);
        Ok(Some(share.from.clone()))
    }

    /// Makes the results of the ranked documents. Returns false if they must be ranked again, strictly.
    fn collect(
        &self,
        ranking: &mut Ranking,
        share: &Share,
        collector: &mut Collector<'_>,
    ) -> Result<bool> {
        let numbers = Vec::from_iter(ranking.documents.iter().map(|&(_, number)| number));
        for document in self.reader.in_groups(numbers.into_iter()) {
            let mut document = Some(document?);
            let key = &ranking.documents[0].0;
            let mut is_defined = true;
            while let Some(own) = if self.statement.joins.is_empty() {
                document.take()
            } else {
                document.clone()
            } {
                let (_, next) =
                    self.rows_within(own, &ranking.joined, &mut |row, ordinal, joined| {
                        is_defined &= collector.take_with_key(key.clone(), row, ordinal, joined);
                        share.keeps_cache && collector.is_full()
                    })?;
                ranking.joined = next.unwrap_or_default();
                if ranking.joined.is_empty() {
                    break;
                } else if share.keeps_cache {
                    return Ok(true);
                }
            }
            if !is_defined && !ranking.is_strict {
                return Ok(false);
            }
            ranking.documents.pop_front();
            if share.keeps_cache && collector.is_full() {
                break;
            }
        }
        Ok(true)
    }

    fn rank(&mut self, share: &Share, is_strict: bool) -> Result<Ranking> {
        let also = is_strict.then(|| self.statement.gives_a_result());
        let (documents, next) = match self.target() {
            Some(target) => {
                let conditions = [&target.conditions, also.as_ref().as_slice()].concat();
                self.search(
                    share,
                    &VectorSearch {
                        conditions,
                        ..target
                    },
                )?
            }
            None => self.sort(share, also.as_ref())?,
        };
        Ok(Ranking {
            documents,
            joined: Vec::new(),
            is_strict,
            next: next.map(|Position { number, shard }| Bookmark {
                place: Place {
                    document: number,
                    joined: Vec::new(),
                },
                shard,
                ..Bookmark::default()
            }),
        })
    }

    fn search(&self, share: &Share, target: &VectorSearch<'_>) -> Result<Stretch> {
        let query = target.query(share.window.count.try_into().unwrap_or(usize::MAX));
        let from = Position {
            number: share.from.place.document,
            shard: share.from.shard,
        };
        let (best, next) = nearest(self.reader, target, &query, from, self.deadline)?;
        let metric = target.index.options().metric;
        Ok((
            best.iter()
                .map(|row| (score_key(metric, row.score), row.number))
                .collect(),
            next,
        ))
    }

    fn sort(&mut self, share: &Share, also: Option<&Expr>) -> Result<Stretch> {
        let (statement, Window { after, count, .. }) = (self.statement, &share.window);
        let needs = Needs::of(
            &self.reader.indexes,
            statement.order.iter().map(|key| &key.expr),
        );
        let also = Predicate::new(self.reader, Vec::from_iter(also));
        let candidates = self.take_candidates()?;
        let mut best = Vec::new();
        let mut key_bytes = 0;
        let next = self.predicate.each(
            &candidates,
            share.from.place.document,
            self.deadline,
            |document| {
                let Some(document) = also.apply(document)? else {
                    return Ok(false);
                };
                let loaded = needs.load(self.reader, document)?;
                let ordinal = loaded.stored.ordinal();
                let is_after = |key: &Vec<u8>| {
                    after
                        .as_ref()
                        .is_none_or(|after| [key, &ordinal.to_be_bytes()[..]].concat() > *after)
                };
                if let Some(key) = loaded
                    .evaluate(|scope| statement.sort_key(scope))?
                    .filter(is_after)
                {
                    key_bytes += key.len();
                    best.push(Ranked {
                        key,
                        ordinal,
                        row: loaded.stored.number,
                    });
                }
                if best.len() as u64 / 2 > *count {
                    keep_best(&mut best, *count);
                    key_bytes = best.iter().map(|ranked| ranked.key.len()).sum();
                }
                Ok(key_bytes >= share.bytes_max)
            },
        )?;
        self.cache.candidates = Some(candidates);
        keep_best(&mut best, *count);
        let next = next.map(|number| Position {
            number,
            ..Position::default()
        });
        Ok((
            best.into_iter()
                .map(|ranked| (ranked.key, ranked.row))
                .collect(),
            next,
        ))
    }
}

/// The best documents of a stretch with their sort keys, and where the next stretch starts.
type Stretch = (VecDeque<(Vec<u8>, DocumentId)>, Option<Position>);
