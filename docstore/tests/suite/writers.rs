//! What a write waits for, and writes from many threads.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_docstore::{
    Collection, Condition, DatabaseOptions, Document, Error, Linker, Operation, Patch, Plan,
    Search, Store, VectorIndex,
};
use serde_json::json;

use crate::rows::{assert_found, assert_settles, document, options, store, vector};

fn backlog(collection: &Collection) -> u64 {
    collection.indexes().unwrap()[0].stats.backlog
}

/// In a manual store a writer that waits does the linker's work, so the backlog shows who waited.
#[test]
fn only_a_write_that_changes_a_vector_waits_for_the_linker() {
    let books = store().collection_or_create("books").unwrap();
    books.add_index("/v", options()).unwrap();
    // The cap keeps the limit of the backlog at 2,048 rows.
    books.set_background_cores(Some(1000.0));
    books.upsert((0..1000).map(|id| document(id, 0))).unwrap();
    books.catch_up().unwrap();
    books
        .upsert((1000..4000).map(|id| document(id, 0)))
        .unwrap();
    assert_eq!(backlog(&books), 3000);

    for year in [1999, 2000] {
        books
            .upsert([Document::new("note", json!({"year": year}))])
            .unwrap();
    }
    books
        .patch("7", Patch::new().set("/generation", 0))
        .unwrap();
    assert_eq!(books.delete(["note", "missing"]).unwrap().deleted, 1);
    assert_eq!(backlog(&books), 3000);

    type Write = fn(&Collection) -> chainleaf_docstore::Result<chainleaf_docstore::Written>;
    let writes: [Write; 4] = [
        |books| books.upsert([document(1, 1)]),
        |books| books.delete(["2"]),
        |books| books.patch("3", Patch::new().set("/v", vector(3, 1))),
        |books| books.upsert([Document::new("4", json!({}))]),
    ];
    for (write, first) in writes.into_iter().zip((4000..).step_by(1500)) {
        assert!(backlog(&books) >= 2048);
        write(&books).unwrap();
        assert!(backlog(&books) <= 2048);
        books
            .upsert((first..first + 1500).map(|id| document(id, 0)))
            .unwrap();
    }
    assert_settles(&books);
}

#[test]
fn a_prepared_document_is_stored_whole_whatever_happens_to_the_index_meanwhile() {
    let books = store().collection_or_create("books").unwrap();
    let index = VectorIndex::new("/v", options());
    let prepare = |id| books.prepare(document(id, 0), None).unwrap();
    let before = prepare(1);
    let misfit = books
        .prepare(Document::new("9", json!({"v": [1]})), None)
        .unwrap();
    books.add_vector_index(&index).unwrap();
    let refused = books.upsert_prepared(vec![prepare(2), misfit]);
    assert!(matches!(refused, Err(Error::InvalidDocument { id, .. }) if id == "9"));
    books.upsert_prepared(vec![before]).unwrap();
    assert_found(&books, 1, 0);

    let during = prepare(3);
    books.drop_index("/v").unwrap();
    books.upsert_prepared(vec![during]).unwrap();
    assert_eq!(books.get("3").unwrap(), Some(document(3, 0).into_body()));
    assert_eq!(books.count().unwrap(), 2);
    assert_settles(&books);
}

