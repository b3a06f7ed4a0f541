//! A query's result, as an iterator.

use serde_json::Value;

use super::continuation::Continuation;
use super::merger::Merger;
use super::pager;
use crate::query::fan_out::FanOut;
use crate::{Collection, Error, Result, Sql, Stats};

/// The rows of a query, from a snapshot taken when the query began. Pages are fetched as they are
/// needed.
///
/// Any error ends the iteration, except [`Error::Throttled`], after which it resumes where it
/// stopped.
#[must_use = "a query does nothing until its rows are asked for"]
pub struct Rows {
    fan_out: FanOut,
    collection: Collection,
    sql: Sql,
    /// `None` once there are no more pages.
    merger: Option<Merger>,
    continuation: Option<Continuation>,
    /// Whether the last page's rows did not depend on earlier pages, so that a continuation alone
    /// can resume the query.
    is_resumable: bool,
    ready: std::vec::IntoIter<Value>,
    stats: Stats,
}

impl std::fmt::Debug for Rows {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Rows")
            .field("stats", &self.stats)
            .finish_non_exhaustive()
    }
}

impl Rows {
    pub(crate) fn new(collection: &Collection, sql: &Sql) -> Self {
        Self {
            collection: collection.clone(),
            fan_out: collection.fan_out_for(sql),
            sql: sql.clone(),

            merger: Some(Merger::new(sql)),
            continuation: None,
            is_resumable: false,
            ready: Vec::new().into_iter(),
            stats: Stats::default(),
        }
    }

    /// Resumes after the rows that had been returned when [`Self::continuation`] gave
    /// `continuation`. Call this before reading any row.
    pub fn resume(self, continuation: Continuation) -> Self {
        Self {
            continuation: Some(continuation),
            ..self
        }
    }

    /// A token for the remaining rows. There is one only at the end of a page, in a query whose
    /// pages [are final](super::Page::is_final) and that has no `DISTINCT`.
    pub fn continuation(&self) -> Option<&Continuation> {
        self.continuation
            .as_ref()
            .filter(|_| self.is_resumable && self.ready.len() == 0)
    }

    /// The work that the pages have taken so far.
    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// The remaining rows of the current page, or else the rows of the next page, which may be
    /// empty. Unlike [`Iterator::next`], this returns within about one [time
    /// budget](Sql::time_budget).
    pub fn next_page(&mut self) -> Option<Result<Vec<Value>>> {
        if self.ready.len() > 0 {
            return Some(Ok(self.ready.by_ref().collect()));
        }
        let mut merger = self.merger.take()?;
        let from = self.continuation.as_ref();
        let mut page = match pager::run(&self.collection, &mut self.fan_out, &self.sql, from) {
            Ok(page) => page,
            Err(error) => {
                self.merger = matches!(error, Error::Throttled { .. }).then_some(merger);
                return Some(Err(error));
            }
        };
        self.stats += page.stats;
        self.continuation = page.continuation.take();
        self.is_resumable = page.is_final() && !self.sql.statement.distinct;
        let mut rows = merger.push(page);
        match self.continuation.is_none() || merger.is_done() {
            true => rows.extend(merger.finish()),
            false => self.merger = Some(merger),
        }
        Some(Ok(rows))
    }
}

impl Iterator for Rows {
    type Item = Result<Value>;

    fn next(&mut self) -> Option<Result<Value>> {
        while self.ready.len() == 0 {
            match self.next_page()? {
                Ok(rows) => self.ready = rows.into_iter(),
                Err(error) => return Some(Err(error)),
            }
        }
        self.ready.next().map(Ok)
    }
}

impl std::iter::FusedIterator for Rows {}
