//! A full disk refuses writes before they are applied, and lets its user read, delete and clean.

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_bwtree::{Database, Durability, Error, Keyspace, Options};
use chainleaf_lss::storage::Storage;

use crate::setup::{fill, key, lists, open, rows, small};

const CAPACITY_BYTES: u64 = 8 << 20;

/// Under a smaller limit, writes are so short that their padding would fill much of the disk.
fn modest() -> Options {
    small()
        .memory_bytes(2 << 20)
        .log_bytes(1 << 20)
        .segment_bytes(256 << 10)
}

fn scattered(number: u64) -> [u8; 8] {
    key(number.wrapping_mul(0x9E37_79B9_7F4A_7C15))
}

fn is_full(error: &Error) -> bool {
    matches!(error, Error::Storage(cause) if cause.is_disk_full()) && !error.was_applied()
}

/// Puts rows from `first` on until one is refused, and returns its number.
fn put_until_full(keyspace: &Keyspace, first: u64) -> u64 {
    let mut refusals = (first..).filter_map(|number| {
        let error = keyspace.put(scattered(number), [7; 200]).err()?;
        assert!(is_full(&error), "{error}");
        Some(number)
    });
    refusals.next().unwrap()
}

fn full_store(options: &Options) -> (SimulatedDisk, Database, Keyspace, u64) {
    let disk = SimulatedDisk::new();
    disk.set_capacity(Some(CAPACITY_BYTES));
    let (db, keyspace) = open(options, &disk, 4096);
    let count = put_until_full(&keyspace, 0);
    assert!(
        count * 208 > CAPACITY_BYTES / 5 * 3,
        "{count} rows: {:?}",
        db.stats()
    );
    assert_eq!(keyspace.iter().count() as u64, count);
    (disk, db, keyspace, count)
}

#[test]
fn scattered_deletes_and_a_compaction_get_out_of_a_full_disk_that_others_have_filled_to_the_last_byte()
 {
    let large = modest()
        .memory_bytes(16 << 20)
        .log_bytes(16 << 20)
        .segment_bytes(1 << 20);
    for options in [modest().background_threads(false), modest(), large] {
        for reopens in [false, true] {
            let (disk, mut db, mut keyspace, count) = full_store(&options);
            disk.set_capacity(Some(disk.used_bytes()));
            if reopens {
                drop((db, keyspace));
                (db, keyspace) = open(&options, &disk, 4096);
            }
            for number in (0..count).filter(|number| number % 3 > 0) {
                let deleted = keyspace.delete(scattered(number));
                deleted.unwrap_or_else(|error| {
                    panic!("{number} of {count}: {error}: {options:?} {:?}", db.stats())
                });
            }
            db.compact().unwrap();
            assert_eq!(keyspace.iter().count() as u64, count.div_ceil(3));
            assert!(put_until_full(&keyspace, count) > count + count / 4);
            db.verify().unwrap();
        }
    }
}

#[test]
fn dropping_a_keyspace_gets_out_of_a_full_disk_with_no_other_call() {
    let (disk, db, _, count) = full_store(&modest().background_threads(false));
    disk.set_capacity(Some(disk.used_bytes()));
    db.drop_keyspace("lists").unwrap();
    assert!(put_until_full(&lists(&db, 4096), 0) > count / 2);
}

#[test]
fn a_child_database_can_use_the_reserves_of_the_others() {
    let disk = SimulatedDisk::new();
    let (db, keyspace) = open(&modest().background_threads(false), &disk, 4096);
    let child = db.create_part("part").unwrap();
    let in_child = lists(&child, 4096);
    fill(&db, &keyspace, 10, b"row");
    fill(&child, &in_child, 5000, &[7; 100]);
    // Another program takes whatever is released, until the child has no reserve left.
    let mut deleted = 0;
    while child.stats().unwrap().reserve_bytes > 0 {
        disk.set_capacity(Some(disk.used_bytes()));
        in_child.delete(key(deleted)).unwrap();
        deleted += 1;
    }
    disk.set_capacity(Some(disk.used_bytes()));
    (deleted..5000).for_each(|number| in_child.delete(key(number)).unwrap());
    assert_eq!(in_child.iter().count(), 0);
}

