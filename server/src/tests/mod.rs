//! Tests of the service on a simulated disk. Those with real clients are in `server/tests`.
#![allow(clippy::unwrap_used)]

mod catalog;
mod log;

use fastrand::Rng;
use http::Method;
use serde_json::{Value, json};

use crate::protocol::headers::Headers;
use crate::protocol::key::Access;
use crate::protocol::reply::Reply;
use crate::protocol::route::{Path, Route};
use crate::service::{Occasion, Request, Service};

const CONTAINERS: [&str; 2] = ["a", "b"];

fn headers(pairs: &[(&'static str, String)]) -> Headers {
    let parse = |(name, value): &(&str, String)| (name.parse().unwrap(), value.parse().unwrap());
    Headers(pairs.iter().map(parse).collect())
}

fn definition(random: &mut Rng, id: &str) -> Value {
    let mut json = json!({"id": id, "partitionKey": {"paths": ["/k"]}});
    json["uniqueKeyPolicy"] = json!({"uniqueKeys": [{"paths": ["/unique"]}]});
    if random.bool() {
        json["defaultTtl"] = random.u8(1..20).into();
    }
    if random.u8(..4) > 0 {
        json["vectorEmbeddingPolicy"] =
            json!({"vectorEmbeddings": [{"path": "/v", "dimensions": 2}]});
    }
    if random.bool() {
        json["fullTextPolicy"] = json!({"fullTextPaths": [{"path": "/text", "language": "en-US"}]});
        json["indexingPolicy"] = json!({"fullTextIndexes": [{"path": "/text"}]});
    }
    json
}

/// All of a reply but its charges, which depend on the state of the indexes.
fn outcome(reply: Reply) -> Value {
    let mut body = serde_json::from_slice(&reply.body).unwrap_or(Value::Null);
    for entry in body.as_array_mut().into_iter().flatten() {
        entry["requestCharge"].take();
    }
    json!([
        reply.status.as_u16(),
        reply.headers.get("etag").map(|etag| etag.to_str().unwrap()),
        body
    ])
}

fn contents(service: &Service) -> Vec<Value> {
    let read = |path: &str, given: &[(&'static str, String)]| {
        outcome(answer_with(service, Method::GET, path, given, Value::Null))
    };
    let mut all = Vec::from(["/dbs", "/dbs/d/colls", "/offers"].map(|path| read(path, &[])));
    for id in CONTAINERS {
        let path = format!("/dbs/d/colls/{id}/docs");
        all.extend([
            read(&path, &[]),
            read(&path, &[("a-im", "Incremental Feed".to_owned())]),
        ]);
    }
    all
}

fn answer(service: &Service, method: Method, path: &str, body: Value) -> Reply {
    let key = [("x-ms-documentdb-partitionkey", "[0]".to_owned())];
    answer_with(service, method, path, &key, body)
}

fn answer_with(
    service: &Service,
    method: Method,
    path: &str,
    given: &[(&'static str, String)],
    body: Value,
) -> Reply {
    let headers = &headers(given);
    let request = Request {
        headers,
        body: &body.to_string().into_bytes(),
        access: Access::Write,
        is_secure: false,
        occasion: Occasion::Direct,
    };
    let route = Route::of(&method, &Path::parse(path).unwrap(), headers).unwrap();
    (service.answer(route, &request)).unwrap_or_else(|failure| failure.into_reply())
}
