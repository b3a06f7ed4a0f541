//! Arranges the clauses of a `SELECT` into [statements](Statement) that can be run and planned.

use std::sync::Arc;

use super::expr::{Comparison, Expr, Operator, Slot, Step};
use super::grouping::Grouping;
use super::statement::{Distinct, Join, SortKey, Statement, Values};

/// The parser leaves this slot for [`Statement::with_distinct_as_groups`].
pub(super) const DISTINCT_SLOT: Slot = Slot(0);

impl Statement {
    pub(super) fn slots(&self) -> Vec<Slot> {
        self.joins.iter().map(|join| join.slot).collect()
    }

    /// Sets the conditions. Those that read no joined value are tested once for each document, and
    /// can use the indexes.
    pub(super) fn set_conditions(&mut self, conditions: Vec<Expr>) {
        let slots = self.slots();
        let all = Expr::all(conditions);
        if slots.is_empty() {
            self.condition = all;
            return;
        }
        let conjuncts = all.conjuncts().iter().cloned();
        let (of_rows, mut of_documents): (Vec<_>, Vec<_>) =
            conjuncts.partition(|condition| condition.reads_any(&slots));
        if self.reads_collection {
            of_documents.extend(
                of_rows
                    .iter()
                    .filter_map(|condition| self.implied_by(condition)),
            );
        }
        self.condition = Expr::all(of_documents);
        self.row_condition = Expr::all(of_rows);
    }

    /// If a joined element must equal a constant, then its array must contain that constant.
    fn implied_by(&self, condition: &Expr) -> Option<Expr> {
        let (
            Operator::Compare(Comparison::Equal) | Operator::In { .. },
            [Expr::Variable(slot, steps), values @ ..],
        ) = condition.parts()?
        else {
            return None;
        };
        let join = self.joins.iter().find(|join| join.slot == *slot)?;
        let Values::Elements(array @ Expr::Path(_)) = &join.values else {
            return None;
        };
        let is_plain = steps.is_empty() && values.iter().all(|value| value.as_constant().is_some());
        let operands = || [std::slice::from_ref(array), values].concat();
        is_plain.then(|| Expr::apply(Operator::function("ARRAY_CONTAINS_ANY"), operands()))
    }

    /// Moves everything from the sort onwards to an outer statement, which has the rows of `inner` in
    /// `slot`. `inner` gets the statement that remains.
    fn split(self, slot: Slot, inner: impl FnOnce(Self) -> Self) -> Self {
        let remaining = Self {
            reads_collection: self.reads_collection,
            condition: self.condition,
            joins: self.joins,
            row_condition: self.row_condition,
            ..Self::of(Expr::Variable(slot, Vec::new()))
        };
        let values = Values::Rows(inner(remaining).into());
        Self {
            joins: vec![Join { slot, values }],
            order: self.order,
            distinct: self.distinct,
            offset: self.offset,
            limit: self.limit,
            ..Self::of(self.result)
        }
    }

    /// Groups the rows. Groups come out in order of key, so an `ORDER BY` on keys needs no sort.
    pub(super) fn grouped(mut self, mut grouping: Grouping) -> Self {
        let is_key = |key: &SortKey| grouping.keys.iter().any(|own| own.expr == key.expr);
        if self.order.iter().all(is_key) && self.vector_order().is_none() {
            grouping
                .keys
                .retain(|own| self.order.iter().all(|key| key.expr != own.expr));
            grouping.keys.splice(..0, self.order.drain(..));
        }
        grouping.read_keys_in(&mut self.result);
        self.order
            .iter_mut()
            .for_each(|key| grouping.read_keys_in(&mut key.expr));
        let slot = grouping.slot;
        let group = |statement| Self {
            grouping: Some(grouping),
            ..statement
        };
        match self.order.is_empty() {
            true => group(self),
            false => self.split(slot, group),
        }
    }

    /// Keeps only the first row, in the statement's order, for each value of `keys`.
    pub(super) fn first_of_each(mut self, keys: Vec<Expr>, slot: Slot) -> Self {
        // An array leaves out an undefined element, so each value gets an array of its own.
        let boxed = |expr| Expr::apply(Operator::Array, vec![expr]);
        let keys = Expr::apply(Operator::Array, keys.into_iter().map(boxed).collect());
        let second = Expr::Variable(slot, vec![Step::Position(1)]);
        let result = std::mem::replace(&mut self.result, second);
        let order = std::mem::take(&mut self.order);
        self.split(slot, |inner| Self {
            order,
            result: Expr::apply(Operator::Array, vec![keys, result]),
            distinct: Some(Distinct::FirstElement),
            ..inner
        })
    }

    /// The same query, with a [`DISTINCT` of one property](Self::distinct_property) as a `GROUP BY`,
    /// which the property index can answer. `None` if there is no such `DISTINCT`.
    pub fn with_distinct_as_groups(&self) -> Option<Self> {
        if let Some((_, inner)) = self.input() {
            let inner = Arc::new(inner.with_distinct_as_groups()?);
            let mut outer = self.clone();
            outer.joins[0].values = Values::Rows(inner);
            return Some(outer);
        }
        // A stream of the rows can stop at the limit, and the index cannot.
        if self.limit.is_some() && self.order.is_empty() {
            return None;
        }
        let ascending = |expr| SortKey {
            expr,
            descending: false,
        };
        let grouping = Grouping {
            keys: vec![ascending(self.distinct_property()?.clone())],
            aggregates: Vec::new(),
            slot: DISTINCT_SLOT,
            needs_first_ordinal: self.order.is_empty(),
        };
        let mut statement = self.clone();
        statement.distinct = None;
        // With no `ORDER BY`, values come in the order in which they first appear.
        if grouping.needs_first_ordinal {
            statement.order.push(ascending(grouping.first_ordinal()));
        }
        Some(statement.grouped(grouping))
    }
}
