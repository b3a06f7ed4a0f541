//! What a vector search looks for, whether Rust or SQL asked.

use chainleaf_vectorindex::{DocumentId, Query};
use serde_json::Value;

use crate::FilterMethod;
use crate::document::float_to_json;
use crate::index::vector::PathIndex;
use crate::query::search::Size;
use crate::query::sql::eval::compare;
use crate::query::sql::expr::{Comparison, Expr};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Scored {
    pub number: DocumentId,
    pub score: f32,
}

#[derive(Clone)]
pub(crate) struct VectorSearch<'a> {
    pub index: &'a PathIndex,
    pub vector: &'a [f32],
    pub conditions: Vec<&'a Expr>,
    /// Comparisons with the score. Each holds for the best scores, down to some threshold.
    pub bounds: Vec<(Comparison, Value)>,
    pub list_size: Size,
    pub rerank: Size,
    pub exact: bool,
    pub method: FilterMethod,
}

impl<'a> VectorSearch<'a> {
    pub fn query(&self, k: usize) -> Query<'a> {
        let query = Query::new(self.vector)
            .k(k)
            .exact(self.exact)
            .filter_method(self.method);
        let query = self
            .list_size
            .for_k(k)
            .into_iter()
            .fold(query, Query::list_size);
        self.rerank.for_k(k).into_iter().fold(query, Query::rerank)
    }

    pub fn is_within_bounds(&self, score: f32) -> bool {
        let holds = |(comparison, bound): &(Comparison, Value)| {
            compare(*comparison, Some(&float_to_json(score)), Some(bound))
        };
        self.bounds.iter().all(|bound| holds(bound) == Some(true))
    }
}
