//! A query's result, as an iterator.

use serde_json::Value;

use super::continuation::Continuation;
use super::merger::Merger;
use super::pager;
use crate::query::fan_out::FanOut;
use crate::{Collection, Error, Result, Sql, Stats};

/// The rows of a query, as the collection was when it began. It fetches pages as they are needed.
///
/// It ends after an error, except [`Error::Throttled`]: after that, it goes on where it was.
#[must_use = "a query does nothing until its rows are asked for"]
pub struct Rows {
    fan_out: FanOut,
    collection: Collection,
    sql: Sql,
    /// `None` once there are no more pages.
    merger: Option<Merger>,
    continuation: Option<Continuation>,
    /// Whether the rows of the last page owed nothing to those before it.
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

    /// Starts after the rows that had been returned when [`Self::continuation`] gave this. Call it
    /// before any row is asked for.
    pub fn resume(self, continuation: Continuation) -> Self {
        Self {
            continuation: Some(continuation),
            ..self
        }
    }

    /// A token for the rows that are left, if there can be one: at the end of a page, in a query
    /// whose pages [are final](super::Page::is_final) and that has no `DISTINCT`.
    pub fn continuation(&self) -> Option<&Continuation> {
        self.continuation
            .as_ref()
            .filter(|_| self.is_resumable && self.ready.len() == 0)
    }

    /// What the pages so far took.
    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// The rows that are left of the page under way, or else those that the next page yields, which
    /// can be none. Unlike [`Iterator::next`], it returns within about one [time budget](Sql::time_budget).
    pub fn next_page(&mut self) -> Option<Result<Vec<Value>>> {
        if self.ready.len() > 0 {
            return Some(Ok(self.ready.by_ref().collect()));
        }
        let (mut merger, from) = (self.merger.take()?, self.continuation.as_ref());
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
