//! One page of a query.

use std::time::{Duration, Instant};

use chainleaf_docstore::Sql;

use super::Request;
use super::container::{Container, fingerprint};
use super::cursors::{Cursor, Cursors};
use super::scope::Scope;
use crate::limits;
use crate::protocol::failure::{Failure, Result};
use crate::protocol::key::random;
use crate::protocol::query::{CHECKPOINT_BYTES_MAX, PageToken, parse_query};
use crate::protocol::reply::{Page, Reply};
use crate::protocol::route::Listing;

/// How long the store works before the server looks at the clock.
const STEP_TIME: Duration = Duration::from_secs(1);

pub fn page(
    container: &Container,
    cursors: &Cursors,
    listing: Listing,
    request: &Request<'_>,
) -> Result<Reply> {
    let headers = request.headers;
    let (scope, page_rows) = (Scope::of(container, headers)?, headers.page_rows()?);
    let identify = || {
        fingerprint(&[
            container.rid.as_bytes(),
            request.body,
            format!("{scope:?}").as_bytes(),
        ])
    };
    let token = headers.parsed(
        "x-ms-continuation",
        "a token of this query",
        PageToken::parse,
    )?;
    if token
        .as_ref()
        .is_some_and(|token| token.query != identify())
    {
        return Err(Failure::invalid(
            "the continuation is for another query, partition key or container",
        ));
    }
    let collection = container.collection.admitted()?;
    let mut request_units = 0.0;
    let mut cursor = match token
        .as_ref()
        .and_then(|token| cursors.take(token, page_rows))
    {
        Some(cursor) => cursor,
        None => {
            let sql = match listing {
                Listing::All => Sql::parse("SELECT * FROM c")?,
                Listing::Query => parse_query(request.body)?,
            };
            let sql = scope
                .narrow(container, &collection, sql, &mut request_units)?
                .with_system_properties(&container.item_link);
            let sql = sql
                .time_budget(STEP_TIME)
                .pages_of(page_rows, limits::PAGE_BYTES);
            let position = token.unwrap_or_default();
            let rows = collection.query(&sql);
            Cursor {
                collection: container.collection.name().to_owned(),
                rows: position
                    .checkpoint
                    .clone()
                    .into_iter()
                    .fold(rows, chainleaf_docstore::Rows::resume),
                ready: Default::default(),
                repeats: position.skipped,
                position,
                page_rows,
            }
        }
    };
    let charged_before = cursor.rows.stats().request_units;
    let mut page = Page::new(&container.rid, "Documents");
    let has_more = cursor.fill(container, &mut page)?;
    request_units += cursor.rows.stats().request_units - charged_before;
    let token = has_more.then(|| {
        (cursor.position.query, cursor.position.cursor) =
            (identify(), u64::from_le_bytes(random()));
        let token = cursor.position.to_string();
        cursors.put(cursor);
        token
    });
    Ok(page.finish(token).charged(request_units))
}

impl Cursor {
    /// Returns whether more rows may follow.
    fn fill(&mut self, container: &Container, page: &mut Page) -> Result<bool> {
        let began = Instant::now();
        // A token from within one of the store's pages has to count rows, and so goes wrong if they change.
        // So a page that starts with one of the store's has all of it, though its text can be longer.
        let mut starts_together = false;
        loop {
            let is_full = page.count() >= self.page_rows.get()
                || page.bytes() >= limits::PAGE_BYTES && !starts_together;
            if !self.ready.is_empty() && is_full {
                return Ok(true);
            }
            if let Some(row) = self.ready.pop_front() {
                if self.repeats > 0 {
                    self.repeats -= 1;
                } else {
                    page.push(&row);
                    self.position.skipped += 1;
                }
                continue;
            }
            // A page that ends where the store's does leaves no rows in memory.
            if self.reaches_checkpoint() && page.count() > 0 || began.elapsed() >= limits::PAGE_TIME
            {
                return Ok(true);
            }
            container.check_exists()?;
            let Some(rows) = self.rows.next_page() else {
                return Ok(false);
            };
            (self.ready, starts_together) = (rows?.into(), page.count() == 0);
        }
    }

    /// Records the store's continuation, if it has one that fits in a token. No rows may be ready.
    fn reaches_checkpoint(&mut self) -> bool {
        let checkpoint = self.rows.continuation();
        let Some(checkpoint) =
            checkpoint.filter(|own| own.to_string().len() <= CHECKPOINT_BYTES_MAX)
        else {
            return false;
        };
        (self.position.checkpoint, self.position.skipped) =
            (Some(checkpoint.clone()), self.repeats);
        true
    }
}
