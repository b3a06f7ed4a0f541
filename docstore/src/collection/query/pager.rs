//! Makes one page of a query out of what the partitions give.

use std::borrow::Cow;
use std::time::Instant;

use serde_json::Value;

use super::{Content, Continuation, Page};
use crate::collection::reading::Reading;
use crate::partition::questions::{Advance, PageThrough, Stream};
use crate::partition::{Bookmark, Delivered, Run, share_of};
use crate::sql::aggregate::Subtotal;
use crate::sql::eval::Scope;
use crate::sql::rank::keep_best;
use crate::sql::statement::Statement;
use crate::{Collection, Error, Result, Sql, Stats};

const PAGE_ROWS: usize = 256;
/// Of the rows that `OFFSET` skips, no more than this many are held at a time.
const SKIPPED_ROWS_MAX: u64 = 4096;

pub(super) fn run(
    collection: &Collection,
    reading: &mut Reading,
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
        sql: sql.clone().time_budget(sql.time_budget / reading.turns()),
        statement: &sql.statement,
        reading,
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
    reading: &'a mut Reading,
    stats: &'a mut Stats,
    /// With the time budget of one partition.
    sql: Sql,
    statement: &'a Statement,
    deadline: Option<Instant>,
    /// Where the page starts, and then where it ended.
    token: Continuation,
    is_first: bool,
    has_more: bool,
}

impl Pager<'_> {
    fn page(&mut self) -> Result<Content> {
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
            return Ok(Content::Final(
                row.filter(|_| self.count_row()).into_iter().collect(),
            ));
        }
        if statement.order.is_empty() {
            return self.stream().map(Content::Final);
        }
        if self.sql.pages_through()
            && statement.vector_order().is_some()
            && self.token.bookmarks.is_empty()
            && let Some(rows) = self.page_through()?
        {
            return Ok(Content::Final(rows));
        }
        self.advance()
    }

    /// Counts a final row, and says whether it is one to return.
    fn count_row(&mut self) -> bool {
        self.token.passed += 1;
        self.statement.distinct
            || (self.token.passed > self.statement.offset
                && self.token.passed <= self.statement.end())
    }

    /// How many more rows must be counted to fill a page that has `rows`, with up to `skipped_max`
    /// that are skipped.
    fn wanted(&self, rows: usize, skipped_max: u64) -> usize {
        let (statement, passed) = (self.statement, self.token.passed);
        let skipped = if statement.distinct {
            0
        } else {
            statement.offset.saturating_sub(passed).min(skipped_max)
        };
        let room = self.sql.page_size.map_or(PAGE_ROWS, usize::from) - rows;
        let wanted = skipped
            .saturating_add(room as u64)
            .min(statement.rows_needed().saturating_sub(passed));
        wanted.try_into().unwrap_or(usize::MAX)
    }

    fn stream(&mut self) -> Result<Vec<Value>> {
        let mut rows = Vec::new();
        while let wanted @ 1.. = self.wanted(rows.len(), SKIPPED_ROWS_MAX) {
            let question = Stream {
                sql: self.sql.clone(),
                ordinal: self.token.ordinal,
                count: share_of(wanted, self.reading.count()),
            };
            let Run { items, next } = Run::interleave(self.reading.ask_all(self.stats, &question)?);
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

    /// `None` if some partition has no index that gives the order.
    fn page_through(&mut self) -> Result<Option<Vec<Value>>> {
        let count = self.wanted(0, u64::MAX);
        let delivered = Delivered {
            ordinals: Cow::Borrowed(&self.token.delivered),
            partitions: self.reading.count(),
        };
        let answers = self.reading.ask_all(
            self.stats,
            &PageThrough {
                sql: self.sql.clone(),
                delivered,
                count,
            },
        )?;
        let Some((lists, more)) = answers.into_iter().collect::<Option<(Vec<_>, Vec<_>)>>() else {
            return Ok(None);
        };
        let mut best: Vec<_> = lists.into_iter().flatten().collect();
        let has_more = best.len() > count || more.contains(&true);
        keep_best(&mut best, &self.statement.order, count as u64);
        self.token
            .delivered
            .extend(best.iter().map(|(rank, _)| rank.place));
        let rows = best
            .into_iter()
            .filter_map(|(_, row)| row)
            .filter(|_| self.count_row())
            .map(|row| row.0)
            .collect();
        self.has_more = has_more && self.token.passed < self.statement.rows_needed();
        Ok(Some(rows))
    }

    /// Has each partition that is not done go on from its bookmark.
    fn advance(&mut self) -> Result<Content> {
        let (statement, numbers) = (self.statement, self.reading.numbers.clone());
        let bookmarks = match std::mem::take(&mut self.token.bookmarks) {
            _ if self.is_first => numbers
                .iter()
                .map(|&number| (number, Bookmark::default()))
                .collect(),
            none if none.is_empty() => return Err(Error::InvalidContinuation),
            bookmarks => bookmarks,
        };
        let questions: Vec<_> = bookmarks
            .iter()
            .map(|&(_, bookmark)| Advance(self.sql.clone(), bookmark))
            .collect();
        let seat = |(&(number, _), question)| {
            Some((numbers.iter().position(|&other| other == number)?, question))
        };
        let seated: Vec<_> = bookmarks
            .iter()
            .zip(&questions)
            .map(seat)
            .collect::<Option<_>>()
            .ok_or(Error::InvalidContinuation)?;

        let (mut best, mut subtotals) = (
            Vec::new(),
            vec![Subtotal::default(); statement.aggregates.len()],
        );
        for ((partial, _), &(number, _)) in self
            .reading
            .ask(self.stats, &seated)?
            .into_iter()
            .zip(&bookmarks)
        {
            self.token
                .bookmarks
                .extend(partial.next.map(|next| (number, next)));
            best.extend(partial.best.into_iter().map(|(rank, row)| (rank, row.0)));
            statement.add_subtotals(&mut subtotals, &partial.subtotals);
        }
        self.has_more = !self.token.bookmarks.is_empty();
        keep_best(&mut best, &statement.order, statement.rows_needed());
        Ok(if subtotals.is_empty() {
            Content::Ranked(best)
        } else {
            Content::Subtotals(subtotals)
        })
    }
}
