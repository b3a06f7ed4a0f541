//! Makes a partition's share of one page of a query.

use std::cmp::Reverse;
use std::time::Instant;

use chainleaf_vectorindex::DocumentId;

use super::lookahead::{Delivered, Lookahead};
use crate::document::order::Ordered;
use crate::index::property::reader::Candidates;
use crate::partition::ordinals::Run;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::query::merge::{Ranked, Score, SortValue, SortedRow, keep_best};
use crate::query::plan::predicate::{Deadline, Predicate, VectorNeeds};
use crate::query::plan::target::{Scored, VectorSearch};
use crate::query::plan::vector_search::{Position, nearest};
use crate::query::search::Size;
use crate::query::sql::aggregate::Subtotal;
use crate::query::sql::eval::Scope;
use crate::query::sql::expr::{Distance, Expr, Operator};
use crate::query::sql::statement::{SortKey, Statement};
use crate::{Error, Result, Sql};

/// Ranked rows, of which some may be undefined, and whether more may follow.
pub(crate) type NextRows = (Vec<SortedRow<Option<Ordered>>>, bool);

/// Results that later pages can reuse, as long as they read the same snapshot.
#[derive(Debug, Default)]
pub(crate) struct QueryCache {
    pub(crate) candidates: Option<Candidates>,
    pub(crate) ahead: Lookahead,
}

/// Where a partition resumes a query whose pages must be merged, such as a sort or an aggregate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Bookmark {
    pub position: Position,
    /// The number of the index being searched plus 1, or 0 for none. A position is valid only for
    /// that index.
    pub index: u32,
}

/// A partition's result for the documents that it processed before the deadline.
#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Partial {
    pub best: Vec<SortedRow<Ordered>>,
    pub subtotals: Vec<Subtotal>,
    pub next: Option<Bookmark>,
}

pub(crate) struct Execution<'a> {
    reader: &'a PartitionReader<'a>,
    sql: &'a Sql,
    statement: &'a Statement,
    /// The vectors that the statement's result expression reads.
    needs: VectorNeeds<'a>,
    deadline: Deadline,
    cache: &'a mut QueryCache,
    /// Where the page starts, and then where it ended.
    position: Position,
    has_more: bool,
}

impl<'a> Execution<'a> {
    pub fn new(reader: &'a PartitionReader<'a>, sql: &'a Sql, cache: &'a mut QueryCache) -> Self {
        Self {
            reader,
            sql,
            statement: &sql.statement,
            needs: VectorNeeds::of(&reader.indexes, [&sql.statement.result]),
            deadline: Deadline(Instant::now().checked_add(sql.time_budget)),
            cache,
            position: Position::default(),
            has_more: false,
        }
    }

    pub fn advance(mut self, from: Bookmark) -> Result<Partial> {
        let index = self.target().map_or(0, |target| target.index.number + 1);
        if from != Bookmark::default() && from.index != index {
            return Err(Error::InvalidContinuation);
        }
        let mut partial = Partial::default();
        self.position = from.position;
        if !self.statement.aggregates.is_empty() {
            partial.subtotals = self.aggregate()?;
        } else if let Some(best) = self.rank(None)? {
            partial.best = best;
        } else {
            // The result expression is evaluated only for the best rows. A row whose result is
            // undefined must not count towards the limit, so rank again with `IS_DEFINED` as a
            // condition.
            self.position = from.position;
            let is_defined = Expr::apply(
                Operator::function("IS_DEFINED"),
                vec![self.statement.result.clone()],
            );
            partial.best = self.rank(Some(&is_defined))?.unwrap_or_default();
        }
        partial.next = self.has_more.then_some(Bookmark {
            position: self.position,
            index,
        });
        Ok(partial)
    }

