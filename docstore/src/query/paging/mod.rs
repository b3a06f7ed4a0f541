//! Runs SQL, a page at a time.
//!
//! A page ends when its time is up, with a [`Continuation`]. Some queries' rows are final as they
//! come: those with no order, and those that page through a vector search. For the others a page
//! has the best rows, or the subtotals, of the documents that it got to, and a [`Merger`] joins them.

mod continuation;
mod merger;
mod pager;
mod rows;

pub use continuation::Continuation;
pub use merger::Merger;
pub use rows::Rows;
use serde_json::Value;

use super::fan_out::{FanOut, Route};
use super::merge::SortedRow;
use super::sql::aggregate::Subtotal;
use crate::{Collection, Result, Sql, Stats};

/// What one request of a query gave.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// Where to go on, unless the query has ended.
    pub continuation: Option<Continuation>,
    /// What this page took.
    pub stats: Stats,
    content: Content,
}

#[derive(Clone, Debug)]
enum Content {
    /// They follow those of the pages before. Only `DISTINCT` is left to do, and what comes after it.
    Final(Vec<Value>),
    /// The best of some of the documents.
    Ranked(Vec<SortedRow<Value>>),
    Subtotals(Vec<Subtotal>),
}

impl Page {
    /// Its rows, which are the query's next if [`Self::is_final`] says so.
    pub fn rows(&self) -> Vec<&Value> {
        match &self.content {
            Content::Final(rows) => rows.iter().collect(),
            Content::Ranked(rows) => rows.iter().map(|ranked| &ranked.row).collect(),
            Content::Subtotals(_) => Vec::new(),
        }
    }

    /// Whether its rows need no merging with those of other pages, but for `DISTINCT`.
    pub fn is_final(&self) -> bool {
        matches!(self.content, Content::Final(_))
    }
}

impl Collection {
    /// The result of a query, from one snapshot of each partition.
    pub fn query(&self, sql: &Sql) -> Rows {
        Rows::new(self, sql)
    }

    /// One page of a query: the first, or the one after that which gave `continuation`. A
    /// [`Merger`] makes the result out of the pages.
    pub fn query_page(&self, sql: &Sql, continuation: Option<&Continuation>) -> Result<Page> {
        pager::run(self, &mut self.fan_out_for(sql), sql, continuation)
    }

    fn fan_out_for(&self, sql: &Sql) -> FanOut {
        match sql.statement.has_source {
            true => self.fan_out(Route::Matching(sql.statement.condition.conjuncts())),
            // Any one partition can work out a query that reads no document.
            false => self.fan_out(Route::Hash(0)),
        }
    }
}
