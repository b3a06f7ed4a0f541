//! One random log must leave the same store, however its application is interrupted.
#![allow(clippy::unwrap_used)]

use std::io;

use chainleaf_docstore::bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_replica::{Command as Entry, Folder, Machine};
use chainleaf_simulator::seeds;
use fastrand::Rng;
use http::Method;
use serde_json::{Value, json};

use super::command::{Command, decode_reply};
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

/// An operation as a batch spells it.
fn operation(random: &mut Rng, key: u8) -> Value {
    let id = random.u8(..8).to_string();
    let kind = *random
        .choice(&[
            "Create", "Upsert", "Upsert", "Replace", "Patch", "Patch", "Delete", "Read",
        ])
        .unwrap();
    let body = match kind {
        "Patch" => json!({
            "operations": [{"op": "incr", "path": "/n", "value": 1}],
            "condition": random.choice([None, Some("FROM c WHERE c.n < 2"), Some("FROM c WHERE RAND() < 0.5")]),
        }),
        _ => json!({
            "id": id, "k": key, "n": 0, "unique": random.u8(..30), "v": [random.u8(..), 1],
            "text": "fox ".repeat(random.usize(..300)),
        }),
    };
    json!({"operationType": kind, "id": id, "resourceBody": body})
}

fn request(random: &mut Rng) -> Vec<u8> {
    let (id, key) = (*random.choice(&CONTAINERS).unwrap(), random.u8(..2));
    let container = format!("/dbs/d/colls/{id}");
    let mut given = vec![("x-ms-documentdb-partitionkey", format!("[{key}]"))];
    let (method, path, body) = match random.u8(..100) {
        0..6 => return Vec::new(),
        6..12 => (Method::POST, "/dbs".to_owned(), json!({"id": "d"})),
        12 if random.bool() => (Method::DELETE, "/dbs/d".to_owned(), Value::Null),
        12..22 => (
            Method::POST,
            "/dbs/d/colls".to_owned(),
            definition(random, id),
        ),
        22 => (Method::DELETE, container, Value::Null),
        23..28 => (Method::PUT, container, definition(random, id)),
        28..30 => (
            Method::POST,
            format!("{container}/operations/partitionkeydelete"),
            Value::Null,
        ),
        30..65 => {
            let flags = [
                "x-ms-cosmos-batch-atomic",
                "x-ms-cosmos-batch-continue-on-error",
            ];
            given.extend(flags.map(|name| (name, random.bool().to_string())));
            given.push(("x-ms-cosmos-is-batch-request", "true".to_owned()));
            let operations = (0..random.u8(1..8))
                .map(|_| operation(random, key))
                .collect();
            (Method::POST, format!("{container}/docs"), operations)
        }
        _ => {
            let mut own = operation(random, key);
            let item = format!("{container}/docs/{}", own["id"].as_str().unwrap());
            let (method, path) = match own["operationType"].as_str().unwrap() {
                "Patch" => (Method::PATCH, item),
                "Delete" => (Method::DELETE, item),
                "Replace" => (Method::PUT, item),
                _ => (Method::POST, format!("{container}/docs")),
            };
            (method, path, own["resourceBody"].take())
        }
    };
    Command::new(
        &method,
        &path,
        &headers(&given),
        body.to_string().as_bytes(),
    )
    .encode()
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
        let headers = &headers(given);
        let request = Request {
            headers,
            body: b"",
            access: Access::Read,
            is_secure: false,
            occasion: Occasion::Direct,
        };
        let route = Route::of(&Method::GET, &Path::parse(path).unwrap(), headers).unwrap();
        outcome(
            service
                .answer(route, &request)
                .unwrap_or_else(|failure| failure.into_reply()),
        )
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

fn apply(machine: &Machine<Service>, entry: &Entry) -> io::Result<Value> {
    let reply = machine.apply_next(entry.clone())?;
    Ok(decode_reply(&reply).map_or(Value::Null, outcome))
}

fn open(disk: &SimulatedDisk) -> Machine<Service> {
    Machine::open_alone(Folder::simulated(disk, &SimulatedDisk::new()).unwrap()).unwrap()
}

fn do_background_work(service: &Service, random: &mut Rng) {
    let store = service.store();
    let name = format!("d/{}", random.choice(&CONTAINERS).unwrap());
    let _the_disk_may_have_failed = match random.bool() {
        true => store
            .collection(&name)
            .and_then(|own| own.catch_up())
            .is_ok(),
        false => store.database().checkpoint().is_ok(),
    };
}

#[test]
fn one_log_leaves_equal_documents_versions_and_outcomes_despite_crashes() {
    let (mut crashes, mut successes) = (0, 0);
    for seed in seeds(12) {
        let random = &mut Rng::with_seed(seed);
        let entry = |index: u64| Entry {
            // A new leader's clock can be behind.
            time_ms: 1_700_000_000_000 + 400 * index + random.u64(..2000),
            seed: random.u64(..),
            data: request(random),
        };
        let log = Vec::from_iter((0..200).map(entry));
        let calm = open(&SimulatedDisk::new());
        let step = |entry| (apply(&calm, entry).unwrap(), calm.read(contents).unwrap());
        let expected = Vec::from_iter(log.iter().map(step));
        successes += expected
            .iter()
            .filter(|(outcome, _)| outcome[0].as_u64() < Some(300))
            .count();

        let mut disk = SimulatedDisk::new();
        'restart: loop {
            let machine = open(&disk);
            let first = machine.next_index() as usize;
            let last_call = disk.calls() + random.u64(..150);
            disk.inject(Some(Fault::PowerLossAt(last_call)));
            for (index, entry) in log.iter().enumerate().skip(first) {
                let outcome = apply(&machine, entry);
                let state = machine.read(contents).unwrap();
                if random.u8(..5) == 0 {
                    machine
                        .read(|service| do_background_work(service, random))
                        .unwrap();
                }
                if disk.calls() >= last_call {
                    (disk, crashes) = (disk.crash(random.u64(..)), crashes + 1);
                    continue 'restart;
                }
                // No client waits for an entry that is resumed.
                let outcome = outcome.unwrap();
                assert!(
                    index == first || outcome == expected[index].0,
                    "seed {seed}, entry {index}: {outcome}"
                );
                assert_eq!(
                    state, expected[index].1,
                    "seed {seed}, entry {index}, resumed at {first}"
                );
            }
            break;
        }
    }
    assert!(crashes > 200 && successes > 800, "{crashes} {successes}");
}
