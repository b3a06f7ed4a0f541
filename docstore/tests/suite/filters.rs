//! The property index against a plain scan, on random documents and filters.

use chainleaf_docstore::{
    Collection, Document, Filter, FilterPlan, IndexOptions, Operation, Patch, Policy, Search, Sql,
};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::rows::{ask, assert_settles, rows, store};

pub fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())].clone()
}

fn value(random: &mut Rng, depth: u32) -> Value {
    let long = |end: &str| json!("x".repeat(47) + end);
    match random.u8(..if depth == 0 { 7 } else { 10 }) {
        0 => pick(random, &[json!(null), json!(true), json!(false)]),
        1 | 2 => random.i8(-2..4).into(),
        3 => pick(
            random,
            &[
                json!(1.0),
                json!(-0.0),
                json!(0.5),
                json!(u64::MAX),
                json!(i64::MIN),
                json!(1u64 << 53),
                json!((1u64 << 53) + 1),
                json!(9007199254740992.0),
                json!(1e300),
            ],
        ),
        4 | 5 => pick(
            random,
            &["", "a", "ab", "a\0", "A", "b", "é", "\u{10ffff}", "a%"],
        )
        .into(),
        6 => long(pick(random, &["", "a", "é", "aa", "ab", "b"])),
        7 => (0..random.u8(..4))
            .map(|_| value(random, depth - 1))
            .collect(),
        8 if random.u8(..8) == 0 => (0..30).collect(),
        _ => object(random, depth - 1),
    }
}

pub fn object(random: &mut Rng, depth: u32) -> Value {
    let mut property =
        |name: &str| (random.u8(..4) > 0).then(|| (name.to_owned(), value(random, depth)));
    Value::Object(
        ["a", "b", "c"]
            .into_iter()
            .filter_map(&mut property)
            .collect(),
    )
}

pub fn condition(random: &mut Rng, depth: u32) -> String {
    let path = pick(
        random,
        &[
            "c.a", "c.a", "c.b", "c.c", "c.a.b", "c.b.a", "c.a[0]", "c.c[1].a", "c['a']", "c.none",
            "c.v", "c.v[0]",
        ],
    );
    let (x, y, text) = (
        value(random, 1),
        value(random, 0),
        pick(
            random,
            &["", "a", "A", "é", &"x".repeat(47), &("x".repeat(47) + "aa")],
        )
        .to_owned(),
    );
    let compare = pick(random, &["=", "=", "!=", "<", "<=", ">", ">="]);
    match random.u8(..if depth == 0 { 13 } else { 24 }) {
        0 if random.u8(..4) == 0 => format!("ARRAY_CONTAINS([{x}, {y}], {path})"),
        0..3 => format!("{path} {compare} {x}"),
        3 => format!("{y} {compare} {path}"),
        4 => format!("{path} {} ({x}, {y})", pick(random, &["IN", "NOT IN"])),
        5 => format!(
            "({path} {} {x} AND {y})",
            pick(random, &["BETWEEN", "NOT BETWEEN"])
        ),
        6 => format!(
            "IS_{}({path})",
            pick(
                random,
                &[
                    "DEFINED",
                    "NULL",
                    "BOOL",
                    "NUMBER",
                    "STRING",
                    "ARRAY",
                    "OBJECT",
                    "PRIMITIVE"
                ]
            )
        ),
        7 => format!(
            "ARRAY_CONTAINS({path}, {x}{})",
            pick(random, &["", ", true"])
        ),
        8 => format!(
            "STARTSWITH({path}, '{text}'{})",
            pick(random, &["", ", true"])
        ),
        9 => format!(
            "{path} {} '{text}{}'",
            pick(random, &["LIKE", "NOT LIKE"]),
            pick(random, &["", "%", "_", "%b"])
        ),
        10 => path.to_owned(),
        11 => format!(
            "{path} {compare} {}",
            pick(random, &["c.b", "undefined", "1 + 1"])
        ),
        12 => format!(
            "{}({path}, {x}, {y})",
            pick(random, &["ARRAY_CONTAINS_ANY", "ARRAY_CONTAINS_ALL"])
        ),
        13..17 => format!("NOT ({})", condition(random, depth - 1)),
        _ => format!(
            "({} {} {})",
            condition(random, depth - 1),
            pick(random, &["AND", "OR"]),
            condition(random, depth - 1)
        ),
    }
}

fn operation(random: &mut Rng) -> Operation {
    let id = random.u8(..150).to_string();
    let mut body = object(random, 2);
    body["id"] = id.clone().into();
    match random.u8(..10) {
        0 => return Operation::delete(id),
        1 => {}
        _ => body["v"] = json!([random.u8(..3), random.u8(..)]),
    }
    Operation::upsert(Document::from_json(body).unwrap())
}

