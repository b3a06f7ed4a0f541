use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Counter, KeyspaceOptions};
use serde_json::json;

use super::change::{Change, Effect};
use crate::{Collection, DatabaseOptions, Document, IndexOptions, Store, VectorIndex};

fn collection() -> Collection {
    let database = DatabaseOptions::new().open_simulated(&SimulatedDisk::new());
    Store::manual(database.unwrap())
        .collection_or_create("books")
        .unwrap()
}

fn document(id: usize) -> Document {
    Document::new(id.to_string(), json!({"v": [0.5, id]}))
}

/// Documents that belong to the partition in `slot`.
fn in_slot(books: &Collection, slot: usize) -> impl Iterator<Item = Document> {
    let routing = books.local().unwrap().0.routing();
    let address = |document: &Document| books.open.key.address(&document.id, &document.body);
    let is_in_slot =
        move |document: &Document| routing.map.slot(address(document).unwrap().hash) == slot;
    (0..).map(document).filter(is_in_slot)
}

/// This test would hang if the second writer had to wait for the first.
#[test]
fn a_writer_that_waits_for_one_partition_holds_up_no_writer_to_another() {
    let books = collection();
    books.repartition(2).unwrap();
    let router = books.local().unwrap().0;
    let routing = router.routing();
    let first_partition = routing.partitions[0].state.write_lock.lock();
    std::thread::scope(|scope| {
        let blocked = scope.spawn(|| books.upsert(in_slot(&books, 0).take(1)).unwrap());
        while !router.gate.is_locked() {
            std::thread::yield_now();
        }
        let earlier = books.upsert(in_slot(&books, 1).take(1)).unwrap();
        drop(first_partition);
        assert!(blocked.join().unwrap().version > earlier.version);
    });
}

#[test]
fn an_index_that_only_some_partitions_have_does_not_round_the_vectors_of_the_others() {
    let books = collection();
    books.repartition(2).unwrap();
    let routing = books.local().unwrap().0.routing();
    let index = VectorIndex::new("/v", IndexOptions::new(2));
    routing.partitions[0]
        .add_index(&index.definition().unwrap())
        .unwrap();
    let body = json!({"v": [0.123_456_789_012, 1]});
    let ids = Vec::from_iter((0..20).map(|id| id.to_string()));
    books
        .upsert(ids.iter().map(|id| Document::new(id, body.clone())))
        .unwrap();
    let unchanged = ids
        .iter()
        .filter(|id| books.get(id).unwrap().as_ref() == Some(&body));
    assert_eq!(
        unchanged.count() as u64,
        books.partitions().unwrap()[1].documents
    );
}

#[test]
fn a_prepared_document_is_encoded_again_only_if_its_index_has_come_or_gone() {
    let books = collection();
    let index = VectorIndex::new("/v", IndexOptions::new(2));
    let is_encoded_again = |prepared| {
        let address = books.open.key.address("1", &json!({})).unwrap();
        let mut changes = [Change::new(address, Effect::Upsert(prepared))];
        let payload = |changes: &[Change]| changes[0].prepared().unwrap().payload.as_ptr();
        let before = payload(&changes);
        let routing = books.local().unwrap().0.routing();
        routing.partitions[0].prepare(&mut changes).unwrap();
        payload(&changes) != before
    };
    let prepare = |planned| books.prepare(document(1), planned).unwrap();
    assert!(!is_encoded_again(prepare(None)));
    assert!(is_encoded_again(prepare(Some(&index))));
    let without = prepare(None);
    let with = prepare(Some(&index));
    books.add_vector_index(&index).unwrap();
    assert!(is_encoded_again(without));
    assert!(!is_encoded_again(with));
}

/// This test would hang if a writer waited for the copier twice, or for the copier of another partition.
#[test]
fn a_writer_waits_only_for_the_split_of_its_own_partition_and_for_one_step() {
    let books = &collection();
    books.repartition(2).unwrap();
    let router = books.local().unwrap().0;
    let take_log = || {
        router
            .sequencer
            .restart_log(vec![router.routing().map.hashes(0)])
            .len()
    };
    let write = |slot| books.upsert(in_slot(books, slot).take(1100)).unwrap();
    take_log();
    write(0);
    std::thread::scope(|scope| {
        scope.spawn(|| [write(1), write(1)]).join().unwrap();
        let slow = scope.spawn(|| write(0));
        // This thread is the copier, so its writes refill the log at once.
        let mut logged = Vec::new();
        while logged.is_empty() || !slow.is_finished() {
            logged.push(take_log());
            write(0);
        }
        assert_eq!(logged[0], 1100);
    });
}

#[test]
fn a_batch_that_an_index_of_a_later_partition_refuses_changes_no_partition() {
    let disk = SimulatedDisk::new();
    let store = Store::manual(DatabaseOptions::new().open_simulated(&disk).unwrap());
    let books = store.collection_or_create("books").unwrap();
    books.repartition(2).unwrap();
    books.add_index("/v", IndexOptions::new(2)).unwrap();
    let routing = books.local().unwrap().0.routing();
    let pair = [0, 1].map(|slot| in_slot(&books, slot).next().unwrap());
    // With malformed metadata, the second partition's index cannot finish a batch.
    let database = routing.partitions[1].database();
    let meta = database
        .keyspace_names()
        .into_iter()
        .find(|name| name.ends_with("/meta"));
    books.upsert(pair.clone()).unwrap();
    let meta = database
        .keyspace(
            &meta.unwrap(),
            KeyspaceOptions::new().merge_operator(Counter),
        )
        .unwrap();
    for entry in meta.iter() {
        meta.put(entry.unwrap().key(), "?").unwrap();
    }
    let error = books.delete(pair.iter().map(Document::id)).unwrap_err();
    assert!(!error.was_applied(), "{error}");
    assert_eq!(books.count().unwrap(), 2);
}
