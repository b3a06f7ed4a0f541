//! A query's result, as an iterator.

use serde_json::Value;

use super::{Continuation, Memo, Merger};
use crate::collection::read::Moment;
use crate::{Collection, Error, Result, Sql, Stats};

/// The rows of a query, as the collection was when it began. It fetches pages as they are needed.
///
/// It ends after an error, except [`Error::Throttled`]: after that, it goes on where it was.
#[must_use = "a query does nothing until its rows are asked for"]
pub struct Rows {
    collection: Collection,
    moment: Moment,
    sql: Sql,
    memo: Memo,
    /// `None` once there are no more pages.
    merger: Option<Merger>,
    continuation: Option<Continuation>,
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
    pub(in crate::collection) fn new(collection: &Collection, sql: &Sql) -> Self {
        Self {
            collection: collection.clone(),
            moment: collection.shared.moment(),
            sql: sql.clone(),
            memo: Memo::default(),
            merger: Some(Merger::new(sql)),
            continuation: None,
            ready: Vec::new().into_iter(),
            stats: Stats::default(),
        }
    }

    /// What the pages so far took.
    pub fn stats(&self) -> Stats {
        self.stats
    }
}

impl Iterator for Rows {
    type Item = Result<Value>;

    fn next(&mut self) -> Option<Result<Value>> {
        while self.ready.len() == 0 {
            let mut merger = self.merger.take()?;
            let mut page = match self.collection.page(
                &self.sql,
                self.continuation.as_ref(),
                Some(&self.moment),
                &mut self.memo,
            ) {
                Ok(page) => page,
                Err(error) => {
                    self.merger = matches!(error, Error::Throttled { .. }).then_some(merger);
                    return Some(Err(error));
                }
            };
            self.stats += page.stats;
            self.continuation = page.continuation.take();
            let mut rows = merger.push(page);
            match self.continuation.is_none() || merger.is_done() {
                true => rows.extend(merger.finish()),
                false => self.merger = Some(merger),
            }
            self.ready = rows.into_iter();
        }
        self.ready.next().map(Ok)
    }
}

impl std::iter::FusedIterator for Rows {}
