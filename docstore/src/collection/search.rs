//! Vector search over documents.

use chainleaf_vectorindex::{DocumentId, Query};
use serde_json::Value;

use super::layout::PathIndex;
use super::read::View;
use crate::catalog::Phase;
use crate::encoding::Record;
use crate::{Result, SearchStats};

/// A vector, and how to search for the documents nearest to it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Search<'a> {
    query: Query<'a>,
    path: Option<&'a str>,
    ids_only: bool,
}

impl<'a> Search<'a> {
    /// Asks for the ten documents nearest to `vector`.
    pub fn new(vector: &'a [f32]) -> Self {
        Self {
            query: Query::new(vector),
            path: None,
            ids_only: false,
        }
    }

    /// Sets how many documents to return.
    pub fn k(self, k: usize) -> Self {
        Self {
            query: self.query.k(k),
            ..self
        }
    }

    /// Sets how many candidates the walk keeps, as [`Query::list_size`] does.
    pub fn list_size(self, list_size: usize) -> Self {
        Self {
            query: self.query.list_size(list_size),
            ..self
        }
    }

    /// Sets how many candidates are scored on their full vectors, as [`Query::rerank`] does.
    pub fn rerank(self, rerank: usize) -> Self {
        Self {
            query: self.query.rerank(rerank),
            ..self
        }
    }

    /// Sets whether to compare the vector with every document's.
    pub fn exact(self, exact: bool) -> Self {
        Self {
            query: self.query.exact(exact),
            ..self
        }
    }

    /// Names the indexed path, which a collection with several needs.
    pub fn path(self, path: &'a str) -> Self {
        Self {
            path: Some(path),
            ..self
        }
    }

    /// Sets whether to leave the documents out of the hits.
    pub fn ids_only(self, ids_only: bool) -> Self {
        Self { ids_only, ..self }
    }
}

/// A document that a search found.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hit {
    /// Its id.
    pub id: String,
    /// Its exact score under the index's [`Metric`](crate::Metric).
    pub score: f32,
    /// The document without its indexed vectors, unless only ids were asked for.
    pub document: Option<Value>,
}

/// The result of a search.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Found {
    /// Best first. Of two that tie, the one that was first inserted comes first.
    pub hits: Vec<Hit>,
    /// What it took.
    pub stats: SearchStats,
}

pub(super) fn run(view: &View<'_>, search: &Search<'_>) -> Result<Found> {
    let index = view.layout.find(search.path)?;
    let found = index.index.search(&view.snapshot, &search.query)?;
    let (mut best, mut stats): (Vec<_>, _) = (
        found.hits.iter().map(|hit| (hit.id, hit.score)).collect(),
        found.stats,
    );
    if let Phase::Filling { next, end } = index.phase {
        stats.vector_reads += add_unindexed(view, index, &search.query, next..end, &mut best)?;
    }

    let parse = |record: Record<'_>| {
        let mut document = if search.ids_only {
            None
        } else {
            Some(record.body()?)
        };
        if let Some(document) = &mut document {
            view.layout
                .indexes
                .iter()
                .for_each(|index| drop(index.path.remove(document)));
        }
        Some((record.id.to_owned(), document))
    };
    let (numbers, scores): (Vec<DocumentId>, Vec<f32>) = best.into_iter().unzip();
    let hits = view.records(&numbers, parse)?.into_iter().zip(scores);
    Ok(Found {
        hits: hits
            .map(|((id, document), score)| Hit {
                id,
                score,
                document,
            })
            .collect(),
        stats,
    })
}

/// Merges the documents in `range` into `best`, and counts those that have a vector.
fn add_unindexed(
    view: &View<'_>,
    index: &PathIndex,
    query: &Query<'_>,
    range: std::ops::Range<u64>,
    best: &mut Vec<(DocumentId, f32)>,
) -> Result<u64> {
    let (metric, mut count) = (index.index.options().metric, 0);
    let settle = |best: &mut Vec<(DocumentId, f32)>| {
        // The snapshot can be a step ahead of the layout, so a document can come from both sides.
        best.sort_by_key(|&(number, _)| number);
        best.dedup_by_key(|&mut (number, _)| number);
        best.sort_by(|a, b| metric.rank(a.1).total_cmp(&metric.rank(b.1)));
        best.truncate(query.limit());
    };
    for document in view.scan(range) {
        let document = document?;
        if let Some(score) = document
            .inline_vector(index)
            .and_then(|vector| metric.score(query.vector(), &vector))
        {
            best.push((document.number, score));
            count += 1;
        }
        if best.len() / 2 > query.limit() {
            settle(best);
        }
    }
    settle(best);
    Ok(count)
}
