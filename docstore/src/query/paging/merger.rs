//! The client's side of a query, which merges pages into the result.

use std::collections::{BTreeSet, HashSet};

use serde_json::Value;

use super::Page;
use crate::Sql;
use crate::document::order::Ordered;
use crate::query::merge::{SortedRow, keep_best};
use crate::query::sql::aggregate::Subtotal;
use crate::query::sql::eval::Scope;

/// Joins the [`Page`]s of one query. [`Collection::query`](crate::Collection::query) does this for you.
///
/// It buffers the rows that `ORDER BY` may still return, and those that `DISTINCT` has seen.
#[derive(Debug)]
pub struct Merger {
    sql: Sql,
    ranked: Vec<SortedRow<Value>>,
    subtotals: Vec<Subtotal>,
    seen: BTreeSet<Ordered>,
    /// The rows that it has counted against `OFFSET` and the limit.
    passed: u64,
}

impl Merger {
    /// A merger for the pages of `sql`.
    pub fn new(sql: &Sql) -> Self {
        Self {
            sql: sql.clone(),
            ranked: Vec::new(),
            subtotals: vec![Subtotal::default(); sql.statement.aggregates.len()],
            seen: BTreeSet::new(),
            passed: 0,
        }
    }

    /// Takes the next page, and returns any rows of the result that are now known.
    pub fn push(&mut self, page: Page) -> Vec<Value> {
        let statement = &self.sql.statement;
        match page.content {
            super::Content::Final(rows) if statement.distinct => return self.select(rows),
            super::Content::Final(rows) => return rows,
            super::Content::Ranked(mut rows) => {
                // A document that moves to another shard between two pages can be in both.
                let fresh: HashSet<u64> = rows.iter().map(|ranked| ranked.ordinal).collect();
                self.ranked
                    .retain(|ranked| !fresh.contains(&ranked.ordinal));
                self.ranked.append(&mut rows);
                if !statement.distinct && self.ranked.len() as u64 > statement.end() {
                    keep_best(&mut self.ranked, statement.end());
                }
            }
            super::Content::Subtotals(subtotals) => {
                statement.add_subtotals(&mut self.subtotals, &subtotals);
            }
        }
        Vec::new()
    }

    /// Whether the result is complete, even if the last page had a continuation.
    pub fn is_done(&self) -> bool {
        self.passed > 0 && self.passed >= self.sql.statement.end()
    }

    /// The rest of the result, once there are no more pages.
    pub fn finish(mut self) -> Vec<Value> {
        let statement = self.sql.statement.clone();
        let mut ranked = std::mem::take(&mut self.ranked);
        keep_best(&mut ranked, u64::MAX);
        let totals = statement.aggregates.iter().zip(self.subtotals.drain(..));
        let aggregates: Vec<_> = totals
            .map(|((aggregate, _), total)| aggregate.finish(total))
            .collect();
        let summary = Scope {
            aggregates: &aggregates,
            ..Scope::default()
        }
        .owned(&statement.result);
        self.select(
            ranked
                .into_iter()
                .map(|ranked| ranked.row)
                .chain(summary.filter(|_| !aggregates.is_empty())),
        )
    }

    /// Applies `DISTINCT`, `OFFSET` and the limit.
    fn select(&mut self, rows: impl IntoIterator<Item = Value>) -> Vec<Value> {
        let statement = &self.sql.statement;
        let is_wanted = |row: &Value| {
            if self.passed >= statement.end()
                || (statement.distinct && !self.seen.insert(Ordered(row.clone())))
            {
                return false;
            }
            self.passed += 1;
            self.passed > statement.offset
        };
        rows.into_iter().filter(is_wanted).collect()
    }
}
