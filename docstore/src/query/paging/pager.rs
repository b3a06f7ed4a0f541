//! Gets one page of rows from the partitions, for the statement that they run.

use std::borrow::Cow;
use std::time::Instant;

use roaring::RoaringTreemap;
use serde_json::Value;

use super::continuation::{Position, State};
use super::{Content, page_bytes_max};
use crate::document::memory_bytes;
use crate::partition::ordinals::{Run, share_of};
use crate::query::execute::collector::Window;
use crate::query::execute::lookahead::Delivered;
use crate::query::execute::sorted::{Bookmark, Share};
use crate::query::execute::statement::Place;
use crate::query::fan_out::FanOut;
use crate::query::merge::keep_best;
use crate::query::plan::predicate::Deadline;
use crate::query::rank::Ranking;
use crate::query::rank::requests::FetchResults;
use crate::query::requests::{Advance, PageThrough, Stream, TextIndexes};
use crate::query::sql::eval::Scope;
use crate::query::sql::expr::{Expr, Operator};
use crate::query::sql::meter::Meter;
use crate::query::sql::statement::Statement;
use crate::{Error, Language, Result, Sql, Stats};

const UNKNOWN_LANGUAGE: &str = "in a collection with a text index that is not en-US, FullTextContains \
    takes a path of the document, and not an alias from JOIN, GROUP BY or a subquery";
const PAGE_ROWS: usize = 256;
/// A page that ends within a document makes the next one read it again, so joins get longer pages.
const JOINED_PAGE_ROWS: usize = 1 << 15;
/// Of the rows that `OFFSET` skips, no more than this many are held at a time.
const SKIPPED_ROWS_MAX: u64 = 4096;
/// The responses to one request take about this much together, but each may take the second figure.
const RESPONSES_BYTES: usize = 2 << 20;
const RESPONSE_BYTES_MIN: usize = 32 << 10;

pub(super) struct Pager<'a> {
    fan_out: &'a mut FanOut,
    stats: &'a mut Stats,
    /// The query, with its time budget reduced to one partition's share.
    sql: Sql,
    statement: &'a Statement,
    deadline: Deadline,
    /// Where the page starts, and then where it ended.
    state: State,
}

impl<'a> Pager<'a> {
    pub fn new(fan_out: &'a mut FanOut, stats: &'a mut Stats, sql: &'a Sql, from: State) -> Self {
        Self {
            deadline: Deadline(Instant::now().checked_add(sql.time_budget)),
            sql: sql
                .clone()
                .time_budget(sql.time_budget / fan_out.sequential_partitions()),
            statement: sql.statement.innermost(),
            fan_out,
            stats,
            state: from,
        }
    }

    /// The page, and where the next one starts if there is one. A page that must be merged has rows or
    /// groups for `window`. If the fan-out outlives the page, `kept` holds a ranking from one page to the next.
    pub fn run(
        mut self,
        window: &Window,
        kept: Option<&mut Option<Ranking>>,
    ) -> Result<(Content, Option<State>)> {
        let statement = self.statement;
        let keeps_cache = kept.is_some() && self.fan_out.keeps_caches();
        let from = std::mem::take(&mut self.state.position);
        if from == Position::Start {
            self.check_text_languages()?;
        }
        let content = match from {
            _ if statement.limit == Some(0) => self.without_partitions(Vec::new()),
            Position::Start if !statement.reads_collection => {
                let meter = Meter::new(None);
                let everything = Statement {
                    offset: 0,
                    limit: None,
                    ..statement.clone()
                };
                let results = Scope::new(&meter).results(&everything, u64::MAX);
                meter.check().map(|()| self.without_partitions(results))?
            }
            Position::Start if statement.rank().is_some() => {
                self.rank(RoaringTreemap::new(), kept)?
            }
            Position::Ranked(consumed) if statement.rank().is_some() => {
                self.rank(consumed, kept)?
            }
            _ if statement.rank().is_some() => return Err(Error::InvalidContinuation),
            Position::Start if !statement.is_sorted() => {
                self.stream(Place::default(), keeps_cache)?
            }
            Position::At(place) if !statement.is_sorted() => self.stream(place, keeps_cache)?,
            Position::Start
                if self.sql.pages_through()
                    && let Some(page) = self.page_through(RoaringTreemap::new())? =>
            {
                page
            }
            Position::Delivered(ordinals) => self
                .page_through(ordinals)?
                .ok_or(Error::InvalidContinuation)?,
            Position::Start => {
                let numbers = self.fan_out.numbers.iter();
                let bookmarks = numbers
                    .map(|&number| (number, Bookmark::default()))
                    .collect();
                self.advance(bookmarks, window, keeps_cache)?
            }
            Position::Bookmarks(bookmarks) => self.advance(bookmarks, window, keeps_cache)?,
            _ => return Err(Error::InvalidContinuation),
        };
        Ok((
            content,
            Some(self.state).filter(|state| state.position != Position::Start),
        ))
    }

