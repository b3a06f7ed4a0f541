//! Makes one page of a query.

use std::time::Instant;

use chainleaf_vectorindex::DocumentId;
use serde_json::Value;

use super::{Content, Continuation, Rank, keep_best};
use crate::collection::matches::{Deadline, Needs, Test};
use crate::collection::read::{Stored, View};
use crate::collection::search::{Lookahead, Size, Target, nearest};
use crate::document::float_to_json;
use crate::order::Ordered;
use crate::properties::Answer;
use crate::sql::aggregate::Subtotal;
use crate::sql::distance::Distance;
use crate::sql::eval::Scope;
use crate::sql::expr::{Expr, Operator};
use crate::sql::functions::Function;
use crate::sql::statement::Statement;
use crate::{Error, Metric, Result, Sql};

const PAGE_ROWS: usize = 256;

/// What later pages need not work out again, as long as they read the same snapshot.
#[derive(Debug, Default)]
pub(in crate::collection) struct Memo {
    candidates: Option<Answer>,
    ahead: Lookahead,
}

pub(in crate::collection) fn run(
    view: &View<'_>,
    sql: &Sql,
    from: Option<&Continuation>,
    memo: &mut Memo,
) -> Result<(Content, Option<Continuation>)> {
    let statement = &*sql.statement;
    let mut execution = Execution {
        view,
        sql,
        statement,
        needs: Needs::of(&view.layout, [&statement.result]),
        deadline: Deadline(Instant::now().checked_add(sql.time_budget)),
        memo,
        token: from.cloned().unwrap_or_default(),
        has_more: false,
    };
    execution.token.fingerprint = execution.fingerprint();
    if from.is_some_and(|token| token.fingerprint != execution.token.fingerprint) {
        return Err(Error::InvalidContinuation);
    }
    let content = execution.page()?;
    Ok((content, execution.has_more.then_some(execution.token)))
}

struct Execution<'a> {
    view: &'a View<'a>,
    sql: &'a Sql,
    statement: &'a Statement,
    /// Those of the result.
    needs: Needs<'a>,
    deadline: Deadline,
    memo: &'a mut Memo,
    /// Where the page starts, and then where it ended.
    token: Continuation,
    has_more: bool,
}

