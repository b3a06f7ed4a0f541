//! What a search asks for, and what it gives back.

use super::{FilterMethod, Selection};
use crate::{DocumentId, Shard};

/// A query vector, and the settings of the search for its nearest neighbours.
///
/// Building a query cannot fail. The vector is checked by [`Index::search`](crate::Index::search).
///
/// # Examples
///
/// ```
/// use std::collections::BTreeSet;
///
/// use chainleaf_vectorindex::{DocumentId, Query};
///
/// let vector = [0.9, 0.1];
/// // The 20 nearest rows, with a longer candidate list for higher recall.
/// let thorough = Query::new(&vector).k(20).list_size(400);
///
/// // The nearest of the rows that pass a filter.
/// let in_stock = BTreeSet::from([DocumentId(2), DocumentId(7)]);
/// let filtered = Query::new(&vector).k(1).among(&in_stock);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Query<'a> {
    pub(super) vector: &'a [f32],
    pub(super) k: usize,
    pub(super) list_size: Option<usize>,
    pub(super) rerank: Option<usize>,
    pub(super) exact: bool,
    pub(super) shard: Shard,
    pub(super) among: Option<&'a dyn Selection>,
    pub(super) method: FilterMethod,
    pub(super) is_tenant: bool,
}

impl<'a> Query<'a> {
    /// A query for the 10 rows nearest to `vector`, in the default shard.
    pub fn new(vector: &'a [f32]) -> Self {
        Self {
            vector,
            k: 10,
            list_size: None,
            rerank: None,
            exact: false,
            shard: Shard::default(),
            among: None,
            method: FilterMethod::default(),
            is_tenant: false,
        }
    }

    /// Sets how many rows to return.
    pub fn k(mut self, k: usize) -> Self {
        self.k = k;
        self
    }

    /// Sets the size of the beam search's candidate list (L). A longer list is slower and has
    /// higher recall. The default is 10 times `k`, and at least 100. A size below `k` or below
    /// [`Self::rerank`] is raised to the larger of the two.
    pub fn list_size(mut self, list_size: usize) -> Self {
        self.list_size = Some(list_size);
        self
    }

    /// Sets how many of the best candidates are reranked on their full vectors. A number below
    /// `k` counts as `k`. By default, the error bounds of the estimates decide, up to 5 times `k` or the
    /// candidate list size, whichever is less.
    pub fn rerank(mut self, rerank: usize) -> Self {
        self.rerank = Some(rerank);
        self
    }

    /// Sets whether to compare the query with every full vector.
    pub fn exact(mut self, exact: bool) -> Self {
        self.exact = exact;
        self
    }

    /// Sets the shard to search.
    pub fn shard(mut self, shard: Shard) -> Self {
        self.shard = shard;
        self
    }

    /// Restricts the results to `rows`. Ids that the shard does not have are ignored.
    pub fn among(mut self, rows: &'a dyn Selection) -> Self {
        self.among = Some(rows);
        self
    }

    /// Sets how the rows given to [`Self::among`] are searched.
    pub fn filter_method(mut self, method: FilterMethod) -> Self {
        self.method = method;
        self
    }

    /// Sets whether the shard holds one tenant's rows, and so may lie far from the query as a whole.
    #[doc(hidden)]
    pub fn tenant(mut self, is_tenant: bool) -> Self {
        self.is_tenant = is_tenant;
        self
    }

    /// The candidate list size and the number of candidates to rerank, with the defaults filled in.
    #[doc(hidden)]
    pub fn sizes(&self) -> (usize, usize) {
        let list_size = self.list_size.unwrap_or(self.k.saturating_mul(10).max(100));
        let rerank = self
            .rerank
            .unwrap_or(self.k.saturating_mul(5).min(list_size))
            .max(self.k);
        (list_size.max(rerank), rerank)
    }

    /// The number of rows to return (`k`).
    #[doc(hidden)]
    pub fn limit(&self) -> usize {
        self.k
    }
}

/// A row that a search found.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hit {
    /// The row's id.
    pub id: DocumentId,
    /// Its exact score under the index's [`Metric`](crate::Metric).
    pub score: f32,
}

/// The result of a search.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Found {
    /// The nearest rows, best first. Ties go to the lower id.
    pub hits: Vec<Hit>,
    /// The plan and the reads of the search.
    pub stats: SearchStats,
}

/// The work of one search.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SearchStats {
    /// How the rows were found.
    pub plan: Plan,
    /// The number of codes that were read.
    pub quantized_reads: u64,
    /// The number of adjacency lists or packed records that were read.
    pub adjacency_reads: u64,
    /// The number of full vectors that were read.
    pub vector_reads: u64,
}

/// How a search found its rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Plan {
    /// Every full vector of the shard was read.
    #[default]
    Exact,
    /// The full vectors of the selected rows were read by their ids, and scored.
    PointReads,
    /// The query was compared with the code of every row, or of every selected row, and the best
    /// were reranked.
    QuantizedScan,
    /// A beam search of the graph found candidates, and the best were reranked.
    Graph,
    /// A filtered beam search, by [`FilterMethod::Inline`].
    InlineGraph,
    /// A filtered beam search, by [`FilterMethod::Beta`].
    BetaGraph,
    /// A filtered beam search, by [`FilterMethod::PostFilter`].
    PostFilter,
}

impl std::fmt::Display for Plan {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(match self {
            Self::Exact => "exact",
            Self::QuantizedScan => "quantized-scan",
            Self::PointReads => "point-reads",
            Self::Graph => "graph",
            Self::InlineGraph => "inline-graph",
            Self::BetaGraph => "beta-graph",
            Self::PostFilter => "post-filter",
        })
    }
}