    fn conditions(&self) -> Vec<&'a Expr> {
        let all = self.statement.condition.conjuncts().iter();
        all.filter(|condition| **condition != Expr::constant(true))
            .collect()
    }

    /// The vector search that the `ORDER BY` asks for, if an index can perform it.
    fn target(&self) -> Option<VectorSearch<'a>> {
        let order = self.statement.vector_order()?;
        let (call, steps, vector) = Distance::of_path(order)?;
        let index = self
            .reader
            .indexes
            .active_vector_indexes()
            .find(|index| index.path.is(steps))?;
        let metric = Some(index.options().metric)
            .filter(|&metric| call.metric.is_none_or(|asked| asked == metric))?;
        let mut conditions = self.conditions();
        let mut bounds = Vec::new();
        conditions.retain(|condition| {
            Distance::bound(condition, order, metric)
                .map(|bound| bounds.push(bound))
                .is_none()
        });
        Some(VectorSearch {
            index,
            vector,
            conditions,
            bounds,
            list_size: call.list_multiplier.map_or(Size::Default, Size::TimesK),
            rerank: call.rerank_multiplier.map_or(Size::Default, Size::TimesK),
            exact: call.exact,
            method: self.sql.method,
        })
    }

    /// The candidates from the property index, or from the cache of an earlier page.
    fn candidates(&mut self) -> Result<Candidates> {
        let known = self.cache.candidates.take();
        known.map_or_else(
            || Predicate::new(self.reader, self.conditions()).candidates(),
            Ok,
        )
    }

    /// Calls `visit` on each remaining match, until `visit` returns true or the deadline passes.
    fn each(
        &mut self,
        mut visit: impl FnMut(&mut Self, StoredDocument) -> Result<bool>,
    ) -> Result<()> {
        let candidates = self.candidates()?;
        let predicate = Predicate::new(self.reader, self.conditions());
        let next = predicate.each(
            &candidates,
            self.position.number,
            self.deadline,
            |document| visit(self, document),
        )?;
        self.cache.candidates = Some(candidates);
        self.has_more = next.is_some();
        self.position.number = next.unwrap_or_default();
        Ok(())
    }

    fn result(&self, document: StoredDocument) -> Result<Option<Ordered>> {
        let loaded = self.needs.load(self.reader, document)?;
        Ok(match &self.statement.result {
            Expr::Path(steps) if steps.is_empty() => Some(Ordered(loaded.stored.body)),
            result => loaded.scope().owned(result).map(Ordered),
        })
    }

    pub fn stream(mut self, ordinal: u64, count: usize) -> Result<Run<Ordered>> {
        let mut items = Vec::new();
        self.position.number = self.reader.number_from(ordinal)?;
        self.each(|this, document| {
            let ordinal = document.ordinal();
            items.extend(this.result(document)?.map(|row| (ordinal, row)));
            Ok(items.len() >= count)
        })?;
        let next = self.has_more.then_some(DocumentId(self.position.number));
        Ok(Run {
            items,
            next: self.reader.ordinals(next.as_slice())?.pop(),
        })
    }

    pub fn page_through(self, delivered: &Delivered<'_>, count: usize) -> Result<Option<NextRows>> {
        let Some(target) = self.target() else {
            return Ok(None);
        };
        let (best, has_more) = self
            .cache
            .ahead
            .peek(self.reader, &target, delivered, count)?;
        Ok(Some((self.results(ranks(&target, &best))?, has_more)))
    }

    /// Evaluates the result expression for each of `ranks`, and replaces their document numbers
    /// with ordinals.
    fn results(&self, ranks: Vec<SortedRow<()>>) -> Result<Vec<SortedRow<Option<Ordered>>>> {
        let numbers: Vec<_> = ranks.iter().map(|rank| DocumentId(rank.ordinal)).collect();
        let row = |(rank, document): (SortedRow<()>, Result<StoredDocument>)| {
            let document = document?;
            Ok(Ranked {
                key: rank.key,
                ordinal: document.ordinal(),
                row: self.result(document)?,
            })
        };
        ranks
            .into_iter()
            .zip(self.reader.in_groups(numbers.into_iter()))
            .map(row)
            .collect()
    }

    /// The best rows that also meet the condition `also`. `None` if the result is undefined for any
    /// of them.
    fn rank(&mut self, also: Option<&Expr>) -> Result<Option<Vec<SortedRow<Ordered>>>> {
        let ranks = match self.target() {
            Some(target) => self.search(VectorSearch {
                conditions: [&target.conditions, also.as_slice()].concat(),
                ..target
            })?,
            None => self.sort(&Predicate::new(self.reader, also.into_iter().collect()))?,
        };
        Ok(self
            .results(ranks)?
            .into_iter()
            .map(|Ranked { key, ordinal, row }| {
                Some(Ranked {
                    key,
                    ordinal,
                    row: row?,
                })
            })
            .collect())
    }

    fn search(&mut self, target: VectorSearch<'_>) -> Result<Vec<SortedRow<()>>> {
        let query = target.query(
            self.statement
                .rows_needed()
                .try_into()
                .unwrap_or(usize::MAX),
        );
        let (best, next) = nearest(self.reader, &target, &query, self.position, self.deadline)?;
        self.has_more = next.is_some();
        self.position = next.unwrap_or_default();
        Ok(ranks(&target, &best))
    }

    fn sort(&mut self, also: &Predicate<'_>) -> Result<Vec<SortedRow<()>>> {
        let statement = self.statement;
        let end = self.statement.rows_needed();
        let mut best = Vec::new();
        let needs = VectorNeeds::of(
            &self.reader.indexes,
            statement.order.iter().map(|key| &key.expr),
        );
        self.each(|this, document| {
            let Some(document) = also.apply(document)? else {
                return Ok(false);
            };
            let loaded = needs.load(this.reader, document)?;
            if let Some(key) = sort_values(statement, &loaded.scope()) {
                let ordinal = loaded.stored.number.0;
                best.push(Ranked {
                    key,
                    ordinal,
                    row: (),
                });
            }
            if best.len() as u64 / 2 > end {
                keep_best(&mut best, end);
            }
            Ok(false)
        })?;
        keep_best(&mut best, end);
        Ok(best)
    }

    fn aggregate(&mut self) -> Result<Vec<Subtotal>> {
        let Statement {
            aggregates,
            has_source,
            condition,
            ..
        } = self.statement;
        let mut subtotals = vec![Subtotal::default(); aggregates.len()];
        let mut add = |scope: Scope<'_>, times: u64| {
            for ((aggregate, argument), subtotal) in aggregates.iter().zip(&mut subtotals) {
                scope
                    .value(argument)
                    .inspect(|value| aggregate.add(subtotal, value, times));
            }
        };
        let arguments = || aggregates.iter().map(|(_, argument)| argument);
        let candidates = self.candidates()?;
        if !has_source {
            add(Scope::default(), Scope::default().holds(condition).into());
        } else if candidates.exact
            && self.position.number == 0
            && !arguments().any(Expr::reads_document)
        {
            let all = || self.reader.counts().map(|counts| counts.documents);
            add(
                Scope::default(),
                candidates.rows.map_or_else(all, |rows| Ok(rows.len()))?,
            );
        } else {
            self.cache.candidates = Some(candidates);
            let needs = VectorNeeds::of(&self.reader.indexes, arguments());
            self.each(|this, document| {
                needs
                    .load(this.reader, document)
                    .map(|loaded| add(loaded.scope(), 1))
                    .map(|()| false)
            })?;
        }
        Ok(subtotals)
    }
}

fn ranks(target: &VectorSearch<'_>, best: &[Scored]) -> Vec<SortedRow<()>> {
    let metric = target.index.options().metric;
    best.iter()
        .map(|row| Ranked {
            key: vec![SortValue::Score(Score::of_vector(metric, row.score))],
            ordinal: row.number.0,
            row: (),
        })
        .collect()
}

/// `None` for a document that has no vector to be ordered by.
fn sort_values<'a>(statement: &'a Statement, scope: &Scope<'a>) -> Option<Vec<SortValue>> {
    if let Some(order) = statement.vector_order()
        && let Some((Operator::Distance(call), operands)) = order.parts()
    {
        let score = scope.value(order)?.as_f64()? as f32;
        let score = Score::of_vector(scope.metric(call, operands), score);
        return Some(vec![SortValue::Score(score)]);
    }
    let value = |key: &'a SortKey| {
        let value = scope.owned(&key.expr).map(Ordered);
        match key.descending {
            true => SortValue::Descending(Reverse(value)),
            false => SortValue::Ascending(value),
        }
    };
    Some(statement.order.iter().map(value).collect())
}