#[test]
fn writers_on_many_threads_lose_nothing_while_partitions_and_indexes_change() {
    const WRITERS: u64 = 4;
    let database = DatabaseOptions::new().open_simulated(&SimulatedDisk::new());
    let store = Store::new(database.unwrap(), Linker::default());
    let books = &store.collection_or_create("books").unwrap();
    let is_done = &AtomicBool::new(false);
    let write = |writer: u64| {
        let mut random = fastrand::Rng::with_seed(writer);
        let mut ids = (writer..).step_by(WRITERS as usize);
        let mut stored = Vec::new();
        let mut versions = Vec::new();
        while !is_done.load(Relaxed) && stored.len() < 1500 {
            let batch = Vec::from_iter(ids.by_ref().take(random.usize(1..4)));
            let insert = |&id: &u64| Operation::upsert(document(id, 0)).when(Condition::Absent);
            versions.push(books.write(batch.iter().map(insert)).unwrap().version);
            assert_eq!(
                books.version(&batch[0].to_string()).unwrap(),
                versions.last().copied()
            );
            let repeat = books.write(batch.iter().map(insert));
            assert!(matches!(repeat, Err(Error::Conflict { .. })), "{repeat:?}");
            stored.extend(batch);
        }
        (stored, versions)
    };
    let results = std::thread::scope(|scope| {
        let writers = Vec::from_iter((0..WRITERS).map(|writer| scope.spawn(move || write(writer))));
        for partitions in [3, 2, 5] {
            books.add_index("/v", options()).unwrap();
            books.repartition(partitions).unwrap();
            books.drop_index("/v").unwrap();
        }
        books.add_index("/v", options()).unwrap();
        is_done.store(true, Relaxed);
        Vec::from_iter(writers.into_iter().map(|writer| writer.join().unwrap()))
    });

    assert_settles(books);
    let in_order = Vec::from_iter(
        books
            .documents()
            .map(|found| found.unwrap().id().parse::<u64>().unwrap()),
    );
    let mut all_versions = BTreeSet::new();
    for (writer, (stored, versions)) in (0..).zip(results) {
        let own = in_order.iter().filter(|&id| id % WRITERS == writer);
        assert_eq!(
            Vec::from_iter(own.copied()),
            stored,
            "the order of insertion"
        );
        assert!(versions.is_sorted());
        assert!(
            versions
                .into_iter()
                .all(|version| all_versions.insert(version))
        );
    }
    // These searches run on several cores, and must agree with each other.
    let queries = Vec::from_iter(in_order.iter().take(20).map(|&id| vector(id, 0)));
    let queries = Vec::from_iter(queries.iter().map(Vec::as_slice));
    let exact = |query| Search::new(query).exact(true);
    let together = books.search_each(&exact(queries[0]), &queries).unwrap();
    for ((query, found), id) in queries.iter().zip(together).zip(&in_order) {
        assert_eq!(found.hits[0].id, id.to_string());
        assert_eq!(found, books.search(&exact(query)).unwrap());
    }
}

#[test]
fn deletes_wait_for_the_linker_again_once_the_cause_of_its_failure_is_gone() {
    let disk = SimulatedDisk::new();
    let store = Store::manual(DatabaseOptions::new().open_simulated(&disk).unwrap());
    let books = store.collection_or_create("books").unwrap();
    books.add_index("/v", options()).unwrap();
    // The cap keeps the limit of the backlog at 2,048 rows.
    books.set_background_cores(Some(1000.0));
    books.upsert((0..1000).map(|id| document(id, 0))).unwrap();
    books.catch_up().unwrap();
    books
        .upsert((1000..4000).map(|id| document(id, 0)))
        .unwrap();
    disk.set_capacity(Some(disk.used_bytes()));
    for id in 0..3 {
        books.delete([id.to_string()]).unwrap();
    }
    disk.set_capacity(None);
    books.work().unwrap();
    books.delete(["3"]).unwrap();
    assert!(backlog(&books) <= 2048);
}

/// It would never end if the writer stayed behind the cap of the partition that the split replaces.
#[test]
fn a_split_frees_a_writer_that_waits_for_a_capped_linker() {
    let database = DatabaseOptions::new().open_simulated(&SimulatedDisk::new());
    let store = Store::new(database.unwrap(), Linker::default());
    let books = store.collection_or_create("books").unwrap();
    books.add_index("/v", options()).unwrap();
    books.upsert((0..1000).map(|id| document(id, 0))).unwrap();
    books.catch_up().unwrap();
    books.set_background_cores(Some(0.001));
    books
        .upsert((1000..9000).map(|id| document(id, 0)))
        .unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| books.upsert([document(9000, 0)]).unwrap());
        books.repartition(2).unwrap();
        books.set_background_cores(None);
    });
    assert_found(&books, 9000, 0);
}

#[test]
fn a_close_a_backfill_and_a_split_each_leave_the_graph_of_a_large_load_finished() {
    let disk = SimulatedDisk::new();
    let open = |read_only| {
        let database = DatabaseOptions::new()
            .read_only(read_only)
            .open_simulated(&disk);
        Store::new(database.unwrap(), Linker::default())
    };
    let store = open(false);
    let books = store.collection_or_create("books").unwrap();
    books.add_index("/v", options()).unwrap();
    for first in (0..12_000).step_by(1000) {
        books
            .upsert((first..first + 1000).map(|id| document(id, 0)))
            .unwrap();
    }
    drop(books);
    store.close().unwrap();
    let store = open(true);
    let books = store.collection("books").unwrap();
    assert!(backlog(&books) < 4096);
    assert_ne!(
        books
            .search(&Search::new(&vector(1, 0)))
            .unwrap()
            .stats
            .plan,
        Some(Plan::Exact)
    );
    drop((books, store));

    let books = open(false).collection("books").unwrap();
    books.repartition(2).unwrap();
    assert!(backlog(&books) < 2 * 4096);
    assert_settles(&books);
    books.drop_index("/v").unwrap();
    books.add_index("/v", options()).unwrap();
    assert_settles(&books);
    assert_found(&books, 11_999, 0);
}
