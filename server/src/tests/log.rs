//! One log of commands must leave the same store, on any release and however its application is interrupted.

use std::io;

use base64::prelude::{BASE64_STANDARD, Engine};
use chainleaf_docstore::bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_replica::{Command as Entry, Folder, Machine};
use chainleaf_simulator::seeds;
use fastrand::Rng;
use http::Method;
use serde_json::{Value, json};

use super::{CONTAINERS, answer, contents, definition, headers, outcome};
use crate::replication::command::{Command, decode_reply};
use crate::service::Service;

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

fn apply(machine: &Machine<Service>, entry: &Entry) -> io::Result<Value> {
    let reply = machine.apply_next(entry.clone())?;
    Ok(decode_reply(&reply).map_or(Value::Null, outcome))
}

fn open(disk: &SimulatedDisk) -> Machine<Service> {
    Machine::open_alone(Folder::simulated(disk, &SimulatedDisk::new()).unwrap()).unwrap()
}

fn random_log(random: &mut Rng, length: u64) -> Vec<Entry> {
    let entry = |index: u64| Entry {
        // A new leader's clock can be behind.
        time_ms: 1_700_000_000_000 + 400 * index + random.u64(..2000),
        seed: random.u64(..),
        data: request(random),
    };
    (0..length).map(entry).collect()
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
        let log = random_log(random, 200);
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

/// A reply's status, and a hash of its ETag and its body. The wording of a refusal may change.
fn digest(outcome: &Value) -> String {
    fn without_messages(value: &mut Value) {
        match value {
            Value::Object(object) => {
                object.remove("message");
                object.values_mut().for_each(without_messages);
            }
            Value::Array(array) => array.iter_mut().for_each(without_messages),
            _ => {}
        }
    }
    let mut outcome = outcome.clone();
    without_messages(&mut outcome);
    let hash = ring::digest::digest(&ring::digest::SHA256, outcome.to_string().as_bytes());
    BASE64_STANDARD.encode(&hash.as_ref()[..9])
}

/// Nodes of different releases apply the same log. If this fails, raise the commands' version, and keep the old behaviour for version 1.
#[test]
fn commands_of_version_1_have_the_outcomes_that_they_have_always_had() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/format-2/commands.tsv"
    );
    let run = |log: Vec<Entry>| {
        let machine = open(&SimulatedDisk::new());
        let line = |entry: &Entry| {
            let outcome = apply(&machine, entry).unwrap();
            let (time_ms, seed, status) = (entry.time_ms, entry.seed, outcome[0].clone());
            let hash = digest(&json!([outcome, machine.read(contents).unwrap()]));
            let data = BASE64_STANDARD.encode(&entry.data);
            format!("{time_ms}\t{seed}\t{data}\t{status}\t{hash}\n")
        };
        String::from_iter(log.iter().map(line))
    };
    if std::env::var_os("CHAINLEAF_WRITE_FIXTURES").is_some() && !std::fs::exists(path).unwrap() {
        let successes = |seed| {
            run(random_log(&mut Rng::with_seed(seed), 150))
                .matches("\t20")
                .count()
        };
        let seed = (0..12).max_by_key(|&seed| successes(seed)).unwrap();
        std::fs::write(path, run(random_log(&mut Rng::with_seed(seed), 150))).unwrap();
    }
    let recorded = std::fs::read_to_string(path).unwrap();
    let parse = |line: &str| {
        let fields = Vec::from_iter(line.split('\t'));
        Entry {
            time_ms: fields[0].parse().unwrap(),
            seed: fields[1].parse().unwrap(),
            data: BASE64_STANDARD.decode(fields[2]).unwrap(),
        }
    };
    let found = run(recorded.lines().map(parse).collect());
    let differing = found
        .lines()
        .zip(recorded.lines())
        .position(|(a, b)| a != b);
    assert_eq!((differing, found.lines().count()), (None, 150));
}

#[test]
fn a_condition_whose_value_depends_on_the_machine_is_refused_even_if_it_is_constant() {
    let machine = open(&SimulatedDisk::new());
    let status = |method, path: &str, body: Value| {
        let reply = machine.read(|service| answer(service, method, path, body));
        reply.unwrap().status.as_u16()
    };
    status(Method::POST, "/dbs", json!({"id": "d"}));
    let container = json!({"id": "a", "partitionKey": {"paths": ["/k"]}});
    status(Method::POST, "/dbs/d/colls", container);
    status(
        Method::POST,
        "/dbs/d/colls/a/docs",
        json!({"id": "x", "k": 0}),
    );
    for (condition, expected) in [
        ("c.k < SQRT(2)", 200),
        ("c.k < EXP(1.5)", 400),
        ("EXISTS(SELECT VALUE SIN(c.k))", 400),
        ("VectorDistance([1, 2], [2, 1]) > 0", 400),
        ("c.k < GetCurrentTimestamp()", 400),
    ] {
        let patch = json!({
            "operations": [{"op": "set", "path": "/n", "value": 1}],
            "condition": format!("FROM c WHERE {condition}"),
        });
        let found = status(Method::PATCH, "/dbs/d/colls/a/docs/x", patch);
        assert_eq!(found, expected, "{condition}");
    }
}
