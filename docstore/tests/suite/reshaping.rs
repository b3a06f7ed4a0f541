//! Splits and merges, beside writers and under failures.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_docstore::{
    Collection, Condition, DatabaseOptions, Document, Element, IndexOptions, Linker, Operation,
    Policy, Result, Search, Store,
};
use serde_json::json;

use crate::rows::{ask, assert_found, assert_settles, document, options, store, vector};

/// The generation of each document.
type Contents = BTreeMap<u64, u64>;

fn open(disk: &SimulatedDisk) -> Result<(Store, Collection)> {
    let store = Store::manual(
        DatabaseOptions::new()
            .background_threads(false)
            .open_simulated(disk)?,
    );
    let collection = store.collection_or_create("test")?;
    Ok((store, collection))
}

/// Asserts that no id occurs twice, and that each document has its vector.
fn contents(collection: &Collection) -> Contents {
    let mut found = Contents::new();
    for document in collection.documents() {
        let body = document.unwrap().into_body();
        let [id, generation] = ["id", "generation"].map(|name| body[name].as_u64().unwrap());
        assert_eq!(
            (found.insert(id, generation), &body["v"]),
            (None, &json!(vector(id, generation)))
        );
    }
    found
}

#[derive(Default)]
struct Writer {
    acknowledged: Contents,
    attempted: Contents,
    batches: u64,
}

impl Writer {
    /// Replaces, deletes and inserts a few of `ids`, and reinserts one that it has just deleted.
    fn write(&mut self, collection: &Collection, ids: std::ops::Range<u64>) -> Result<()> {
        self.batches += 1;
        let mut random = fastrand::Rng::with_seed(self.batches);
        let mut batch = Vec::new();
        for turn in 0..20 {
            let id = random.u64(ids.clone());
            let generation = random.u64(..2);
            if turn % 4 < 2 {
                self.attempted.remove(&id);
                batch.push(Operation::delete(id.to_string()));
            }
            if turn % 4 > 0 {
                self.attempted.insert(id, generation);
                batch.push(Operation::upsert(document(id, generation)));
            }
        }
        collection
            .write(batch)
            .map(|_| self.acknowledged.clone_from(&self.attempted))
    }

    /// Splits the root partition, splits child databases, and merges, with a write after each step.
    fn live(&mut self, disk: &SimulatedDisk) -> Result<()> {
        let (_store, collection) = open(disk)?;
        for count in [2, 3, 1] {
            let mut written = Ok(());
            let reshaped = collection.repartition_while(count, |_| {
                written = self.write(&collection, 0..400);
                written.is_ok()
            });
            written?;
            // A failed split must leave a collection that takes writes safely, or refuses them.
            self.write(&collection, 0..400)?;
            reshaped?;
        }
        Ok(())
    }
}

fn prepared() -> (SimulatedDisk, Writer) {
    let disk = SimulatedDisk::new();
    let (_store, collection) = open(&disk).unwrap();
    collection.add_index("/v", options()).unwrap();
    collection
        .upsert((0..300).map(|id| document(id, 0)))
        .unwrap();
    let contents: Contents = (0..300).map(|id| (id, 0)).collect();
    (
        disk,
        Writer {
            acknowledged: contents.clone(),
            attempted: contents,
            batches: 0,
        },
    )
}

#[test]
fn a_crash_or_a_failure_at_any_call_leaves_one_map_with_every_row_once() {
    let (whole, mut writer) = prepared();
    let first = whole.calls();
    writer.live(&whole).unwrap();
    let mut counts = BTreeSet::new();
    for (call, fault) in (first..whole.calls()).flat_map(|call| {
        [
            (call, Fault::PowerLossAt(call)),
            (call, Fault::ErrorAt(call)),
        ]
    }) {
        let (disk, mut writer) = prepared();
        disk.inject(Some(fault));
        let _cut_short = writer.live(&disk);
        let (store, collection) =
            open(&disk.crash(call)).unwrap_or_else(|error| panic!("{fault:?}: {error}"));
        let found = contents(&collection);
        for id in 0..400 {
            assert!(
                [writer.acknowledged.get(&id), writer.attempted.get(&id)].contains(&found.get(&id)),
                "{fault:?}: row {id}"
            );
        }
        assert_eq!(collection.check().unwrap().problems, [""; 0], "{fault:?}");
        let numbers: Vec<_> = collection
            .partitions()
            .unwrap()
            .iter()
            .map(|partition| partition.number)
            .collect();
        assert_eq!(
            store.database().part_names().unwrap().len(),
            numbers.iter().filter(|&&number| number > 0).count(),
            "{fault:?}"
        );
        counts.insert(numbers);
    }
    assert_eq!(
        Vec::from_iter(counts),
        [vec![0], vec![1, 2], vec![3, 4, 5], vec![6]]
    );
}

