//! Runs SQL, a page at a time.
//!
//! A page that runs out of time ends with a [`Continuation`]. The pages of an unordered query or of
//! a paged vector search are *final*: their rows can be returned as they come. For any other query,
//! a page has the best rows or the subtotals of the documents that it processed, and a [`Merger`]
//! combines the pages.

mod continuation;
mod merger;
mod pager;
mod rows;

use serde_json::Value;

pub use self::continuation::Continuation;
pub use self::merger::Merger;
pub use self::rows::Rows;
use super::fan_out::{FanOut, Route};
use super::merge::SortedRow;
use super::sql::aggregate::Subtotal;
#[cfg(doc)]
use crate::Error;
use crate::{Collection, Result, Sql, Stats};

/// The result of one request of a query.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// Where to resume, unless the query has ended.
    pub continuation: Option<Continuation>,
    /// The work that this page took.
    pub stats: Stats,
    content: Content,
}

#[derive(Clone, Debug)]
enum Content {
    /// Rows that follow those of the earlier pages. If the query has `DISTINCT`, that is still to
    /// be applied, and so are `OFFSET` and the limit.
    Final(Vec<Value>),
    /// The best of some of the documents.
    Ranked(Vec<SortedRow<Value>>),
    Subtotals(Vec<Subtotal>),
}

impl Page {
    /// The page's rows. If the page [is final](Self::is_final), they are the query's next rows.
    pub fn rows(&self) -> Vec<&Value> {
        match &self.content {
            Content::Final(rows) => rows.iter().collect(),
            Content::Ranked(rows) => rows.iter().map(|ranked| &ranked.row).collect(),
            Content::Subtotals(_) => Vec::new(),
        }
    }

    /// Whether the rows need no merging with those of other pages, except for `DISTINCT`.
    pub fn is_final(&self) -> bool {
        matches!(self.content, Content::Final(_))
    }
}

impl Collection {
    /// Runs a query on one snapshot of each partition, and returns an iterator over its rows.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Sql, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.upsert([
    ///     Document::new("dune", json!({"year": 1965})),
    ///     Document::new("emma", json!({"year": 1815})),
    /// ])?;
    /// let sql = Sql::parse("SELECT VALUE c.year FROM c ORDER BY c.year")?;
    /// let years = books.query(&sql).collect::<Result<Vec<_>, _>>()?;
    /// assert_eq!(years, [json!(1815), json!(1965)]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Creating the iterator cannot fail. Its items carry the errors of [`Self::query_page`].
    pub fn query(&self, sql: &Sql) -> Rows {
        Rows::new(self, sql)
    }

    /// Runs one page of a query: the first page, or the page that `continuation` leads to. A
    /// [`Merger`] combines the pages into the result.
    ///
    /// ```
    /// # use chainleaf_docstore::serde_json::json;
    /// # use chainleaf_docstore::{Document, Merger, Sql, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.upsert([Document::new("emma", json!({"year": 1815}))])?;
    /// let sql = Sql::parse("SELECT VALUE c.year FROM c")?;
    /// let mut merger = Merger::new(&sql);
    /// let mut rows = Vec::new();
    /// let mut continuation = None;
    /// loop {
    ///     let mut page = books.query_page(&sql, continuation.as_ref())?;
    ///     continuation = page.continuation.take();
    ///     rows.extend(merger.push(page));
    ///     if continuation.is_none() || merger.is_done() {
    ///         break;
    ///     }
    /// }
    /// rows.extend(merger.finish());
    /// assert_eq!(rows, [json!(1815)]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidContinuation`] if `continuation` belongs to another query or collection,
    ///   or a change of indexes or partitions has invalidated it.
    /// - [`Error::Index`] if the query is ordered by an indexed vector, and the query vector has
    ///   the wrong number of dimensions.
    /// - [`Error::Throttled`] if the collection is over its budget.
    /// - [`Error::Database`], [`Error::Index`] or [`Error::Unreadable`] if the stored data cannot
    ///   be read.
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
