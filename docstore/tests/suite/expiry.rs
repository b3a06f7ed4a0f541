//! Times of writes, and expiry.

use std::time::Duration;

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_docstore::{
    Collection, Condition, DatabaseOptions, Document, Error, Filter, IndexOptions, Metric,
    Operation, Patch, Policy, Search, Store, TimeToLive, VectorIndex,
};
use serde_json::{Value, json};

use crate::rows::{ask, assert_settles, store};

const START: u64 = 1_700_000_000;

fn set_time(store: &Store, seconds: f64) {
    store.set_time(Duration::from_secs(START) + Duration::from_secs_f64(seconds));
}

fn document(id: u32, ttl: Value) -> Document {
    Document::from_json(json!({"id": id, "ttl": ttl, "kind": "k", "v": [id, 0]})).unwrap()
}

#[track_caller]
fn assert_has(collection: &Collection, ids: &[u32]) {
    let texts = Vec::from_iter(ids.iter().map(u32::to_string));
    for query in [
        "SELECT VALUE c.id FROM c",
        "SELECT VALUE c.id FROM c WHERE c.kind = 'k' ORDER BY c.id",
        "SELECT VALUE c.id FROM c GROUP BY c.id",
        "SELECT VALUE c.id FROM c ORDER BY VectorDistance(c.v, [0, 0])",
    ] {
        assert_eq!(ask(collection, query), ids, "{query}");
    }
    assert_eq!(ask(collection, "SELECT VALUE COUNT(1) FROM c"), [ids.len()]);
    assert_eq!(ask(collection, "SELECT VALUE MIN(c.id) FROM c"), ids[..1]);
    assert_eq!(collection.count().unwrap(), ids.len() as u64);
    assert!(
        collection
            .documents()
            .map(|document| document.unwrap().id().to_owned())
            .eq(texts.clone())
    );
    let hits = collection
        .search(&Search::new(&[0.0, 0.0]).k(2))
        .unwrap()
        .hits;
    assert!(hits.iter().map(|hit| &hit.id).eq(texts.iter().take(2)));
    for id in (0..4).map(|id| id.to_string()) {
        let found = [
            collection.get(&id).unwrap().is_some(),
            collection.version(&id).unwrap().is_some(),
            collection.vector(&id, None).unwrap().is_some(),
        ];
        assert_eq!(found, [texts.contains(&id); 3], "{id}");
    }
    assert_eq!(collection.check().unwrap().problems, [""; 0]);
}

fn filled(store: &Store, policy: Value) -> Collection {
    let collection = store
        .collection_with_policy("test", &Policy::from_json(&policy).unwrap())
        .unwrap();
    collection
        .add_index("/v", IndexOptions::new(2).metric(Metric::Euclidean))
        .unwrap();
    collection
        .upsert(
            [json!(null), json!(5), json!(20), json!(-1)]
                .into_iter()
                .zip(0..)
                .map(|(ttl, id)| document(id, ttl)),
        )
        .unwrap();
    collection
}

#[test]
fn an_expired_document_is_invisible_at_once_and_is_removed_later() {
    for key in ["/id", "/kind"] {
        let disk = SimulatedDisk::new();
        let open = || Store::manual(DatabaseOptions::new().open_simulated(&disk).unwrap());
        let store = open();
        let collection = filled(
            &store,
            json!({"defaultTtl": 10, "partitionKey": {"paths": [key]}}),
        );
        set_time(&store, 4.999);
        assert_has(&collection, &[0, 1, 2, 3]);
        set_time(&store, 5.0);
        assert_has(&collection, &[0, 2, 3]);
        collection
            .patch("2", Patch::new().set("/seen", true))
            .unwrap();
        collection.repartition(3).unwrap();
        drop((collection, store));

        let store = open();
        let collection = store.collection("test").unwrap();
        set_time(&store, 24.0);
        assert_has(&collection, &[2, 3]);
        assert_eq!(
            ask(&collection, "SELECT VALUE c._ts FROM c"),
            [START + 5, START]
        );
        assert_eq!(collection.remove_expired().unwrap(), 2);
        set_time(&store, 25.0);
        assert_settles(&collection);
        assert_eq!(collection.check().unwrap().documents, 1);
    }
}

#[test]
fn to_a_writer_an_expired_document_does_not_exist() {
    let store = store();
    let collection = filled(&store, json!({"defaultTtl": 10}));
    set_time(&store, 30.0);
    assert!(matches!(
        collection.patch("0", Patch::new()),
        Err(Error::Conflict { found: None, .. })
    ));
    assert_eq!(collection.delete(["1"]).unwrap().deleted, 0);
    assert_eq!(
        collection
            .delete_matching(&Filter::parse("c.id < 3").unwrap(), 9)
            .unwrap()
            .deleted,
        0
    );
    collection
        .write([Operation::upsert(document(2, json!(1))).when(Condition::Absent)])
        .unwrap();
    assert_has(&collection, &[2, 3]);
    for ttl in [
        json!(0),
        json!(-2),
        json!(1.5),
        json!("1"),
        json!(1_u64 << 31),
    ] {
        assert!(collection.validate(&document(9, ttl.clone())).is_err());
        assert!(matches!(
            collection.upsert([document(9, ttl)]),
            Err(Error::InvalidDocument { .. })
        ));
    }
}