#[track_caller]
fn assert_recall(collection: &Collection) {
    let right = |id: u64| {
        let vector = vector(1_000_000 + id, id % 2);
        let [found, truth] = [false, true].map(|exact| {
            collection
                .search(&Search::new(&vector).exact(exact))
                .unwrap()
                .hits
        });
        found
            .iter()
            .filter(|hit| hit.score <= truth[9].score)
            .count()
    };
    assert!((0..50).map(right).sum::<usize>() >= 485);
}

#[test]
fn writers_and_readers_go_on_through_splits_and_merges() {
    let database = DatabaseOptions::new()
        .memory_bytes(16 << 20)
        .open_simulated(&SimulatedDisk::new())
        .unwrap();
    let store = Store::new(database, Linker::default());
    let collection = &store.collection_or_create("test").unwrap();
    let is_done = &AtomicBool::new(false);
    collection.add_index("/v", options()).unwrap();
    collection
        .upsert((0..5000).map(|id| document(id, 0)))
        .unwrap();
    let expected = std::thread::scope(|scope| {
        let writers = [10_000, 20_000].map(|first| {
            scope.spawn(move || {
                let mut writer = Writer::default();
                while !is_done.load(Relaxed) {
                    writer.write(collection, first..first + 1000).unwrap();
                    let (&id, &generation) = writer
                        .acknowledged
                        .iter()
                        .nth(writer.batches as usize % 9)
                        .unwrap();
                    assert_eq!(
                        collection.get(&id.to_string()).unwrap().unwrap()["generation"],
                        generation
                    );
                    assert_eq!(
                        ask(collection, "SELECT VALUE COUNT(1) FROM c WHERE c.id < 5000"),
                        [5000]
                    );
                    assert_found(collection, writer.batches * 7 % 5000, 0);
                }
                writer.acknowledged
            })
        });
        let outcome = [2, 4, 3]
            .into_iter()
            .try_for_each(|count| collection.repartition(count));
        is_done.store(true, Relaxed);
        outcome.unwrap();
        writers
            .into_iter()
            .flat_map(|writer| writer.join().unwrap())
            .chain((0..5000).map(|id| (id, 0)))
            .collect::<Contents>()
    });
    assert_eq!(contents(collection), expected);
    assert_settles(collection);
    assert_recall(collection);
    // The partitions' counts are added up one at a time, and a split can happen meanwhile.
    let limit = || store.database().stats().unwrap().memory_limit_bytes;
    assert!((0..100).any(|_| (15 << 20..=16 << 20).contains(&limit())));
}

#[test]
fn partitions_split_past_the_limit_and_merge_far_below_it() {
    let database = DatabaseOptions::new()
        .open_simulated(&SimulatedDisk::new())
        .unwrap();
    let collection = Store::new(database, Linker::default())
        .collection_or_create("test")
        .unwrap();
    collection.add_index("/v", options()).unwrap();
    collection.set_partition_limit(Some(100_000)).unwrap();
    for first in (0..3000).step_by(100) {
        collection
            .upsert((first..first + 100).map(|id| document(id, 0)))
            .unwrap();
    }
    while !collection.catch_up_by(std::time::Instant::now()).unwrap() {}
    let partitions = collection.partitions().unwrap();
    assert!(
        partitions
            .iter()
            .all(|partition| (40_000..=100_000).contains(&partition.bytes)),
        "{partitions:?}"
    );
    assert_eq!(contents(&collection).len(), 3000);
    collection
        .delete((10..3000).map(|id| id.to_string()))
        .unwrap();
    assert_settles(&collection);
    assert_eq!(
        (
            collection.partitions().unwrap().len(),
            contents(&collection).len()
        ),
        (1, 10)
    );
}

