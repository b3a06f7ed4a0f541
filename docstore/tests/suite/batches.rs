//! Patches, conditions and policies.

use chainleaf_docstore::{
    Condition, Document, Element, Error, IndexKind, IndexOptions, Metric, Operation, Patch, Policy,
    Quantizer, VectorIndex,
};
use serde_json::json;

use crate::rows::{ask, assert_settles, document, options, store, vector};

#[test]
fn a_patch_changes_parts_of_a_document_and_its_terms() {
    let collection = store().collection_or_create("test").unwrap();
    collection.add_index("/v", IndexOptions::new(2)).unwrap();
    let body = json!({"id": "1", "n": 1, "tags": ["b"], "old": {"x": 1}, "gone": 0, "v": [1, 2]});
    collection
        .upsert([Document::from_json(body).unwrap()])
        .unwrap();
    let patch = Patch::new()
        .increment("/n", 2)
        .add("/tags/0", "a")
        .add("/tags/-", "c")
        .relocate("/old/x", "/new")
        .remove("/gone")
        .replace("/v/1", 5);
    collection.patch("1", patch).unwrap();
    let patched =
        json!({"id": "1", "n": 3, "tags": ["a", "b", "c"], "old": {}, "v": [1.0, 5.0], "new": 1});
    assert_eq!(
        ask(
            &collection,
            "SELECT * FROM c WHERE c.n = 3 AND NOT IS_DEFINED(c.gone)"
        ),
        std::slice::from_ref(&patched)
    );

    let first = || Patch::new().set("/n", 0);
    for patch in [
        first().remove("/gone"),
        first().set("/id", "2"),
        first().increment("/tags", 1),
        first().add("/tags/9", 1),
        first().add("/v/-", 1),
        first().set("", 1),
    ] {
        assert!(matches!(
            collection.patch("1", patch),
            Err(Error::InvalidDocument { .. })
        ));
    }
    assert!(matches!(
        collection.patch("2", first()),
        Err(Error::Conflict { found: None, .. })
    ));
    assert_eq!(collection.get("1").unwrap(), Some(patched));
    assert_settles(&collection);
}

#[test]
fn a_batch_sees_its_own_writes_and_is_undone_by_one_failed_condition() {
    let collection = store().collection_or_create("test").unwrap();
    collection.add_index("/v", options()).unwrap();
    let create = |id| Operation::upsert(document(id, 0)).when(Condition::Absent);
    let bump = || Operation::patch("1", Patch::new().increment("/generation", 1));
    let first = collection
        .write([create(1), bump(), create(2), Operation::delete("2")])
        .unwrap()
        .version;
    let fetched = collection.fetch("1").unwrap();
    assert_eq!(
        (fetched.version, fetched.document),
        (
            Some(first),
            Some(json!({"id": 1, "v": vector(1, 0), "generation": 1}))
        )
    );

    let second = collection
        .write([
            Operation::delete("1").when(Condition::Version(first)),
            create(1),
        ])
        .unwrap()
        .version;
    for stale in [bump().when(Condition::Version(first)), create(1)] {
        let refused = collection.write([create(3), stale]);
        assert!(
            matches!(refused, Err(Error::Conflict { found: Some(version), .. }) if version == second)
        );
    }
    assert_eq!(
        ask(
            &collection,
            "SELECT VALUE c.id FROM c WHERE c.generation = 0"
        ),
        [1]
    );
    assert_settles(&collection);
}

#[test]
fn writers_that_retry_on_a_conflict_lose_no_update() {
    let collection = store().collection_or_create("test").unwrap();
    collection.upsert([document(1, 0)]).unwrap();
    let add_one = || {
        let fetched = collection.fetch("1").unwrap();
        let next = document(
            1,
            fetched.document.unwrap()["generation"].as_u64().unwrap() + 1,
        );
        collection
            .write([Operation::upsert(next).when(Condition::Version(fetched.version.unwrap()))])
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..100).for_each(|_| while add_one().is_err() {}));
        }
    });
    assert_eq!(ask(&collection, "SELECT VALUE c.generation FROM c"), [400]);
}

#[test]
fn a_policy_of_cosmos_db_is_read_or_refused_by_cause() {
    let policy = json!({
        "vectorEmbeddings": [{"path": "/v", "dataType": "float16", "dimensions": 10, "distanceFunction": "DotProduct"}],
        "vectorIndexes": [{"path": "/v", "type": "QUANTIZEDflat", "quantizationByteSize": 3, "indexingSearchListSize": 50, "vectorIndexShardKey": ["/t"]}],
        "excludedPaths": [{"path": "/text/?"}],
    });
    let options = IndexOptions::new(10)
        .element(Element::F16)
        .metric(Metric::DotProduct)
        .index(IndexKind::QuantizedFlat)
        .quantizer(Quantizer::Product)
        .code_bytes(3)
        .build_list_size(50);
    let expected = Policy::new()
        .exclude("/text/?")
        .unwrap()
        .index(VectorIndex::new("/v", options).shard_key("/t"))
        .unwrap();
    assert_eq!(Policy::from_json(&policy).unwrap(), expected);

    let store = store();
    (0..2).for_each(|_| drop(store.collection_with_policy("test", &expected).unwrap()));
    assert!(matches!(
        store.collection_with_policy("test", &Policy::new()),
        Err(Error::InvalidPolicy(_))
    ));
    for (place, value, words) in [
        ("/vectorEmbeddings/0/dimensions", json!(5000), "dimensions"),
        (
            "/vectorEmbeddings/0/dataType",
            json!("float64"),
            "float32, float16",
        ),
        ("/vectorIndexes/0/path", json!("/w"), "/w"),
        (
            "/vectorIndexes/0/vectorIndexShardKey",
            json!(["/a", "/b"]),
            "one path",
        ),
        ("/excludedPaths/0/path", json!("/text"), "/?"),
    ] {
        let mut policy = policy.clone();
        *policy.pointer_mut(place).unwrap() = value;
        let message = Policy::from_json(&policy).unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
}
