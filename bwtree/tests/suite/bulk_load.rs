//! Keyspaces that are created from sorted rows.

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Append, BulkLoad, Database, Error, KEY_BYTES_MAX, KeyspaceOptions};
use chainleaf_lss::storage::Storage;

use crate::setup::{key, number, rows, small};

const VALUE: [u8; 100] = [7; 100];

fn open(disk: &SimulatedDisk) -> Database {
    small()
        .background_threads(false)
        .open_simulated(disk)
        .unwrap()
}

fn start(db: &Database, count: u64) -> BulkLoad {
    let mut load = db.bulk_load("rows", KeyspaceOptions::new()).unwrap();
    (0..count).for_each(|number| load.put(key(number), VALUE).unwrap());
    load
}

#[test]
fn a_load_of_many_times_the_memory_is_written_once_stays_in_memory_limits_and_is_synced() {
    const ROWS: u64 = 200_000;
    let disk = SimulatedDisk::new();
    let db = small()
        .memory_bytes(4 << 20)
        .segment_bytes(1 << 20)
        .log_bytes(4 << 20);
    let db = db.background_threads(false).open_simulated(&disk).unwrap();
    let load = start(&db, ROWS);
    assert!(db.keyspace_names().is_empty());
    load.commit().unwrap();

    let stats = db.stats().unwrap();
    let row_bytes = ROWS * (8 + VALUE.len() as u64);
    assert!(stats.written_bytes < row_bytes / 5 * 6, "{stats:?}");
    assert!(stats.committed_bytes < 100 && stats.cache_bytes + stats.index_bytes < 4 << 20);
    let recovered = open(&disk.crash(1));
    let keyspace = recovered.keyspace("rows", KeyspaceOptions::new()).unwrap();
    assert!(keyspace.iter().map(number).eq(0..ROWS));
    recovered.verify().unwrap();
}

#[test]
fn a_load_that_is_dropped_or_crashes_never_appears_and_frees_its_space() {
    let disk = SimulatedDisk::new();
    let db = open(&disk);
    let load = start(&db, 20_000);
    db.checkpoint().unwrap();
    assert!(db.stats().unwrap().live_bytes > 2_000_000);
    drop(load);
    let other_disk = SimulatedDisk::new();
    let other = open(&other_disk);
    let _cut_short = start(&other, 20_000);
    other.checkpoint().unwrap();
    for db in [db, open(&other_disk.crash(0))] {
        db.checkpoint().unwrap();
        assert!(db.keyspace_names().is_empty());
        assert!(db.stats().unwrap().disk_bytes < 100_000);
        db.verify().unwrap();
    }
}

#[test]
fn a_load_survives_checkpoints_compactions_and_other_writes_between_its_rows() {
    let db = open(&SimulatedDisk::new());
    let other = db.keyspace("other", KeyspaceOptions::new()).unwrap();
    let options = KeyspaceOptions::new()
        .page_bytes(256)
        .merge_operator(Append);
    let mut load = db.bulk_load("rows", options).unwrap();
    let value = |number: u64| vec![number as u8; if number % 997 == 5 { 9000 } else { 20 }];
    for number in 0..30_000 {
        load.put(key(number), value(number)).unwrap();
        match number % 5000 {
            1000 => db.checkpoint().unwrap(),
            2000 => db.compact().unwrap(),
            3000 => other.put(key(number), [0; 50_000]).unwrap(),
            4000 => other.delete_range::<&[u8]>(..).unwrap(),
            _ => {}
        }
    }
    let loaded = load.commit().unwrap();
    let expected = (0..30_000).map(|number| (key(number).to_vec(), value(number)));
    assert!(rows(loaded.iter()).unwrap().into_iter().eq(expected));
    loaded.merge(key(1), "!").unwrap();
    assert_eq!(loaded.get(key(1)).unwrap().unwrap().len(), 21);
    db.verify().unwrap();
}