impl<'a> Execution<'a> {
    /// A position means something else to another query, and to another plan for this one.
    fn fingerprint(&self) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.sql.fingerprint);
        hasher.update(self.view.collection.name.as_bytes());
        if let Some(target) = self.target() {
            hasher.update(&target.index.number.to_le_bytes());
            hasher.update(&[self.pages_through().into()]);
        }
        hasher.finalize()
    }

    fn pages_through(&self) -> bool {
        self.statement.limit.is_none() || self.statement.distinct || self.sql.page_size.is_some()
    }

    fn page(&mut self) -> Result<Content> {
        let statement = self.statement;
        if !statement.aggregates.is_empty() {
            return self.aggregate().map(Content::Subtotals);
        }
        if !statement.has_source || statement.limit == Some(0) {
            let scope = Scope::default();
            let row = scope
                .owned(&statement.result)
                .filter(|_| scope.holds(&statement.condition));
            return Ok(Content::Final(
                row.filter(|_| self.count_row()).into_iter().collect(),
            ));
        }
        if statement.order.is_empty() {
            return self.stream().map(Content::Final);
        }
        if self.pages_through()
            && let Some(target) = self.target()
        {
            return self.page_through(&target).map(Content::Final);
        }
        // Results are worked out for the best rows alone. If one of those is undefined, it must
        // not take a place, so the ranking is done again with that as a condition.
        let start = self.token.clone();
        if let Some(rows) = self.rank(None)? {
            return Ok(Content::Ranked(rows));
        }
        self.token = start;
        let is_defined = Expr::apply(
            Function::operator("IS_DEFINED"),
            vec![statement.result.clone()],
        );
        Ok(Content::Ranked(
            self.rank(Some(&is_defined))?.unwrap_or_default(),
        ))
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
            self.token.position.number,
            self.deadline,
            |document| visit(self, document),
        )?;
        self.memo.candidates = Some(candidates);
        (self.has_more, self.token.position.number) = (next.is_some(), next.unwrap_or_default());
        Ok(())
    }

    fn result(&self, document: Stored) -> Result<Option<Value>> {
        let loaded = self.needs.load(self.view, document)?;
        Ok(match &self.statement.result {
            Expr::Path(steps) if steps.is_empty() => Some(loaded.stored.body),
            result => loaded.scope().owned(result),
        })
    }

    /// How many rows are needed. With `DISTINCT`, only the merger can tell.
    fn end(&self) -> u64 {
        if self.statement.distinct {
            u64::MAX
        } else {
            self.statement.end()
        }
    }

    /// Counts a final row, and says whether it is one to return.
    fn count_row(&mut self) -> bool {
        self.token.passed += 1;
        self.statement.distinct
            || (self.token.passed > self.statement.offset && self.token.passed <= self.end())
    }

    fn page_rows(&self) -> usize {
        self.sql.page_size.map_or(PAGE_ROWS, usize::from)
    }

    fn stream(&mut self) -> Result<Vec<Value>> {
        let mut rows = Vec::new();
        self.each(|this, document| {
            rows.extend(this.result(document)?.filter(|_| this.count_row()));
            Ok(rows.len() >= this.page_rows() || this.token.passed >= this.end())
        })?;
        self.has_more &= self.token.passed < self.end();
        Ok(rows)
    }

    fn page_through(&mut self, target: &Target<'_>) -> Result<Vec<Value>> {
        let skipped = if self.statement.distinct {
            0
        } else {
            self.statement.offset.saturating_sub(self.token.passed)
        };
        let count = skipped
            .saturating_add(self.page_rows() as u64)
            .min(self.end().saturating_sub(self.token.passed));
        let (view, count) = (self.view, count.try_into().unwrap_or(usize::MAX));
        let best = self
            .memo
            .ahead
            .peek(view, target, &self.token.delivered, count)?;
        let mut rows = Vec::new();
        for document in view.in_groups(
            best.iter()
                .map(|row| row.number)
                .collect::<Vec<_>>()
                .into_iter(),
        ) {
            rows.extend(self.result(document?)?.filter(|_| self.count_row()));
        }
        self.has_more = self.memo.ahead.deliver(&mut self.token.delivered, count)
            && self.token.passed < self.end();
        Ok(rows)
    }

    /// The best rows that meet `also` too. `None` if the result is undefined for one of them.
    fn rank(&mut self, also: Option<&Expr>) -> Result<Option<Vec<(Rank, Value)>>> {
        let ranks = match self.target() {
            Some(target) => self.search(Target {
                conditions: [&target.conditions, also.as_slice()].concat(),
                ..target
            })?,
            None => self.sort(&Test::new(self.view, also.into_iter().collect()))?,
        };
        let numbers: Vec<_> = ranks.iter().map(|rank| DocumentId(rank.number)).collect();
        let row = |(rank, document): (_, Result<Stored>)| {
            Ok(self.result(document?)?.map(|row| (rank, row)))
        };
        ranks
            .into_iter()
            .zip(self.view.in_groups(numbers.into_iter()))
            .map(row)
            .collect()
    }

    fn search(&mut self, target: Target<'_>) -> Result<Vec<Rank>> {
        let query = target.query(self.end().try_into().unwrap_or(usize::MAX));
        let (best, next) = nearest(
            self.view,
            &target,
            &query,
            self.token.position,
            self.deadline,
        )?;
        (self.has_more, self.token.position) = (next.is_some(), next.unwrap_or_default());
        let metric = target.index.index.options().metric;
        Ok(best
            .iter()
            .map(|row| Rank {
                keys: vec![Some(score_key(metric, row.score))],
                number: row.number.0,
            })
            .collect())
    }

    fn sort(&mut self, also: &Test<'_>) -> Result<Vec<Rank>> {
        let (statement, end, mut best) = (self.statement, self.end(), Vec::new());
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
                        number: loaded.stored.number.0,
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
            && self.token.position.number == 0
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
