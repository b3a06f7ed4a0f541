//! Creating, renaming and dropping collections, and compacting those that are not open.

use std::path::Path;

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_docstore::{DatabaseOptions, Document, Durability, Result, Store};
use serde_json::json;

use crate::rows::{document, options, store};

#[test]
fn creating_a_collection_takes_one_sync_and_survives_a_power_loss() {
    let disk = SimulatedDisk::new();
    let synced = DatabaseOptions::new()
        .durability(Durability::Synced)
        .background_threads(false);
    let store = Store::manual(synced.open_simulated(&disk).unwrap());
    let syncs = || store.database().stats().unwrap().syncs;
    // A store's first collection also raises its format, which takes two syncs.
    store.database().require_format_2().unwrap();
    let before = syncs();
    let books = store.collection_or_create("books").unwrap();
    assert_eq!(syncs() - before, 1);
    // One is for the index's options, and one for the collection's description.
    books.add_index("/v", options()).unwrap();
    assert_eq!(syncs() - before, 3);

    let read_only = synced.read_only(true).open_simulated(&disk.crash(0));
    let books = Store::manual(read_only.unwrap()).collection("books");
    assert_eq!(books.unwrap().indexes().unwrap().len(), 1);
}

#[test]
fn two_stores_over_one_database_give_their_collections_different_keyspaces() {
    let first = store();
    let second = Store::manual(first.database().clone());
    for (id, store) in (0..).zip([&first, &second, &first, &second]) {
        let collection = store.collection_or_create(&format!("c{id}")).unwrap();
        assert_eq!(collection.count().unwrap(), 0);
        collection.upsert([document(id, 0)]).unwrap();
        // The collection now has child databases, and no keyspace in the store's own database.
        collection.repartition(2).unwrap();
    }
    let children = first.database().part_names().unwrap();
    assert_eq!(children.len(), 8, "{children:?}");
}

#[test]
fn dropping_a_collection_removes_its_keyspaces_and_child_databases_and_no_others() {
    let store = store();
    let names = || {
        let database = store.database();
        (database.keyspace_names(), database.part_names().unwrap())
    };
    // The numbers 10 and 11 start with the number 1.
    for number in 0..12 {
        let collection = store.collection_or_create(&format!("c{number}")).unwrap();
        if number % 2 == 1 {
            collection.repartition(2).unwrap();
        }
    }
    let (mut keyspaces, mut children) = names();
    store.drop_collection("c1").unwrap();
    store.drop_collection("c2").unwrap();
    keyspaces.retain(|name| !name.starts_with("collection 2/"));
    children.retain(|name| !name.starts_with("collection-1-"));
    assert_eq!(names(), (keyspaces, children));
}

fn any_file_has(folder: &Path, trace: &[u8]) -> bool {
    std::fs::read_dir(folder).unwrap().any(|entry| {
        let path = entry.unwrap().path();
        if path.is_dir() {
            return any_file_has(&path, trace);
        }
        let bytes = std::fs::read(path).unwrap();
        bytes.windows(trace.len()).any(|found| found == trace)
    })
}

#[test]
fn a_compaction_removes_deleted_values_from_the_index_of_a_collection_that_is_not_open() {
    // The property index stores each byte of a string plus 1.
    let indexed = b"secret-text".map(|byte| byte + 1);
    for partitions in [1, 2] {
        let folder = tempfile::tempdir().unwrap();
        let store = crate::rows::open_without_threads(folder.path());
        let books = store.collection_or_create("books").unwrap();
        books.repartition(partitions).unwrap();
        let secret = Document::new("secret", json!({"text": "secret-text"}));
        let others = (0..2000).map(|id| Document::new(id.to_string(), json!({"n": id, "z": id})));
        books.upsert(others.chain([secret])).unwrap();
        drop(books);
        store.close().unwrap();

        let store = crate::rows::open_without_threads(folder.path());
        let books = store.collection("books").unwrap();
        books.delete(["secret"]).unwrap();
        drop(books);
        store.close().unwrap();
        assert!(any_file_has(folder.path(), &indexed));

        let store = crate::rows::open_without_threads(folder.path());
        store.database().compact().unwrap();
        assert!(!any_file_has(folder.path(), &indexed), "{partitions}");
    }
}

#[test]
fn a_power_loss_leaves_a_renamed_collection_whole_under_one_name_with_its_default_path() {
    let open = |disk: &SimulatedDisk| -> Result<Store> {
        Ok(Store::manual(
            DatabaseOptions::new()
                .background_threads(false)
                .open_simulated(disk)?,
        ))
    };
    // It returns the disk's calls so far, and counts the later steps that were acknowledged.
    let live = |disk: &SimulatedDisk, steps: &mut u32| -> Result<u64> {
        let store = open(disk)?;
        let collection = store.collection_or_create("old")?;
        collection.add_index("/v", options())?;
        collection.upsert((0..20).map(|id| document(id, 0)))?;
        collection.repartition(2)?;
        let calls = disk.calls();
        collection.set_default_vector_path(Some("/v"))?;
        *steps = 1;
        drop(collection);
        store.rename_collection("old", "new")?;
        *steps = 2;
        store.collection("new")?.add_index("/w", options())?;
        Ok(calls)
    };
    let whole = SimulatedDisk::new();
    for call in live(&whole, &mut 0).unwrap()..whole.calls() {
        let (disk, mut steps) = (SimulatedDisk::new(), 0);
        disk.inject(Some(Fault::PowerLossAt(call)));
        let _cut_short = live(&disk, &mut steps);
        let store = open(&disk.crash(call)).unwrap();
        let [name] = &store.collection_names().unwrap()[..] else {
            panic!("call {call} left no name, or two");
        };
        assert!(name == "new" || steps < 2, "call {call}");
        let collection = store.collection(name).unwrap();
        assert!(
            collection.default_vector_path().is_some() || steps == 0,
            "call {call}"
        );
        let checked = collection.check().unwrap();
        assert_eq!(
            (checked.documents, checked.problems),
            (20, vec![]),
            "call {call}"
        );
    }
}
