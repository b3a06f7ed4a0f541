//! Makes the rows of a statement's joins, and runs subqueries, all within one document.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::ops::ControlFlow::{self, Break, Continue};

use serde_json::Value;

use super::eval::Scope;
use super::expr::Subquery;
use super::grouping::Grouping;
use super::statement::{Join, Statement, Values};
use crate::document::memory_bytes;

/// Takes a row, and the position of each join's value in it.
type VisitRow<'v> = dyn FnMut(&Scope<'_>, &[u32]) -> ControlFlow<()> + 'v;

impl Scope<'_> {
    /// Calls `visit` with each combination of the values of `joins`, in order, from the one at the
    /// positions `from`. With no joins there is one row.
    pub fn for_each_row(&self, joins: &[Join], from: &[u32], visit: &mut VisitRow<'_>) {
        let _it_ends_either_way = self.join(joins, from, &mut Vec::new(), visit);
    }

    fn join(
        &self,
        joins: &[Join],
        from: &[u32],
        positions: &mut Vec<u32>,
        visit: &mut VisitRow<'_>,
    ) -> ControlFlow<()> {
        if self.meter.step(1).is_none() {
            return Break(());
        }
        let Some((first, others)) = joins.split_first() else {
            return visit(self, positions);
        };
        let before = self.meter.bytes();
        let values = match &first.values {
            Values::Elements(array) => self.value(array),
            Values::Rows(statement) => Some(Cow::Owned(self.results(statement, u64::MAX).into())),
        };
        let held_bytes = self.meter.bytes().saturating_sub(before);
        let values = values.as_deref().and_then(Value::as_array);
        let (&start, mut from) = from.split_first().unwrap_or((&0, &[]));
        for (value, position) in values
            .into_iter()
            .flatten()
            .skip(start as usize)
            .zip(start..)
        {
            positions.push(position);
            self.with(first.slot, value, |scope| {
                scope.join(others, from, positions, visit)
            })?;
            positions.pop();
            from = &[];
        }
        self.meter.release(held_bytes);
        Continue(())
    }

    /// Calls `visit` with each row that meets the statement's `WHERE`, until it returns `None`.
    fn for_each_match(
        &self,
        statement: &Statement,
        mut visit: impl FnMut(&Scope<'_>) -> Option<()>,
    ) {
        if self.holds(&statement.condition) {
            self.for_each_row(&statement.joins, &[], &mut |row, _| match row
                .holds(&statement.row_condition)
                && visit(row).is_none()
            {
                true => Break(()),
                false => Continue(()),
            });
        }
    }

    pub(super) fn subquery(&self, kind: Subquery, statement: &Statement) -> Option<Value> {
        match kind {
            Subquery::Scalar => self.results(statement, 1).pop(),
            Subquery::Exists => Some((!self.results(statement, 1).is_empty()).into()),
            Subquery::Array => Some(self.results(statement, u64::MAX).into()),
        }
    }

    /// The first `count` results of a statement that does not read the collection. Their memory stays
    /// reserved.
    pub fn results(&self, statement: &Statement, count: u64) -> Vec<Value> {
        let end = statement.end().min(statement.offset.saturating_add(count));
        let mut results = match &statement.grouping {
            Some(grouping) => self.grouped_results(statement, grouping),
            None => self.sorted_results(statement, end),
        };
        if let Some(distinct) = statement.distinct {
            let mut seen = HashSet::new();
            results.retain(|result| seen.insert(distinct.key(result)));
        }
        results.truncate(end.try_into().unwrap_or(usize::MAX));
        results.split_off(statement.offset.min(results.len() as u64) as usize)
    }

    fn sorted_results(&self, statement: &Statement, end: u64) -> Vec<Value> {
        let may_stop = statement.order.is_empty() && statement.distinct.is_none();
        let mut rows = Vec::new();
        self.for_each_match(statement, |row| {
            rows.extend(statement.sort_key(row).zip(row.owned(&statement.result)));
            (!may_stop || (rows.len() as u64) < end).then_some(())
        });
        rows.sort_by(|a, b| a.0.cmp(&b.0));
        rows.into_iter().map(|(_, result)| result).collect()
    }

    fn grouped_results(&self, statement: &Statement, grouping: &Grouping) -> Vec<Value> {
        let mut groups = BTreeMap::new();
        if grouping.keys.is_empty() {
            groups.insert(Vec::new(), grouping.start_for(self));
        }
        self.for_each_match(statement, |row| {
            let key = row.meter.temporarily(|| statement.sort_key(row))?;
            let mut new_bytes = 0;
            let group = groups.entry(key).or_insert_with_key(|key| {
                let group = grouping.start_for(row);
                new_bytes = key.len() + group.memory_bytes();
                group
            });
            grouping.add(group, row, 1);
            row.meter.reserve(new_bytes)
        });
        let result = |group| {
            let group = grouping.finish(group);
            self.meter.step(1 + memory_bytes(&group) / 128)?;
            self.with(grouping.slot, &group, |scope| {
                scope.owned(&statement.result)
            })
        };
        groups.into_values().filter_map(result).collect()
    }
}
