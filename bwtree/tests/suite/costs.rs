//! What operations cost in reads, memory and disk, by the store's own counters.

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_bwtree::{
    CachePriority, Database, Durability, Keyspace, KeyspaceOptions, Options, Stats,
};
use chainleaf_lss::storage::Storage;

use crate::setup::{fill, key, open, rows, small};

fn stats(db: &Database) -> Stats {
    db.stats().unwrap()
}

#[test]
fn blind_append_to_an_evicted_page_reads_nothing() {
    let (disk, options) = (SimulatedDisk::new(), small().background_threads(false));
    let (db, keyspace) = open(&options, &disk, 4096);
    fill(&db, &keyspace, 20_000, &[7; 100]);
    drop((db, keyspace));
    let (db, keyspace) = open(&options, &disk, 4096);
    // First with nothing of the store in memory, then with pages that were read and evicted.
    for round in 1..=2 {
        let before = stats(&db);
        assert!(before.cached_leaves < before.leaves / 4 + 1);
        (0..100).for_each(|at| keyspace.merge(key(at * 150), [round]).unwrap());
        assert_eq!(stats(&db).reads, before.reads);
        assert_eq!(
            keyspace.get(key(150)).unwrap().unwrap()[100..],
            [1, 2][..round.into()]
        );
        assert!(stats(&db).reads > before.reads);
        // A leaf with as many fragments as it may have is read when it is next written out.
        db.compact().unwrap();
        assert_eq!(keyspace.iter().count(), 20_000);
    }
}

const ROWS: u64 = 10_000;

/// Gives `work` two keyspaces that grew together and have been reopened. Returns the share of
/// their bytes that it read, and how often for each leaf it waited for a read that was not batched.
fn reads_of(prepare: fn(&[Keyspace]), work: fn(&Database, &[Keyspace])) -> (f64, f64) {
    let options = small().background_threads(false).memory_bytes(1 << 20);
    let (options, disk) = (options.log_bytes(16 << 20), SimulatedDisk::new());
    let reopen = || {
        let db = options.open_simulated(&disk).unwrap();
        let small_pages = || KeyspaceOptions::new().page_bytes(512);
        let both = ["a", "b"].map(|name| db.keyspace(name, small_pages()).unwrap());
        (db, both)
    };
    let verified = {
        let (db, both) = reopen();
        put_in_turn(&db, &both);
        db.compact().unwrap();
        db.verify().unwrap()
    };
    let (db, both) = reopen();
    prepare(&both);
    let (before, batched_before) = (stats(&db), disk.batched_reads());
    work(&db, &both);
    let after = stats(&db);
    let alone = after.reads - before.reads - (disk.batched_reads() - batched_before);
    let share = (after.read_bytes - before.read_bytes) as f64 / verified.bytes as f64;
    (share, alone as f64 / verified.leaves as f64)
}

fn put_in_turn(_: &Database, keyspaces: &[Keyspace]) {
    for number in 0..ROWS {
        for keyspace in keyspaces {
            keyspace.put(key(number), [7; 30]).unwrap();
        }
    }
}

fn get_in_turn(keyspaces: &[Keyspace], step: usize) {
    for number in (0..ROWS).step_by(step) {
        for keyspace in keyspaces {
            assert!(keyspace.get(key(number)).unwrap().is_some());
        }
    }
}

#[test]
fn an_eviction_reads_the_leaves_of_several_keyspaces_together_and_once() {
    let (share, alone) = reads_of(|both| get_in_turn(both, 100), put_in_turn);
    assert!(
        (0.25..1.2).contains(&share) && alone < 0.1,
        "{share} {alone}"
    );
}

#[test]
fn a_compaction_reads_leaves_together_and_once_though_few_chunks_are_loaded() {
    let (share, alone) = reads_of(
        |both| get_in_turn(both, 3000),
        |db, _| db.compact().unwrap(),
    );
    assert!(
        (0.9..1.2).contains(&share) && alone < 0.2,
        "{share} {alone}"
    );
}

#[test]
fn a_checkpoint_reads_no_leaf_under_a_range_tombstone() {
    let delete_all = |db: &Database, both: &[Keyspace]| {
        // Without a snapshot, the leaves under the range tombstone would be emptied at once.
        let snapshot = db.snapshot();
        for first in (5..ROWS).step_by(500) {
            both[0].delete_range(key(first)..key(first + 499)).unwrap();
        }
        drop(snapshot);
        db.checkpoint().unwrap();
    };
    let (reads, _) = reads_of(|both| get_in_turn(both, 100), delete_all);
    assert!(reads < 0.05, "{reads}");
}

