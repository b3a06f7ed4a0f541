//! Runs one script on several threads at once, in a way whose outcome can still be checked.
//!
//! Each thread puts its own number at the end of every key. So the threads share pages, but each
//! can predict its own rows. Every batch also appends the thread's number to two shared lists, in
//! different keyspaces, which any snapshot must show as equal.

use std::ops::Bound;

use chainleaf_bwtree::Stats;
use chainleaf_bwtree::simulated::SimulatedDisk;

use crate::Script;
use crate::model::Model;
use crate::script::{KEYSPACES, Read, Step, Write};
use crate::subject::{Subject, read_snapshot};

/// The key of the shared lists. Its last byte is no thread's number, so it cannot collide with a
/// thread's own keys.
const SHARED_KEY: &[u8] = b"\0\0\0\0\0\0\0\x64\xFF";

/// Panics unless each of `threads` threads sees exactly its own writes, and sees other threads'
/// batches atomically.
pub fn check_threads(script: &Script, threads: u8) -> Stats {
    let disk = SimulatedDisk::new();
    let subject = Subject::open(script.setup, &disk).unwrap();
    let mut expected = Model::default();
    let mut batches = Vec::new();
    std::thread::scope(|scope| {
        let subject = &subject;
        let spawn = |number| scope.spawn(move || run(script, subject, number));
        for thread in (0..threads).map(spawn).collect::<Vec<_>>() {
            let (model, count) = thread.join().unwrap();
            for (all, own) in expected.0.iter_mut().zip(model.0) {
                all.extend(own);
            }
            batches.push(count);
        }
    });
    let stats = subject.db.stats().unwrap();
    subject.db.sync().unwrap();

    let recovered = Subject::open(script.setup, &disk.crash(0)).unwrap();
    recovered.db.verify().unwrap();
    let mut found = recovered.contents().unwrap();
    let lists = [0, 1].map(|index| found.0[index].remove(SHARED_KEY).unwrap_or_default());
    assert_eq!(lists[0], lists[1]);
    let appended = (0..threads).map(|number| appends_by(number, &lists[0]));
    assert_eq!(appended.collect::<Vec<_>>(), batches);
    assert_eq!(found, expected);
    stats
}

fn appends_by(number: u8, list: &[u8]) -> usize {
    list.iter().filter(|&&byte| byte == number).count()
}

/// Returns the thread's own rows, and how many batches it committed.
fn run(script: &Script, subject: &Subject, number: u8) -> (Model, usize) {
    let own = |key: &Vec<u8>| [key, &[number][..]].concat();
    let (mut model, mut batches) = (Model::default(), 0);
    let mut held = (subject.db.snapshot(), model.clone());
    let (before, after) = script
        .steps
        .split_at(script.steps.len() * usize::from(number % 4) / 4);
    for step in after.iter().chain(before) {
        match step {
            Step::Commit(writes, durability) => {
                let mut writes = owned(writes, &model, own);
                model.apply(&writes);
                let shared = |index| (index, Write::Append(SHARED_KEY.into(), vec![number]));
                writes.extend([0, 1].map(shared));
                subject.commit(&writes, *durability).unwrap();
                batches += 1;
            }
            Step::Read(index, read, snapshot) => {
                let read = match read {
                    Read::Get(key) => Read::Get(own(key)),
                    Read::MultiGet(keys) => Read::MultiGet(keys.iter().map(own).collect()),
                    scan @ Read::Scan(..) => scan.clone(),
                };
                let (found, model) = match snapshot {
                    Some(_) => (
                        read_snapshot(&held.0, &subject.keyspaces[*index], &read),
                        &held.1,
                    ),
                    None => (subject.read(*index, &read), &model),
                };
                let mut found = found.unwrap();
                found.retain(|(key, _)| key.last() == Some(&number));
                assert_eq!(found, model.read(*index, &read), "{read:?}");
            }
            Step::TakeSnapshot | Step::DropSnapshot(_) | Step::TransactionRead(..) => {
                held = (subject.db.snapshot(), model.clone());
                let list = |index: usize| held.0.get(&subject.keyspaces[index], SHARED_KEY);
                let lists = [0, 1].map(|index| list(index).unwrap().unwrap_or_default());
                assert_eq!(lists[0], lists[1], "a snapshot has half a batch");
                assert_eq!(appends_by(number, &lists[0]), batches);
            }
            Step::DropKeyspace(_) | Step::BulkLoad(..) => delete_own_range(subject, number),
            Step::Checkpoint => subject.db.checkpoint().unwrap(),
            Step::Compact => subject.db.compact().unwrap(),
            Step::Verify => drop(subject.db.verify().unwrap()),
            _ => {}
        }
    }
    (model, batches)
}

/// Rewrites `writes` to use the thread's own keys. A range is deleted key by key, to spare other
/// threads' rows.
fn owned(
    writes: &[(usize, Write)],
    model: &Model,
    own: impl Fn(&Vec<u8>) -> Vec<u8>,
) -> Vec<(usize, Write)> {
    let mut ours = Vec::new();
    for (index, write) in writes {
        match write {
            Write::Put(key, value) => ours.push((*index, Write::Put(own(key), value.clone()))),
            Write::Append(key, value) => {
                ours.push((*index, Write::Append(own(key), value.clone())));
            }
            Write::Delete(key) => ours.push((*index, Write::Delete(own(key)))),
            Write::DeleteRange(bounds) => {
                let rows = model.read(*index, &Read::Scan(bounds.clone(), 0));
                ours.extend(rows.into_iter().map(|row| (*index, Write::Delete(row.0))));
            }
        }
    }
    ours
}

/// Fills a range that no other thread writes to, and deletes it as a range.
fn delete_own_range(subject: &Subject, number: u8) {
    let (index, durability) = (KEYSPACES - 1, chainleaf_bwtree::Durability::Buffered);
    let key = |row: u8| vec![0xF0, number, row, u8::MAX];
    let rows = (0..50).map(|row| (index, Write::Put(key(row), vec![row; 20])));
    let range = (Bound::Included(key(0)), Bound::Included(key(50)));
    let count = || {
        let rows = subject.read(index, &Read::Scan(range.clone(), 0));
        rows.unwrap().len()
    };
    subject
        .commit(&rows.collect::<Vec<_>>(), durability)
        .unwrap();
    assert_eq!(count(), 50);
    let range_delete = (index, Write::DeleteRange(range.clone()));
    subject.commit(&[range_delete], durability).unwrap();
    assert_eq!(count(), 0);
}
