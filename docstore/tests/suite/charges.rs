//! Request units and budgets.

use std::time::{Duration, Instant};

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_docstore::{DatabaseOptions, Error, Linker, Patch, Search, Sql, Store};

use crate::rows::{assert_settles, document, options, rows, store, vector};

#[test]
fn a_charge_follows_the_work_and_a_vector_write_pays_for_its_links_up_front() {
    let collection = store().collection_or_create("test").unwrap();
    collection.add_index("/v", options()).unwrap();
    collection
        .upsert((0..1500).map(|id| document(id, 0)))
        .unwrap();
    assert_settles(&collection);
    let moved = collection.upsert([document(1, 1)]).unwrap().request_units;
    let relabelled = collection
        .patch("1", Patch::new().set("/generation", 9))
        .unwrap()
        .request_units;
    let read = collection.fetch("1").unwrap().request_units;
    assert!(
        1.0 <= read && read < relabelled && 10.0 * relabelled < moved,
        "{read} {relabelled} {moved}"
    );

    let query = vector(5, 0);
    let [short, again, long] = [10, 10, 200].map(|size| {
        collection
            .search(&Search::new(&query).list_size(size))
            .unwrap()
            .stats
            .request_units
    });
    assert!(short == again && short < long);
    let [indexed, scanned] = ["c.id = 5", "c.id + 0 = 5"].map(|condition| {
        rows(
            &collection,
            &Sql::parse(&format!("SELECT * FROM c WHERE {condition}")).unwrap(),
        )
        .1
        .request_units
    });
    assert!(50.0 * indexed < scanned);
}

#[test]
fn a_throttled_collection_does_nothing_and_does_not_throttle_its_neighbour() {
    let store = store();
    let [limited, neighbour] =
        ["limited", "neighbour"].map(|name| store.collection_or_create(name).unwrap());
    limited.set_budget(Some(0.1));
    let debt = limited
        .upsert((0..100).map(|id| document(id, 0)))
        .unwrap()
        .request_units;
    let Err(Error::Throttled { retry_after, .. }) = limited.delete(["1"]) else {
        panic!("it is in debt")
    };
    assert!((5.0 * debt..10.0 * debt).contains(&retry_after.as_secs_f64()));
    assert!(matches!(limited.get("1"), Err(Error::Throttled { .. })));
    let mut waiting = limited.query(&Sql::parse("SELECT * FROM c").unwrap());
    assert!(matches!(waiting.next(), Some(Err(Error::Throttled { .. }))));

    for id in 0..100 {
        neighbour.upsert([document(id, 0)]).unwrap();
    }
    limited.set_budget(None);
    assert_eq!(waiting.map(Result::unwrap).count(), 100);
}

#[test]
fn background_work_is_metered_and_takes_no_more_than_its_cap() {
    let store = Store::new(
        DatabaseOptions::new()
            .open_simulated(&SimulatedDisk::new())
            .unwrap(),
        Linker::default(),
    );
    let collection = store.collection_or_create("test").unwrap();
    let started = Instant::now();
    collection.set_background_cores(Some(0.1));
    collection.add_index("/v", options()).unwrap();
    collection
        .upsert((0..2000).map(|id| document(id, 0)))
        .unwrap();
    collection.catch_up().unwrap();
    // A slow machine only makes this hold more easily. The last step is not waited for.
    let used = collection.indexes().unwrap()[0].stats.background_time;
    let elapsed = started.elapsed();
    assert!(
        Duration::ZERO < used && used < elapsed / 3,
        "{used:?} in {elapsed:?}"
    );
}

/// This test would take hours if anything waited for the capped background work.
#[test]
fn a_cap_holds_up_neither_a_drop_of_another_index_nor_a_close() {
    let store = Store::new(
        DatabaseOptions::new()
            .open_simulated(&SimulatedDisk::new())
            .unwrap(),
        Linker::default(),
    );
    let collection = store.collection_or_create("test").unwrap();
    collection.add_index("/other", options()).unwrap();
    collection
        .upsert((0..20_000).map(|id| document(id, 0)))
        .unwrap();
    collection.set_background_cores(Some(0.001));
    collection.add_index("/v", options()).unwrap();
    collection.drop_index("/other").unwrap();
    assert_eq!(collection.indexes().unwrap().len(), 1);
    drop(collection);
    store.close().unwrap();
}
