//! Makes a partition's share of one page of a query.

use std::time::Instant;

use chainleaf_vectorindex::DocumentId;

use super::Run;
use super::matches::{Deadline, Needs, Test};
use super::read::{Stored, View};
use super::search::Delivered;
use super::search::{Lookahead, Position, Scored, Target, nearest};
use crate::document::float_to_json;
use crate::order::Ordered;
use crate::properties::Answer;
use crate::search::Size;
use crate::sql::aggregate::Subtotal;
use crate::sql::distance::Distance;
use crate::sql::eval::Scope;
use crate::sql::expr::{Expr, Operator};
use crate::sql::functions::Function;
use crate::sql::rank::{Rank, keep_best};
use crate::sql::statement::Statement;
use crate::{Error, Metric, Result, Sql};

/// Ranked rows, of which some may be undefined, and whether more may follow.
pub(crate) type NextRows = (Vec<(Rank, Option<Ordered>)>, bool);

/// What later pages need not work out again, as long as they read the same snapshot.
#[derive(Debug, Default)]
pub(crate) struct Memo {
    pub(super) candidates: Option<Answer>,
    pub(super) ahead: Lookahead,
}

/// Where a partition goes on with a query whose rows are not final as they come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Bookmark {
    pub position: Position,
    /// One more than the number of the index that it searches, or 0. A position means something else
    /// to another.
    pub index: u32,
}

/// What a partition made of the documents that it got to.
#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Partial {
    pub best: Vec<(Rank, Ordered)>,
    pub subtotals: Vec<Subtotal>,
    pub next: Option<Bookmark>,
}

pub(super) struct Execution<'a> {
    view: &'a View<'a>,
    sql: &'a Sql,
    statement: &'a Statement,
    /// Those of the result.
    needs: Needs<'a>,
    deadline: Deadline,
    memo: &'a mut Memo,
    /// Where the page starts, and then where it ended.
    position: Position,
    has_more: bool,
}