fn policies() -> [Policy; 3] {
    let partial = || {
        Policy::new()
            .exclude("/a/*")?
            .include("/a/b/?")?
            .exclude("/b/?")?
            .exclude("/c/[]/*")
    };
    [
        Policy::new().exclude("/*").unwrap(),
        Policy::new(),
        partial().unwrap(),
    ]
}

#[test]
fn the_indexed_plan_equals_a_plain_scan() {
    let mut by_index = 0;
    for seed in 0..12 {
        let mut random = Rng::with_seed(seed);
        let store = store();
        let all = [0, 1, 2].map(|at| {
            store
                .collection_with_policy(&at.to_string(), &policies()[at])
                .unwrap()
        });
        for round in 0..4 {
            let batch: Vec<_> = (0..120).map(|_| operation(&mut random)).collect();
            let to_delete = Filter::parse(&condition(&mut random, 1)).unwrap();
            for collection in &all {
                match round {
                    1 => collection.add_index("/v", IndexOptions::new(2)).unwrap(),
                    3 => collection.drop_index("/v").unwrap(),
                    _ => collection.catch_up().unwrap(),
                }
                collection.write(batch.clone()).unwrap();
                collection.delete_matching(&to_delete, 10).unwrap();
            }
            for _ in 0..150 {
                let condition = condition(&mut random, 3);
                let answers = |collection: &Collection| {
                    let (ids, stats) = rows(
                        collection,
                        &Sql::parse(&format!("SELECT VALUE c.id FROM c WHERE {condition}"))
                            .unwrap(),
                    );
                    let count = ask(
                        collection,
                        &format!("SELECT VALUE COUNT(1) FROM c WHERE {condition}"),
                    );
                    assert_eq!(count, [ids.len()], "{condition}");
                    let filter = Filter::parse(&condition).unwrap();
                    let hits = collection
                        .search(&Search::new(&[1.0, 50.0]).k(5).filter(&filter))
                        .ok()
                        .map(|found| found.hits);
                    ((ids, hits), stats.filter)
                };
                let [scanned, indexed, partly] = all.each_ref().map(answers);
                assert_eq!(indexed.0, scanned.0, "seed {seed}: {condition}");
                assert_eq!(partly.0, scanned.0, "seed {seed}: {condition}");
                by_index += usize::from(indexed.1 == FilterPlan::Index);
            }
        }
        all.iter().for_each(assert_settles);
    }
    assert!(by_index > 1500, "{by_index}");
}

#[test]
fn only_true_keeps_a_row() {
    let collection = store().collection_or_create("test").unwrap();
    let bodies = [
        json!({"id": "one", "x": 1}),
        json!({"id": "two", "x": 2.0}),
        json!({"id": "null", "x": null}),
        json!({"id": "text", "x": "1"}),
        json!({"id": "none"}),
    ];
    collection
        .upsert(bodies.map(|body| Document::from_json(body).unwrap()))
        .unwrap();
    for (condition, expected) in [
        ("c.x = 1.0", "one"),
        ("NOT (c.x = 1)", "two null text"),
        ("c.x != 1", "two null text"),
        ("c.x < 2", "one"),
        ("NOT (c.x < 2)", "two"),
        ("c.x = null", "null"),
        ("NOT IS_DEFINED(c.x)", "none"),
        ("c.x > 1 OR c.id = 'none'", "two none"),
        ("NOT (c.x > 1 AND c.id = 'none')", "one two null text"),
    ] {
        let found = ask(
            &collection,
            &format!("SELECT VALUE c.id FROM c WHERE {condition}"),
        );
        assert_eq!(found, Vec::from_iter(expected.split(' ')), "{condition}");
    }
}

#[test]
fn documents_too_large_to_list_and_postings_of_many_buckets_are_still_found() {
    let collection = store().collection_or_create("test").unwrap();
    let small =
        |id: u32| Document::from_json(json!({"id": id, "even": id.is_multiple_of(2)})).unwrap();
    collection.upsert((0..66_000).map(small)).unwrap();
    let words: Vec<_> = (0..20_000).map(|at| format!("w{at}")).collect();
    collection
        .patch(
            "1",
            Patch::new()
                .set("/words", words)
                .set(&format!("/{}", "n".repeat(600)), 5),
        )
        .unwrap();
    collection
        .patch(
            "65999",
            Patch::new().set(&format!("/{}", "n".repeat(600)), 5),
        )
        .unwrap();
    for (condition, count) in [
        ("c.even".to_owned(), 33_000),
        ("c.id >= 65000".to_owned(), 1000),
        ("ARRAY_CONTAINS(c.words, 'w19999')".to_owned(), 1),
        (format!("c.{} = 5", "n".repeat(600)), 2),
    ] {
        assert_eq!(
            ask(
                &collection,
                &format!("SELECT VALUE COUNT(1) FROM c WHERE {condition}")
            ),
            [count]
        );
    }
    assert_settles(&collection);
}
