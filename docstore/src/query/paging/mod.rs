//! Runs SQL, a page at a time.
//!
//! A page that runs out of time or space ends with a [`Continuation`]. The pages of an unordered query
//! or of a paged or ranked search are *final*: their rows can be returned as they come. For any other query,
//! a page has the least rows or groups of the documents that it processed, and the pages must be merged.
//! [`Rows`] does that itself, and with a page size it gives final pages for every query.

mod continuation;
mod merger;
mod pager;
mod rows;

use std::sync::OnceLock;

use serde_json::Value;

pub use self::continuation::Continuation;
use self::continuation::State;
pub use self::merger::Merger;
use self::pager::Pager;
pub use self::rows::Rows;
use super::execute::collector::Window;
use super::fan_out::{FanOut, Route};
use super::reduce::Entry;
use super::sql::functions::dates::now_ticks;
use super::sql::parsed::Preparation;
use crate::document::encoding::decode_row;
use crate::{Collection, Error, Result, Sql, Stats};

/// A page ends once its rows take this much memory. A page size raises the limit.
fn page_bytes_max(sql: &Sql) -> usize {
    if sql.page_size.is_some() {
        sql.sized_page_bytes
    } else {
        2 << 20
    }
}

/// The result of one request of a query.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// Where to resume, unless the query has ended.
    pub continuation: Option<Continuation>,
    /// The work that this page took.
    pub stats: Stats,
    content: Content,
    /// Whether the partitions' rows are rows of the result, and not groups or rows of a subquery.
    has_rows: bool,
    decoded: OnceLock<Vec<Value>>,
}

#[derive(Clone, Debug)]
enum Content {
    /// The query's next results.
    Finished(Vec<Value>),
    /// The next results of the statement that the partitions run. If that has `DISTINCT`, that is still
    /// to be applied, and so are its `OFFSET` and limit.
    Ordered(Vec<Value>),
    /// The least rows or groups of some of the documents.
    Unmerged(Vec<Entry>),
}

impl Page {
    /// The page's rows. If the page [is final](Self::is_final), they are the query's next rows.
    pub fn rows(&self) -> Vec<&Value> {
        let rows = match &self.content {
            _ if !self.has_rows => &[][..],
            Content::Finished(rows) | Content::Ordered(rows) => rows,
            Content::Unmerged(entries) => {
                let decode = || {
                    entries
                        .iter()
                        .filter_map(|(_, row)| decode_row(row))
                        .collect()
                };
                self.decoded.get_or_init(decode)
            }
        };
        rows.iter().collect()
    }

    /// Whether the rows need no merging with those of other pages, except for `DISTINCT`.
    pub fn is_final(&self) -> bool {
        self.has_rows && !matches!(self.content, Content::Unmerged(_))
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
    /// - [`Error::QueryLimit`] if one row would take too much memory or time.
    /// - [`Error::Throttled`] if the collection is over its budget.
    /// - [`Error::Database`], [`Error::Index`] or [`Error::Unreadable`] if the stored data cannot
    ///   be read.
    pub fn query_page(&self, sql: &Sql, continuation: Option<&Continuation>) -> Result<Page> {
        let is_search = sql.statement.input().is_none() && sql.pages_through();
        // The pages of a search leave `DISTINCT` to the merger, so that they need not start again.
        if sql.has_counted_pages() && !(is_search && sql.statement.distinct.is_some()) {
            return self.counted_page(sql, continuation);
        }
        let stats = &mut self.begin("query")?.stats;
        let from = self.start_of(sql, continuation)?;
        let sql = &sql.prepare(Preparation {
            now: from.now,
            has_distinct_as_groups: false,
        })?;
        let statement = sql.statement.innermost();
        let window = Window {
            after: None,
            count: statement.rows_needed(),
            has_results: true,
        };
        let (mut content, next) =
            Pager::new(&mut self.fan_out_for(sql), stats, sql, from).run(&window, None)?;
        if let (Content::Unmerged(entries), None) = (&mut content, &statement.grouping) {
            entries.sort();
            entries.truncate(window.count.try_into().unwrap_or(usize::MAX));
        }
        let is_grouped = statement.grouping.is_some() && statement.reads_collection;
        Ok(Page {
            continuation: next.map(Continuation),
            stats: *stats,
            content,
            has_rows: sql.statement.input().is_none() && !is_grouped,
            decoded: OnceLock::new(),
        })
    }

    /// One whole page of a query whose results must be merged first, however long that takes.
    fn counted_page(&self, sql: &Sql, from: Option<&Continuation>) -> Result<Page> {
        let mut rows = from
            .cloned()
            .into_iter()
            .fold(self.query(sql), Rows::resume);
        let mut results = Vec::new();
        while rows.continuation().is_none()
            && let Some(more) = rows.next_page()
        {
            results.extend(more?);
        }
        Ok(Page {
            continuation: rows.continuation().cloned(),
            stats: rows.stats(),
            content: Content::Finished(results),
            has_rows: true,
            decoded: OnceLock::new(),
        })
    }

    /// The state from which `sql` starts or resumes.
    fn start_of(&self, sql: &Sql, from: Option<&Continuation>) -> Result<State> {
        let mut hasher = crc32fast::Hasher::new_with_initial(sql.fingerprint);
        hasher.update(self.name().as_bytes());
        let fingerprint = hasher.finalize();
        match from {
            Some(Continuation(state)) if state.fingerprint == fingerprint => Ok(state.clone()),
            Some(_) => Err(Error::InvalidContinuation),
            None => Ok(State {
                fingerprint,
                now: sql.reads_clock.then(now_ticks),
                ..State::default()
            }),
        }
    }

    fn fan_out_for(&self, sql: &Sql) -> FanOut {
        let statement = sql.statement.innermost();
        match statement.reads_collection {
            // Text is scored by the statistics of every partition.
            true if statement.rank().is_some() => self.fan_out(Route::All),
            true => self.fan_out(Route::Matching(statement.condition.conjuncts())),
            // A query that reads no document asks no partition.
            false => self.fan_out(Route::Hash(0)),
        }
    }
}