#[test]
fn a_ttl_property_means_nothing_until_expiry_is_turned_on_and_again_once_it_is_off() {
    let store = store();
    let collection = filled(&store, json!({"excludedPaths": [{"path": "/x/?"}]}));
    collection.upsert([document(4, json!("soon"))]).unwrap();
    set_time(&store, 15.0);
    assert_has(&collection, &[0, 1, 2, 3, 4]);
    collection
        .set_default_ttl(Some(TimeToLive::Forever))
        .unwrap();
    assert_has(&collection, &[0, 2, 3, 4]);
    collection.set_default_ttl(None).unwrap();
    set_time(&store, 1000.0);
    assert_has(&collection, &[0, 2, 3, 4]);
}

#[test]
fn a_salvage_keeps_the_times_and_the_settings() {
    let folder = tempfile::tempdir().unwrap();
    let [source, saved] = ["source", "saved"].map(|name| folder.path().join(name));
    let policy = json!({"defaultTtl": 10, "uniqueKeyPolicy": {"uniqueKeys": [{"paths": ["/id"]}]}, "changeFeedPolicy": {"retentionDuration": 5}});
    let collection = filled(&crate::rows::open_without_threads(&source), policy);
    let (policy, token) = (
        collection.policy().unwrap(),
        collection.latest_change_token().unwrap(),
    );
    drop(collection);
    Store::salvage(
        &source,
        &saved,
        &DatabaseOptions::new(),
        &Default::default(),
    )
    .unwrap();
    let store = crate::rows::open_without_threads(&saved);
    let collection = store.collection("test").unwrap();
    set_time(&store, 7.0);
    assert_has(&collection, &[0, 2, 3]);
    assert_eq!(collection.policy().unwrap(), policy);
    assert!(matches!(
        collection.changes(Some(token), Duration::ZERO),
        Err(Error::InvalidContinuation)
    ));
}

#[test]
fn the_background_thread_removes_expired_documents() {
    let store = Store::new(
        DatabaseOptions::new()
            .open_simulated(&SimulatedDisk::new())
            .unwrap(),
        Default::default(),
    );
    let collection = filled(
        &store,
        json!({"defaultTtl": 1, "changeFeedPolicy": {"retentionDuration": 5}}),
    );
    let mut token = None;
    while let page = collection.changes(token, Duration::MAX).unwrap()
        && !page
            .changes
            .iter()
            .any(|change| change.id == "0" && change.document.is_none())
    {
        token = Some(page.continuation);
    }
    assert!(collection.check().unwrap().documents < 4);
}

#[test]
fn a_policy_that_is_refused_or_is_given_to_a_read_only_store_turns_nothing_on() {
    let disk = SimulatedDisk::new();
    let open = |read_only| {
        Store::manual(
            DatabaseOptions::new()
                .read_only(read_only)
                .open_simulated(&disk)
                .unwrap(),
        )
    };
    let store = open(false);
    let before = filled(
        &store,
        json!({"changeFeedPolicy": {"retentionDuration": 5}}),
    )
    .policy()
    .unwrap();
    let expiring = || Policy::new().default_ttl(TimeToLive::Seconds(1)).unwrap();
    for policy in [
        expiring().change_feed(Duration::from_secs(1)),
        expiring().unique_key(["/v"]).unwrap(),
        expiring()
            .unique_key(["/id"])
            .unwrap()
            .index(VectorIndex::new("/v", IndexOptions::new(3)))
            .unwrap(),
    ] {
        assert!(store.collection_with_policy("test", &policy).is_err());
        assert_eq!(store.collection("test").unwrap().policy().unwrap(), before);
    }
    drop(store);
    let collection = open(true)
        .collection_with_policy("test", &expiring())
        .unwrap();
    assert_eq!(collection.policy().unwrap(), before);
}

#[test]
fn after_a_power_loss_while_settings_are_added_each_is_off_or_covers_every_document() {
    let open = |disk: &SimulatedDisk| {
        Ok::<_, Error>(Store::manual(
            DatabaseOptions::new()
                .background_threads(false)
                .open_simulated(disk)?,
        ))
    };
    let policy = Policy::new()
        .default_ttl(TimeToLive::Seconds(1))
        .unwrap()
        .unique_key(["/id"])
        .unwrap();
    let mut settings_seen = std::collections::BTreeSet::new();
    for call in 0.. {
        let disk = SimulatedDisk::new();
        let store = open(&disk).unwrap();
        store
            .collection_or_create("test")
            .unwrap()
            .upsert((0..600).map(|id| document(id, Value::Null)))
            .unwrap();
        disk.inject(Some(Fault::PowerLossAt(disk.calls() + call)));
        let is_done = store.collection_with_policy("test", &policy).is_ok();
        drop(store);
        let store = open(&disk.crash(call)).unwrap();
        let collection = store.collection("test").unwrap();
        let own = collection.policy().unwrap();
        let (has_expiry, has_keys) = (
            own.default_time_to_live().is_some(),
            !own.unique_key_paths().is_empty(),
        );
        let twin = Document::new("twin", json!({"id": 599, "ttl": 1}));
        assert_eq!(collection.upsert([twin]).is_err(), has_keys);
        set_time(&store, 1.0);
        assert_eq!(collection.count().unwrap() == 0, has_expiry);
        assert_settles(&collection);
        settings_seen.insert((has_keys, has_expiry));
        if is_done {
            break;
        }
    }
    assert_eq!(settings_seen.len(), 3);
}
