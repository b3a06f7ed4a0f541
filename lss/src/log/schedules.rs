//! The races between appends, mapped windows, syncs and rotations, explored by loom.

use std::sync::Arc;

use super::{Log, SequenceNumber};
use crate::storage::simulated::SimulatedDisk;
use crate::{OpenMode, Store};

/// A window takes 4 of the small records, and none of the large ones.
const WINDOW_BYTES: usize = 128;
const SMALL: usize = 8;
const LARGE: usize = 40;

/// What a thread has been told of a record.
type Acknowledged = Vec<(SequenceNumber, Vec<u8>)>;

fn open(disk: &SimulatedDisk) -> (Log, Vec<Vec<u8>>) {
    let (_store, mut recovery) =
        Store::open(Arc::new(disk.clone()), OpenMode::Create, 1 << 20).unwrap();
    let mut records = Vec::new();
    while let Some((_, payload)) = recovery.replay.next_record().unwrap() {
        records.push(payload.to_vec());
    }
    (recovery.replay.finish().unwrap(), records)
}

/// Commits a record as `Durability::Flushed` does.
fn commit(log: &Log, byte: u8, len: usize) -> Acknowledged {
    let sequence = log.append(&vec![byte; len]).unwrap();
    log.write_through(sequence).unwrap();
    log.map_ahead();
    vec![(sequence, vec![byte; len])]
}

/// Runs `ours` and `theirs` under every schedule, on a log that has had `earlier` small records. A
/// recovery must then find every record that was acknowledged, under its sequence number.
fn explore(earlier: u8, ours: fn(&Log) -> Acknowledged, theirs: fn(&Log) -> Acknowledged) {
    let spawn = |work: Box<dyn FnOnce() -> Acknowledged + Send>| {
        let thread = loom::thread::Builder::new().stack_size(1 << 17);
        thread.spawn(work).unwrap()
    };
    let run = move || {
        let disk = SimulatedDisk::new();
        disk.map_windows_of(Some(WINDOW_BYTES));
        let log = Arc::new(open(&disk).0);
        let mut acknowledged: Acknowledged =
            (1..=earlier).flat_map(|n| commit(&log, n, SMALL)).collect();
        let shared = log.clone();
        let other = spawn(Box::new(move || theirs(&shared)));
        acknowledged.extend(ours(&log));
        acknowledged.extend(other.join().unwrap());
        drop(log);
        acknowledged.sort();
        let payloads = acknowledged.iter().map(|(_, payload)| payload);
        assert!(payloads.eq(&open(&disk).1));
        acknowledged
    };
    loom::model(move || drop(spawn(Box::new(run)).join().unwrap()));
}

fn two_small(log: &Log) -> Acknowledged {
    [commit(log, b'a', SMALL), commit(log, b'b', SMALL)].concat()
}

#[test]
fn commits_against_the_mapping_of_the_first_window_and_of_the_next() {
    for earlier in [0, 3] {
        explore(earlier, two_small, |log| commit(log, b'x', SMALL));
    }
}

#[test]
fn a_record_that_is_acknowledged_through_a_window_has_no_gap_before_it() {
    // The other thread's record stays in the buffer unless ours takes it along.
    fn buffer_only(log: &Log) -> Acknowledged {
        vec![(log.append(&[b'x'; LARGE]).unwrap(), vec![b'x'; LARGE])]
    }
    fn after_the_other(log: &Log) -> Acknowledged {
        let mut acknowledged = commit(log, b'a', SMALL);
        while log.last().0 < 2 + acknowledged.len() as u64 {
            loom::thread::yield_now();
        }
        acknowledged.extend(commit(log, b'b', SMALL));
        acknowledged
    }
    explore(1, after_the_other, buffer_only);
}

#[test]
fn commits_through_a_window_against_one_through_the_buffer() {
    explore(1, two_small, |log| commit(log, b'x', LARGE));
}

#[test]
fn commits_through_a_window_against_a_sync_and_a_rotation() {
    explore(3, two_small, |log| {
        log.sync_through(log.last()).unwrap();
        log.cut(|_| Vec::new()).unwrap().1
    });
}

#[test]
fn synced_commits_share_syncs_and_every_waiter_wakes() {
    fn synced(log: &Log) -> Acknowledged {
        let sequence = log.append(b"synced").unwrap();
        log.sync_through(sequence).unwrap();
        vec![(sequence, b"synced".to_vec())]
    }
    explore(0, |log| [synced(log), synced(log)].concat(), synced);
}
