//! What a compaction leaves of deleted keys.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_bwtree::{Database, Keyspace};

use crate::setup::{Rows, lists, open, rows, small};

/// Runs of keys that will be deleted lie between runs that stay. Two neighbours in such a run share a `#`, and
/// what follows it is long enough to be stored even where a common prefix is left out.
fn fill(db: &Database, keyspace: &Keyspace, groups: u32) -> (Rows, Vec<Vec<u8>>) {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut kept, mut deleted) = (BTreeMap::new(), Vec::new());
    for group in 0..groups {
        let mut batch = db.batch();
        for row in 0..random.u32(1..12) {
            let value = vec![
                b'v';
                if random.u32(..300) == 0 {
                    3000
                } else {
                    random.usize(..60)
                }
            ];
            let key = format!(
                "{group:05}{}{row}",
                if group % 2 == 0 { "-" } else { "#SECRET" }
            );
            batch.put(keyspace, &key, &value);
            match group % 2 {
                0 => drop(kept.insert(key.into_bytes(), value)),
                _ => deleted.push(key.into_bytes()),
            }
        }
        batch.commit().unwrap();
    }
    (kept.into_iter().collect(), deleted)
}

fn delete(db: &Database, keyspace: &Keyspace, keys: &[Vec<u8>]) {
    for keys in keys.chunks(100) {
        let mut batch = db.batch();
        keys.iter().for_each(|key| batch.delete(keyspace, key));
        batch.commit().unwrap();
    }
}

fn has_traces(folder: &Path) -> bool {
    std::fs::read_dir(folder).unwrap().any(|file| {
        let bytes = std::fs::read(file.unwrap().path()).unwrap_or_default();
        bytes.windows(5).any(|found| found == b"ECRET")
    })
}

#[test]
fn boundaries_that_a_snapshot_kept_go_in_the_first_compaction_after_it() {
    for reopens in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let mut db = small().open(folder.path()).unwrap();
        let keyspace = lists(&db, 8192);
        let keys = Vec::from_iter((0..3000).map(|row| format!("b#SECRET{row:05}").into_bytes()));
        for key in keys.iter().chain(&[b"a".to_vec(), b"c".to_vec()]) {
            keyspace.put(key, [7; 300]).unwrap();
        }
        db.compact().unwrap();
        let snapshot = db.snapshot();
        delete(&db, &keyspace, &keys);
        db.compact().unwrap();
        assert_eq!(keyspace.iter().count(), 2);
        drop((snapshot, keyspace));
        if reopens {
            drop(db);
            db = small().open(folder.path()).unwrap();
        }
        db.compact().unwrap();
        assert!(!has_traces(folder.path()), "{reopens}");
    }
}

#[test]
fn no_page_boundary_keeps_a_deleted_key_whatever_is_in_memory_or_is_written_meanwhile() {
    for (memory_bytes, has_writer) in [(64 << 20, false), (256 << 10, false), (256 << 10, true)] {
        let folder = tempfile::tempdir().unwrap();
        let db = small()
            .memory_bytes(memory_bytes)
            .open(folder.path())
            .unwrap();
        let keyspace = lists(&db, 512);
        let (kept, deleted) = fill(&db, &keyspace, 6000);
        db.compact().unwrap();
        assert!(has_traces(folder.path()));
        delete(&db, &keyspace, &deleted);

        let is_done = AtomicBool::new(!has_writer);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for (key, value) in kept
                    .iter()
                    .step_by(7)
                    .cycle()
                    .take_while(|_| !is_done.load(Relaxed))
                {
                    assert_eq!(keyspace.get(key).unwrap().as_ref(), Some(value));
                    keyspace.merge(key, "").unwrap();
                }
            });
            let compacted = db.compact();
            is_done.store(true, Relaxed);
            compacted.unwrap();
        });
        assert!(!has_traces(folder.path()), "{memory_bytes} {has_writer}");
        assert!(rows(keyspace.iter()).unwrap() == kept);
        db.verify().unwrap();
    }
}

#[test]
fn a_power_loss_while_boundaries_are_removed_loses_nothing() {
    let options = small().background_threads(false);
    let disk = SimulatedDisk::new();
    let (db, keyspace) = open(&options, &disk, 256);
    let (kept, deleted) = fill(&db, &keyspace, 1500);
    db.checkpoint().unwrap();
    delete(&db, &keyspace, &deleted);
    drop(keyspace);
    db.close().unwrap();
    for call in (0..).step_by(23) {
        let disk = disk.crash(0);
        let (db, keyspace) = open(&options, &disk, 256);
        disk.inject(Some(Fault::PowerLossAt(disk.calls() + call)));
        let is_done = db.compact().is_ok();
        drop((keyspace, db));
        let (db, keyspace) = open(&options, &disk.crash(call), 256);
        assert!(rows(keyspace.iter()).unwrap() == kept, "{call}");
        db.verify().unwrap();
        if is_done {
            break;
        }
    }
}
