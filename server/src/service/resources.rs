//! Reads of the account, of a container, and of lists that are not documents.

use http::StatusCode;
use serde_json::{Value, json};

use super::Request;
use super::container::Container;
use crate::protocol::failure::{Failure, Result};
use crate::protocol::headers::Headers;
use crate::protocol::query::parse_query;
use crate::protocol::reply::{Page, Reply};
use crate::protocol::route::Listing;

/// A client sends all later requests to the endpoint that this names, so it names the one that was used.
pub fn account(request: &Request<'_>) -> Result<Reply> {
    let headers = request.headers;
    let host = headers
        .given("host")?
        .ok_or_else(|| Failure::invalid("the request has no Host"))?;
    let is_secure = request.is_secure || headers.text("x-forwarded-proto")? == Some("https");
    let endpoint = format!("{}://{host}/", if is_secure { "https" } else { "http" });
    let locations = json!([{"name": "Local", "databaseAccountEndpoint": endpoint}]);
    let account = json!({
        "id": "chainleaf",
        "_rid": "chainleaf",
        "_self": "",
        "_dbs": "//dbs/",
        "writableLocations": locations,
        "readableLocations": locations,
        "enableMultipleWriteLocations": false,
        "userConsistencyPolicy": {"defaultConsistencyLevel": "Strong"},
    });
    Ok(Reply::json(StatusCode::OK, &account))
}

/// A page of `all`, or of a query's results on them. Its token is the count of the rows before the next.
pub fn list(listing: Listing, request: &Request<'_>, name: &str, all: Vec<Value>) -> Result<Reply> {
    let rows = match listing {
        Listing::All => all,
        Listing::Query => parse_query(request.body)?.select_from(&all)?,
    };
    let headers = request.headers;
    let first = headers.parsed("x-ms-continuation", "a token of this list", |text| {
        text.parse().ok()
    })?;
    let first: usize = first.unwrap_or(0);
    let mut page = Page::new("", name);
    for row in rows.iter().skip(first).take(headers.page_rows()?.get()) {
        page.push(row);
    }
    let next = first + page.count();
    Ok(page.finish((next < rows.len()).then(|| next.to_string())))
}

pub fn container(container: &Container, headers: &Headers) -> Result<Reply> {
    let mut resource = container.resource();
    let wants_statistics = headers.is_set("x-ms-documentdb-populatepartitionstatistics")?;
    if !wants_statistics && !headers.is_set("x-ms-documentdb-populatequotainfo")? {
        return Ok(Reply::resource(StatusCode::OK, &resource));
    }
    let partitions = container.collection.partitions()?;
    let count: u64 = partitions.iter().map(|partition| partition.documents).sum();
    let kib = partitions
        .iter()
        .map(|partition| partition.bytes)
        .sum::<u64>()
        >> 10;
    if wants_statistics {
        resource["statistics"] =
            json!([{"id": "0", "sizeInKB": kib, "documentCount": count, "partitionKeys": []}]);
    }
    // A search is correct while an index is being built, so a client has nothing to wait for.
    Ok(Reply::resource(StatusCode::OK, &resource)
        .header(
            "x-ms-resource-usage",
            format_args!("documentsCount={count};documentsSize={kib}"),
        )
        .header(
            "x-ms-documentdb-collection-index-transformation-progress",
            100,
        ))
}

/// There is one range, whatever the collection's partitions. A client reads until it gets a 304.
pub fn ranges(container: &Container, headers: &Headers) -> Result<Reply> {
    const ETAG: &str = "\"1\"";
    if headers.text("if-none-match")? == Some(ETAG) {
        return Ok(Reply::empty(StatusCode::NOT_MODIFIED).header("etag", ETAG));
    }
    let mut page = Page::new(&container.rid, "PartitionKeyRanges");
    page.push(&json!({
        "id": "0", "minInclusive": "", "maxExclusive": "FF", "parents": [], "status": "online",
        "ridPrefix": 0, "throughputFraction": 1,
    }));
    Ok(page.finish(None).header("etag", ETAG))
}
