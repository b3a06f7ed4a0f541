//! Any bytes as a request to the server. The first two choose its method and path, and the third its body's
//! start. Then each line is a header, whose first byte chooses its name, until an empty line and the body.
#![no_main]

#[allow(dead_code)]
#[path = "../../server/src/protocol/mod.rs"]
mod protocol;

use std::time::SystemTime;

use http::{HeaderValue, Method};
use protocol::failure::Result;
use protocol::headers::Headers;
use protocol::item::ItemRequest;
use protocol::key::Keys;
use protocol::partition_key::{KeyPaths, KeyValues};
use protocol::query::{PageToken, parse_feed_etag, parse_json, parse_query};
use protocol::route::{Path, Route};

const METHODS: [Method; 5] = [
    Method::GET,
    Method::POST,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
];
const PATHS: [&str; 6] = [
    "",
    "/dbs/",
    "/offers/",
    "/dbs/d/colls/c/",
    "/dbs/d/colls/c/docs",
    "/dbs/d/colls/c/docs/",
];
/// Each header's name, and how its value starts.
const HEADERS: [(&str, &str); 16] = [
    ("authorization", "type%3Dmaster%26ver%3D1.0%26sig%3D"),
    ("x-ms-date", "Thu, 01 Jan 1970 00:"),
    ("x-ms-documentdb-partitionkey", "["),
    ("x-ms-documentdb-partitionkey", "[\"k\"]"),
    ("x-ms-documentdb-isquery", "true"),
    ("x-ms-cosmos-is-batch-request", "True"),
    ("x-ms-cosmos-is-query-plan-request", "true"),
    ("x-ms-documentdb-is-upsert", "true"),
    ("a-im", "Incremental Feed"),
    ("x-ms-start-epk", ""),
    ("x-ms-end-epk", ""),
    ("x-ms-max-item-count", ""),
    ("x-ms-continuation", "q1.2.3."),
    ("if-none-match", "\"4"),
    ("x-ms-offer-throughput", ""),
    ("x-ms-cosmos-offer-autopilot-settings", "{"),
];
const BODIES: [&str; 5] = [
    "",
    r#"{"query": "SELECT @a", "parameters": [{"name": "@a", "value": "#,
    r#"[{"operationType": "Upsert", "resourceBody": {"id": "k", "k": "k"}"#,
    r#"[{"operationType": "Patch", "id": "k", "resourceBody": [{"op": "set", "path": "/a", "value": 1}"#,
    r#"[{"operationType": "Patch", "id": "k", "resourceBody": {"operations": [], "condition": "FROM c"#,
];

fn choose<T>(choices: &[T], byte: u8) -> &T {
    &choices[usize::from(byte) % choices.len()]
}

fn read_headers(headers: &Headers) -> Result<()> {
    let _ = (
        headers.page_rows(),
        headers.throughput(),
        headers.wants_body(),
    );
    if let Some(token) = headers
        .text("x-ms-continuation")?
        .and_then(PageToken::parse)
    {
        let again = PageToken::parse(&token.to_string()).expect("a token parses back");
        assert_eq!(again.to_string(), token.to_string());
    }
    let _ = headers.text("if-none-match")?.map(parse_feed_etag);
    if let Some((range, key)) = headers.hash_range()?.zip(headers.partition_key()?) {
        let hash = key.hash();
        assert!(!range.is_only(&hash) || range.contains(&hash));
        range.overlap(&hash, false);
    }
    Ok(())
}

fn read_batch(headers: &Headers, body: &[u8]) -> Result<()> {
    let key = headers.partition_key()?.unwrap_or(KeyValues(vec![None]));
    for paths in [&["/id"][..], &["/k"], &["/k", "/a/b"]] {
        let paths = KeyPaths(paths.iter().map(|&path| path.to_owned()).collect());
        for item in parse_json::<Vec<ItemRequest>>(body)? {
            if paths.check(&key, false).is_ok()
                && let Ok((_, pending)) = item.translate(&paths, &key, true)
            {
                assert!(pending.body.is_none_or(|body| paths.has(&body, &key)));
            }
        }
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let &[method, path, body, ref rest @ ..] = bytes else {
        return;
    };
    let mut lines = rest.split(|&byte| byte == b'\n');
    let path = [
        *choose(&PATHS, path),
        &String::from_utf8_lossy(lines.next().unwrap_or_default()),
    ]
    .concat();
    let mut headers = Headers::default();
    while let Some([name, value @ ..]) = lines.next() {
        let &(name, start) = choose(&HEADERS, *name);
        if let Ok(value) = HeaderValue::from_bytes(&[start.as_bytes(), value].concat()) {
            headers.0.append(name, value);
        }
    }
    let body = [
        choose(&BODIES, body).as_bytes(),
        &Vec::from_iter(lines).concat(),
    ]
    .concat();
    let method = choose(&METHODS, method);

    let keys = Keys {
        primary: "A".repeat(32).parse().expect("it is base64"),
        read_only: None,
    };
    if let Ok(path) = Path::parse(&path) {
        assert!(
            keys.authenticate(method, &path, &headers, SystemTime::UNIX_EPOCH)
                .is_err()
        );
        match Route::of(method, &path, &headers).map(|route| route.describe()) {
            Ok((_, only_reads)) if method == Method::GET => assert!(only_reads),
            Ok((_, only_reads)) => assert!(!only_reads || method == Method::POST),
            Err(failure) => assert!(failure.into_reply().status.is_client_error()),
        }
    }
    let _ = (
        read_headers(&headers),
        read_batch(&headers, &body),
        parse_query(&body),
    );
});
