//! Read-only databases beside a writer, and backups.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Database, Error, KeyspaceOptions, StorageError};
use chainleaf_lss::storage::Storage;

use crate::setup::{fill, key, lists, open, rows, small};

const SLOTS: u64 = 500;

/// Batch `number` sets one of many slots, and the key `last`, to its number.
fn commit(db: &Database, number: u64) {
    let (keyspace, mut batch) = (lists(db, 512), db.batch());
    batch.put(&keyspace, key(number % SLOTS), key(number).repeat(40));
    batch.put(&keyspace, "last", key(number));
    batch.commit().unwrap();
}

/// Checks that `db` is exactly as some batch left it, and returns that batch's number.
fn batch_seen_by(db: &Database) -> u64 {
    let mut found = rows(lists(db, 512).iter()).unwrap();
    let last = u64::from_be_bytes(found.pop().unwrap().1.try_into().unwrap());
    let mut expected = Vec::from_iter(
        (last.saturating_sub(SLOTS - 1)..=last)
            .map(|number| (key(number % SLOTS).to_vec(), key(number).repeat(40))),
    );
    expected.sort();
    assert!(found == expected, "{last}");
    last
}

#[test]
fn a_reader_sees_whole_batches_and_never_goes_back_whatever_the_writer_does() {
    let folder = tempfile::tempdir().unwrap();
    let writer = small().open(folder.path()).unwrap();
    commit(&writer, 0);
    let (returned, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
    let read = |refreshes: bool| {
        let open = || small().read_only(true).open(folder.path()).unwrap();
        let (mut reader, mut seen) = (open(), 0);
        while !is_done.load(SeqCst) {
            let (earlier, floor) = (reader.clone(), returned.load(SeqCst).max(seen));
            let before = batch_seen_by(&earlier);
            reader = match refreshes {
                true => reader.refresh(Duration::ZERO).unwrap().unwrap_or(reader),
                false => open(),
            };
            seen = batch_seen_by(&reader);
            assert!(seen >= floor && batch_seen_by(&earlier) == before);
            if reader.keyspace_names().contains(&"loaded".to_owned()) {
                let loaded = reader.keyspace("loaded", KeyspaceOptions::new()).unwrap();
                assert_eq!(loaded.iter().count(), 2000);
            }
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| read(true));
        scope.spawn(|| read(false));
        for number in 1..20_000 {
            commit(&writer, number);
            returned.store(number, SeqCst);
            match number % 2000 {
                500 => writer.compact().unwrap(),
                1000 => {
                    writer.drop_keyspace("loaded").unwrap();
                    let mut load = writer.bulk_load("loaded", KeyspaceOptions::new()).unwrap();
                    (0..2000).for_each(|row| load.put(key(row), [7; 50]).unwrap());
                    load.commit().unwrap();
                }
                _ => {}
            }
        }
        is_done.store(true, SeqCst);
    });
}

#[test]
fn a_refresh_reads_only_the_new_batches_and_an_idle_reader_keeps_no_file_in_the_folder() {
    let disk = SimulatedDisk::new();
    let options = small()
        .memory_bytes(8 << 20)
        .log_bytes(8 << 20)
        .background_threads(false);
    let (writer, _) = open(&options, &disk, 512);
    (0..1000).for_each(|number| commit(&writer, number));
    writer.checkpoint().unwrap();
    let idle = options
        .clone()
        .read_only(true)
        .open_simulated(&disk)
        .unwrap();
    assert!(idle.refresh(Duration::from_millis(2)).unwrap().is_none());
    let (_, loads) = (batch_seen_by(&idle), idle.stats().unwrap().loads);
    commit(&writer, 1000);
    let newer = idle.refresh(Duration::MAX).unwrap().unwrap();
    assert_eq!(
        (batch_seen_by(&newer), newer.stats().unwrap().loads),
        (1000, loads)
    );
    assert_eq!(newer.snapshot().sequence(), writer.snapshot().sequence());

    (1001..5000).for_each(|number| commit(&writer, number));
    writer.compact().unwrap();
    assert!(writer.stats().unwrap().disk_bytes < 2 * SLOTS * 340);
    for (reader, last) in [(idle, 999), (newer, 1000)] {
        let copy = SimulatedDisk::new();
        reader.backup_simulated(&copy).unwrap();
        reader.verify().unwrap();
        assert_eq!(batch_seen_by(&reader), last);
        assert_eq!(batch_seen_by(&options.open_simulated(&copy).unwrap()), last);
    }
}

#[test]
fn a_reader_keeps_a_child_that_the_writer_removes_before_it_is_opened() {
    let folder = tempfile::tempdir().unwrap();
    let writer = small().open(folder.path()).unwrap();
    commit(&writer.create_part("child").unwrap(), 0);
    let reader = small().read_only(true).open(folder.path()).unwrap();
    writer.remove_part("child").unwrap();
    assert_eq!(batch_seen_by(&reader.open_part("child", true).unwrap()), 0);

    let child = writer.create_part("child").unwrap();
    (0..3).for_each(|number| commit(&child, number));
    let reader = reader.refresh(Duration::ZERO).unwrap().unwrap();
    assert_eq!(batch_seen_by(&reader.open_part("child", true).unwrap()), 2);
}

