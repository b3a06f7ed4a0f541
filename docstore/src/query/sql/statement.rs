//! A whole `SELECT`, as it is run.
//!
//! For each document that meets `condition`, the `joins` make any number of *rows*. Those that meet
//! `row_condition` are grouped or else sorted, and `result` is evaluated for each. `distinct`, `offset`
//! and `limit` come last. A query that needs these steps in another order, such as a sort of groups,
//! is a statement whose first join reads the rows of another.

use std::sync::Arc;

use serde_json::Value;

use super::eval::Scope;
use super::expr::{Expr, Operator, Slot, Step, Subquery};
use super::grouping::Grouping;
use crate::document::sort_key;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Statement {
    /// Whether it runs once for each document. Otherwise it runs once.
    pub reads_collection: bool,
    pub condition: Expr,
    pub joins: Vec<Join>,
    /// The part of `WHERE` that reads the variables of `joins`.
    pub row_condition: Expr,
    /// If there is one, `order` is empty, and `result` reads the group instead of the row.
    pub grouping: Option<Grouping>,
    pub order: Vec<SortKey>,
    /// A row for which this is undefined is left out.
    pub result: Expr,
    pub distinct: Option<Distinct>,
    pub offset: u64,
    pub limit: Option<u64>,
}

/// Binds a variable to each of some values in turn.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Join {
    pub slot: Slot,
    pub values: Values,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Values {
    /// The elements of an array. Any other value has none.
    Elements(Expr),
    Rows(Arc<Statement>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SortKey {
    pub expr: Expr,
    pub descending: bool,
}

/// Of the results that are equal in this respect, only the first is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Distinct {
    Whole,
    FirstElement,
}

impl Distinct {
    pub fn key(self, result: &Value) -> Vec<u8> {
        sort_key::of(match self {
            Self::Whole => result,
            Self::FirstElement => &result[0],
        })
    }
}

impl Statement {
    /// A statement that has no clause but its result.
    pub fn of(result: Expr) -> Self {
        Self {
            reads_collection: false,
            condition: Expr::constant(true),
            joins: Vec::new(),
            row_condition: Expr::constant(true),
            grouping: None,
            order: Vec::new(),
            result,
            distinct: None,
            offset: 0,
            limit: None,
        }
    }

    /// The statement whose rows this one reads, and their variable, if that one reads the collection.
    pub fn input(&self) -> Option<(Slot, &Arc<Self>)> {
        let Join {
            slot,
            values: Values::Rows(inner),
        } = self.joins.first()?
        else {
            return None;
        };
        (inner.reads_collection || inner.input().is_some()).then_some((*slot, inner))
    }

    /// The statement that the partitions run: the innermost [input](Self::input).
    pub fn innermost(&self) -> &Self {
        self.input().map_or(self, |(_, inner)| inner.innermost())
    }

    /// [`Self::innermost`], for changing it.
    pub fn innermost_mut(&mut self) -> &mut Self {
        if self.input().is_none() {
            return self;
        }
        match &mut self.joins[0].values {
            Values::Rows(inner) => Arc::make_mut(inner).innermost_mut(),
            Values::Elements(_) => unreachable!("an input is the rows of a statement"),
        }
    }

    /// Whether no result is known until every row has been made.
    pub fn is_sorted(&self) -> bool {
        self.grouping.is_some() || !self.order.is_empty()
    }

    /// Whether it has aggregates and no `GROUP BY`.
    pub fn is_one_group(&self) -> bool {
        (self.grouping.as_ref()).is_some_and(|grouping| grouping.keys.is_empty())
    }

    /// How many results are needed from the start, those that are skipped included.
    pub fn end(&self) -> u64 {
        self.limit
            .map_or(u64::MAX, |limit| limit.saturating_add(self.offset))
    }

    /// How many rows or groups are certain to give [`Self::end`] results.
    pub fn rows_needed(&self) -> u64 {
        let may_drop_groups = self.grouping.is_some() && !self.result.is_always_defined();
        match self.distinct.is_some() || may_drop_groups {
            true => u64::MAX,
            false => self.end(),
        }
    }

    /// What its rows are grouped by, or else sorted by.
    pub fn sort_keys(&self) -> &[SortKey] {
        (self.grouping.as_ref()).map_or(&self.order, |grouping| &grouping.keys)
    }

    /// The call of `VectorDistance` by which it is ordered, if it is.
    pub fn vector_order(&self) -> Option<&Expr> {
        let first = &self.order.first()?.expr;
        first.is_distance().then_some(first)
    }

    /// The weights and the functions of its [`ORDER BY RANK`](Operator::Rank), if it has one.
    pub fn rank(&self) -> Option<(&[f64], &[Expr])> {
        match self.order.first()?.expr.parts()? {
            (Operator::Rank(weights), functions) => Some((weights, functions)),
            _ => None,
        }
    }

    /// Whether it asks for the best documents by a vector, by text, or by both.
    pub fn is_search(&self) -> bool {
        self.vector_order().is_some() || self.rank().is_some()
    }

    /// The bytes by which the row in `scope` is grouped or sorted. `None` for a row that has no vector
    /// to be ordered by.
    pub fn sort_key(&self, scope: &Scope<'_>) -> Option<Vec<u8>> {
        if let Some(order) = self.vector_order() {
            let (metric, score) = scope.vector_score(order)?;
            return Some(score_key(metric, score));
        }
        let mut key = Vec::new();
        for SortKey { expr, descending } in self.sort_keys() {
            let before = key.len();
            scope.meter.temporarily(|| {
                sort_key::push(&mut key, scope.value(expr).as_deref(), *descending)
            });
            scope.meter.reserve(key.len() - before)?;
        }
        Some(key)
    }

    /// The condition that a document gives at least one result. The statement must not be grouped.
    pub fn gives_a_result(&self) -> Expr {
        let rows = Self {
            joins: self.joins.clone(),
            row_condition: self.row_condition.clone(),
            ..Self::of(self.result.clone())
        };
        Expr::apply(
            Operator::Subquery(Subquery::Exists, rows.into()),
            Vec::new(),
        )
    }

    /// The property whose values it lists, if it is a `SELECT DISTINCT` of one property, and is not
    /// ordered by anything else.
    pub fn distinct_property(&self) -> Option<&Expr> {
        let property = match self.result.parts() {
            Some((Operator::Object(_), [only])) => only,
            _ => &self.result,
        };
        let is_property =
            matches!(property, Expr::Path(steps) if matches!(steps[..], [Step::Name(_), ..]));
        let is_plain = self.reads_collection && self.joins.is_empty() && self.grouping.is_none();
        let is_in_order =
            self.order.len() <= 1 && self.order.iter().all(|key| key.expr == *property);
        (self.distinct == Some(Distinct::Whole) && is_property && is_plain && is_in_order)
            .then_some(property)
    }

    /// The depth of the recursion that evaluates it.
    pub fn levels(&self) -> usize {
        let inner = self.joins.iter().map(|join| match &join.values {
            Values::Elements(array) => array.levels(),
            Values::Rows(inner) => inner.levels(),
        });
        let own = self.clauses().map(Expr::levels);
        2 * self.joins.len() + 2 + inner.chain(own).max().unwrap_or(0)
    }

    /// Its expressions, except those of its joins.
    fn clauses(&self) -> impl Iterator<Item = &Expr> {
        let aggregates = self
            .grouping
            .iter()
            .flat_map(|grouping| &grouping.aggregates);
        let keys = self.sort_keys().iter().map(|key| &key.expr);
        [&self.condition, &self.row_condition, &self.result]
            .into_iter()
            .chain(keys)
            .chain(aggregates.map(|(_, argument)| argument))
    }

    /// Calls `visit` with each of its expressions, and those of the statements that it joins.
    pub fn for_each_expr<'a>(&'a self, visit: &mut dyn FnMut(&'a Expr)) {
        for join in &self.joins {
            match &join.values {
                Values::Elements(array) => visit(array),
                Values::Rows(inner) => inner.for_each_expr(visit),
            }
        }
        self.clauses().for_each(visit);
    }

    /// [`Self::for_each_expr`], for changing them.
    pub fn change_each_expr(&mut self, change: &dyn Fn(&mut Expr)) {
        for join in &mut self.joins {
            match &mut join.values {
                Values::Elements(array) => change(array),
                Values::Rows(inner) => Arc::make_mut(inner).change_each_expr(change),
            }
        }
        if let Some(grouping) = &mut self.grouping {
            grouping
                .keys
                .iter_mut()
                .for_each(|key| change(&mut key.expr));
            grouping
                .aggregates
                .iter_mut()
                .for_each(|(_, argument)| change(argument));
        }
        self.order.iter_mut().for_each(|key| change(&mut key.expr));
        [
            &mut self.condition,
            &mut self.row_condition,
            &mut self.result,
        ]
        .into_iter()
        .for_each(change);
    }
}

/// The [sort key](Statement::sort_key) of a row that has this `score` under `metric`.
pub(crate) fn score_key(metric: crate::Metric, score: f32) -> Vec<u8> {
    sort_key::of(&f64::from(metric.rank(score)).into())
}
