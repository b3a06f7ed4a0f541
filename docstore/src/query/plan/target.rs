//! What a vector search looks for, whether Rust or SQL asked.

use chainleaf_vectorindex::{DocumentId, Query};
use serde_json::Value;

use crate::FilterMethod;
use crate::document::float_to_json;
use crate::index::vector::PathIndex;
use crate::partition::reader::PartitionReader;
use crate::query::search::Size;
use crate::query::sql::eval::compare;
use crate::query::sql::expr::{Comparison, Distance, Expr};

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
    /// The search for the best documents by a call of `VectorDistance`, if an index can perform it.
    pub fn of_call(
        reader: &'a PartitionReader<'_>,
        order: &'a Expr,
        mut conditions: Vec<&'a Expr>,
        method: FilterMethod,
    ) -> Option<Self> {
        let (call, steps, vector) = Distance::of_path(order)?;
        let index = reader
            .indexes
            .active_vector_indexes()
            .find(|index| index.path.is(steps))?;
        let metric = Some(index.options().metric)
            .filter(|&metric| call.metric.is_none_or(|asked| asked == metric))?;
        let mut bounds = Vec::new();
        conditions.retain(|condition| {
            Distance::bound(condition, order, metric)
                .map(|bound| bounds.push(bound))
                .is_none()
        });
        Some(Self {
            index,
            vector,
            conditions,
            bounds,
            list_size: call.list_multiplier.map_or(Size::Default, Size::TimesK),
            rerank: call.rerank_multiplier.map_or(Size::Default, Size::TimesK),
            exact: call.exact,
            method,
        })
    }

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
