//! Recovering from a full disk, and whether a failed write reports that it was applied.

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_docstore::{Collection, DatabaseOptions, Error, Property, Store};

use crate::rows::{assert_found, assert_settles, document, options};

const CAPACITY_BYTES: u64 = 6 << 20;
const BATCH_DOCUMENTS: u64 = 100;

fn open(disk: &SimulatedDisk) -> (Store, Collection) {
    let options = DatabaseOptions::new()
        .log_bytes(256 << 10)
        .segment_bytes(128 << 10)
        .background_threads(false);
    let store = Store::manual(options.open_simulated(disk).unwrap());
    let collection = store.collection_or_create("test").unwrap();
    (store, collection)
}

/// A store whose disk has refused a batch, and the number of its documents.
fn filled(partitions: usize) -> (SimulatedDisk, Store, Collection, u64) {
    let disk = SimulatedDisk::new();
    disk.set_capacity(Some(CAPACITY_BYTES * partitions as u64));
    let (store, collection) = open(&disk);
    collection.add_index("/v", options()).unwrap();
    collection.repartition(partitions).unwrap();
    let mut count = 0;
    let error = loop {
        match collection.upsert((count..count + BATCH_DOCUMENTS).map(|id| document(id, 0))) {
            Ok(_) => count += BATCH_DOCUMENTS,
            Err(error) => break error,
        }
    };
    assert!(error.is_disk_full(), "{error}");
    assert_eq!(error.was_applied(), collection.count().unwrap() > count);
    assert!(count > 3000, "{count}");
    (disk, store, collection, count)
}

#[test]
fn deleting_documents_and_compacting_free_space() {
    for partitions in [1, 2] {
        let (disk, store, collection, count) = filled(partitions);
        assert_found(&collection, count - 1, 0);
        // The graph is too far behind for any other write, and cannot catch up.
        let by_id = (0..count / 4).map(|id| id.to_string());
        for ids in Vec::from_iter(by_id).chunks(500) {
            assert_eq!(collection.delete(ids).unwrap().deleted, ids.len() as u64);
        }
        drop((store, collection));

        let (store, collection) = open(&disk);
        let filter = Property::new("id").at_most(count * 3 / 4);
        while collection.delete_matching(&filter, 500).unwrap().deleted > 0 {}
        store.database().compact().unwrap();
        collection
            .upsert((0..500).map(|id| document(id, 0)))
            .unwrap();
        assert_settles(&collection);
        assert_found(&collection, 7, 0);
    }
}

#[test]
fn dropping_a_collection_frees_space() {
    let (_disk, store, collection, count) = filled(1);
    drop(collection);
    store.drop_collection("test").unwrap();
    store.database().compact().unwrap();
    let other = store.collection_or_create("other").unwrap();
    other
        .upsert((0..count / 8).map(|id| document(id, 0)))
        .unwrap();
    assert_eq!(store.collection_names().unwrap(), ["other"]);
}

#[test]
fn an_index_that_is_dropped_on_a_full_disk_leaves_a_way_out() {
    let (disk, store, collection, count) = filled(2);
    let error = collection.drop_index("/v").unwrap_err();
    assert!(error.is_disk_full(), "{error}");
    assert!(collection.indexes().unwrap().is_empty());
    drop((store, collection));

    let (store, collection) = open(&disk);
    let filter = Property::new("id").at_most(count * 3 / 4);
    while collection.delete_matching(&filter, 500).unwrap().deleted > 0 {}
    store.database().compact().unwrap();
    assert_settles(&collection);
    let last = document(count - 1, 0);
    assert_eq!(
        collection.get(last.id()).unwrap().as_ref(),
        Some(last.body())
    );
}

#[test]
fn a_failed_write_says_whether_it_was_applied() {
    for partitions in [1, 3] {
        let mut outcomes = Vec::new();
        for call in 0.. {
            let disk = SimulatedDisk::new();
            let (_store, collection) = open(&disk);
            collection.add_index("/v", options()).unwrap();
            collection.repartition(partitions).unwrap();
            let faulty_call = disk.calls() + call;
            disk.inject(Some(Fault::ErrorAt(faulty_call)));
            let Err(error) = collection.upsert((0..30).map(|id| document(id, 0))) else {
                if disk.calls() <= faulty_call {
                    break;
                }
                continue;
            };
            let count = collection.count().unwrap();
            match error {
                Error::PartlyApplied(_) => assert!((1..30).contains(&count)),
                _ => assert_eq!(count, if error.was_applied() { 30 } else { 0 }, "{error}"),
            }
            outcomes.push(error.was_applied());
        }
        assert!(outcomes.contains(&true), "{outcomes:?}");
    }
}

#[test]
fn an_index_can_be_added_on_the_path_of_one_whose_drop_was_interrupted() {
    let (disk, _store, collection, count) = filled(2);
    assert!(collection.drop_index("/v").unwrap_err().is_disk_full());
    disk.set_capacity(None);
    collection.add_index("/v", options()).unwrap();
    assert_settles(&collection);
    assert_found(&collection, count - 1, 0);
}
