//! The client's side of a query, which merges pages into the result.

use serde_json::Value;

use super::{Content, Page};
use crate::Sql;
use crate::query::reduce::Step;
use crate::query::reduce::allowance::Workspace;
use crate::query::reduce::pipeline::{Pipeline, Supply};

/// Joins the [`Page`]s of one query.
///
/// It keeps in memory the rows that `ORDER BY` may still return, the groups, and the rows that
/// `DISTINCT` has seen. It leaves out a result that passes the [limits](crate::Error::QueryLimit) on a
/// row. [`Collection::query`](crate::Collection::query) merges the pages for you, spills to disk, and
/// reports such a result as an error.
pub struct Merger {
    /// `None` once a page has had finished results.
    pipeline: Option<Pipeline>,
    has_pages: bool,
}

impl std::fmt::Debug for Merger {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Merger").finish_non_exhaustive()
    }
}

/// The results that `pipeline` can give with no more input.
fn drain(pipeline: &mut Pipeline) -> Vec<Value> {
    let mut results = Vec::new();
    loop {
        match pipeline.step() {
            Ok(Step::Item(result)) => results.push(result),
            Ok(Step::Busy) | Err(_) => {}
            Ok(Step::NeedsInput | Step::End) => return results,
        }
    }
}

impl Merger {
    /// A merger for the pages of `sql`.
    pub fn new(sql: &Sql) -> Self {
        Self {
            pipeline: Some(Pipeline::new(
                &sql.statement,
                &Workspace::Unlimited,
                Supply::Whole,
            )),
            has_pages: false,
        }
    }

    /// Takes the next page, and returns any rows of the result that are now known.
    pub fn push(&mut self, page: Page) -> Vec<Value> {
        self.has_pages = true;
        match (page.content, &mut self.pipeline) {
            (Content::Ordered(rows), Some(pipeline)) => pipeline.push_results(rows),
            (Content::Unmerged(entries), Some(pipeline)) => drop(pipeline.push_entries(entries)),
            (Content::Finished(rows), pipeline) => {
                *pipeline = None;
                return rows;
            }
            (_, None) => {}
        }
        self.pipeline.as_mut().map_or(Vec::new(), drain)
    }

    /// Whether the result is complete, even if the last page had a continuation.
    pub fn is_done(&self) -> bool {
        self.has_pages && self.pipeline.as_ref().is_some_and(Pipeline::is_done)
    }

    /// The rest of the result, once there are no more pages.
    pub fn finish(self) -> Vec<Value> {
        let Some(mut pipeline) = self.pipeline else {
            return Vec::new();
        };
        drop(pipeline.close());
        drain(&mut pipeline)
    }
}
