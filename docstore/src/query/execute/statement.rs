//! Makes the rows of a partition's matching documents, a resumable stretch at a time.

use std::ops::ControlFlow::{Break, Continue};
use std::time::{Duration, Instant};

use roaring::RoaringTreemap;

use super::by_document::Ranking;
use super::lookahead::Lookahead;
use crate::index::property::reader::Candidates;
use crate::index::property::wide_reads::WideReads;
use crate::index::text::lists::KeptLists;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::query::plan::needs::Needs;
use crate::query::plan::predicate::{Deadline, Predicate};
use crate::query::plan::target::VectorSearch;
use crate::query::sql::eval::Scope;
use crate::query::sql::expr::Expr;
use crate::query::sql::statement::Statement;
use crate::{Result, Sql};

/// Results that later pages can reuse, as long as they read the same snapshot.
#[derive(Debug, Default)]
pub(crate) struct QueryCache {
    pub(crate) candidates: Option<Candidates>,
    pub(crate) ahead: Lookahead,
    pub(super) ranking: Option<Ranking>,
    /// The documents that lack the property by which the query is sorted.
    pub(super) lacking: Option<RoaringTreemap>,
    wide_reads: WideReads,
    pub(crate) text_lists: KeptLists,
}

impl QueryCache {
    /// Runs `work`, which may spend half of `time_budget` on wide ranges of the property index. Returns
    /// its outcome, and whether a range was left for the next request. With no budget, none is left.
    pub fn with_wide_reads<T>(
        &mut self,
        reader: &PartitionReader<'_>,
        time_budget: Option<Duration>,
        work: impl FnOnce(&mut Self) -> T,
    ) -> (T, bool) {
        let deadline = time_budget.and_then(|budget| Instant::now().checked_add(budget / 2));
        let resumed = std::mem::take(&mut self.wide_reads).until(deadline);
        reader.wide_reads.replace(resumed);
        let outcome = work(self);
        let wide_reads = reader.wide_reads.take();
        let is_paused = wide_reads.is_paused();
        if is_paused {
            // All the rest may have come from the unfinished lookup.
            *self = Self::default();
        }
        // Finished lookups are kept too. A query that had to repeat one could pause for ever.
        self.wide_reads = wide_reads;
        (outcome, is_paused)
    }
}

/// Identifies a row. Rows that tie are in this order.
#[derive(
    Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub(crate) struct Place {
    /// The document's ordinal, or within one partition its number.
    pub document: u64,
    /// The position of each join's value.
    pub joined: Vec<u32>,
}

/// Takes a row, its document's ordinal and the positions of its joins. It returns whether to stop.
pub(super) type TakeRow<'t> = dyn FnMut(&Scope<'_>, u64, &[u32]) -> bool + 't;

pub(crate) struct Execution<'a> {
    pub(super) reader: &'a PartitionReader<'a>,
    pub(super) sql: &'a Sql,
    pub(super) statement: &'a Statement,
    pub(super) predicate: Predicate<'a>,
    /// What the statement's rows read of a document.
    pub(super) needs: Needs<'a>,
    pub(super) deadline: Deadline,
    pub(super) cache: &'a mut QueryCache,
}

pub(crate) fn conditions(statement: &Statement) -> Vec<&Expr> {
    let all = statement.condition.conjuncts().iter();
    all.filter(|condition| **condition != Expr::constant(true))
        .collect()
}

impl<'a> Execution<'a> {
    /// Without `has_results`, the caller only needs to know which rows have a result.
    pub fn new(
        reader: &'a PartitionReader<'a>,
        sql: &'a Sql,
        cache: &'a mut QueryCache,
        has_results: bool,
    ) -> Self {
        let statement = sql.statement.innermost();
        let mut unread = vec![&statement.condition];
        if !has_results && statement.result.is_always_defined() {
            unread.push(&statement.result);
        }
        let mut read = Vec::new();
        statement.for_each_expr(&mut |expr| {
            read.extend(
                Some(expr).filter(|&expr| !unread.iter().any(|&other| std::ptr::eq(other, expr))),
            );
        });
        Self {
            reader,
            sql,
            statement,
            predicate: Predicate::new(reader, conditions(statement)),
            needs: Needs::of(&reader.indexes, read),
            deadline: Deadline(Instant::now().checked_add(sql.time_budget)),
            cache,
        }
    }

    /// The vector search that the `ORDER BY` asks for, if an index can perform it.
    pub(super) fn target(&self) -> Option<VectorSearch<'a>> {
        let order = self.statement.vector_order()?;
        VectorSearch::of_call(
            self.reader,
            order,
            conditions(self.statement),
            self.sql.method,
        )
    }

    /// The candidates from the property index, or from the cache of an earlier page. The caller puts
    /// them back in the cache.
    pub(super) fn take_candidates(&mut self) -> Result<Candidates> {
        let known = self.cache.candidates.take();
        known.map_or_else(|| self.predicate.candidates(), Ok)
    }

    /// Gives `take` the rows of the matches among `candidates`, starting at `from`, until it asks to stop
    /// or the deadline passes. Returns where to resume, unless no rows are left.
    pub(super) fn rows_of(
        &self,
        candidates: &Candidates,
        from: &Place,
        take: &mut TakeRow<'_>,
    ) -> Result<Option<Place>> {
        let mut within_document = None;
        let next = self
            .predicate
            .each(candidates, from.document, self.deadline, |document| {
                let number = document.number.0;
                let joined = if number == from.document {
                    &from.joined[..]
                } else {
                    &[]
                };
                let (is_enough, next) = self.rows_within(document, joined, take)?;
                within_document = next.map(|joined| Place {
                    document: number,
                    joined,
                });
                Ok(is_enough || within_document.is_some())
            })?;
        Ok(within_document.or(next.map(|document| Place {
            document,
            joined: Vec::new(),
        })))
    }

    /// Gives `take` the rows of one document, from the positions `from`. Returns whether it asked to
    /// stop, and the positions of the next row if it or the deadline left any.
    pub(super) fn rows_within(
        &self,
        document: StoredDocument,
        from: &[u32],
        take: &mut TakeRow<'_>,
    ) -> Result<(bool, Option<Vec<u32>>)> {
        let ordinal = document.ordinal();
        let mut is_enough = false;
        let mut next = None;
        let mut count = 0;
        self.needs.load(self.reader, document)?.evaluate(|scope| {
            scope.for_each_row(&self.statement.joins, from, &mut |row, joined| {
                if is_enough || self.deadline.stops_after(count) {
                    next = Some(joined.to_vec());
                    return Break(());
                }
                count += 1;
                row.meter.start_row();
                is_enough = row.holds(&self.statement.row_condition)
                    && row.meter.temporarily(|| take(row, ordinal, joined));
                Continue(())
            });
        })?;
        Ok((is_enough, next))
    }
}
