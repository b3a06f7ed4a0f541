//! The change feed.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_docstore::{
    ChangeToken, Collection, DatabaseOptions, Document, Durability, Error, Linker, Operation,
    Result, Store, Version,
};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::rows::store;

#[derive(Default)]
struct Follower {
    token: Option<ChangeToken>,
    version: Option<Version>,
    documents: BTreeMap<String, Value>,
}

impl Follower {
    /// Applies up to `count` changes, and returns whether there were any.
    fn follow(&mut self, collection: &Collection, count: usize, wait: Duration) -> Result<bool> {
        let page = collection.changes(self.token, wait)?;
        let mut token = page.continuation;
        let has_changes = !page.changes.is_empty();
        for (at, change) in page.changes.into_iter().enumerate() {
            assert!(self.version <= Some(change.version));
            self.version = Some(change.version);
            match change.document {
                Some(document) => self.documents.insert(change.id, document),
                None => self.documents.remove(&change.id),
            };
            if at + 1 == count {
                token = change.continuation;
                break;
            }
        }
        self.token = Some(token.to_string().parse()?);
        Ok(has_changes)
    }

    #[track_caller]
    fn assert_catches_up(&mut self, collection: &Collection) {
        while self.follow(collection, usize::MAX, Duration::ZERO).unwrap() {}
        let stored = collection.documents().map(Result::unwrap);
        let stored = BTreeMap::from_iter(
            stored.map(|document| (document.id().to_owned(), document.into_body())),
        );
        assert_eq!(self.documents, stored);
        assert_eq!(collection.check().unwrap().problems, [""; 0]);
    }
}

fn write(collection: &Collection, random: &mut Rng) -> Result<()> {
    let operation = |_| match (random.u8(..60).to_string(), random.u8(..3)) {
        (id, 0) => Operation::delete(id),
        (id, _) => Operation::upsert(Document::new(id, json!({"n": random.u32(..)}))),
    };
    collection
        .with_durability(Durability::Buffered)
        .write((0..6).map(operation))
        .map(drop)
}

fn live(disk: &SimulatedDisk, follower: &mut Follower, seed: u64) -> Result<Collection> {
    let options = DatabaseOptions::new().background_threads(false);
    let collection = Store::manual(options.open_simulated(disk)?).collection_or_create("test")?;
    let random = &mut Rng::with_seed(seed);
    write(&collection, random)?;
    collection.enable_change_feed(None)?;
    let mut busy = || {
        (0..4).try_for_each(|_| write(&collection, random))?;
        follower.follow(&collection, random.usize(1..30), Duration::ZERO)?;
        write(&collection, random)
    };
    for partitions in [3, 2] {
        (0..2).try_for_each(|_| busy())?;
        collection.repartition_while(partitions, |_| busy().is_ok())?;
    }
    busy().map(|()| collection.clone())
}

#[test]
fn a_follower_ends_with_the_collections_contents_after_a_power_loss_at_any_call_of_writes_and_splits()
 {
    let whole = SimulatedDisk::new();
    drop(live(&whole, &mut Follower::default(), 0).unwrap());
    for call in 0..whole.calls() {
        println!("call {call}");
        let disk = SimulatedDisk::new();
        let mut follower = Follower::default();
        disk.inject(Some(Fault::PowerLossAt(call)));
        drop(live(&disk, &mut follower, 0));
        let collection = live(&disk.crash(call), &mut follower, 1).unwrap();
        follower.assert_catches_up(&collection);
    }
}

#[test]
fn a_follower_that_waits_keeps_up_with_concurrent_writers_and_splits() {
    let store = Store::new(
        DatabaseOptions::new()
            .open_simulated(&SimulatedDisk::new())
            .unwrap(),
        Linker::default(),
    );
    let collection = &store.collection_or_create("test").unwrap();
    collection.enable_change_feed(None).unwrap();
    let is_done = &AtomicBool::new(false);
    let mut follower = Follower::default();
    std::thread::scope(|scope| {
        for seed in 0..3 {
            scope.spawn(move || {
                let random = &mut Rng::with_seed(seed);
                // The ids of these inserts are never written again, so a missed change stays missed.
                for id in (0..).take_while(|_| !is_done.load(Relaxed)).take(2000) {
                    write(collection, random).unwrap();
                    collection
                        .upsert([Document::new(format!("{seed}-{id}"), json!({}))])
                        .unwrap();
                }
            });
        }
        scope.spawn(|| {
            [4, 2, 5]
                .into_iter()
                .for_each(|count| collection.repartition(count).unwrap());
            is_done.store(true, Relaxed);
        });
        while !is_done.load(Relaxed) {
            follower
                .follow(collection, usize::MAX, Duration::from_millis(20))
                .unwrap();
        }
    });
    follower.assert_catches_up(collection);
}

#[test]
fn a_token_is_refused_only_once_a_delete_that_it_needs_is_forgotten_or_the_feed_is_another() {
    let store = store();
    let collection = store.collection_or_create("test").unwrap();
    let read = |token| collection.changes(token, Duration::ZERO);
    assert!(matches!(read(None), Err(Error::NoChangeFeed(_))));
    collection
        .upsert((0..2500).map(|id| Document::new(id.to_string(), json!({}))))
        .unwrap();
    collection
        .enable_change_feed(Some(Duration::from_secs(60)))
        .unwrap();
    let before = collection.latest_change_token().unwrap();
    collection.delete(["7"]).unwrap();
    let page = read(Some(before)).unwrap();
    assert_eq!(
        page.changes[0].clone().into_json(),
        json!({"id": "7", "deleted": true})
    );

    store.set_time(Duration::from_secs(1_700_000_059));
    collection.catch_up().unwrap();
    assert_eq!(read(Some(before)).unwrap(), page);
    store.set_time(Duration::from_secs(1_700_000_060));
    collection.catch_up().unwrap();
    collection.repartition(2).unwrap();
    assert!(matches!(read(Some(before)), Err(Error::ChangesForgotten)));
    assert_eq!(read(Some(page.continuation)).unwrap().changes, []);
    Follower::default().assert_catches_up(&collection);

    collection.disable_change_feed().unwrap();
    collection.enable_change_feed(None).unwrap();
    assert!(matches!(
        read(Some(page.continuation)),
        Err(Error::InvalidContinuation)
    ));
}

#[test]
fn a_read_only_store_makes_a_dead_writers_changes_durable_before_it_gives_them_out() {
    let disk = SimulatedDisk::new();
    let open = |disk: &SimulatedDisk, read_only| {
        let options = DatabaseOptions::new()
            .background_threads(false)
            .read_only(read_only);
        Store::manual(options.open_simulated(disk).unwrap())
            .collection("test")
            .unwrap()
    };
    let store = Store::manual(
        DatabaseOptions::new()
            .background_threads(false)
            .open_simulated(&disk)
            .unwrap(),
    );
    let collection = store.collection_or_create("test").unwrap();
    collection.enable_change_feed(None).unwrap();
    for id in 0..50 {
        let flushed = collection.with_durability(Durability::Flushed);
        flushed
            .upsert([Document::new(id.to_string(), json!({}))])
            .unwrap();
    }
    // The writer dies: none of its calls takes effect any more, but the disk keeps what is unsynced.
    disk.inject(Some(Fault::PowerLossAt(disk.calls())));
    drop((collection, store));
    disk.inject(None);
    let mut follower = Follower::default();
    follower.assert_catches_up(&open(&disk, true));
    assert_eq!(follower.documents.len(), 50);
    for seed in 0..8 {
        assert_eq!(open(&disk.crash(seed), false).count().unwrap(), 50);
    }
}