    /// Text that a query reaches through a variable is analysed as English, since its path is not known.
    /// That would give wrong answers for text that is indexed in another language.
    fn check_text_languages(&mut self) -> Result<()> {
        let mut is_at_risk = false;
        self.sql.statement.for_each_expr(&mut |expr| {
            is_at_risk |= expr.has(|part| {
                matches!(
                    part.parts(),
                    Some((Operator::TextMatch(_), [Expr::Variable(..)]))
                )
            });
        });
        if !is_at_risk {
            return Ok(());
        }
        let indexes = self.fan_out.send_to_all(self.stats, &TextIndexes)?;
        match indexes
            .iter()
            .flatten()
            .all(|index| index.language == Language::English)
        {
            true => Ok(()),
            false => Err(Error::QueryLimit(UNKNOWN_LANGUAGE.to_owned())),
        }
    }

    fn without_partitions(&mut self, mut results: Vec<Value>) -> Content {
        self.stats.request_units += Stats::default().price();
        results.retain(|_| self.count_row());
        Content::Ordered(results)
    }

    /// Counts a result. Returns whether `OFFSET` and the limit let it through.
    fn count_row(&mut self) -> bool {
        self.state.passed += 1;
        self.statement.distinct.is_some()
            || (self.state.passed > self.statement.offset
                && self.state.passed <= self.statement.end())
    }

    fn needs_more(&self) -> bool {
        self.state.passed < self.statement.rows_needed()
    }

    /// How many more rows to fetch for a page that already has `rows` rows. That includes up to
    /// `skipped_max` rows that `OFFSET` will skip.
    fn wanted(&self, rows: usize, skipped_max: u64) -> usize {
        let statement = self.statement;
        let passed = self.state.passed;
        let skipped = match statement.distinct {
            Some(_) => 0,
            None => statement.offset.saturating_sub(passed).min(skipped_max),
        };
        let usual_rows = if statement.joins.is_empty() {
            PAGE_ROWS
        } else {
            JOINED_PAGE_ROWS
        };
        let rows_left = self.sql.page_size.map_or(usual_rows, usize::from) - rows;
        let wanted = skipped
            .saturating_add(rows_left as u64)
            .min(statement.rows_needed().saturating_sub(passed));
        wanted.try_into().unwrap_or(usize::MAX)
    }

    /// Each partition's share of `total_bytes`.
    fn share_of_bytes(&self, total_bytes: usize) -> usize {
        (total_bytes / self.fan_out.count()).max(RESPONSE_BYTES_MIN)
    }

    fn stream(&mut self, from: Place, keeps_cache: bool) -> Result<Content> {
        let mut rows = Vec::new();
        let mut bytes = 0;
        let mut resume = Some(from);
        while let wanted @ 1.. = self.wanted(rows.len(), SKIPPED_ROWS_MAX)
            && let Some(from) = resume.take()
        {
            let request = Stream {
                sql: self.sql.clone(),
                from,
                count: share_of(wanted, self.fan_out.count()),
                bytes_max: self.share_of_bytes(RESPONSES_BYTES),
                keeps_cache,
            };
            let Run { items, next } =
                Run::interleave(self.fan_out.send_to_all(self.stats, &request)?);
            resume = items.get(wanted).map(|(place, _)| place.clone()).or(next);
            for (_, row) in items.into_iter().take(wanted).filter(|_| self.count_row()) {
                bytes += memory_bytes(&row.0);
                rows.push(row.0);
            }
            if self.deadline.has_passed() || bytes >= page_bytes_max(&self.sql) {
                break;
            }
        }
        self.state.position = resume
            .filter(|_| self.needs_more())
            .map_or(Position::Start, Position::At);
        Ok(Content::Ordered(rows))
    }

