//! A transactional batch, which is atomic within one partition key, and a bulk request, which is not.

use std::time::Duration;

use chainleaf_docstore::Durability;
use http::StatusCode;
use serde_json::json;

use super::container::Container;
use super::items::Outcome;
use super::{Occasion, Request};
use crate::limits;
use crate::protocol::failure::{Failure, Result};
use crate::protocol::item::{ItemRequest, Kind};
use crate::protocol::partition_key::KeyValues;
use crate::protocol::query::parse_json;
use crate::protocol::reply::Reply;

const OPERATIONS_MAX: usize = 100;

/// The results of the operations so far.
#[derive(Default)]
struct Results {
    /// Each is JSON.
    entries: Vec<String>,
    request_units: f64,
    has_failed: bool,
}

impl Results {
    fn succeed(&mut self, Outcome { status, etag, body }: Outcome, request_units: f64) {
        let mut entry = json!({"statusCode": status.as_u16(), "requestCharge": request_units});
        if let Some(etag) = etag {
            entry["eTag"] = etag.into();
        }
        if let Some(body) = body {
            entry["resourceBody"] = body;
        }
        self.entries.push(entry.to_string());
        self.request_units += request_units;
    }

    fn fail(&mut self, failure: &Failure) {
        let mut entry = json!({"statusCode": failure.status.as_u16(), "requestCharge": 0, "message": failure.message});
        if let Some(time_ms) = failure.retry_after_ms() {
            entry["retryAfterMilliseconds"] = time_ms.into();
        }
        self.entries.push(entry.to_string());
        self.has_failed = true;
    }

    /// Marks the operations up to `count` as not done because another failed.
    fn skip_to(&mut self, count: usize) {
        let status = StatusCode::FAILED_DEPENDENCY.as_u16();
        let entry = json!({"statusCode": status, "requestCharge": 0});
        self.entries.resize(count, entry.to_string());
    }

    fn is_full(&self) -> bool {
        self.entries.iter().map(String::len).sum::<usize>() >= limits::PAGE_BYTES
    }
}

struct Batch<'a> {
    container: &'a Container,
    key: Option<KeyValues>,
    wants_body: bool,
    occasion: Occasion<'a>,
}

pub fn run(container: &Container, request: &Request<'_>) -> Result<Reply> {
    let headers = request.headers;
    let items: Vec<ItemRequest> = parse_json(request.body)?;
    let count = items.len();
    if !(1..=OPERATIONS_MAX).contains(&count) {
        return Err(Failure::invalid(format_args!(
            "a batch has 1 to {OPERATIONS_MAX} operations, not {count}"
        )));
    }
    let batch = Batch {
        container,
        key: headers.partition_key()?,
        wants_body: headers.wants_body()?,
        occasion: request.occasion,
    };
    let mut results = match headers.flag("x-ms-cosmos-batch-atomic")? {
        Some(false) => batch.each(
            items,
            headers.is_set("x-ms-cosmos-batch-continue-on-error")?,
        )?,
        _ => batch.together(items)?,
    };
    results.skip_to(count);
    let status = if results.has_failed {
        StatusCode::MULTI_STATUS
    } else {
        StatusCode::OK
    };
    let body = format!("[{}]", results.entries.join(",")).into_bytes();
    Ok(Reply::text(status, "application/json", body).charged(results.request_units))
}

impl Batch<'_> {
    fn key_of(&self, item: &ItemRequest) -> Result<KeyValues> {
        let own = item
            .partition_key
            .as_deref()
            .map(KeyValues::parse)
            .transpose()?;
        if let (Some(own), Some(common)) = (&own, &self.key)
            && own.hash() != common.hash()
        {
            return Err(Failure::invalid(
                "the operation's partition key differs from the batch's",
            ));
        }
        self.container.whole_key(own.or(self.key.clone()))
    }

    fn together(&self, items: Vec<ItemRequest>) -> Result<Results> {
        let container = self.container;
        let key = container.whole_key(self.key.clone())?;
        let mut results = Results::default();
        let refuse = |results: &mut Results, position, failure| {
            results.skip_to(position);
            results.fail(&failure);
        };
        let (mut operations, mut pending) = (Vec::new(), Vec::new());
        for (position, item) in items.into_iter().enumerate() {
            match self
                .key_of(&item)
                .and_then(|_| item.translate(&container.key, &key, self.wants_body))
            {
                Ok((operation, own)) => {
                    operations.push(operation);
                    pending.push(own);
                }
                Err(failure) => {
                    refuse(&mut results, position, failure);
                    return Ok(results);
                }
            }
        }
        if !self.occasion.begin_batch(0) {
            return Ok(results);
        }
        match container.within(&key)?.transact(operations) {
            Ok((written, receipts)) => {
                // A batch that only reads commits nothing, and its version is used again.
                if pending.iter().any(|own| own.kind != Kind::Read) {
                    container.observe(written.version);
                }
                let share = written.request_units / pending.len() as f64;
                for (own, receipt) in pending.into_iter().zip(receipts) {
                    results.succeed(Outcome::of(container, own, receipt, self.wants_body), share);
                }
            }
            Err(refusal) => match refusal.position {
                Some(position) => match pending[position].failure(refusal.error) {
                    failure if failure.status.is_server_error() => return Err(failure),
                    failure => refuse(&mut results, position, failure),
                },
                None => return Err(refusal.error.into()),
            },
        }
        Ok(results)
    }

    /// Each operation commits by itself, and they share one sync.
    fn each(&self, items: Vec<ItemRequest>, continues_on_error: bool) -> Result<Results> {
        let container = self.container;
        let mut results = Results::default();
        for (step, item) in items.into_iter().enumerate() {
            if !self.occasion.begin_batch(step) {
                continue;
            }
            // The size of the response must not decide what is written, since a replica that resumes does not know it.
            let is_full = results.is_full();
            if is_full && item.kind == Kind::Read {
                let cause = "the response is full; send this operation again";
                results.fail(&Failure::busy(cause, Duration::from_millis(1)));
                continue;
            }
            let wants_body = self.wants_body && !is_full;
            let attempt = || -> Result<_> {
                let key = self.key_of(&item)?;
                let (operation, pending) = item.translate(&container.key, &key, wants_body)?;
                let handle = container
                    .within(&key)?
                    .with_durability(Durability::Buffered);
                let transacted = handle.transact([operation]);
                let (written, mut receipts) =
                    transacted.map_err(|refusal| pending.failure(refusal.error))?;
                if pending.kind != Kind::Read {
                    container.observe(written.version);
                }
                let outcome = Outcome::of(container, pending, receipts.remove(0), wants_body);
                Ok((outcome, written.request_units))
            };
            match attempt() {
                Ok((outcome, request_units)) => results.succeed(outcome, request_units),
                // On a replica, this node's own failure is no outcome.
                Err(failure)
                    if failure.status.is_server_error()
                        && matches!(self.occasion, Occasion::Replicated(_)) =>
                {
                    return Err(failure);
                }
                Err(failure) => {
                    results.fail(&failure);
                    if !continues_on_error {
                        break;
                    }
                }
            }
        }
        container.sync(self.occasion)?;
        Ok(results)
    }
}
