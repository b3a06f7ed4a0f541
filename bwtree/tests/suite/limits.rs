//! Memory by the store's own counters, and disk space that is freed automatically. RSS is in the benchmarks.

use std::collections::BTreeMap;
use std::time::Duration;

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Database, KEY_BYTES_MAX, KeyspaceOptions, Options, Stats};

use crate::setup::{fill, key, open, rows, small};

fn assert_within_limit(db: &Database) -> Stats {
    let stats = db.stats().unwrap();
    let used = stats.cache_bytes + stats.index_bytes + stats.buffer_bytes;
    assert!(used <= stats.memory_limit_bytes, "{stats:?}");
    stats
}

#[test]
fn with_data_of_200_times_the_limit_the_index_is_evicted_and_the_cache_keeps_its_share() {
    const ROWS: u64 = 50_000;
    let (disk, options) = (SimulatedDisk::new(), small().segment_bytes(1 << 20));
    let options = options.background_threads(false);
    let mut random = fastrand::Rng::with_seed(1);
    let (db, keyspace) = open(&options, &disk, 8192);
    fill(&db, &keyspace, ROWS, &[7; 1040]);
    for _ in 0..20 {
        (0..100).for_each(|_| keyspace.put(key(random.u64(..ROWS)), [8; 1040]).unwrap());
        assert_within_limit(&db);
    }
    drop((db, keyspace));

    let (db, keyspace) = open(&options.read_only(true), &disk, 8192);
    for _ in 0..20 {
        assert!((0..200).all(|_| keyspace.get(key(random.u64(..ROWS))).unwrap().is_some()));
        let stats = assert_within_limit(&db);
        assert!(
            stats.cache_bytes > stats.memory_limit_bytes / 3,
            "{stats:?}"
        );
    }
    assert_eq!(keyspace.iter().rev().count() as u64, ROWS);
    assert_eq!(assert_within_limit(&db).written_bytes, 0);
}

#[test]
fn keys_of_8_kib_with_a_common_prefix_store_it_once_for_many_and_stay_within_the_limit() {
    let (disk, options) = (SimulatedDisk::new(), Options::new().memory_bytes(2 << 20));
    let options = options.background_threads(false);
    let long = |number: u64| [&[b'k'; KEY_BYTES_MAX - 8][..], &key(number * 7919 % 3000)].concat();
    let (db, keyspace) = open(&options, &disk, 8192);
    for number in 0..3000 {
        keyspace.put(long(number), key(number)).unwrap();
        if number % 100 == 0 {
            assert_within_limit(&db);
        }
    }
    db.compact().unwrap();
    drop((db, keyspace));

    let (db, keyspace) = open(&options, &disk, 8192);
    assert!((0..3000).all(|number| keyspace.get(long(number)).unwrap().unwrap() == key(number)));
    assert!(assert_within_limit(&db).live_bytes < 3000 * KEY_BYTES_MAX as u64 / 10);
    let mut checkpoint_bytes = 0;
    disk.tamper("checkpoint", |bytes| checkpoint_bytes = bytes.len())
        .unwrap();
    assert!(checkpoint_bytes < 64 << 10, "{checkpoint_bytes}");
}

#[test]
fn a_batch_of_many_pieces_keeps_its_order_and_is_evicted_before_its_commit_returns() {
    let (disk, options) = (SimulatedDisk::new(), Options::new().memory_bytes(2 << 20));
    let options = options.log_bytes(1 << 30).background_threads(false);
    let (db, keyspace) = open(&options, &disk, 4096);
    fill(&db, &keyspace, 20_000, &[7; 200]);
    db.checkpoint().unwrap();
    let mut model: BTreeMap<_, _> = rows(keyspace.iter()).unwrap().into_iter().collect();
    let (mut batch, mut random) = (db.batch(), fastrand::Rng::with_seed(1));
    for turn in 0..60_000_u64 {
        let (number, value) = (random.u64(..30_000), key(turn).repeat(20));
        match random.u32(..3000) {
            0 => {
                batch.delete_range(&keyspace, key(number)..key(number + 500));
                (number..number + 500).for_each(|number| drop(model.remove(&key(number)[..])));
            }
            1..1500 => {
                batch.merge(&keyspace, key(number), &value);
                model.entry(key(number).into()).or_default().extend(value);
            }
            _ => {
                batch.put(&keyspace, key(number), &value);
                model.insert(key(number).into(), value);
            }
        }
    }
    assert!(batch.bytes() > 10 << 20);
    batch.commit().unwrap();
    assert_within_limit(&db);
    let expected: Vec<_> = model.into_iter().collect();
    assert!(rows(keyspace.iter()).unwrap() == expected);
    db.sync().unwrap();
    assert!(rows(open(&options, &disk.crash(0), 4096).1.iter()).unwrap() == expected);
}