    /// The next page of a query that has `ORDER BY RANK`.
    fn rank(
        &mut self,
        mut consumed: RoaringTreemap,
        kept: Option<&mut Option<Ranking>>,
    ) -> Result<Content> {
        let mut own = None;
        let ranking = kept
            .unwrap_or(&mut own)
            .get_or_insert_with(|| Ranking::of_sql(&self.sql, consumed.clone()));
        let mut position = ranking.position_after(&consumed);
        let bytes_max = self.share_of_bytes(RESPONSES_BYTES);
        let mut rows = Vec::new();
        let mut bytes = 0;
        while let wanted @ 1.. = self.wanted(rows.len(), SKIPPED_ROWS_MAX) {
            let positions = position..position.saturating_add(wanted);
            let request = |fetch| FetchResults(fetch, bytes_max);
            let read = ranking.read(self.fan_out, self.stats, positions, request)?;
            position += read.len();
            consumed.extend(read.iter().map(|(document, _)| document.ordinal));
            for row in read
                .into_iter()
                .filter_map(|(_, row)| row)
                .filter(|_| self.count_row())
            {
                bytes += memory_bytes(&row.0);
                rows.push(row.0);
            }
            let is_late = self.sql.page_size.is_none() && self.deadline.has_passed();
            // Under `DISTINCT`, the rows so far may be enough, and a deeper ranking is costly.
            let may_be_enough = self.statement.distinct.is_some();
            if ranking.ends_before(position)
                || is_late
                || may_be_enough
                || bytes >= page_bytes_max(&self.sql)
            {
                break;
            }
        }
        if self.needs_more() && !ranking.ends_before(position) {
            self.state.position = Position::Ranked(consumed);
        }
        Ok(Content::Ordered(rows))
    }

    /// The next page of a paged vector search, or `None` if some partition has no index for the order.
    fn page_through(&mut self, mut ordinals: RoaringTreemap) -> Result<Option<Content>> {
        let count = self.wanted(0, u64::MAX);
        let request = PageThrough {
            sql: self.sql.clone(),
            delivered: Delivered {
                ordinals: Cow::Borrowed(&ordinals),
                partitions: self.fan_out.count(),
            },
            count,
            bytes_max: self.share_of_bytes(page_bytes_max(&self.sql)),
        };
        let responses = self.fan_out.send_to_all(self.stats, &request)?;
        let Some(responses) = responses.into_iter().collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        let cut_short = responses.iter().filter(|response| response.is_cut_short);
        let last_ranks =
            cut_short.filter_map(|response| response.rows.last().map(|row| (row.key, row.ordinal)));
        let rank_max = last_ranks.min();
        let mut has_more = responses.iter().any(|response| response.has_more);
        let mut best = Vec::from_iter(responses.into_iter().flat_map(|response| response.rows));
        has_more |= best.len() > count;
        best.retain(|row| rank_max.is_none_or(|rank_max| (row.key, row.ordinal) <= rank_max));
        keep_best(&mut best, count as u64);
        ordinals.extend(best.iter().map(|ranked| ranked.ordinal));
        let rows = best.into_iter().filter_map(|ranked| ranked.row);
        let rows = rows.filter(|_| self.count_row()).map(|row| row.0).collect();
        if has_more && self.needs_more() {
            self.state.position = Position::Delivered(ordinals);
        }
        Ok(Some(Content::Ordered(rows)))
    }

    /// Resumes each unfinished partition from its bookmark.
    fn advance(
        &mut self,
        bookmarks: Vec<(u32, Bookmark)>,
        window: &Window,
        keeps_cache: bool,
    ) -> Result<Content> {
        let (numbers, bookmarks): (Vec<_>, Vec<_>) = bookmarks.into_iter().unzip();
        let share = |from| Share {
            window: window.clone(),
            from,
            bytes_max: self.share_of_bytes(RESPONSES_BYTES),
            keeps_cache,
        };
        let requests = Vec::from_iter(
            bookmarks
                .into_iter()
                .map(|from| Advance(self.sql.clone(), share(from))),
        );
        let position = |number| {
            self.fan_out
                .numbers
                .iter()
                .position(|other| other == number)
        };
        let addressed = numbers
            .iter()
            .zip(&requests)
            .map(|(number, request)| Some((position(number)?, request)));
        let addressed: Vec<_> = addressed
            .collect::<Option<_>>()
            .ok_or(Error::InvalidContinuation)?;

        let mut entries = Vec::new();
        let mut unfinished = Vec::new();
        for ((partial, _), number) in self
            .fan_out
            .send(self.stats, &addressed)?
            .into_iter()
            .zip(numbers)
        {
            unfinished.extend(partial.next.map(|next| (number, next)));
            entries.extend(partial.entries);
        }
        if !unfinished.is_empty() {
            self.state.position = Position::Bookmarks(unfinished);
        }
        Ok(Content::Unmerged(entries))
    }
}