#[test]
fn an_earlier_snapshot_sees_no_loaded_row_and_a_transaction_that_read_them_conflicts() {
    let db = open(&SimulatedDisk::new());
    let load = start(&db, 1000);
    let (before, mut transaction) = (db.snapshot(), db.transaction());
    let loaded = load.commit().unwrap();
    assert_eq!(before.get(&loaded, key(5)).unwrap(), None);
    assert_eq!(
        before.iter(&loaded).count() + before.iter(&loaded).rev().count(),
        0
    );
    let mut seen = Vec::new();
    let see = |index, value: Option<&[u8]>| seen.push((index, value.is_some()));
    before.multi_get(&loaded, &[key(1), key(2)], see).unwrap();
    assert_eq!(seen, [(0, false), (1, false)]);
    assert_eq!(db.snapshot().iter(&loaded).count(), 1000);

    assert_eq!(transaction.get(&loaded, key(5)).unwrap(), None);
    transaction.put(&loaded, key(5), "new").unwrap();
    assert!(matches!(transaction.commit(), Err(Error::Conflict)));
}

#[test]
fn a_bad_row_is_refused_by_name_and_the_load_goes_on() {
    let db = open(&SimulatedDisk::new());
    let mut load = db.bulk_load("rows", KeyspaceOptions::new()).unwrap();
    load.put("", "first").unwrap();
    load.put("b", "second").unwrap();
    for key in ["", "a", "b"] {
        let message = load.put(key, "").unwrap_err().to_string();
        assert!(
            message.contains(&format!("{key:?} came after \"b\"")),
            "{message}"
        );
    }
    let too_long = load.put([b'c'; KEY_BYTES_MAX + 1], "");
    assert!(matches!(too_long, Err(Error::KeyTooLarge { .. })));
    load.put("c", "third").unwrap();
    assert_eq!(load.commit().unwrap().iter().count(), 3);
}

#[test]
fn a_load_never_replaces_a_keyspace_even_one_that_is_created_meanwhile() {
    let db = open(&SimulatedDisk::new());
    let (first, second) = (start(&db, 10), start(&db, 20));
    assert_eq!(first.commit().unwrap().iter().count(), 10);
    assert!(matches!(second.commit(), Err(Error::KeyspaceExists { .. })));
    let third = db.bulk_load("rows", KeyspaceOptions::new());
    assert!(matches!(third, Err(Error::KeyspaceExists { .. })));
    let kept = db.keyspace("rows", KeyspaceOptions::new()).unwrap();
    assert_eq!(kept.iter().count(), 10);
}

#[test]
fn a_load_that_meets_a_full_disk_goes_on_once_there_is_space() {
    let disk = SimulatedDisk::new();
    let db = open(&disk);
    disk.set_capacity(Some(1 << 20));
    let mut load = db.bulk_load("rows", KeyspaceOptions::new()).unwrap();
    let refused = (0..30_000).find(|&number| load.put(key(number), VALUE).is_err());
    disk.set_capacity(None);
    (refused.unwrap()..30_000).for_each(|number| load.put(key(number), VALUE).unwrap());
    assert!(load.commit().unwrap().iter().map(number).eq(0..30_000));
    db.verify().unwrap();
}

#[test]
fn a_salvage_copies_a_large_keyspace_without_the_log() {
    let (source, copy) = (SimulatedDisk::new(), SimulatedDisk::new());
    start(&open(&source), 20_000).commit().unwrap();
    let options = small().memory_bytes(8 << 20).background_threads(false);
    assert_eq!(
        options.salvage_simulated(&source, &copy).unwrap().keys,
        20_000
    );
    // Batches would have rotated the log at each of many checkpoints.
    assert!(copy.list().unwrap().contains(&"log-00000002".to_owned()));
    let keyspace = open(&copy)
        .keyspace("rows", KeyspaceOptions::new())
        .unwrap();
    assert!(keyspace.iter().map(number).eq(0..20_000));
}