#[test]
fn a_second_writer_waits_for_the_lock_until_its_timeout() {
    let folder = tempfile::tempdir().unwrap();
    let first = Database::open(folder.path()).unwrap();
    let open = |timeout| small().lock_timeout(timeout).open(folder.path());
    let refused = open(Duration::from_millis(20));
    assert!(matches!(
        refused,
        Err(Error::Storage(StorageError::Locked { .. }))
    ));
    std::thread::scope(|scope| {
        let second = scope.spawn(|| open(Duration::MAX).unwrap());
        commit(&first, 0);
        drop(first);
        assert_eq!(batch_seen_by(&second.join().unwrap()), 0);
    });
}

/// The bytes of the segments in `folder` that have no other name, and of those that have.
#[cfg(unix)]
fn own_and_shared_bytes(folder: &Path) -> [u64; 2] {
    use std::os::unix::fs::MetadataExt;
    let mut bytes = [0; 2];
    for file in folder.read_dir().unwrap().map(Result::unwrap) {
        if file.file_name().to_str().unwrap().starts_with("segment") {
            let metadata = file.metadata().unwrap();
            bytes[usize::from(metadata.nlink() > 1)] += metadata.len();
        }
    }
    bytes
}

#[test]
#[cfg(unix)]
fn an_incremental_backup_shares_only_sound_old_segments_and_stands_alone() {
    let folder = tempfile::tempdir().unwrap();
    let [live, first, second, third] = ["live", "1", "2", "3"].map(|name| folder.path().join(name));
    let db = small().open(&live).unwrap();
    let (keyspace, child) = (lists(&db, 4096), db.create_part("child").unwrap());
    fill(&db, &keyspace, 20_000, &[7; 100]);
    (0..SLOTS).for_each(|number| commit(&child, number));
    db.compact().unwrap();
    assert!(db.backup_incremental(&first, &third).is_err());
    db.backup(&first).unwrap();
    keyspace.put(key(5), "new").unwrap();
    let reader = small().read_only(true).direct_io(true).open(&live).unwrap();
    reader.backup_incremental(&second, &first).unwrap();
    let [own, shared] = own_and_shared_bytes(&second);
    assert!(own < shared / 10 && own_and_shared_bytes(&second.join("parts/child"))[1] > 0);

    // Writing to one backup leaves the other whole.
    let earlier = small().open(&first).unwrap();
    lists(&earlier, 4096).clear().unwrap();
    earlier.compact().unwrap();
    let check = |backup: &Path| {
        let restored = small().read_only(true).open(backup).unwrap();
        restored.verify().unwrap();
        assert!(rows(lists(&restored, 4096).iter()).unwrap() == rows(keyspace.iter()).unwrap());
        assert_eq!(
            batch_seen_by(&restored.open_part("child", true).unwrap()),
            SLOTS - 1
        );
    };
    check(&second);

    for file in second.read_dir().unwrap().map(|file| file.unwrap().path()) {
        if file
            .file_name()
            .unwrap()
            .to_str()
            .unwrap()
            .starts_with("segment")
        {
            let mut bytes = std::fs::read(&file).unwrap();
            bytes[100] ^= 1;
            std::fs::write(file, bytes).unwrap();
        }
    }
    db.backup_incremental(&third, &second).unwrap();
    assert_eq!(own_and_shared_bytes(&third)[1], 0);
    check(&third);
}

#[test]
fn a_reader_sees_nothing_that_a_new_writer_puts_in_place_of_a_torn_record() {
    let disk = SimulatedDisk::new();
    let options = small().background_threads(false);
    commit(
        &options
            .open_simulated(&disk)
            .unwrap()
            .create_part("child")
            .unwrap(),
        0,
    );
    let logs = disk
        .part("child", true)
        .list()
        .unwrap()
        .into_iter()
        .filter(|name| name.starts_with("log-"));
    disk.tamper(&format!("child/{}", logs.max().unwrap()), |bytes| {
        bytes.extend([7; 5000])
    })
    .unwrap();
    let reader = options
        .clone()
        .read_only(true)
        .open_simulated(&disk)
        .unwrap();
    let writer = options.open_simulated(&disk).unwrap();
    commit(&writer.open_part("child", false).unwrap(), 1);
    assert_eq!(batch_seen_by(&reader.open_part("child", true).unwrap()), 0);
}

#[test]
fn a_reader_sees_a_parent_and_its_children_at_one_moment() {
    let folder = tempfile::tempdir().unwrap();
    let writer = Database::open(folder.path()).unwrap();
    let all = [
        writer.clone(),
        writer.create_part("a").unwrap(),
        writer.create_part("b").unwrap(),
    ];
    let keyspaces = all.each_ref().map(|db| lists(db, 4096));
    let last = |db: &Database| {
        lists(db, 4096)
            .last()
            .transpose()
            .map_or(0, crate::setup::number)
    };
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let reading = scope.spawn(|| {
            let mut reader = small().read_only(true).open(folder.path()).unwrap();
            while !is_done.load(SeqCst) {
                reader = reader.refresh(Duration::ZERO).unwrap().unwrap_or(reader);
                let [a, b] = ["a", "b"].map(|name| last(&reader.open_part(name, true).unwrap()));
                let seen = [last(&reader), a, b];
                assert!(
                    seen.iter().max().unwrap() - seen.iter().min().unwrap() <= 2,
                    "{seen:?}"
                );
            }
        });
        for number in (0..3000).take_while(|_| !reading.is_finished()) {
            // Long runs of zeros must not hide the end of a log.
            let value = vec![0; if number % 10 == 0 { 6000 } else { 10 }];
            keyspaces[number as usize % 3]
                .put(key(number), value)
                .unwrap();
            std::thread::sleep(Duration::from_micros(200));
        }
        is_done.store(true, SeqCst);
    });
}
