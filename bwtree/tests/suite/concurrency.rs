//! Scans, backups and cancelled futures beside other work.

use std::pin::{Pin, pin};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};
use std::thread::ThreadId;

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Durability, KeyspaceOptions, MergeOperator};
use chainleaf_lss::storage::Storage;
use pollster::block_on;

use crate::setup::{fill, key, number, open, rows, small};

fn poll_once(future: impl Future) {
    let _ = pin!(future).poll(&mut Context::from_waker(Waker::noop()));
}

#[test]
fn scans_in_both_directions_and_from_both_ends_see_each_stable_key_once_while_others_churn() {
    let (db, keyspace) = open(&small(), &SimulatedDisk::new(), 256);
    let stable: Vec<u64> = (0..2000).step_by(20).collect();
    stable
        .iter()
        .for_each(|&at| keyspace.put(key(at), "stable").unwrap());
    std::thread::scope(|scope| {
        let churn = scope.spawn(|| {
            for _ in 0..10 {
                let others = || (0..2000).filter(|at| at % 20 != 0);
                others().for_each(|at| keyspace.put(key(at), [0; 30]).unwrap());
                others().for_each(|at| keyspace.delete(key(at)).unwrap());
                db.checkpoint().unwrap();
            }
        });
        for turn in (0..).take_while(|_| !churn.is_finished()) {
            let (mut entries, mut front, mut back) = (keyspace.iter(), Vec::new(), Vec::new());
            for step in 0.. {
                let (next, side) = match [true, false, step % 2 == 0][turn % 3] {
                    true => (entries.next(), &mut front),
                    false => (entries.next_back(), &mut back),
                };
                let Some(entry) = next else { break };
                side.push(number(entry));
            }
            front.extend(back.iter().rev());
            assert!(front.is_sorted_by(|a, b| a < b));
            assert!(front.iter().filter(|&at| at % 20 == 0).eq(&stable));
        }
    });
    assert!(db.stats().unwrap().merges > 100);
}

#[test]
fn a_backup_during_writes_and_cleaning_is_sound_and_is_a_prefix_of_the_batches() {
    const KEYS: u64 = 1000;
    let (db, keyspace) = open(&small(), &SimulatedDisk::new(), 1024);
    let (committed, slot) = (AtomicU64::new(0), |batch: u64| key(batch * 617 % KEYS));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for number in 0..30_000 {
                let mut batch = db.batch();
                batch.put(&keyspace, slot(number), key(number).repeat(20));
                batch.put(&keyspace, "count", key(number + 1));
                batch.commit().unwrap();
                committed.store(number + 1, SeqCst);
            }
        });
        loop {
            let (is_last, at_least, copy) = (
                writer.is_finished(),
                committed.load(SeqCst),
                SimulatedDisk::new(),
            );
            db.backup_simulated(&copy).unwrap();
            let (restored, keyspace) = open(&small(), &copy.crash(at_least), 1024);
            restored.verify().unwrap();
            let count = keyspace
                .get("count")
                .unwrap()
                .map_or(0, |bytes| u64::from_be_bytes(bytes.try_into().unwrap()));
            let mut expected: Vec<_> = (count.saturating_sub(KEYS)..count)
                .map(|at| (slot(at).to_vec(), key(at).repeat(20)))
                .collect();
            expected.sort();
            assert!(count >= at_least && rows(keyspace.range(..key(KEYS))).unwrap() == expected);
            if is_last {
                break;
            }
        }
    });
}