#[test]
fn a_large_tenant_is_split_by_its_second_level_and_one_key_is_never_split() {
    let store = store();
    for (key, is_split) in [(&["/tenant", "/id"][..], true), (&["/tenant"], false)] {
        let collection = store
            .collection_with_policy(
                &key.join(""),
                &Policy::new().partition_key(key.iter().copied()).unwrap(),
            )
            .unwrap();
        collection.set_partition_limit(Some(100_000)).unwrap();
        collection
            .upsert((0..1000).map(|id| document(id, 0)))
            .unwrap();
        assert_settles(&collection);
        assert_eq!(collection.partitions().unwrap().len() > 2, is_split);
        assert_eq!(contents(&collection).len(), 1000);
    }
}

#[test]
fn a_document_moves_with_its_version_its_precision_and_a_vector_that_does_not_fit() {
    let disk = SimulatedDisk::new();
    let (store, collection) = open(&disk).unwrap();
    let bodies = [
        json!({"id": "fine", "v": [0.123_456_789]}),
        json!({"id": "long", "v": [1, 2]}),
        json!({"id": "gone"}),
    ];
    let written = bodies.each_ref().map(|body| {
        collection
            .upsert([Document::from_json(body.clone()).unwrap()])
            .unwrap()
            .version
    });
    collection.delete(["gone"]).unwrap();
    collection
        .add_index("/v", IndexOptions::new(1).element(Element::F16))
        .unwrap();
    collection.repartition(3).unwrap();
    drop((collection, store));

    let (_store, collection) = open(&disk).unwrap();
    assert_eq!(ask(&collection, "SELECT * FROM c"), bodies[..2]);
    assert_eq!(
        collection.search(&Search::new(&[1.0])).unwrap().hits.len(),
        1
    );
    collection
        .write([Operation::delete("fine").when(Condition::Version(written[0]))])
        .unwrap();
    assert!(
        collection
            .upsert([Document::new("gone", json!({}))])
            .unwrap()
            .version
            > written[2]
    );
    assert_settles(&collection);
}

#[test]
fn an_index_is_in_every_partition_or_none_after_a_crash() {
    let mut outcomes = BTreeSet::new();
    for call in 0.. {
        let (disk, writer) = prepared();
        let (_store, collection) = open(&disk).unwrap();
        collection.repartition(3).unwrap();
        disk.inject(Some(Fault::PowerLossAt(disk.calls() + call)));
        let is_done = collection
            .drop_index("/v")
            .and_then(|()| collection.add_index("/v", options().element(Element::F16)))
            .is_ok();
        let (_store, collection) = open(&disk.crash(call)).unwrap();
        assert_settles(&collection);
        let index = collection.indexes().unwrap().pop();
        assert_eq!(contents(&collection), writer.acknowledged);
        assert!(index.as_ref().is_none_or(|index| index.stats.rows == 300));
        outcomes.insert(index.map(|index| index.options.element.to_string()));
        if is_done {
            break;
        }
    }
    assert_eq!(outcomes.len(), 3);
}

#[test]
fn a_backup_has_the_partitions_each_is_a_store_and_a_drop_removes_them() {
    let folder = tempfile::tempdir().unwrap();
    let [path, copy] = ["store", "copy"].map(|name| folder.path().join(name));
    let store = Store::open(&path).unwrap();
    let collection = store.collection_or_create("test").unwrap();
    collection
        .upsert((0..300).map(|id| document(id, 0)))
        .unwrap();
    collection.repartition(2).unwrap();
    let sizes = collection.partitions().unwrap();
    drop((collection, store));

    let store = Store::open(&path).unwrap();
    store.database().backup(&copy).unwrap();
    store.drop_collection("test").unwrap();
    assert_eq!(path.join("parts").read_dir().unwrap().count(), 0);
    let held =
        |path| contents(&Store::open(path).unwrap().collection("test").unwrap()).len() as u64;
    assert_eq!(
        (held(copy.clone()), held(copy.join("parts/collection-0-2"))),
        (300, sizes[1].documents)
    );

    std::fs::remove_dir_all(copy.join("parts/collection-0-1")).unwrap();
    let error = Store::open(&copy).unwrap().collection("test").unwrap_err();
    assert!(error.to_string().contains("collection-0-1"), "{error}");
}

