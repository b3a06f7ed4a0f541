//! Sorts, groups and joins: the plans that read the property index, against a plain scan.

use std::num::NonZeroUsize;
use std::time::Duration;

use chainleaf_docstore::{Collection, Document, IndexOptions, Metric, Policy, Search, Sql};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::filters::{condition, object, pick};
use crate::rows::{ask, by_pages, rows, store};

fn query(random: &mut Rng) -> String {
    let is_joined = random.u8(..4) == 0;
    let paths = [
        "c.a",
        "c.b",
        "c.n",
        "c.u",
        "c.a.b",
        "c.none",
        "c._ts",
        if is_joined { "t" } else { "c.c[0]" },
    ];
    let (path, other) = (pick(random, &paths), pick(random, &paths));
    let mut from = String::from(if is_joined {
        "FROM c JOIN t IN c.list"
    } else {
        "FROM c"
    });
    from += &match random.u8(..8) {
        0..3 => String::new(),
        3 => format!(" WHERE c.n >= {}", random.u8(..9)),
        4 => format!(" WHERE {path} < {} AND c.u % 3 != 0", random.u8(..)),
        5 => format!(" WHERE {other} IN (1, 2, 'a')"),
        _ => format!(" WHERE {}", condition(random, 1)),
    };
    let direction = pick(random, &["", "DESC"]);
    let limit = match random.u8(..6) {
        0 => String::new(),
        1 => format!("OFFSET {} LIMIT 5", random.u16(250..300)),
        _ => format!("OFFSET {} LIMIT {}", random.u8(..9), random.u8(..40)),
    };
    let result = pick(random, &["c.id", "c.b", "c", &format!("[c.id, {path}]")]).to_owned();
    match random.u8(..13) {
        0..3 => format!("SELECT VALUE {result} {from} ORDER BY {path} {direction} {limit}"),
        3 => format!(
            "SELECT VALUE {result} {from} ORDER BY {path} {direction}, {other} DESC {limit}"
        ),
        4 => format!("SELECT VALUE {result} {from} {limit}"),
        5 => format!(
            "SELECT DISTINCT {} {path} {from} {limit}",
            pick(random, &["", "VALUE"])
        ),
        6 => format!(
            "SELECT DISTINCT VALUE {other} {from} ORDER BY {} {direction} {limit}",
            pick(random, &[path, other])
        ),
        7 => format!("SELECT {path} AS k, COUNT(1) AS n {from} GROUP BY {path} {limit}"),
        8 => format!(
            "SELECT VALUE {path} {from} GROUP BY {path} ORDER BY {path} {direction} {limit}"
        ),
        9 => format!("SELECT {path} AS k, SUM(c.u) AS s {from} GROUP BY {path}, {other} {limit}"),
        10 => format!(
            "SELECT VALUE [{path}, COUNT(1)] {from} GROUP BY {path} ORDER BY COUNT(1) {direction} {limit}"
        ),
        11 => format!("SELECT VALUE COUNT(1) FROM (SELECT DISTINCT VALUE {path} {from})"),
        _ => format!("SELECT MIN({path}) AS low, MAX({other}) AS high, COUNT(1) AS n {from}"),
    }
}

fn documents(random: &mut Rng, has_unindexed: bool) -> Vec<Document> {
    let document = |id: u32| {
        let mut body = object(random, 1);
        body["id"] = id.into();
        body["n"] = random.u8(..9).into();
        body["u"] = (id * 7 % 400).into();
        body["v"] = json!([id % 3, 1]);
        body["list"] = (0..random.u8(..4)).map(|_| random.u8(..4)).collect();
        if has_unindexed && id == 77 {
            body["many"] = vec![true; 17_000].into();
        }
        Document::from_json(body).unwrap()
    };
    (0..400).map(document).collect()
}

/// Each page is read by a query of its own, from the text of a token.
fn by_sized_pages(collection: &Collection, sql: &Sql, size: usize, is_exact: bool) -> Vec<Value> {
    let sql = sql.clone().page_size(NonZeroUsize::new(size).unwrap());
    let mut all = Vec::new();
    let mut token = None::<String>;
    loop {
        let mut rows = collection.query(&sql);
        if let Some(token) = token {
            rows = rows.resume(token.parse().unwrap());
        }
        let mut page = Vec::new();
        while rows.continuation().is_none()
            && let Some(more) = rows.next_page()
        {
            page.extend(more.unwrap());
        }
        token = rows.continuation().map(ToString::to_string);
        assert!(
            !is_exact
                || page.len() == size
                || token.is_none() && page.len() < size && (all.is_empty() || !page.is_empty())
        );
        all.extend(page);
        if token.is_none() {
            return all;
        }
    }
}