#[test]
fn a_checkpoint_after_a_few_appends_writes_just_those() {
    let (db, keyspace) = open(
        &small().background_threads(false),
        &SimulatedDisk::new(),
        8192,
    );
    fill(&db, &keyspace, 8000, &[7; 100]);
    db.compact().unwrap();
    let before = stats(&db);
    (0..100).for_each(|at| keyspace.merge(key(at * 80), [1]).unwrap());
    db.checkpoint().unwrap();
    assert!(stats(&db).written_bytes - before.written_bytes < before.live_bytes / 20);
}

#[test]
fn a_range_delete_reads_no_page_that_it_covers_and_the_pages_are_given_back() {
    let (db, keyspace) = open(
        &small().background_threads(false),
        &SimulatedDisk::new(),
        4096,
    );
    fill(&db, &keyspace, 50_000, &[7; 50]);
    db.checkpoint().unwrap();
    let before = stats(&db);
    keyspace.delete_range(key(10)..key(49_990)).unwrap();
    db.compact().unwrap();
    let after = stats(&db);
    assert_eq!(keyspace.iter().count(), 20);
    assert!(before.leaves > 500 && after.leaves < 5, "{after:?}");
    assert!(
        after.reads - before.reads < 30 && after.committed_bytes - before.committed_bytes < 100
    );

    fill(&db, &keyspace, 50_000, &[7; 50]);
    db.drop_keyspace("lists").unwrap();
    db.compact().unwrap();
    assert!(stats(&db).disk_bytes < 20_000);
}

#[test]
fn a_queue_levels_off_in_pages_and_on_disk() {
    let (db, keyspace) = open(&small(), &SimulatedDisk::new(), 8192);
    for number in 0..10_000 {
        keyspace.put(key(number + 20), [7; 10_000]).unwrap();
        keyspace.delete(key(number)).unwrap();
        if number % 500 == 499 {
            let stats = stats(&db);
            assert!(
                stats.leaves < 200 && stats.disk_bytes < 2 << 20,
                "{stats:?}"
            );
        }
    }
}

#[test]
fn under_endless_overwrites_the_disk_stays_under_twice_the_data() {
    let (db, keyspace) = open(
        &small().background_threads(false),
        &SimulatedDisk::new(),
        2048,
    );
    let mut random = fastrand::Rng::with_seed(1);
    fill(&db, &keyspace, 20_000, &[7; 200]);
    for _ in 0..200 {
        (0..500).for_each(|_| keyspace.put(key(random.u64(..20_000)), [8; 200]).unwrap());
        let stats = stats(&db);
        assert!(
            stats.disk_bytes < 2 * 20_000 * 208 + (512 << 10),
            "{stats:?}"
        );
    }
}

#[test]
fn an_idle_keyspace_does_not_pin_the_log_and_a_crash_at_its_cap_does_not_stall() {
    let disk = SimulatedDisk::new();
    let options = small()
        .durability(Durability::Buffered)
        .background_threads(false);
    let (db, keyspace) = open(&options, &disk, 4096);
    db.keyspace("idle", KeyspaceOptions::new())
        .unwrap()
        .put("only", "write")
        .unwrap();
    for number in 0..20_000 {
        keyspace.put(key(number % 50), [7; 100]).unwrap();
        let stats = stats(&db);
        assert!(
            stats.log_bytes < 129 << 10 && stats.disk_bytes < 300 << 10,
            "{stats:?}"
        );
    }
    // Maintenance cannot checkpoint without reading, so the log fills until writers are refused.
    drop((db, keyspace));
    let (db, keyspace) = open(&options, &disk, 4096);
    disk.inject(Some(Fault::Unreadable));
    assert!((0..5000).any(|number| keyspace.put(key(number % 50), [7; 100]).is_err()));
    // Nor do the failing checkpoints add a file each.
    let files = disk.list().unwrap().len();
    assert!((0..100).all(|_| db.checkpoint().is_err()) && disk.list().unwrap().len() <= files + 1);
    db.sync().unwrap();
    // With no background thread, a write that waited for one would never return.
    let (db, keyspace) = open(&options, &disk.crash(1), 4096);
    fill(&db, &keyspace, 5000, &[8; 100]);
    assert_eq!(
        db.keyspace("idle", KeyspaceOptions::new())
            .unwrap()
            .iter()
            .count(),
        1
    );
}

