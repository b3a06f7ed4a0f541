//! Where large batches, damage, full disks and the evicted index meet.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Damage, Database, Error, KeyspaceOptions, Options};
use chainleaf_lss::storage::Storage;

use crate::setup::{fill, key, number, open, small};

const ROWS: u64 = 5000;
const PAGE_BYTES: u32 = 256;

/// So little memory that most leaves have no stub.
fn tiny() -> Options {
    small().memory_bytes(64 << 10).background_threads(false)
}

/// A closed database whose one segment has all of the leaves, and then the directory.
fn filled_disk() -> SimulatedDisk {
    let disk = SimulatedDisk::new();
    let (db, keyspace) = open(&Options::new().background_threads(false), &disk, PAGE_BYTES);
    fill(&db, &keyspace, ROWS, &[7; 30]);
    db.close().unwrap();
    disk
}

/// Flips a bit of the only segment, at the offset that `choose` picks from its length.
fn damage_segment(disk: &SimulatedDisk, choose: impl FnOnce(usize) -> usize) -> Damage {
    let names = disk.list().unwrap();
    let segment = names.iter().find(|name| name.contains("segment")).unwrap();
    let flip = |bytes: &mut Vec<u8>| {
        let at = choose(bytes.iter().rposition(|&byte| byte != 0).unwrap());
        bytes[at] ^= 1;
    };
    disk.tamper(segment, flip).unwrap();
    let db = small().read_only(true).open_simulated(disk).unwrap();
    db.find_damage().unwrap().remove(0)
}

fn damage_a_chunk(disk: &SimulatedDisk) -> Damage {
    damage_segment(disk, |length| length - 10_000)
}

/// The numbers of the rows that `damage` covers.
fn damaged_rows(damage: &Damage) -> std::ops::Range<u64> {
    let first_from = |fence: &[u8]| (0..ROWS).find(|&row| key(row)[..] >= *fence).unwrap();
    first_from(&damage.start)..first_from(damage.end.as_ref().unwrap())
}

/// Runs `commit` while another thread creates keyspaces, and fails instead of hanging.
fn commit_while_creating_keyspaces(db: &Database, commit: impl FnOnce() + Send + 'static) {
    let (sender, committed) = mpsc::channel::<()>();
    let (finished, has_finished) = mpsc::channel();
    let db = db.clone();
    thread::spawn(move || {
        for index in 0_u32.. {
            let options = KeyspaceOptions::new().max_chain_length(1 + index % 2);
            db.keyspace("other", options).unwrap();
            if committed.recv_timeout(Duration::from_millis(1)) != Err(RecvTimeoutError::Timeout) {
                break;
            }
        }
        finished.send(()).unwrap();
    });
    let committer = thread::spawn(move || {
        commit();
        drop(sender);
    });
    let outcome = has_finished.recv_timeout(Duration::from_secs(300));
    assert_eq!(outcome, Ok(()), "the threads are deadlocked");
    committer.join().unwrap();
}

#[test]
fn a_batch_of_many_pieces_commits_while_another_thread_changes_the_catalog() {
    let (db, keyspace) = open(&tiny().log_bytes(64 << 20), &filled_disk(), PAGE_BYTES);
    let options = || KeyspaceOptions::new().page_bytes(PAGE_BYTES);
    let fresh = db.keyspace("fresh", options()).unwrap();
    let mut batch = db.batch();
    for row in 0..ROWS {
        batch.put(&keyspace, key(row), [8; 1000]);
        batch.put(&fresh, key(row), [8; 300]);
    }
    commit_while_creating_keyspaces(&db, || batch.commit().unwrap());
    assert_eq!(keyspace.get(key(17)).unwrap().unwrap()[..], [8; 1000]);
}

#[test]
fn a_batch_of_many_pieces_commits_over_a_damaged_chunk_while_the_catalog_changes() {
    let disk = filled_disk();
    let row = damaged_rows(&damage_a_chunk(&disk)).start;
    let (db, keyspace) = open(&Options::new(), &disk, PAGE_BYTES);
    let mut batch = db.batch();
    (0..20_000).for_each(|_| batch.put(&keyspace, key(row), [8; 500]));
    commit_while_creating_keyspaces(&db, || batch.commit().unwrap());
    assert_eq!(keyspace.get(key(row)).unwrap().unwrap()[..], [8; 500]);
}

#[test]
fn a_scan_passes_a_damaged_chunk_as_soon_as_its_range_is_deleted() {
    let disk = filled_disk();
    let damage = damage_a_chunk(&disk);
    let lost = damaged_rows(&damage);
    assert!(lost.end - lost.start > 20, "{lost:?} is only a leaf");
    let (_db, keyspace) = open(&tiny(), &disk, PAGE_BYTES);
    keyspace
        .delete_range(damage.start..damage.end.unwrap())
        .unwrap();
    let found: Vec<u64> = keyspace.iter().map(number).collect();
    assert!(found.into_iter().eq((0..lost.start).chain(lost.end..ROWS)));
}

#[test]
fn a_salvage_keeps_a_merge_into_the_deleted_part_of_a_damaged_leaf() {
    let disk = filled_disk();
    let row = damaged_rows(&damage_segment(&disk, |length| length / 2)).start + 1;
    let options = Options::new().background_threads(false);
    let (db, keyspace) = open(&options, &disk, PAGE_BYTES);
    keyspace.delete_range(key(row)..key(row + 1)).unwrap();
    keyspace.merge(key(row), "new").unwrap();
    db.sync().unwrap();
    let (crashed, copy) = (disk.crash(0), SimulatedDisk::new());
    options.salvage_simulated(&crashed, &copy).unwrap();
    let (_db, keyspace) = open(&options, &copy, PAGE_BYTES);
    assert_eq!(
        keyspace.get(key(row)).unwrap().as_deref(),
        Some(&b"new"[..])
    );
}

#[test]
fn a_transaction_conflicts_with_a_write_that_damage_has_since_taken() {
    let disk = filled_disk();
    let intact = disk.list().unwrap();
    let (db, keyspace) = open(&tiny(), &disk, PAGE_BYTES);
    let mut transaction = db.transaction();
    transaction.get(&keyspace, key(17)).unwrap();
    transaction.put(&keyspace, key(17), "stale").unwrap();
    keyspace.put(key(17), "overwritten").unwrap();
    db.checkpoint().unwrap();
    assert_eq!(keyspace.range(key(100)..).count() as u64, ROWS - 100);
    let spoil = |bytes: &mut Vec<u8>| {
        let at = bytes.windows(11).position(|part| part == b"overwritten");
        bytes[at.unwrap()] ^= 1;
    };
    let is_new = |name: &&String| name.contains("segment") && !intact.contains(name);
    let names = disk.list().unwrap();
    disk.tamper(names.iter().find(is_new).unwrap(), spoil)
        .unwrap();
    assert!(matches!(transaction.commit(), Err(Error::Conflict)));

    keyspace.put(key(17), "restored").unwrap();
    let mut transaction = db.transaction();
    transaction.get(&keyspace, key(17)).unwrap();
    transaction.put(&keyspace, key(17), "current").unwrap();
    (0..100).for_each(|_| keyspace.put(key(18), "unrelated").unwrap());
    transaction.commit().unwrap();
}