#[test]
fn when_half_of_the_tasks_that_await_a_sync_are_cancelled_the_rest_finish() {
    let disk = SimulatedDisk::new();
    let (db, keyspace) = open(&small().durability(Durability::Buffered), &disk, 1024);
    let task = async |at: u64| {
        let mut batch = db.batch().durability(Durability::Synced);
        batch.merge(&keyspace, key(at), "a");
        batch.merge(&keyspace, key(at + 1000), "b");
        if at % 4 < 2 {
            batch.commit_async().await
        } else {
            batch.commit().and(db.sync_async().await)
        }
    };
    let mut tasks: Vec<_> = (0..200).map(|at| Box::pin(task(at))).collect();
    let context = &mut Context::from_waker(Waker::noop());
    let waiting: Vec<bool> = tasks
        .iter_mut()
        .map(|task| task.as_mut().poll(context).is_pending())
        .collect();
    assert!(waiting.contains(&true));
    let kept: Vec<_> = tasks.into_iter().zip(waiting).skip(1).step_by(2).collect();
    kept.into_iter()
        .filter(|(_, waiting)| *waiting)
        .for_each(|(task, _)| block_on(task).unwrap());

    let (_db, keyspace) = open(&small(), &disk.crash(1), 1024);
    for at in 0..200 {
        let pair = [at, at + 1000].map(|at| keyspace.get(key(at)).unwrap());
        assert!(
            pair == [Some(b"a".to_vec()), Some(b"b".to_vec())]
                || (at % 2 == 0 && pair == [None, None])
        );
    }
}

#[test]
fn a_cancelled_read_disturbs_neither_its_iterator_nor_another_reader() {
    let disk = SimulatedDisk::new();
    let (db, keyspace) = open(&small(), &disk, 1024);
    fill(&db, &keyspace, 1000, &[7; 50]);
    drop((db, keyspace));
    let (_db, keyspace) = open(&small(), &disk, 1024);
    let mut entries = keyspace.iter();
    disk.hold_reads();
    poll_once(entries.next_async());
    poll_once(keyspace.get_async(key(0)));
    assert_eq!(disk.release_reads(), 1);
    assert_eq!(
        block_on(keyspace.get_async(key(0))).unwrap().unwrap(),
        [7; 50]
    );
    assert!(
        std::iter::from_fn(|| block_on(entries.next_async()))
            .map(number)
            .eq(0..1000)
    );
}

#[test]
fn when_a_compaction_beside_checks_returns_no_old_file_is_left() {
    let disk = SimulatedDisk::new();
    let (db, keyspace) = open(&small().background_threads(false), &disk, 1024);
    fill(&db, &keyspace, 3000, &[7; 100]);
    std::thread::scope(|scope| {
        let checker =
            scope.spawn(|| (0..30).for_each(|_| assert!(db.verify().unwrap().leaves > 0)));
        while !checker.is_finished() {
            let before = disk.list().unwrap();
            db.compact().unwrap();
            assert!(
                disk.list()
                    .unwrap()
                    .iter()
                    .all(|name| !name.starts_with("segment") || !before.contains(name))
            );
        }
    });
}

#[test]
fn a_waker_that_owns_the_last_handle_does_not_close_on_the_thread_that_completes_reads() {
    struct Task(Mutex<Option<Pin<Box<dyn Future<Output = ()> + Send>>>>);
    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.lock().unwrap().take();
        }
    }
    let (disk, options) = (SimulatedDisk::new(), small().background_threads(false));
    let (db, keyspace) = open(&options, &disk, 1024);
    fill(&db, &keyspace, 1000, &[7; 50]);
    drop((db, keyspace));
    let (db, keyspace) = open(&options, &disk, 1024);

    /// Reports the thread that calls it.
    struct Witness(Sender<ThreadId>);
    impl MergeOperator for Witness {
        fn name(&self) -> &str {
            "witness"
        }
        fn merge(&self, _: &[u8], _: Option<&[u8]>, _: &[&[u8]]) -> Vec<u8> {
            self.0.send(std::thread::current().id()).unwrap();
            Vec::new()
        }
    }
    let (sender, closers) = std::sync::mpsc::channel();
    let watched = db.keyspace(
        "watched",
        KeyspaceOptions::new().merge_operator(Witness(sender)),
    );
    watched
        .unwrap()
        .merge("consolidated by the closing checkpoint", "")
        .unwrap();
    drop(db);

    let mut read = Box::pin(async move { drop(keyspace.get_async(key(0)).await) });
    let task = Arc::new(Task(Mutex::default()));
    disk.hold_reads();
    assert!(
        read.as_mut()
            .poll(&mut Context::from_waker(&task.clone().into()))
            .is_pending()
    );
    *task.0.lock().unwrap() = Some(read);
    disk.release_reads();
    assert_ne!(closers.recv().unwrap(), std::thread::current().id());
}
