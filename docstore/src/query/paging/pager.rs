//! Builds one page of a query from the partitions' responses.

use std::borrow::Cow;
use std::time::Instant;

use serde_json::Value;

use super::Page;
use super::continuation::Continuation;
use crate::partition::ordinals::{Run, share_of};
use crate::query::execute::lookahead::Delivered;
use crate::query::execute::statement::Bookmark;
use crate::query::fan_out::FanOut;
use crate::query::merge::keep_best;
use crate::query::requests::{Advance, PageThrough, Stream};
use crate::query::sql::aggregate::Subtotal;
use crate::query::sql::eval::Scope;
use crate::query::sql::statement::Statement;
use crate::{Collection, Error, Result, Sql, Stats};

const PAGE_ROWS: usize = 256;
/// Of the rows that `OFFSET` skips, no more than this many are held at a time.
const SKIPPED_ROWS_MAX: u64 = 4096;

pub(crate) fn run(
    collection: &Collection,
    fan_out: &mut FanOut,
    sql: &Sql,
    from: Option<&Continuation>,
) -> Result<Page> {
    let stats = &mut collection.begin("query")?.stats;
    let mut hasher = crc32fast::Hasher::new_with_initial(sql.fingerprint);
    hasher.update(collection.name().as_bytes());
    let fingerprint = hasher.finalize();
    if from.is_some_and(|token| token.fingerprint != fingerprint) {
        return Err(Error::InvalidContinuation);
    }
    let mut pager = Pager {
        deadline: Instant::now().checked_add(sql.time_budget),
        sql: sql
            .clone()
            .time_budget(sql.time_budget / fan_out.sequential_partitions()),
        statement: &sql.statement,
        fan_out,
        stats,
        token: from
            .cloned()
            .unwrap_or_else(|| Continuation::start(fingerprint)),
        is_first: from.is_none(),
        has_more: false,
    };
    let content = pager.page()?;
    Ok(Page {
        continuation: pager.has_more.then_some(pager.token),
        stats: *stats,
        content,
    })
}

struct Pager<'a> {
    fan_out: &'a mut FanOut,
    stats: &'a mut Stats,
    /// The query, with its time budget reduced to one partition's share.
    sql: Sql,
    statement: &'a Statement,
    deadline: Option<Instant>,
    /// Where the page starts, and then where it ended.
    token: Continuation,
    is_first: bool,
    has_more: bool,
}

