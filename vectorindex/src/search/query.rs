//! What a search asks for, and what it gives back.

use super::{FilterMethod, Selection};
use crate::{DocumentId, Shard};

/// A vector, and how to search for its neighbours.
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
}

impl<'a> Query<'a> {
    /// Asks for the ten rows nearest to `vector`.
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
        }
    }

    /// Sets how many rows to return.
    pub fn k(mut self, k: usize) -> Self {
        self.k = k;
        self
    }

    /// Sets how many candidates the beam search keeps. More is slower and misses fewer. The default is
    /// ten times `k`, and at least 100; anything under `k` counts as `k`.
    pub fn list_size(mut self, list_size: usize) -> Self {
        self.list_size = Some(list_size);
        self
    }

    /// Sets how many of the best candidates are scored on their full vectors. The default is five
    /// times `k`, or the list size if that is less; anything under `k` counts as `k`.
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

    /// Lets only these rows be returned. Ids that the shard does not have are ignored.
    pub fn among(mut self, rows: &'a dyn Selection) -> Self {
        self.among = Some(rows);
        self
    }

    /// Sets how the rows given to [`Self::among`] are searched.
    pub fn filter_method(mut self, method: FilterMethod) -> Self {
        self.method = method;
        self
    }

    /// The list size, and how many candidates are scored, with the defaults filled in.
    #[doc(hidden)]
    pub fn sizes(&self) -> (usize, usize) {
        let list_size = self.list_size.unwrap_or(self.k.saturating_mul(10).max(100));
        let rerank = self
            .rerank
            .unwrap_or(self.k.saturating_mul(5).min(list_size))
            .max(self.k);
        (list_size.max(rerank), rerank)
    }

    /// How many rows are wanted.
    #[doc(hidden)]
    pub fn limit(&self) -> usize {
        self.k
    }
}

/// A row that a search found.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hit {
    /// The row.
    pub id: DocumentId,
    /// Its exact score under the index's [`Metric`](crate::Metric).
    pub score: f32,
}

/// The result of a search.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Found {
    /// Best first. Ties go to the lower id.
    pub hits: Vec<Hit>,
    /// What it took.
    pub stats: SearchStats,
}

/// The work of one search.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SearchStats {
    /// How the rows were found.
    pub plan: Plan,
    /// The codes that were read.
    pub quantized_reads: u64,
    /// The adjacency lists that were read.
    pub adjacency_reads: u64,
    /// The full vectors that were read.
    pub vector_reads: u64,
}

/// A way to search.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Plan {
    /// Every full vector of the shard was read.
    #[default]
    Exact,
    /// The full vectors of the selected rows were read by their ids, and scored.
    PointReads,
    /// The code of every row, or of every selected row, was compared, and the best were scored.
    QuantizedScan,
    /// The graph was walked, and the best rows were scored.
    Graph,
    /// As [`FilterMethod::Inline`] says.
    InlineGraph,
    /// As [`FilterMethod::Beta`] says.
    BetaGraph,
    /// As [`FilterMethod::PostFilter`] says.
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
