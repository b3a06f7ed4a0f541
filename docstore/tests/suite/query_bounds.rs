//! Queries whose rows, values or work are too large to hold at once.

use std::time::Duration;

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_docstore::{
    Collection, DatabaseOptions, Document, Error, Filter, IndexKind, IndexOptions, Metric, Policy,
    Sql, Store,
};
use serde_json::{Value, json};

use crate::rows::{ask, rows, store};

fn with(bodies: impl IntoIterator<Item = Value>) -> Collection {
    let collection = store().collection_or_create("test").unwrap();
    let documents = bodies
        .into_iter()
        .zip(0..)
        .map(|(body, id): (_, u32)| Document::new(id.to_string(), body));
    collection.upsert(documents).unwrap();
    collection
}

#[track_caller]
fn assert_over_limit(collection: &Collection, text: &str) {
    let outcome = collection.query(&Sql::parse(text).unwrap()).next();
    assert!(
        matches!(outcome, Some(Err(Error::QueryLimit(_)))),
        "{text:.80}"
    );
}

#[test]
fn sorts_distinct_and_groups_spill_and_give_the_same_rows() {
    const COUNT: u64 = 20_000;
    let disk = SimulatedDisk::new();
    let options = DatabaseOptions::new()
        .memory_bytes(2 << 20)
        .background_threads(false);
    let store = Store::manual(options.open_simulated(&disk).unwrap());
    let collection = store
        .collection_with_policy("test", &Policy::new().exclude("/*").unwrap())
        .unwrap();
    let number = |id: u64| id * 7919 % COUNT;
    let text = |number: u64| format!("{number:060}");
    for ids in Vec::from_iter(0..COUNT).chunks(1000) {
        let document = |&id: &u64| {
            Document::new(
                id.to_string(),
                json!({"s": text(number(id)), "half": text(number(id) / 2)}),
            )
        };
        collection.upsert(ids.iter().map(document)).unwrap();
    }
    store.database().compact().unwrap();
    let mut seen = std::collections::HashSet::new();
    let halves = Vec::from_iter(
        (0..COUNT)
            .map(|id| number(id) / 2)
            .filter(|&half| seen.insert(half))
            .map(text),
    );
    for (query, expected) in [
        (
            "SELECT VALUE c.s FROM c ORDER BY c.s DESC",
            json!(Vec::from_iter((0..COUNT).rev().map(text))),
        ),
        (
            "SELECT VALUE c.s FROM c ORDER BY c.s OFFSET 19000 LIMIT 2",
            json!([text(19_000), text(19_001)]),
        ),
        ("SELECT DISTINCT VALUE c.half FROM c", json!(halves)),
        ("SELECT DISTINCT VALUE LOWER(c.half) FROM c", json!(halves)),
        (
            "SELECT VALUE [c.half, COUNT(1)] FROM c GROUP BY c.half",
            (0..COUNT / 2).map(|half| json!([text(half), 2])).collect(),
        ),
    ] {
        assert!(Value::from(ask(&collection, query)) == expected, "{query}");
        // That it spills shows when no file can be made.
        disk.inject(Some(Fault::ReadOnly));
        let error = collection
            .query(&Sql::parse(query).unwrap())
            .find_map(Result::err);
        assert!(
            error.is_some_and(|error| error.to_string().contains("temporary file")),
            "{query}"
        );
        disk.inject(None);
    }
}

#[test]
fn the_rows_that_an_offset_skips_are_never_made() {
    let collection = with((0..2000).map(|n| json!({"n": n * 7 % 2000, "v": [n, 1]})));
    collection.add_index("/v", IndexOptions::new(2)).unwrap();
    collection.catch_up().unwrap();
    let (found, stats) = rows(
        &collection,
        &Sql::parse("SELECT * FROM c ORDER BY c.n OFFSET 1900 LIMIT 10").unwrap(),
    );
    assert_eq!((&found[0]["n"], found.len()), (&json!(1900), 10));
    assert!(stats.vector_reads <= 10, "{stats:?}");
}