#[test]
fn random_queries_give_the_same_rows_by_index_and_by_scan_on_any_partitions_paged_and_whole() {
    let mut by_index = 0;
    for seed in chainleaf_simulator::seeds(4) {
        let mut random = Rng::with_seed(seed);
        let store = store();
        let all = [
            ("scanned", "/*", 1),
            ("indexed", "/x/?", 1),
            ("split", "/x/?", 3),
        ]
        .map(|(name, excluded, partitions)| {
            let collection = store
                .collection_with_policy(name, &Policy::new().exclude(excluded).unwrap())
                .unwrap();
            collection.repartition(partitions).unwrap();
            collection
                .upsert(documents(&mut Rng::with_seed(seed), seed % 4 == 3))
                .unwrap();
            collection
                .delete((30..60).map(|id| id.to_string()))
                .unwrap();
            if seed % 2 == 0 {
                collection.add_index("/v", IndexOptions::new(2)).unwrap();
            }
            collection
        });
        for _ in 0..30 {
            let text = query(&mut random);
            println!("seed {seed}: {text}");
            let sql = Sql::parse(&text).unwrap_or_else(|error| panic!("{text}: {error}"));
            let (expected, scanned) = rows(&all[0], &sql);
            let check = |found: Vec<Value>, way: &str| {
                assert_eq!(found, expected, "seed {seed}, {way}: {text}");
            };
            let hurried = sql.clone().time_budget(Duration::ZERO);
            let is_sorted = text.contains(" BY ");
            for collection in &all {
                let (found, stats) = rows(collection, &sql);
                by_index +=
                    usize::from(is_sorted && 2 * stats.document_reads < scanned.document_reads);
                check(found, "whole");
                check(rows(collection, &hurried).0, "hurried");
                check(by_pages(collection, &hurried, || ()), "merged");
                let size = (expected.len() / 4).max(1) + random.usize(..3);
                check(
                    by_sized_pages(
                        collection,
                        pick(&mut random, &[&sql, &hurried]),
                        size,
                        is_sorted,
                    ),
                    "sized",
                );
                check(
                    by_pages(
                        collection,
                        &sql.clone().page_size(size.try_into().unwrap()),
                        || (),
                    ),
                    "sized and merged",
                );
            }
        }
    }
    assert!(by_index > 20, "{by_index}");
}

fn events(count: u64) -> Collection {
    let collection = store().collection_or_create("test").unwrap();
    let event = |id: u64| {
        Document::from_json(json!({"id": id, "ts": id * 7919 % count, "kind": format!("k{}", id % 5), "even": id.is_multiple_of(2)})).unwrap()
    };
    collection.upsert((0..count).map(event)).unwrap();
    collection
}

#[test]
fn orders_extremes_and_counts_read_the_index_and_not_the_documents() {
    let collection = events(10_000);
    for (text, first, documents_max, postings_max) in [
        (
            "SELECT TOP 20 VALUE c.ts FROM c ORDER BY c.ts DESC",
            json!(9999),
            20,
            30,
        ),
        (
            "SELECT TOP 20 VALUE c.ts FROM c ORDER BY c.ts",
            json!(0),
            20,
            10_100,
        ),
        (
            "SELECT TOP 20 VALUE c.ts FROM c WHERE c.ts < 5000 ORDER BY c.ts DESC",
            json!(4999),
            20,
            1100,
        ),
        (
            "SELECT TOP 20 VALUE c.ts FROM c WHERE c.even ORDER BY c.ts DESC",
            json!(9998),
            20,
            100,
        ),
        ("SELECT VALUE MAX(c.ts) FROM c", json!(9999), 2, 10),
        (
            "SELECT VALUE MIN(c.ts) FROM c WHERE NOT c.even",
            json!(1),
            2,
            100,
        ),
        ("SELECT DISTINCT VALUE c.kind FROM c", json!("k0"), 0, 300),
        (
            "SELECT VALUE [c.kind, COUNT(1)] FROM c WHERE c.even GROUP BY c.kind",
            json!(["k0", 1000]),
            0,
            400,
        ),
        (
            "SELECT VALUE c.ts FROM c WHERE ARRAY_CONTAINS([7, 3], c.id)",
            json!(3757),
            2,
            10,
        ),
    ] {
        let (found, stats) = rows(&collection, &Sql::parse(text).unwrap());
        assert_eq!(found[0], first, "{text}");
        assert!(
            stats.document_reads <= documents_max && stats.posting_reads <= postings_max,
            "{text}: {stats:?}"
        );
    }
}