#[test]
fn a_failure_while_partitions_are_removed_brings_back_none_of_their_rows() {
    for call in 0.. {
        let (disk, _) = prepared();
        let (store, collection) = open(&disk).unwrap();
        let mut fault_at = 0;
        let _abandoned = collection.repartition_while(2, |copied| {
            fault_at = disk.calls() + call;
            disk.inject((copied > 0).then_some(Fault::ErrorAt(fault_at)));
            copied == 0
        });
        let is_last = disk.calls() <= fault_at;
        disk.inject(None);
        collection
            .delete((10..300).map(|id| id.to_string()))
            .unwrap();
        collection.repartition(3).unwrap();
        assert_eq!(contents(&collection).len(), 10, "call {call}");
        store.sync().unwrap();
        if is_last {
            break;
        }
    }
}

#[test]
fn a_backup_that_is_cut_short_does_not_open() {
    let (store, collection) = open(&prepared().0).unwrap();
    collection.repartition(2).unwrap();
    for call in 0.. {
        let copy = SimulatedDisk::new();
        copy.inject(Some(Fault::PowerLossAt(call)));
        let is_done = store.database().backup_simulated(&copy).is_ok();
        match DatabaseOptions::new()
            .create(false)
            .open_simulated(&copy.crash(call))
        {
            Ok(database) => assert_eq!(
                contents(&Store::manual(database).collection("test").unwrap()).len(),
                300
            ),
            Err(_) => assert!(!is_done),
        }
        if is_done {
            break;
        }
    }
}

#[test]
fn a_backup_that_races_with_splits_and_changes_of_indexes_is_whole() {
    let (store, collection) = open(&prepared().0).unwrap();
    std::thread::scope(|scope| {
        let reshaper = scope.spawn(|| {
            for count in (2..4).cycle().take(20) {
                collection.repartition(count).unwrap();
                collection.drop_index("/v").unwrap();
                collection.add_index("/v", options()).unwrap();
            }
        });
        while !reshaper.is_finished() {
            let copy = SimulatedDisk::new();
            store.database().backup_simulated(&copy).unwrap();
            let (_store, copied) = open(&copy).unwrap();
            assert_eq!(contents(&copied).len(), 300);
            copied
                .indexes()
                .unwrap()
                .iter()
                .for_each(|_| assert_found(&copied, 7, 0));
        }
    });
}

#[test]
fn the_thread_that_splits_can_write_between_steps_and_a_failed_partition_fails_no_other_collection()
{
    let disk = prepared().0;
    let (store, collection) = open(&disk).unwrap();
    let other = store.collection_or_create("other").unwrap();
    let mut steps = 0..2;
    let write = |_| {
        (0..2).all(|_| {
            collection
                .upsert((0..1100).map(|id| document(id, 0)))
                .is_ok()
        })
    };
    assert!(
        collection
            .repartition_while(2, |_| steps.next().is_none_or(write))
            .unwrap()
    );
    for call in (0..4).rev() {
        disk.inject(Some(Fault::ErrorAt(disk.calls() + call)));
        let _poisoned = collection.upsert([document(0, 1)]);
    }
    disk.inject(None);
    assert!(collection.upsert([document(0, 1)]).is_err());
    other.upsert([document(0, 0)]).unwrap();
}

#[test]
fn recall_holds_after_a_power_loss_while_the_new_graphs_are_linked() {
    let whole = SimulatedDisk::new();
    let (store, collection) = open(&whole).unwrap();
    collection.add_index("/v", options()).unwrap();
    collection
        .upsert((0..4000).map(|id| document(id, 0)))
        .unwrap();
    assert_settles(&collection);
    drop((collection, store));
    // What a power loss leaves, and how many calls the work made.
    let reshape = |power_fails_after: Option<u64>| {
        let disk = whole.crash(0);
        let (_store, collection) = open(&disk).unwrap();
        let first = disk.calls();
        disk.inject(power_fails_after.map(|calls| Fault::PowerLossAt(first + calls)));
        let _cut_short = [3, 2].into_iter().try_for_each(|count| {
            collection
                .repartition(count)
                .and_then(|()| collection.catch_up())
        });
        (disk.crash(first), disk.calls() - first)
    };
    let calls = reshape(None).1;
    let mut counts = BTreeSet::new();
    for eighth in 1..=8 {
        let (_store, collection) = open(&reshape(Some(calls * eighth / 8)).0).unwrap();
        assert_recall(&collection);
        assert_settles(&collection);
        assert_recall(&collection);
        assert_eq!(contents(&collection).len(), 4000);
        counts.insert(collection.partitions().unwrap().len());
    }
    assert_eq!(Vec::from_iter(counts), [1, 2, 3]);
}
