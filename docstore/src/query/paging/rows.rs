//! A query's result, as an iterator.
//!
//! It gets pages from the partitions when its [pipeline](Pipeline) needs them, and ends a page of its own
//! in one of two ways. If the partitions' rows come in their final order, its pages are theirs, and so are
//! its continuations. Otherwise it counts out the results.

use std::time::Instant;

use serde_json::Value;

use super::continuation::{Continuation, Position, State};
use super::pager::Pager;
use super::{Content, page_bytes_max};
use crate::collection::Backend;
use crate::document::memory_bytes;
use crate::query::fan_out::FanOut;
use crate::query::plan::predicate::Deadline;
use crate::query::rank::Ranking;
use crate::query::reduce::Step;
use crate::query::reduce::allowance::Workspace;
use crate::query::reduce::pipeline::{Pipeline, Supply};
use crate::query::sql::parsed::Preparation;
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
    progress: Progress,
    continuation: Option<Continuation>,
    ready: std::vec::IntoIter<Value>,
    stats: Stats,
}

enum Progress {
    NotStarted,
    Running(Box<Run>),
    Ended,
}

/// The state of a query that has begun.
struct Run {
    /// The query as it has been prepared for this run.
    sql: Sql,
    pipeline: Pipeline,
    ranking: Option<Ranking>,
    /// The state from which each round starts.
    start: State,
    /// Where the partitions' next page starts, unless it starts a round.
    next: Option<State>,
    /// Whether the partitions' last page had the query's next results.
    is_streamed: bool,
    /// The page that is being filled, with its memory.
    rows: Vec<Value>,
    bytes: usize,
    /// How many results have been taken from the pipeline, and how many earlier runs returned.
    taken: u64,
    skipped: u64,
    /// The continuation after the page, once that is full. The page ends when another result is found,
    /// so that the last page has no continuation.
    after_page: Option<State>,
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
            progress: Progress::NotStarted,
            continuation: None,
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

    /// A token for the remaining rows. There is one only at the end of a page. A query that is sorted
    /// or grouped has one only with a [page size](Sql::page_size), and one that has `DISTINCT` only if
    /// it is also sorted.
    pub fn continuation(&self) -> Option<&Continuation> {
        let is_between_pages =
            self.ready.len() == 0 && matches!(self.progress, Progress::Running(_));
        self.continuation.as_ref().filter(|_| is_between_pages)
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
        let run = match std::mem::replace(&mut self.progress, Progress::Ended) {
            Progress::NotStarted => self.start().map(Box::new),
            Progress::Running(run) => Ok(run),
            Progress::Ended => return None,
        };
        Some(run.and_then(|mut run| {
            let outcome = self.fill_page(&mut run);
            if matches!(outcome, Ok((_, true)) | Err(Error::Throttled { .. })) {
                self.progress = Progress::Running(run);
            }
            Ok(outcome?.0)
        }))
    }

    fn start(&mut self) -> Result<Run> {
        let from = self
            .collection
            .start_of(&self.sql, self.continuation.take().as_ref())?;
        let sql = self.sql.prepare(Preparation {
            now: from.now,
            has_distinct_as_groups: self.sql.page_size.is_none() || self.sql.has_counted_pages(),
        })?;
        let workspace = match &self.collection.open.backend {
            Backend::Local(router, _) => Workspace::Store(router.root().clone()),
            Backend::Remote(_) => Workspace::Client,
        };
        let skipped = match from.position {
            Position::Returned(count) => count,
            _ => 0,
        };
        let first_count = |size: usize| skipped.saturating_add(size as u64).saturating_add(1);
        let supply = Supply::Rounds(
            sql.page_size
                .map_or(u64::MAX, |size| first_count(size.get())),
        );
        let mut run = Run {
            pipeline: Pipeline::new(&sql.statement, &workspace, supply),
            sql,
            start: State {
                passed: 0,
                position: Position::Start,
                ..from
            },
            ranking: None,
            next: None,
            is_streamed: false,
            rows: Vec::new(),
            bytes: 0,
            taken: 0,
            skipped,
            after_page: None,
        };
        match from.position {
            Position::After(key) => run.pipeline.seek(key, from.passed),
            Position::Returned(_) => {}
            _ => run.next = Some(from),
        }
        Ok(run)
    }