#[test]
fn a_page_of_large_rows_is_short() {
    let collection = with((0..12).map(|n| json!({"n": n, "s": "x".repeat(1 << 20), "v": [n, 1]})));
    collection.add_index("/v", IndexOptions::new(2)).unwrap();
    collection.catch_up().unwrap();
    for ending in [
        "",
        "WHERE c.n >= 0",
        "ORDER BY c.n",
        "ORDER BY VectorDistance(c.v, [1, 0])",
        "ORDER BY VectorDistance(c.v, [1, 0]) LIMIT 12",
    ] {
        let mut rows = collection.query(&Sql::parse(&format!("SELECT * FROM c {ending}")).unwrap());
        let sizes = Vec::from_iter(std::iter::from_fn(|| {
            Some(rows.next_page()?.unwrap().len())
        }));
        assert!(
            sizes.iter().sum::<usize>() == 12 && sizes.iter().all(|&size| size <= 3),
            "{ending}: {sizes:?}"
        );
    }
    // Once the first group has shown how large the documents are, each is read only once.
    let (ids, stats) = rows(
        &collection,
        &Sql::parse("SELECT VALUE c.n FROM c WHERE c.n >= 0").unwrap(),
    );
    assert!(ids.len() == 12 && stats.document_reads < 24, "{stats:?}");
}

#[test]
fn a_value_that_is_too_large_is_undefined_and_a_row_that_is_too_large_is_an_error() {
    let collection = with([json!({"s": "x".repeat(16), "list": Vec::from_iter(0..1000)})]);
    assert_eq!(
        ask(&collection, "SELECT VALUE REPLICATE(c.s, 2000000) FROM c"),
        [""; 0]
    );
    for part in ["REPLICATE(c.s, 1000000)", "REPLICATE('x', 16000000)"] {
        assert_over_limit(
            &collection,
            &format!("SELECT VALUE [{}] FROM c", vec![part; 500].join(",")),
        );
    }
    assert_over_limit(
        &collection,
        "SELECT VALUE StringSplit(REPLICATE(c.s, 1000000), 'x') FROM c",
    );
    assert_over_limit(
        &collection,
        "SELECT VALUE ARRAY(SELECT VALUE c.list FROM a IN c.list JOIN b IN c.list) FROM c",
    );
}

#[test]
fn joins_cannot_nest_a_value_without_end() {
    let collection = with([json!({"list": Vec::from_iter(0..80_000)})]);
    let wrap = |at: usize| {
        format!(
            "JOIN (SELECT VALUE {}x{at}{}) x{}",
            "[".repeat(50),
            "]".repeat(50),
            at + 1
        )
    };
    let joins = String::from_iter((0..9).map(|at| wrap(at) + " "));
    assert_over_limit(
        &collection,
        &format!("SELECT VALUE x9 FROM c.list[0] x0 {joins}"),
    );
    let list = Vec::from_iter((0..2001).map(|n| (-n).to_string())).join(",");
    assert_eq!(
        ask(
            &collection,
            &format!("SELECT VALUE t FROM c JOIN t IN c.list WHERE t IN ({list})")
        ),
        [0]
    );
    let (found, stats) = rows(
        &collection,
        &Sql::parse("SELECT VALUE t FROM c JOIN t IN c.list").unwrap(),
    );
    assert!(
        found.len() == 80_000 && stats.document_reads < 8,
        "{stats:?}"
    );
}

#[test]
fn patterns_take_linear_time_or_are_refused() {
    let collection = with([json!({"s": "a".repeat(4 << 20)})]);
    assert_over_limit(
        &collection,
        "SELECT VALUE RegexExtractAll(LEFT(c.s, 300000), '.*[^a-z]|[a-z]') FROM c",
    );
    let many = "a".repeat(100_000);
    for pattern in [
        format!("%{many}b%"),
        format!("%{many}b"),
        format!("%{many}_b%"),
        format!("{}b%", "%a".repeat(100_000)),
    ] {
        assert_eq!(
            ask(
                &collection,
                &format!("SELECT VALUE c.s LIKE '{pattern}' FROM c")
            ),
            [false]
        );
    }
    assert_eq!(
        ask(&collection, "SELECT VALUE RegexMatch(c.s, '(a+)+b') FROM c"),
        [false]
    );
    assert_over_limit(
        &collection,
        &format!("SELECT VALUE c.s LIKE '%{many}[^a]%' FROM c"),
    );
}

#[test]
fn a_join_of_a_billion_rows_in_one_document_stops_at_each_deadline_and_resumes_there() {
    let collection = with([json!({"list": Vec::from_iter(0..1000)})]);
    let from = "FROM c JOIN a IN c.list JOIN b IN c.list JOIN d IN c.list";
    let sql = |text: String| Sql::parse(&text).unwrap().time_budget(Duration::ZERO);
    let found = collection.query(&sql(format!(
        "SELECT VALUE a * 1000000 + b * 1000 + d {from}"
    )));
    assert!(
        found
            .take(2500)
            .map(Result::unwrap)
            .eq((0..2500).map(Value::from))
    );
    for text in [
        format!("SELECT VALUE COUNT(1) {from}"),
        format!("SELECT a {from} WHERE d < 0"),
        format!("SELECT TOP 1 a {from} ORDER BY d"),
    ] {
        assert_eq!(
            collection.query(&sql(text)).next_page().unwrap().unwrap(),
            [""; 0]
        );
    }
}