#[test]
fn a_page_of_an_ordered_query_has_its_size_and_costs_only_its_own_rows_even_after_a_split() {
    let collection = events(10_000);
    for order in ["c.ts DESC", "c.ts", "c.kind"] {
        let text = format!("SELECT VALUE c.id FROM c ORDER BY {order}");
        let expected = ask(&collection, &text);
        let sql = Sql::parse(&text)
            .unwrap()
            .page_size(NonZeroUsize::new(20).unwrap());
        let mut token = None;
        for (number, expected) in expected.chunks(20).take(110).enumerate() {
            let page = collection.query_page(&sql, token.as_ref()).unwrap();
            assert!(
                page.is_final() && page.rows().into_iter().eq(expected),
                "{order}"
            );
            assert!(
                number == 0 || page.stats.document_reads + page.stats.posting_reads < 300,
                "{order}: {:?}",
                page.stats
            );
            token = page.continuation;
            if number == 100 && order == "c.kind" {
                collection.repartition(2).unwrap();
            }
        }
    }
}

#[test]
fn a_list_in_array_contains_routes_to_partitions_and_shards() {
    let policy = Policy::new().partition_key(["/t"]).unwrap();
    let collection = store().collection_with_policy("test", &policy).unwrap();
    collection
        .add_vector_index(
            &chainleaf_docstore::VectorIndex::new("/v", IndexOptions::new(2)).shard_key("/t"),
        )
        .unwrap();
    collection.repartition(8).unwrap();
    collection
        .upsert(
            (0..200).map(|id| {
                Document::from_json(json!({"id": id, "t": id % 50, "v": [1, id]})).unwrap()
            }),
        )
        .unwrap();
    let text = "SELECT TOP 9 VALUE c.id FROM c WHERE ARRAY_CONTAINS(@list, c.t) ORDER BY VectorDistance(c.v, [1, 0])";
    let (found, stats) = rows(
        &collection,
        &Sql::with_parameters(text, &[("list", json!([7]))]).unwrap(),
    );
    assert_eq!(
        (json!(found), stats.partitions, stats.shards),
        (json!([7, 57, 107, 157]), 1, 1)
    );
}

#[test]
fn a_search_gives_the_best_hit_of_each_group_however_many_near_hits_one_group_has() {
    let collection = store().collection_or_create("test").unwrap();
    collection
        .add_index("/v", IndexOptions::new(2).metric(Metric::Euclidean))
        .unwrap();
    let chunk = |id: u64| {
        Document::from_json(json!({"id": id, "file": (id / 100).max(5), "v": [id, 0]})).unwrap()
    };
    collection.upsert((0..1000).rev().map(chunk)).unwrap();
    for partitions in [1, 3] {
        collection.repartition(partitions).unwrap();
        let search = Search::new(&[0.0, 0.0])
            .k(3)
            .group_by("/file")
            .ids_only(true);
        let ids = |found: chainleaf_docstore::Found| {
            Vec::from_iter(found.hits.into_iter().map(|hit| hit.id))
        };
        assert_eq!(
            ids(collection.search(&search).unwrap()),
            ["0", "600", "700"]
        );
        let mut cursor = collection.cursor(&search);
        assert_eq!(
            [(); 2].map(|()| ids(cursor.next_page().unwrap())).concat(),
            ["0", "600", "700", "800", "900"]
        );
        let text =
            "SELECT TOP 3 VALUE c.id FROM c GROUP BY c.file ORDER BY VectorDistance(c.v, [0, 0])";
        assert_eq!(ask(&collection, text), [0, 600, 700]);
    }
}

#[test]
fn a_value_first_appears_in_a_document_that_is_too_large_to_be_indexed() {
    let collection = store().collection_or_create("test").unwrap();
    let mut bodies =
        Vec::from_iter((0..100).map(|id| json!({"id": id, "x": if id == 1 { "a" } else { "b" }})));
    bodies[0]["many"] = vec![true; 17_000].into();
    collection
        .upsert(
            bodies
                .into_iter()
                .map(|body| Document::from_json(body).unwrap()),
        )
        .unwrap();
    assert_eq!(
        ask(&collection, "SELECT DISTINCT VALUE c.x FROM c"),
        ["b", "a"]
    );
    let (found, stats) = rows(
        &events(2000),
        &Sql::parse("SELECT DISTINCT TOP 2 VALUE c.ts FROM c").unwrap(),
    );
    assert!(
        found.len() == 2 && stats.document_reads + stats.posting_reads < 300,
        "{stats:?}"
    );
}