#[test]
fn threads_that_append_to_one_large_value_lose_nothing_while_it_is_consolidated_and_evicted() {
    let options = Options::new().memory_bytes(4 << 20).log_bytes(1 << 20);
    let (_db, keyspace) = open(&options, &SimulatedDisk::new(), 1024);
    let item = |thread: u64, turn: u64| [key(thread), key(turn)].concat().repeat(5);
    std::thread::scope(|scope| {
        for thread in 0..8 {
            let keyspace = &keyspace;
            scope.spawn(move || {
                for turn in 0..3000 {
                    keyspace.merge("list", item(thread, turn)).unwrap();
                    assert!(turn % 500 > 0 || keyspace.get("list").unwrap().is_some());
                }
            });
        }
    });
    let list = keyspace.get("list").unwrap().unwrap();
    for thread in 0..8 {
        let own = list.chunks(80).filter(|found| found[..8] == key(thread));
        assert!(own.eq((0..3000).map(|turn| item(thread, turn))));
    }
}

#[test]
fn writes_go_on_between_the_steps_of_a_compaction_that_is_many_times_the_log() {
    let (db, keyspace) = open(&small(), &SimulatedDisk::new(), 4096);
    fill(&db, &keyspace, 100_000, &[7; 200]);
    let most_bytes_during_a_put = || {
        std::thread::scope(|scope| {
            let (mut most_bytes, mut puts) = (0, 0);
            let compaction = scope.spawn(|| db.compact().unwrap());
            let mut last = db.stats().unwrap().written_bytes;
            while !compaction.is_finished() {
                keyspace.put(key(puts % 100), [8; 2000]).unwrap();
                let now = db.stats().unwrap().written_bytes;
                most_bytes = most_bytes.max(now - std::mem::replace(&mut last, now));
                puts += 1;
            }
            (puts > 0).then_some(most_bytes)
        })
    };
    // No put waits while the compaction writes even half of its 21 MB. A thread that loses its
    // processor can spoil one attempt, but a compaction that blocks writers spoils them all.
    assert!((0..5).any(|_| most_bytes_during_a_put().is_some_and(|bytes| bytes < 10 << 20)));
}

#[test]
fn the_space_and_the_leaves_of_deleted_rows_come_back_under_a_trickle_of_writes() {
    type Delete = fn(&Database, &chainleaf_bwtree::Keyspace);
    let deletes: [Delete; 3] = [
        |_, keyspace| keyspace.delete_range(key(5)..).unwrap(),
        |db, _| assert!(db.drop_keyspace("lists").unwrap()),
        |_, keyspace| (5..4000).for_each(|number| keyspace.delete(key(number)).unwrap()),
    ];
    let check = |delete: Delete| {
        let (db, keyspace) = open(
            &Options::new().memory_bytes(4 << 20),
            &SimulatedDisk::new(),
            8192,
        );
        let trickle = db.keyspace("trickle", KeyspaceOptions::new()).unwrap();
        fill(&db, &keyspace, 4000, &[7; 5000]);
        db.checkpoint().unwrap();
        delete(&db, &keyspace);
        let has_come_back = |_| {
            trickle.put("key", "value").unwrap();
            std::thread::sleep(Duration::from_millis(50));
            let stats = db.stats().unwrap();
            stats.disk_bytes < 1 << 20 && stats.leaves < 10
        };
        assert!((0..2400).any(has_come_back), "{:?}", db.stats());
        assert!(db.verify().unwrap().leaves < 10);
    };
    std::thread::scope(|scope| deletes.map(|delete| drop(scope.spawn(move || check(delete)))));
}
