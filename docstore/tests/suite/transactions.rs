//! Batches that delete by filter, read or have filters as conditions, and reads of many ids.

use std::collections::BTreeMap;

use chainleaf_docstore::{
    Collection, Condition, Document, Error, Extras, Filter, IndexOptions, InvalidDocument,
    Operation, Patch, Policy, Property, Sql,
};
use serde_json::{Value, json};

use crate::rows::store;

fn keyed_by(path: &str, partitions: usize) -> Collection {
    let policy = Policy::new().partition_key([path]).unwrap();
    let collection = store().collection_with_policy("test", &policy).unwrap();
    collection.repartition(partitions).unwrap();
    collection
}

fn upsert(body: Value) -> Operation {
    Operation::upsert(Document::from_json(body).unwrap())
}

#[test]
fn a_delete_by_filter_sees_the_earlier_operations_of_its_batch_and_not_the_later() {
    for (path, partitions) in [("/id", 1), ("/id", 3), ("/tenant", 3)] {
        let collection = keyed_by(path, partitions);
        collection.add_index("/v", IndexOptions::new(2)).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        let mut model = BTreeMap::new();
        for _ in 0..150 {
            let mut deleted = 0;
            let mut operation = |_| {
                let (id, n) = (random.u32(..20), random.u32(1..5));
                let count = model.len();
                let text = match random.u32(..8) {
                    0 => format!("c.n = {n}"),
                    1 => format!("c.v[0] = {n}"),
                    2 => format!("c.tenant = {} AND c.n = {n}", id % 4),
                    _ => {
                        model.insert(id, n);
                        return upsert(json!({"id": id, "tenant": id % 4, "n": n, "v": [n, 1]}));
                    }
                };
                let is_spared = |own: u32| text.contains("tenant") && own % 4 != id % 4;
                model.retain(|&own, &mut value| value != n || is_spared(own));
                deleted += (count - model.len()) as u64;
                Operation::delete_matching(Filter::parse(&text).unwrap())
            };
            let operations = Vec::from_iter((0..6).map(&mut operation));
            assert_eq!(collection.write(operations).unwrap().deleted, deleted);
            let ids = Vec::from_iter((0..20).map(|id| id.to_string()));
            let found = collection.get_many(&ids).unwrap();
            for (id, body) in (0..).zip(found) {
                assert_eq!(
                    body.map(|body| body["n"].clone()),
                    model.get(&id).map(|&n| json!(n))
                );
            }
        }
        assert!(collection.check().unwrap().problems.is_empty());
    }
}

#[test]
fn a_transaction_reports_each_operation_or_the_one_that_was_refused() {
    let collection = keyed_by("/id", 2);
    let add = || Operation::patch("a", Patch::new().increment("/n", 1));
    let if_n_is = |n| add().when_matching(Property::new("n").equals(n));
    let operations = [
        upsert(json!({"id": "a", "n": 1})),
        if_n_is(1),
        Operation::read("a"),
        Operation::delete("b"),
    ];
    let (written, receipts) = collection.transact(operations).unwrap();
    assert_eq!(
        Vec::from_iter(receipts.iter().map(|own| own.existed)),
        [false, true, true, false]
    );
    assert_eq!(receipts[2].body, Some(json!({"id": "a", "n": 2})));
    let stored = collection
        .items(&["a"], Extras::ALL)
        .unwrap()
        .0
        .remove(0)
        .unwrap();
    assert_eq!(
        (receipts[2].stamp, stored.stamp.version),
        (Some(stored.stamp), written.version)
    );

    let refusal = collection.transact([if_n_is(2), if_n_is(2)]).unwrap_err();
    assert!(matches!(
        (refusal.position, refusal.error),
        (Some(1), Error::Unmatched(_))
    ));
    let refusal = collection
        .transact([add(), Operation::read("b")])
        .unwrap_err();
    assert_eq!(refusal.position, Some(1));
    let conditional = Operation::delete_matching(Filter::all([])).when(Condition::Present);
    assert!(collection.write([conditional]).is_err());
    assert_eq!(collection.get("a").unwrap(), Some(stored.body));
}

#[test]
fn an_id_under_two_keys_is_ambiguous_within_a_batch_too() {
    let collection = keyed_by("/tenant", 1);
    let under = |tenant| upsert(json!({"id": "1", "tenant": tenant}));
    let patch = || Operation::patch("1", Patch::new().set("/seen", true));
    let is_ambiguous =
        |operations: Vec<_>| matches!(collection.write(operations), Err(Error::AmbiguousId(_)));
    assert!(is_ambiguous(vec![under("a"), under("b"), patch()]));
    collection.write([under("a"), under("a"), patch()]).unwrap();
    assert!(is_ambiguous(vec![under("b"), patch()]));
    collection
        .write([Operation::delete("1"), under("b"), patch()])
        .unwrap();
    assert_eq!(
        collection.get("1").unwrap(),
        Some(json!({"id": "1", "tenant": "b", "seen": true}))
    );
}

#[test]
fn a_vector_at_a_path_of_the_partition_key_is_refused() {
    let document = Document::new("1", json!({}))
        .with_vector("/tenant", vec![1.0])
        .unwrap();
    let refused = keyed_by("/tenant", 1).upsert([document]);
    assert!(matches!(
        refused,
        Err(Error::InvalidDocument {
            cause: InvalidDocument::PartitionKey(_),
            ..
        })
    ));
}

#[test]
fn a_filtered_query_answers_as_a_collection_of_only_the_matches_would() {
    let (all, only) = (keyed_by("/tenant", 3), keyed_by("/tenant", 1));
    let body =
        |id: u32| json!({"id": id, "tenant": id % 3, "n": id % 7, "tags": [id, 1], "v": [id, 9]});
    all.write((0..60).map(body).map(upsert)).unwrap();
    only.write((1..60).step_by(3).map(body).map(upsert))
        .unwrap();
    for text in [
        "SELECT * FROM c WHERE c.n = 1 OR true ORDER BY c.id",
        "SELECT VALUE COUNT(1) FROM c WHERE GetCurrentTimestamp() > 0",
        "SELECT c.n, COUNT(1) AS k FROM c GROUP BY c.n ORDER BY COUNT(1), c.n",
        "SELECT VALUE COUNT(1) FROM c ORDER BY c.n",
        "SELECT VALUE SUM(t) FROM t IN c.tags",
        "SELECT VALUE MAX(s.id) FROM (SELECT TOP 5 c.id FROM c ORDER BY c.id) s",
        "SELECT DISTINCT VALUE c.tenant FROM c",
        "SELECT TOP 3 VALUE c.id FROM c ORDER BY VectorDistance(c.v, [1, 1])",
    ] {
        let sql = Sql::parse(text).unwrap();
        let rows = |collection: &Collection, sql: &Sql| {
            collection
                .query(sql)
                .collect::<Result<Vec<_>, _>>()
                .unwrap()
        };
        let filtered = sql
            .clone()
            .filter(&Property::new("tenant").equals(1))
            .unwrap();
        assert_eq!(rows(&all, &filtered), rows(&only, &sql), "{text}");
    }
}