impl<'a> Execution<'a> {
    pub fn new(view: &'a View<'a>, sql: &'a Sql, memo: &'a mut Memo) -> Self {
        Self {
            view,
            sql,
            statement: &sql.statement,
            needs: Needs::of(&view.layout, [&sql.statement.result]),
            deadline: Deadline(Instant::now().checked_add(sql.time_budget)),
            memo,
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
            // Results are worked out for the best rows alone. If one of those is undefined, it must
            // not take a place, so the ranking is done again with that as a condition.
            self.position = from.position;
            let is_defined = Expr::apply(
                Function::operator("IS_DEFINED"),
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

    /// The search that its order calls for, if an index can do it.
    fn target(&self) -> Option<Target<'a>> {
        let order = self.statement.vector_order()?;
        let (call, steps, vector) = Distance::of_path(order)?;
        let index = self
            .view
            .layout
            .active()
            .find(|index| index.path.is(steps))?;
        let metric = Some(index.index.options().metric)
            .filter(|&metric| call.metric.is_none_or(|asked| asked == metric))?;
        let (mut conditions, mut bounds) = (self.conditions(), Vec::new());
        conditions.retain(|condition| {
            Distance::bound(condition, order, metric)
                .map(|bound| bounds.push(bound))
                .is_none()
        });
        Some(Target {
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

    /// The matches as far as the index knows them.
    fn candidates(&mut self) -> Result<Answer> {
        let known = self.memo.candidates.take();
        known.map_or_else(|| Test::new(self.view, self.conditions()).candidates(), Ok)
    }

    /// Gives `visit` the matches that are left, until it has enough or time is up.
    fn each(&mut self, mut visit: impl FnMut(&mut Self, Stored) -> Result<bool>) -> Result<()> {
        let (candidates, test) = (self.candidates()?, Test::new(self.view, self.conditions()));
        let next = test.each(
            &candidates,
            self.position.number,
            self.deadline,
            |document| visit(self, document),
        )?;
        self.memo.candidates = Some(candidates);
        (self.has_more, self.position.number) = (next.is_some(), next.unwrap_or_default());
        Ok(())
    }

    fn result(&self, document: Stored) -> Result<Option<Ordered>> {
        let loaded = self.needs.load(self.view, document)?;
        Ok(match &self.statement.result {
            Expr::Path(steps) if steps.is_empty() => Some(Ordered(loaded.stored.body)),
            result => loaded.scope().owned(result).map(Ordered),
        })
    }

    pub fn stream(mut self, ordinal: u64, count: usize) -> Result<Run<Ordered>> {
        let mut items = Vec::new();
        self.position.number = self.view.number_from(ordinal)?;
        self.each(|this, document| {
            let ordinal = document.ordinal();
            items.extend(this.result(document)?.map(|row| (ordinal, row)));
            Ok(items.len() >= count)
        })?;
        let next = self.has_more.then_some(DocumentId(self.position.number));
        Ok(Run {
            items,
            next: self.view.ordinals(next.as_slice())?.pop(),
        })
    }

    pub fn page_through(self, delivered: &Delivered<'_>, count: usize) -> Result<Option<NextRows>> {
        let Some(target) = self.target() else {
            return Ok(None);
        };
        let (best, has_more) = self.memo.ahead.peek(self.view, &target, delivered, count)?;
        Ok(Some((self.results(ranks(&target, &best))?, has_more)))
    }

    /// The result for each of `ranks`, whose places go from numbers to ordinals.
    fn results(&self, ranks: Vec<Rank>) -> Result<Vec<(Rank, Option<Ordered>)>> {
        let numbers: Vec<_> = ranks.iter().map(|rank| DocumentId(rank.place)).collect();
        let row = |(rank, document): (_, Result<Stored>)| {
            let document = document?;
            Ok((
                Rank {
                    place: document.ordinal(),
                    ..rank
                },
                self.result(document)?,
            ))
        };
        ranks
            .into_iter()
            .zip(self.view.in_groups(numbers.into_iter()))
            .map(row)
            .collect()
    }

    /// The best rows that meet `also` too. `None` if the result is undefined for one of them.
    fn rank(&mut self, also: Option<&Expr>) -> Result<Option<Vec<(Rank, Ordered)>>> {
        let ranks = match self.target() {
            Some(target) => self.search(Target {
                conditions: [&target.conditions, also.as_slice()].concat(),
                ..target
            })?,
            None => self.sort(&Test::new(self.view, also.into_iter().collect()))?,
        };
        Ok(self
            .results(ranks)?
            .into_iter()
            .map(|(rank, row)| Some((rank, row?)))
            .collect())
    }

    fn search(&mut self, target: Target<'_>) -> Result<Vec<Rank>> {
        let query = target.query(
            self.statement
                .rows_needed()
                .try_into()
                .unwrap_or(usize::MAX),
        );
        let (best, next) = nearest(self.view, &target, &query, self.position, self.deadline)?;
        (self.has_more, self.position) = (next.is_some(), next.unwrap_or_default());
        Ok(ranks(&target, &best))
    }

    fn sort(&mut self, also: &Test<'_>) -> Result<Vec<Rank>> {
        let (statement, end, mut best) = (self.statement, self.statement.rows_needed(), Vec::new());
        let needs = Needs::of(
            &self.view.layout,
            statement.order.iter().map(|key| &key.expr),
        );
        self.each(|this, document| {
            let Some(document) = also.apply(document)? else {
                return Ok(false);
            };
            let loaded = needs.load(this.view, document)?;
            best.extend(sort_keys(statement, &loaded.scope()).map(|keys| {
                (
                    Rank {
                        keys,
                        place: loaded.stored.number.0,
                    },
                    (),
                )
            }));
            if best.len() as u64 / 2 > end {
                keep_best(&mut best, &statement.order, end);
            }
            Ok(false)
        })?;
        keep_best(&mut best, &statement.order, end);
        Ok(best.into_iter().map(|(rank, ())| rank).collect())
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
            let all = || self.view.counts().map(|counts| counts.documents);
            add(
                Scope::default(),
                candidates.rows.map_or_else(all, |rows| Ok(rows.len()))?,
            );
        } else {
            self.memo.candidates = Some(candidates);
            let needs = Needs::of(&self.view.layout, arguments());
            self.each(|this, document| {
                needs
                    .load(this.view, document)
                    .map(|loaded| add(loaded.scope(), 1))
                    .map(|()| false)
            })?;
        }
        Ok(subtotals)
    }
}

fn ranks(target: &Target<'_>, best: &[Scored]) -> Vec<Rank> {
    let metric = target.index.index.options().metric;
    best.iter()
        .map(|row| Rank {
            keys: vec![Some(score_key(metric, row.score))],
            place: row.number.0,
        })
        .collect()
}

fn score_key(metric: Metric, score: f32) -> Ordered {
    Ordered(float_to_json(metric.rank(score)))
}

/// `None` for a document that has no vector to be ordered by.
fn sort_keys<'a>(statement: &'a Statement, scope: &Scope<'a>) -> Option<Vec<Option<Ordered>>> {
    if let Some(order) = statement.vector_order()
        && let Some((Operator::Distance(call), operands)) = order.parts()
    {
        return Some(vec![Some(score_key(
            call.metric(scope, operands),
            scope.value(order)?.as_f64()? as f32,
        ))]);
    }
    Some(
        statement
            .order
            .iter()
            .map(|key| scope.owned(&key.expr).map(Ordered))
            .collect(),
    )
}