#[test]
fn a_compaction_with_no_space_for_a_second_copy_works_in_rounds_and_leaves_nothing_deleted() {
    let disk = SimulatedDisk::new();
    let (db, keyspace) = open(
        &modest().memory_bytes(4 << 20).background_threads(false),
        &disk,
        4096,
    );
    fill(&db, &keyspace, 20_000, &[7; 200]);
    db.checkpoint().unwrap();
    // Each of these is a small fragment of a leaf that is in an older segment.
    let secret_key = |number| [&key(number)[..], b"the secret"].concat();
    (0..20_000)
        .step_by(500)
        .for_each(|number| keyspace.put(secret_key(number), "").unwrap());
    db.checkpoint().unwrap();
    (0..20_000)
        .step_by(500)
        .for_each(|number| keyspace.delete(secret_key(number)).unwrap());
    db.checkpoint().unwrap();
    disk.set_capacity(Some(disk.used_bytes() + (300 << 10)));
    let before = db.stats().unwrap();
    db.compact().unwrap();
    let after = db.stats().unwrap();
    assert!(after.written_bytes - before.written_bytes > before.live_bytes);
    assert!(after.disk_bytes < before.disk_bytes / 10 * 11 && keyspace.iter().count() == 20_000);
    for name in disk.list().unwrap() {
        let check = |bytes: &mut Vec<u8>| {
            assert!(
                !bytes.windows(10).any(|found| found == b"the secret"),
                "{name}"
            )
        };
        disk.tamper(&name, check).unwrap();
    }
}

#[test]
fn an_error_says_whether_the_merge_was_applied_so_a_retry_counts_it_once() {
    let mut applied = 0;
    for call in 0..200 {
        let (disk, options) = (SimulatedDisk::new(), modest().background_threads(false));
        let (_db, keyspace) = open(&options, &disk, 4096);
        disk.inject(Some(Fault::ErrorAt(disk.calls() + call)));
        for _ in 0..100 {
            match keyspace.merge("count", [7; 200]) {
                Ok(()) => {}
                Err(error) if error.was_applied() => applied += 1,
                Err(_) => keyspace.merge("count", [7; 200]).unwrap(),
            }
        }
        assert_eq!(keyspace.get("count").unwrap().unwrap().len(), 100 * 200);
    }
    let (disk, _db, keyspace, _) = full_store(&modest().background_threads(false));
    disk.set_capacity(Some(disk.used_bytes()));
    assert!(is_full(&keyspace.merge("count", [7; 200]).unwrap_err()));
    assert!(keyspace.get("count").unwrap().is_none() && applied > 50);
}

#[test]
fn four_readers_of_a_crashed_store_write_nothing_and_keep_to_their_memory_limits() {
    let disk = SimulatedDisk::new();
    let ample_limits = Options::new().durability(Durability::Buffered);
    let (db, keyspace) = open(&ample_limits, &disk, 4096);
    fill(&db, &keyspace, 5000, &[7; 200]);
    db.checkpoint().unwrap();
    (0..20_000).for_each(|number| {
        keyspace
            .merge(key(number * 7919 % 10_000), [8; 200])
            .unwrap()
    });
    db.sync().unwrap();
    let (expected, disk) = (rows(keyspace.iter()).unwrap(), disk.crash(0));
    disk.inject(Some(Fault::ReadOnly));

    let readers =
        [(); 4].map(|()| open(&modest().memory_bytes(1 << 20).read_only(true), &disk, 4096));
    for (db, keyspace) in &readers {
        assert!(rows(keyspace.iter()).unwrap() == expected);
        let stats = db.stats().unwrap();
        assert!(
            stats.log_bytes > 4_000_000 && stats.cache_bytes + stats.index_bytes < 1 << 20,
            "{stats:?}"
        );
        db.verify().unwrap();
    }
    let copy = SimulatedDisk::new();
    readers[0].0.backup_simulated(&copy).unwrap();
    assert!(rows(open(&modest(), &copy.crash(0), 4096).1.iter()).unwrap() == expected);
}
