//! Requests for one item, or for all those of one partition key.

use chainleaf_docstore::{Durability, Extras, Receipt, Sql, Stamp};
use http::StatusCode;
use serde_json::{Value, json};

use super::Request;
use super::container::Container;
use super::scope::Scope;
use crate::protocol::failure::{Failure, Result};
use crate::protocol::headers::Headers;
use crate::protocol::item::{ItemRequest, Kind, Pending};
use crate::protocol::query::parse_json;
use crate::protocol::reply::Reply;

/// The answer to one operation.
pub struct Outcome {
    pub status: StatusCode,
    pub etag: Option<String>,
    pub body: Option<Value>,
}

impl Outcome {
    pub fn of(
        container: &Container,
        mut pending: Pending,
        receipt: Receipt,
        wants_body: bool,
    ) -> Self {
        let etag = receipt.stamp.map(|stamp| stamp.etag());
        if pending.known_etag.is_some() && pending.known_etag == etag {
            return Self {
                status: StatusCode::NOT_MODIFIED,
                etag,
                body: None,
            };
        }
        let mut body = receipt.body.or(pending.body.take());
        body.take_if(|_| !wants_body && pending.kind != Kind::Read);
        if let Some((stamp, body)) = receipt.stamp.zip(body.as_mut()) {
            stamp.apply(&pending.id, body, &container.item_link);
        }
        Self {
            status: pending.status(receipt.existed),
            etag,
            body,
        }
    }
}

pub fn read(container: &Container, id: &str, headers: &Headers) -> Result<Reply> {
    let key = container.whole_key(headers.partition_key()?)?;
    let (mut items, request_units) = container.within(&key)?.items(&[id], Extras::ALL)?;
    let missing = || Failure::missing("item", id);
    let mut item = items.pop().flatten().ok_or_else(missing)?;
    item.stamp.apply(id, &mut item.body, &container.item_link);
    if !container.key.has(&item.body, &key) {
        return Err(missing());
    }
    container.observe(item.stamp.version);
    let etag = item.stamp.etag();
    let matches = |given: &str| given == "*" || given == etag;
    let reply = match (
        headers.given("if-match")?.map(matches),
        headers.given("if-none-match")?.map(matches),
    ) {
        (Some(false), _) => return Err(Failure::stale()),
        (_, Some(true)) => Reply::empty(StatusCode::NOT_MODIFIED).header("etag", &etag),
        _ => Reply::resource(StatusCode::OK, &item.body),
    };
    Ok(reply.charged(request_units))
}

pub fn write(
    container: &Container,
    kind: Kind,
    id: Option<String>,
    request: &Request<'_>,
) -> Result<Reply> {
    let headers = request.headers;
    let key = container.whole_key(headers.partition_key()?)?;
    let item = ItemRequest {
        kind,
        id,
        body: if kind == Kind::Delete {
            Value::Null
        } else {
            parse_json(request.body)?
        },
        if_match: headers.given("if-match")?.map(str::to_owned),
        if_none_match: headers.given("if-none-match")?.map(str::to_owned),
        partition_key: None,
    };
    let wants_body = headers.wants_body()?;
    let (operation, pending) = item.translate(&container.key, &key, wants_body)?;
    if !request.occasion.begin_batch(0) {
        return Ok(Reply::empty(StatusCode::NO_CONTENT));
    }
    let transacted = container.within(&key)?.transact([operation]);
    let (written, mut receipts) = transacted.map_err(|refusal| pending.failure(refusal.error))?;
    container.observe(written.version);
    let Outcome { status, etag, body } =
        Outcome::of(container, pending, receipts.remove(0), wants_body);
    let reply = body.map_or(Reply::empty(status), |body| Reply::json(status, &body));
    Ok(reply.header_if("etag", etag).charged(written.request_units))
}

/// It is not atomic, as it is not in Cosmos DB. If it is cut short, doing it again goes on with the same batches.
pub fn delete_partition_key(container: &Container, request: &Request<'_>) -> Result<Reply> {
    const BATCH_ITEMS: usize = 100;
    let key = container.whole_key(request.headers.partition_key()?)?;
    let collection = container.within(&key)?.admitted()?;
    let mut request_units = 0.0;
    let sql = Sql::parse(&format!(
        "SELECT VALUE c[{}] FROM c",
        json!(Stamp::STORED_ID)
    ))?;
    let sql = Scope::of_key(key).narrow(container, &collection, sql, &mut request_units)?;
    let mut rows = collection.query(&sql);
    let unsynced = collection.with_durability(Durability::Buffered);
    loop {
        let ids: Vec<_> = rows
            .by_ref()
            .take(BATCH_ITEMS)
            .collect::<std::result::Result<_, _>>()?;
        if ids.is_empty() {
            container.sync(request.occasion)?;
            return Ok(
                Reply::empty(StatusCode::OK).charged(request_units + rows.stats().request_units)
            );
        }
        request_units += unsynced
            .delete(ids.iter().filter_map(Value::as_str))?
            .request_units;
    }
}
