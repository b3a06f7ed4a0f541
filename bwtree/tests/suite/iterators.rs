//! How iterators end, share an executor and keep their snapshots.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Database, Error, Keyspace, Options};

use crate::setup::{fill, key, number, open};

fn cached(rows: u64) -> (Database, Keyspace) {
    let options = Options::new().background_threads(false);
    let (db, keyspace) = open(&options, &SimulatedDisk::new(), 256);
    fill(&db, &keyspace, rows, b"value");
    (db, keyspace)
}

/// Runs a future that waits for nothing. Returns its output, and how often it yielded.
fn count_yields<T>(future: impl Future<Output = T>) -> (T, usize) {
    struct Wakes(AtomicUsize);
    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }
    let wakes = Arc::new(Wakes(AtomicUsize::new(0)));
    let waker = Waker::from(wakes.clone());
    let mut future = pin!(future);
    let mut yields = 0;
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return (output, yields);
        }
        yields += 1;
        assert_eq!(wakes.0.load(Relaxed), yields, "the task was not woken");
    }
}

#[test]
fn a_long_async_scan_of_cached_pages_yields_and_a_get_does_not() {
    let (_db, keyspace) = cached(10_000);
    let (count, yields) = count_yields(async {
        let mut entries = keyspace.iter();
        let mut count = 0;
        while entries.next_async().await.is_some() {
            count += 1;
        }
        count
    });
    assert_eq!(count, 10_000);
    assert!((9..200).contains(&yields), "{yields}");
    let (_, yields) = count_yields(async {
        for at in 0..10_000 {
            assert!(keyspace.get_async(key(at)).await.unwrap().is_some());
        }
    });
    assert_eq!(yields, 0);
}

#[test]
fn one_call_yields_while_it_crosses_many_deleted_rows() {
    let (db, keyspace) = cached(10_000);
    let mut transaction = db.transaction();
    (1..10_000).for_each(|at| transaction.delete(&keyspace, key(at)).unwrap());
    let uncommitted = transaction.prefix(&keyspace, []);
    // The transaction's snapshot keeps the emptied leaves from being merged.
    keyspace.delete_range(key(1)..).unwrap();
    for mut entries in [keyspace.iter(), uncommitted] {
        let (last, yields) = count_yields(entries.next_back_async());
        assert_eq!(last.map(number), Some(0));
        assert!(yields > 5, "{yields}");
    }
}

#[test]
fn dropping_a_future_at_each_yield_loses_no_entry() {
    let (_db, keyspace) = cached(5000);
    let mut entries = keyspace.iter();
    let mut found = Vec::new();
    loop {
        match pin!(entries.next_async()).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Some(entry)) => found.push(number(entry)),
            Poll::Ready(None) => break,
            Poll::Pending => {}
        }
    }
    assert_eq!(found, Vec::from_iter(0..5000));
}

#[test]
fn last_is_the_last_entry_that_was_not_returned_or_else_the_error() {
    let (db, keyspace) = cached(100);
    let mut entries = keyspace.iter();
    assert_eq!(entries.next_back().map(number), Some(99));
    assert_eq!(entries.last().map(number), Some(98));
    assert!(keyspace.range(key(100)..).last().is_none());

    let (_other, foreign) = cached(100);
    let last = db.snapshot().iter(&foreign).last();
    assert!(matches!(last, Some(Err(Error::ForeignKeyspace { .. }))));
    let mut failed = db.transaction().prefix(&foreign, []);
    assert!(failed.next().unwrap().is_err());
    assert!(failed.last().is_none());
}

#[test]
fn each_of_many_iterators_keeps_its_instant_while_others_come_and_go() {
    let (db, keyspace) = cached(0);
    let mut random = fastrand::Rng::with_seed(1);
    let mut live = Vec::new();
    for version in 0..1000 {
        keyspace.put("key", key(version)).unwrap();
        live.extend((0..random.u8(..4)).map(|_| (version, keyspace.iter())));
        if !live.is_empty() {
            drop(live.swap_remove(random.usize(..live.len())));
        }
    }
    db.compact().unwrap();
    assert!(live.len() > 300);
    for (version, mut entries) in live {
        assert_eq!(entries.next().unwrap().unwrap().value(), key(version));
    }
}