#[test]
fn a_long_list_to_exclude_reads_each_posting_once() {
    let collection = with((0..3000).map(|n| json!({"n": n})));
    let list = Vec::from_iter((0..10_000).map(|n| (2 * n).to_string()));
    let unequal = Vec::from_iter(list.iter().map(|n| format!("c.n != {n}")));
    for condition in [
        format!("c.n NOT IN ({})", list.join(",")),
        unequal.join(" AND "),
    ] {
        let (found, stats) = rows(
            &collection,
            &Sql::parse(&format!("SELECT VALUE COUNT(1) FROM c WHERE {condition}")).unwrap(),
        );
        assert_eq!((found, stats.document_reads), (vec![json!(1500)], 0));
        assert!(stats.posting_reads < 3000, "{stats:?}");
    }
}

#[test]
fn repeated_deletes_by_an_unindexed_filter_cost_in_proportion_to_the_documents() {
    let cost = |count: u64, partitions| {
        let collection = with((0..count).map(|n| json!({"n": n})));
        collection.repartition(partitions).unwrap();
        let filter = Filter::parse("c.n % 2 = 0").unwrap();
        let batches = std::iter::repeat_with(|| collection.delete_matching(&filter, 50).unwrap());
        let units: f64 = batches
            .take_while(|written| written.deleted > 0)
            .map(|written| written.request_units)
            .sum();
        assert_eq!(collection.count().unwrap(), count / 2);
        units
    };
    for partitions in [1, 3] {
        assert!(cost(5000, partitions) < 11.0 * cost(500, partitions));
    }
}

#[test]
fn a_wide_lookup_stops_at_the_deadline_and_goes_on_in_the_next_page() {
    const COUNT: u64 = 30_000;
    let number = |id: u64| id * 7919 % COUNT;
    let collection = with((0..COUNT).map(|id| json!({"n": number(id), "m": id % 7})));
    let matches = || (0..COUNT).filter(|&id| number(id) >= 10);
    for (text, expected) in [
        (
            "SELECT VALUE COUNT(1) FROM c WHERE c.n >= 10",
            json!([COUNT - 10]),
        ),
        (
            "SELECT VALUE SUM(c.m) FROM c WHERE c.n >= 10",
            json!([matches().map(|id| id % 7).sum::<u64>()]),
        ),
        ("SELECT TOP 2 VALUE c.n FROM c ORDER BY c.n", json!([0, 1])),
        (
            "SELECT VALUE c.n FROM c WHERE c.n >= 10",
            matches().map(number).collect(),
        ),
    ] {
        let sql = Sql::parse(text).unwrap().time_budget(Duration::ZERO);
        let mut pages = collection.query(&sql);
        let mut found = Vec::new();
        let mut reads_before = 0;
        while let Some(page) = pages.next_page() {
            found.extend(page.unwrap());
            let reads = pages.stats().posting_reads;
            assert!(reads - reads_before < COUNT / 2, "{text}");
            reads_before = reads;
        }
        assert_eq!(json!(found), expected, "{text}");
        assert!(reads_before < 2 * COUNT, "{text}");
    }
}

#[test]
fn a_filtered_vector_query_ends_though_its_lookup_is_needed_twice() {
    let document = |id: u64| match id {
        50 => json!({"n": id, "v": [id, 0]}),
        _ => json!({"n": id, "v": [id, 0], "big": "x".repeat(if id < 60 { 100_000 } else { 1 })}),
    };
    let collection = with((0..20_000).map(document));
    let flat = IndexOptions::new(2)
        .metric(Metric::Euclidean)
        .index(IndexKind::Flat);
    collection.add_index("/v", flat).unwrap();
    let text =
        "SELECT TOP 55 VALUE c.big FROM c WHERE c.n >= 0 ORDER BY VectorDistance(c.v, [0, 0])";
    let mut pages = collection.query(&Sql::parse(text).unwrap().time_budget(Duration::ZERO));
    let pages = std::iter::from_fn(|| pages.next_page()).take(200);
    assert_eq!(pages.map(|page| page.unwrap().len()).sum::<usize>(), 55);
}