impl Pager<'_> {
    fn page(&mut self) -> Result<super::Content> {
        let statement = self.statement;
        if !statement.aggregates.is_empty() {
            return self.advance();
        }
        if !statement.has_source || statement.limit == Some(0) {
            self.stats.request_units += Stats::default().price();
            let scope = Scope::default();
            let row = scope
                .owned(&statement.result)
                .filter(|_| scope.holds(&statement.condition));
            return Ok(super::Content::Final(
                row.filter(|_| self.count_row()).into_iter().collect(),
            ));
        }
        if statement.order.is_empty() {
            return self.stream().map(super::Content::Final);
        }
        if self.sql.pages_through()
            && statement.vector_order().is_some()
            && self.token.bookmarks.is_empty()
            && let Some(rows) = self.page_through()?
        {
            return Ok(super::Content::Final(rows));
        }
        self.advance()
    }

    /// Counts a final row. Returns whether `OFFSET` and the limit let it through.
    fn count_row(&mut self) -> bool {
        self.token.passed += 1;
        self.statement.distinct
            || (self.token.passed > self.statement.offset
                && self.token.passed <= self.statement.end())
    }

    /// How many more rows to fetch for a page that already has `rows` rows. That includes up to
    /// `skipped_max` rows that `OFFSET` will skip.
    fn wanted(&self, rows: usize, skipped_max: u64) -> usize {
        let statement = self.statement;
        let passed = self.token.passed;
        let skipped = if statement.distinct {
            0
        } else {
            statement.offset.saturating_sub(passed).min(skipped_max)
        };
        let rows_left = self.sql.page_size.map_or(PAGE_ROWS, usize::from) - rows;
        let wanted = skipped
            .saturating_add(rows_left as u64)
            .min(statement.rows_needed().saturating_sub(passed));
        wanted.try_into().unwrap_or(usize::MAX)
    }

    fn stream(&mut self) -> Result<Vec<Value>> {
        let mut rows = Vec::new();
        while let wanted @ 1.. = self.wanted(rows.len(), SKIPPED_ROWS_MAX) {
            let request = Stream {
                sql: self.sql.clone(),
                ordinal: self.token.ordinal,
                count: share_of(wanted, self.fan_out.count()),
            };
            let Run { items, next } =
                Run::interleave(self.fan_out.send_to_all(self.stats, &request)?);
            let next = items.get(wanted).map(|&(ordinal, _)| ordinal).or(next);
            rows.extend(
                items
                    .into_iter()
                    .take(wanted)
                    .filter(|_| self.count_row())
                    .map(|(_, row)| row.0),
            );
            self.token.ordinal = next.unwrap_or_default();
            self.has_more = next.is_some() && self.token.passed < self.statement.rows_needed();
            if !self.has_more
                || self
                    .deadline
                    .is_some_and(|deadline| Instant::now() >= deadline)
            {
                break;
            }
        }
        Ok(rows)
    }

    /// The next page of a paged vector search, or `None` if some partition has no index for the
    /// order.
    fn page_through(&mut self) -> Result<Option<Vec<Value>>> {
        let count = self.wanted(0, u64::MAX);
        let delivered = Delivered {
            ordinals: Cow::Borrowed(&self.token.delivered),
            partitions: self.fan_out.count(),
        };
        let responses = self.fan_out.send_to_all(
            self.stats,
            &PageThrough {
                sql: self.sql.clone(),
                delivered,
                count,
            },
        )?;
        let Some((lists, more)) = responses.into_iter().collect::<Option<(Vec<_>, Vec<_>)>>()
        else {
            return Ok(None);
        };
        let mut best: Vec<_> = lists.into_iter().flatten().collect();
        let has_more = best.len() > count || more.contains(&true);
        keep_best(&mut best, count as u64);
        self.token
            .delivered
            .extend(best.iter().map(|ranked| ranked.ordinal));
        let rows = best
            .into_iter()
            .filter_map(|ranked| ranked.row)
            .filter(|_| self.count_row())
            .map(|row| row.0)
            .collect();
        self.has_more = has_more && self.token.passed < self.statement.rows_needed();
        Ok(Some(rows))
    }

    /// Resumes each unfinished partition from its bookmark.
    fn advance(&mut self) -> Result<super::Content> {
        let statement = self.statement;
        let numbers = self.fan_out.numbers.clone();
        let bookmarks = match std::mem::take(&mut self.token.bookmarks) {
            _ if self.is_first => numbers
                .iter()
                .map(|&number| (number, Bookmark::default()))
                .collect(),
            none if none.is_empty() => return Err(Error::InvalidContinuation),
            bookmarks => bookmarks,
        };
        let requests: Vec<_> = bookmarks
            .iter()
            .map(|&(_, bookmark)| Advance(self.sql.clone(), bookmark))
            .collect();
        let position = |(&(number, _), request)| {
            Some((numbers.iter().position(|&other| other == number)?, request))
        };
        let addressed: Vec<_> = bookmarks
            .iter()
            .zip(&requests)
            .map(position)
            .collect::<Option<_>>()
            .ok_or(Error::InvalidContinuation)?;

        let mut best = Vec::new();
        let mut subtotals = vec![Subtotal::default(); statement.aggregates.len()];
        for ((partial, _), &(number, _)) in self
            .fan_out
            .send(self.stats, &addressed)?
            .into_iter()
            .zip(&bookmarks)
        {
            self.token
                .bookmarks
                .extend(partial.next.map(|next| (number, next)));
            best.extend(
                partial
                    .best
                    .into_iter()
                    .map(|ranked| ranked.map(|row| row.0)),
            );
            statement.add_subtotals(&mut subtotals, &partial.subtotals);
        }
        self.has_more = !self.token.bookmarks.is_empty();
        keep_best(&mut best, statement.rows_needed());
        Ok(if subtotals.is_empty() {
            super::Content::Ranked(best)
        } else {
            super::Content::Subtotals(subtotals)
        })
    }
}