    /// The next page, and whether more may follow.
    fn fill_page(&mut self, run: &mut Run) -> Result<(Vec<Value>, bool)> {
        let deadline = Deadline(Instant::now().checked_add(run.sql.time_budget));
        let has_counted_pages = self.sql.has_counted_pages();
        let mut has_fetched = false;
        self.continuation = None;
        for steps in 1.. {
            let is_counted = has_counted_pages && !run.is_streamed;
            match run.pipeline.step()? {
                Step::End => return Ok((run.take_page(), false)),
                Step::Item(_) if run.taken < run.skipped => run.taken += 1,
                Step::Item(result) => {
                    self.continuation = run.after_page.take().map(Continuation);
                    let page = self.continuation.is_some().then(|| run.take_page());
                    run.push(result);
                    if let Some(page) = page {
                        run.note_if_full(is_counted);
                        return Ok((page, true));
                    }
                    if run.note_if_full(is_counted) && !is_counted && !run.is_streamed {
                        break;
                    }
                }
                Step::Busy => {}
                Step::NeedsInput if has_fetched && run.is_streamed => {
                    self.continuation = run.next.clone().map(Continuation);
                    break;
                }
                Step::NeedsInput
                    if has_fetched
                        && (deadline.has_passed() || !is_counted && !run.rows.is_empty()) =>
                {
                    break;
                }
                Step::NeedsInput => {
                    self.fetch(run)?;
                    has_fetched = true;
                    continue;
                }
            }
            if !run.is_streamed && deadline.stops_after(steps) {
                break;
            }
        }
        // A counted page is held back until it is full.
        let is_held_back = has_counted_pages && !run.is_streamed;
        Ok((
            if is_held_back {
                Vec::new()
            } else {
                run.take_page()
            },
            true,
        ))
    }

    /// Gives the pipeline the partitions' next page.
    fn fetch(&mut self, run: &mut Run) -> Result<()> {
        let stats = &mut self.collection.begin("query")?.stats;
        let from = run.next.take().unwrap_or_else(|| run.start.clone());
        let outcome = Pager::new(&mut self.fan_out, stats, &run.sql, from)
            .run(run.pipeline.window(), Some(&mut run.ranking));
        self.stats += *stats;
        let content;
        (content, run.next) = outcome?;
        let statement = &run.sql.statement;
        match content {
            Content::Unmerged(entries) => run.pipeline.push_entries(entries)?,
            Content::Ordered(rows) | Content::Finished(rows) => {
                run.is_streamed = statement.input().is_none() && statement.distinct.is_none();
                run.pipeline.push_results(rows);
            }
        }
        match run.next {
            Some(_) => Ok(()),
            None => run.pipeline.close(),
        }
    }
}

impl Run {
    fn push(&mut self, result: Value) {
        self.taken += 1;
        self.bytes += memory_bytes(&result);
        self.rows.push(result);
    }

    /// Whether the page is full. If it is, and `is_counted`, this records where the next one starts.
    fn note_if_full(&mut self, is_counted: bool) -> bool {
        let has_all = self
            .sql
            .page_size
            .is_some_and(|size| self.rows.len() >= size.get());
        let is_full = has_all || self.bytes >= page_bytes_max(&self.sql);
        if is_full && is_counted {
            let (position, passed) = match self.pipeline.position() {
                Some((key, passed)) => (Position::After(key.to_vec()), passed),
                None => (Position::Returned(self.taken), 0),
            };
            self.after_page = Some(State {
                position,
                passed,
                ..self.start
            });
        }
        is_full
    }

    fn take_page(&mut self) -> Vec<Value> {
        self.bytes = 0;
        std::mem::take(&mut self.rows)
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
