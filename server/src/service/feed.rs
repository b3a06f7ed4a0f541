//! One page of a container's change feed: the latest version of each item, and no deletes.

use std::time::{Duration, Instant, SystemTime};

use chainleaf_docstore::{Change, ChangeToken, Error};
use http::StatusCode;

use super::Request;
use super::container::Container;
use super::scope::Scope;
use crate::limits;
use crate::protocol::failure::{Failure, Result};
use crate::protocol::key::Access;
use crate::protocol::query::{feed_etag, parse_feed_etag};
use crate::protocol::reply::{Page, Reply};

/// A collection that the server did not create gets its feed when a writer first asks for it.
fn latest_token(container: &Container, access: Access) -> Result<ChangeToken> {
    let collection = &container.collection;
    match (collection.latest_change_token(), access) {
        (Err(Error::NoChangeFeed(_)), Access::Write) => {
            collection.enable_change_feed(None)?;
            Ok(collection.latest_change_token()?)
        }
        (Err(Error::NoChangeFeed(_)), Access::Read) => Err(Failure::new(
            StatusCode::FORBIDDEN,
            "the container's change feed is off, and a read-only key cannot turn it on",
        )),
        (latest, _) => Ok(latest?),
    }
}

pub fn page(container: &Container, request: &Request<'_>) -> Result<Reply> {
    let headers = request.headers;
    let (scope, page_rows) = (Scope::of(container, headers)?, headers.page_rows()?.get());
    let parse_ms = |text: &str| {
        let time = httpdate::parse_http_date(text)
            .ok()?
            .duration_since(SystemTime::UNIX_EPOCH);
        Some(time.ok()?.as_millis() as u64)
    };
    let (mut position, start_ms) = match headers.given("if-none-match")? {
        Some("*") => (Some(latest_token(container, request.access)?), None),
        // A client goes on sending its start time, and the ETag wins.
        Some(_) => (
            headers.parsed("if-none-match", "an ETag of this feed", parse_feed_etag)?,
            None,
        ),
        None => {
            latest_token(container, request.access)?;
            (
                None,
                headers.parsed("if-modified-since", "an HTTP date", parse_ms)?,
            )
        }
    };
    let collection = container.collection.admitted()?;
    let mut step_rows = page_rows;
    let mut page = Page::new(&container.rid, "Documents");
    let mut request_units = 0.0;
    let began = Instant::now();
    let is_at_end = loop {
        container.check_exists()?;
        let since = position.map(ChangeToken::without_deletes);
        let (read, charge) = match collection.changes_up_to(step_rows, since, Duration::ZERO) {
            Err(Error::InvalidContinuation) => {
                return Err(Failure::invalid(
                    "the ETag is not of this container's feed; start the feed again",
                ));
            }
            read => read?,
        };
        step_rows = step_rows.saturating_mul(2);
        request_units += charge;
        position = Some(read.continuation);
        let is_at_end = read.changes.is_empty();
        for Change {
            id,
            document,
            stamp,
            continuation,
            ..
        } in read.changes
        {
            let Some((mut body, stamp)) = document.zip(stamp) else {
                continue;
            };
            stamp.apply(&id, &mut body, &container.item_link);
            if stamp.written_ms >= start_ms && scope.has(container, &body) {
                body["_lsn"] = stamp.version.0.into();
                page.push(&body);
            }
            if page.count() >= page_rows || page.bytes() >= limits::PAGE_BYTES {
                position = Some(continuation);
                break;
            }
        }
        // An ETag from before the start time would lose that time.
        let is_late = start_ms.is_none() && began.elapsed() >= limits::PAGE_TIME;
        if is_at_end || page.count() > 0 || is_late {
            break is_at_end;
        }
    };
    let reply = match is_at_end {
        true => Reply::empty(StatusCode::NOT_MODIFIED),
        false => page.finish(None),
    };
    Ok(reply
        .header_if("etag", position.map(feed_etag))
        .charged(request_units))
}
