//! A collection gives the same results however it is partitioned.

use std::num::NonZeroUsize;
use std::time::Duration;

use chainleaf_docstore::{
    Collection, Condition, Document, Error, Filter, IndexOptions, Operation, Patch, Policy, Search,
    Sql, Store,
};
use serde_json::{Value, json};

use crate::rows::{ask, assert_settles, by_pages, document, options, rows, store, vector};

const QUERIES: [&str; 14] = [
    "SELECT VALUE c.id FROM c",
    "SELECT * FROM c WHERE c.n = 3 OFFSET 7 LIMIT 30",
    "SELECT TOP 5 c.id, c.x FROM c WHERE c.x > 0.5",
    "SELECT DISTINCT VALUE c.tenant FROM c",
    "SELECT TOP 40 VALUE c.id FROM c ORDER BY c.n DESC",
    "SELECT VALUE c.id FROM c WHERE c.n < 2 ORDER BY c.rare, c.tenant",
    "SELECT DISTINCT VALUE c.n FROM c ORDER BY c.x OFFSET 1 LIMIT 3",
    "SELECT TOP 9 VALUE c.rare FROM c ORDER BY c.n",
    "SELECT COUNT(1), SUM(c.x), AVG(c.x), MIN(c.rare), MAX(c.tenant) FROM c WHERE c.n != 1",
    "SELECT VALUE COUNT(1)",
    "SELECT VALUE c.n FROM c WHERE c.id IN (5, 6, 700, '8')",
    "SELECT TOP 25 VALUE c.id FROM c ORDER BY VectorDistance(c.v, @v, true)",
    "SELECT VALUE c.id FROM c WHERE c.n < 4 ORDER BY VectorDistance(c.v, @v, true)",
    "SELECT TOP 12 VALUE c.id FROM c ORDER BY VectorDistance(c.pair, [1, 1])",
];

/// Many documents have equal properties and equal vectors, so that results tie.
fn row(id: u64) -> Document {
    let mut body = json!({"id": id, "n": id % 7, "x": (id as f64).sin(), "tenant": format!("t{}", id % 11), "v": vector(id % 200, 0), "pair": [id % 3, 1]});
    if id.is_multiple_of(5) {
        body["rare"] = if id.is_multiple_of(10) {
            Value::Null
        } else {
            id.into()
        };
    }
    Document::from_json(body).unwrap()
}

pub fn fill(collection: &Collection) {
    collection.upsert((0..600).map(row)).unwrap();
    collection
        .delete((100..150).map(|id| id.to_string()))
        .unwrap();
    collection
        .upsert((120..900).rev().step_by(2).map(row))
        .unwrap();
}

fn filled(store: &Store, name: &str, key: &[&str], partitions: usize) -> Collection {
    let policy = Policy::new().partition_key(key.iter().copied()).unwrap();
    let collection = store.collection_with_policy(name, &policy).unwrap();
    collection.add_index("/v", options()).unwrap();
    collection.repartition(partitions).unwrap();
    fill(&collection);
    collection
}

fn sql(text: &str) -> Sql {
    Sql::with_parameters(text, &[("v", json!(vector(3, 0)))]).unwrap()
}

pub fn answers(collection: &Collection) -> Vec<Value> {
    let mut all = Vec::new();
    for text in QUERIES {
        let whole = rows(collection, &sql(text)).0;
        assert_eq!(
            by_pages(collection, &sql(text).time_budget(Duration::ZERO), || ()),
            whole,
            "{text}"
        );
        all.push(whole.into());
    }
    let vector = vector(3, 0);
    let filter = Filter::parse("c.n > 1").unwrap();
    let search = Search::new(&vector).k(45).exact(true).filter(&filter);
    let mut cursor = collection.cursor(&search);
    let pages = std::iter::from_fn(|| {
        Some(cursor.next_page().unwrap().hits).filter(|hits| !hits.is_empty())
    });
    let each = collection
        .search_each(&search, &[&vector, &[9.0; 32]])
        .unwrap()
        .into_iter()
        .map(|found| found.hits);
    for hits in pages
        .chain([collection.search(&search).unwrap().hits])
        .chain(each)
    {
        all.push(
            hits.into_iter()
                .map(|hit| json!([hit.id, hit.score, hit.document]))
                .collect(),
        );
    }
    all.push(
        collection
            .documents()
            .map(|document| document.unwrap().into_body())
            .collect(),
    );
    all.push(json!([
        collection.count().unwrap(),
        collection.get("7").unwrap(),
        collection.get("100").unwrap(),
        collection.vector("8", None).unwrap()
    ]));
    all
}