#[test]
fn memory_levels_off_while_a_reader_sleeps_on_an_iterator_and_a_value() {
    let (db, keyspace) = open(&small().memory_bytes(1 << 20), &SimulatedDisk::new(), 4096);
    fill(&db, &keyspace, 2000, &[7; 100]);
    let mut entries = keyspace.iter();
    let first = entries.next().unwrap().unwrap();
    for round in 0..100 {
        fill(&db, &keyspace, 2000, &[round; 100]);
        let stats = stats(&db);
        assert!(
            stats.cache_bytes + stats.index_bytes + stats.garbage_bytes
                < 2 * stats.memory_limit_bytes,
            "{stats:?}"
        );
        assert!(
            stats.longest_chain <= 32 && stats.disk_bytes < 3 << 20,
            "{stats:?}"
        );
    }
    assert_eq!(first.value(), [7; 100]);
    assert!(
        rows(entries)
            .unwrap()
            .iter()
            .map(|(_, value)| value)
            .eq([&[7; 100]; 1999])
    );
}

#[test]
fn fifty_thousand_appends_to_one_key_write_a_bounded_multiple_of_themselves() {
    for options in [
        small().memory_bytes(64 << 20),
        small().memory_bytes(64 << 10),
    ] {
        let (db, keyspace) = open(&options, &SimulatedDisk::new(), 4096);
        (0..50_000).for_each(|number| keyspace.merge("list", key(number)).unwrap());
        assert!(
            keyspace
                .get("list")
                .unwrap()
                .unwrap()
                .into_iter()
                .eq((0..50_000).flat_map(key))
        );
        assert!(stats(&db).write_amplification().unwrap() < 10.0);
    }
}

#[test]
fn a_scan_across_deleted_keys_finds_the_ends() {
    let (db, keyspace) = open(
        &small().memory_bytes(4 << 20).log_bytes(4 << 20),
        &SimulatedDisk::new(),
        256,
    );
    fill(&db, &keyspace, 100_000, b"");
    // The snapshot keeps the deleted keys, and their pages, in the scan's way.
    let _snapshot = db.snapshot();
    (1..99_999).for_each(|number| keyspace.delete(key(number)).unwrap());
    let ends = [0, 99_999].map(|number| (key(number).to_vec(), vec![]));
    assert_eq!(rows(keyspace.iter()).unwrap(), ends);
    assert_eq!(keyspace.iter().rev().count(), 2);
}

#[test]
fn leaves_of_high_priority_stay_cached_while_many_others_pass_through() {
    let disk = SimulatedDisk::new();
    let options = Options::new()
        .memory_bytes(4 << 20)
        .background_threads(false);
    let open = || {
        let db = options.open_simulated(&disk).unwrap();
        let keyspace = |name, priority| {
            db.keyspace(name, KeyspaceOptions::new().cache_priority(priority))
                .unwrap()
        };
        let keyspaces = [
            keyspace("hot", CachePriority::High),
            keyspace("cold", CachePriority::Normal),
        ];
        (db, keyspaces)
    };
    let (hot_rows, cold_rows) = (2_400_u64, 20_000_u64);
    {
        let (_db, [hot, cold]) = open();
        for (keyspace, rows) in [(hot, hot_rows), (cold, cold_rows)] {
            (0..rows).for_each(|id| keyspace.put(id.to_be_bytes(), [7; 1000]).unwrap());
        }
    }
    let (db, [hot, cold]) = open();
    let mut random = fastrand::Rng::with_seed(1);
    let mut hot_loads = Vec::new();
    for _ in 0..4 {
        let before = db.stats().unwrap().loads;
        (0..hot_rows).for_each(|id| drop(hot.get(id.to_be_bytes()).unwrap()));
        hot_loads.push(db.stats().unwrap().loads - before);
        // These are three times the cache.
        (0..1500).for_each(|_| drop(cold.get(random.u64(..cold_rows).to_be_bytes()).unwrap()));
    }
    assert!(hot_loads[3] < hot_loads[0] / 10, "{hot_loads:?}");
}