#[track_caller]
pub fn assert_same(collection: &Collection, expected: &[Value]) {
    let found = answers(collection);
    found
        .iter()
        .zip(expected)
        .enumerate()
        .for_each(|(at, (found, expected))| assert_eq!(found, expected, "answer {at}"));
    assert_eq!(found.len(), expected.len());
}

#[test]
fn searches_and_queries_give_the_same_rows_in_the_same_order_over_any_partitions() {
    let store = store();
    let one = filled(&store, "one", &["/id"], 1);
    let expected = answers(&one);
    for (name, key, count) in [
        ("two", &["/id"][..], 2),
        ("eight", &["/id"], 8),
        ("tenants", &["/tenant", "/n"], 8),
    ] {
        let collection = filled(&store, name, key, count);
        assert!(
            collection
                .partitions()
                .unwrap()
                .iter()
                .filter(|partition| partition.documents > 0)
                .count()
                > count / 2
        );
        assert_same(&collection, &expected);
        assert_settles(&collection);
    }
    for count in [8, 3, 2, 1] {
        one.repartition(count).unwrap();
        assert_eq!(one.partitions().unwrap().len(), count);
        assert_same(&one, &expected);
        assert_settles(&one);
    }
}

#[test]
fn a_token_of_final_pages_and_an_open_query_outlive_splits_and_merges() {
    let collection = filled(&store(), "test", &["/id"], 1);
    let mut counts = [3, 1, 4, 2].into_iter().cycle();
    let mut reshape = || collection.repartition(counts.next().unwrap()).unwrap();
    let open = collection.query(&sql(QUERIES[0]));
    let expected = rows(&collection, &sql(QUERIES[0])).0;
    for text in [QUERIES[0], QUERIES[12]] {
        let paged = sql(text).page_size(NonZeroUsize::new(150).unwrap());
        assert_eq!(
            rows(&collection, &sql(text)).0,
            by_pages(&collection, &paged, &mut reshape)
        );
    }
    let sum = sql("SELECT SUM(c.x) FROM c").time_budget(Duration::ZERO);
    let token = collection.query_page(&sum, None).unwrap().continuation;
    collection.repartition(5).unwrap();
    assert!(matches!(
        collection.query_page(&sum, token.as_ref()),
        Err(Error::InvalidContinuation)
    ));
    collection
        .delete_matching(&Filter::all([]), usize::MAX)
        .unwrap();
    assert_eq!(open.map(Result::unwrap).collect::<Vec<_>>(), expected);
}

#[test]
fn a_request_that_names_the_key_goes_to_its_partition_and_others_pay_for_all() {
    let store = store();
    let by_id = filled(&store, "ids", &["/id"], 8);
    let by_tenant = filled(&store, "tenants", &["/tenant", "/n", "/rare"], 8);
    let asked = |collection, condition| {
        rows(
            collection,
            &sql(&format!("SELECT VALUE COUNT(1) FROM c WHERE {condition}")),
        )
        .1
    };
    assert_eq!(asked(&by_id, "c.id = 7 AND c.n = 0").partitions, 1);
    assert_eq!(asked(&by_tenant, "c.tenant = 't1'").partitions, 1);
    assert_eq!(
        asked(&by_tenant, "c.n = 1 AND c.rare = null AND c.tenant = 't1'").partitions,
        1
    );
    assert!(asked(&by_tenant, "c.tenant = 't1' OR c.tenant IN ('t2', 't3')").partitions <= 3);
    let everywhere = asked(&by_tenant, "c.n = 1");
    assert_eq!(
        (everywhere.partitions, everywhere.request_units.floor()),
        (8, 8.0)
    );
    assert_eq!(
        json!([everywhere.matches]),
        json!(ask(&by_id, "SELECT VALUE COUNT(1) FROM c WHERE c.n = 1"))
    );
    let within = by_tenant
        .with_partition_key([json!("t7"), json!(0), Value::Null])
        .unwrap();
    for collection in [&by_id, &within] {
        let fetched = collection.fetch("7").unwrap();
        assert!(fetched.document.is_some() && fetched.request_units < 2.0);
    }

    // A property `id` that is not the document's id must be looked for everywhere.
    let in_root = filled(&store, "home", &["/id"], 1);
    for collection in [&by_id, &in_root] {
        collection
            .upsert((0..20).map(|at| Document::new(format!("stray {at}"), json!({"id": 7}))))
            .unwrap();
        collection.repartition(8).unwrap();
        assert_eq!(
            ask(collection, "SELECT VALUE COUNT(1) FROM c WHERE c.id = 7"),
            [21]
        );
    }
}

#[test]
fn an_id_is_unique_within_its_partition_key() {
    let store = store();
    for count in [1, 4] {
        let policy =
            Policy::from_json(&json!({"partitionKey": {"paths": ["/tenant"], "kind": "Hash"}}))
                .unwrap();
        let collection = store
            .collection_with_policy(&count.to_string(), &policy)
            .unwrap();
        collection.repartition(count).unwrap();
        let of = |tenant: Value| Document::new("1", json!({"tenant": tenant}));
        collection
            .write([
                Operation::upsert(of(json!("a"))),
                Operation::patch("1", Patch::new().set("/n", 1)),
            ])
            .unwrap();
        collection.upsert([of(json!("b"))]).unwrap();
        assert!(matches!(collection.get("1"), Err(Error::AmbiguousId(_))));
        assert!(matches!(
            collection.delete(["1"]),
            Err(Error::AmbiguousId(_))
        ));
        let within = collection.with_partition_key([json!("b")]).unwrap();
        for (refused, words) in [
            (
                within
                    .patch("1", Patch::new().set("/tenant", "c"))
                    .map(drop),
                "cannot change the partition key",
            ),
            (
                collection.upsert([of(json!([1]))]).map(drop),
                "the partition key /tenant must be",
            ),
            (
                collection.with_partition_key([]).map(drop),
                "takes 1 values",
            ),
            (
                collection.add_index("/tenant", IndexOptions::new(1)),
                "overlaps",
            ),
            (
                store
                    .collection_with_policy(
                        collection.name(),
                        &Policy::new().partition_key(["/id"]).unwrap(),
                    )
                    .map(drop),
                "made with the partition key",
            ),
        ] {
            assert!(
                refused.as_ref().unwrap_err().to_string().contains(words),
                "{refused:?}"
            );
        }
        assert_eq!(within.delete(["1", "2"]).unwrap().deleted, 1);
        assert_eq!(
            collection.get("1").unwrap(),
            Some(json!({"tenant": "a", "n": 1}))
        );
        assert_settles(&collection);
    }
}

#[test]
fn a_batch_that_one_partition_refuses_changes_none() {
    let collection = filled(&store(), "test", &["/id"], 4);
    let before = answers(&collection);
    let fresh = || (1000..1040).map(|id| Operation::upsert(document(id, 0)));
    for id in 0..8 {
        let short = Document::from_json(json!({"id": id, "v": [1]})).unwrap();
        for bad in [
            Operation::upsert(short),
            Operation::delete(id.to_string()).when(Condition::Absent),
        ] {
            assert!(collection.write(fresh().chain([bad])).is_err());
        }
    }
    assert_same(&collection, &before);
    assert_eq!(
        collection
            .delete_matching(&Filter::parse("c.n < 6").unwrap(), 333)
            .unwrap()
            .deleted,
        333
    );
}
