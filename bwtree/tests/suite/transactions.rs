//! What a transaction's scans show, and which writes conflict with them.

use std::collections::{BTreeMap, VecDeque};

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Database, Error, Iter, Keyspace, Transaction};

use crate::setup::{fill, key, number, open, rows, small};

/// A keyspace with the keys 10, 20, ..., 90.
fn tens() -> (Database, Keyspace) {
    let options = small().background_threads(false);
    let (db, keyspace) = open(&options, &SimulatedDisk::new(), 64);
    (1..10).for_each(|at| keyspace.put(key(10 * at), "value").unwrap());
    (db, keyspace)
}

/// The keys below 100 at which another writer's put conflicts with `read`. What `read` returns is
/// kept until after the commit.
fn conflicts_of<T>(read: impl Fn(&mut Transaction, &Keyspace) -> T) -> Vec<u64> {
    let conflicts = |rival: &u64| {
        let (db, keyspace) = tens();
        let mut transaction = db.transaction();
        let _kept = read(&mut transaction, &keyspace);
        transaction.put(&keyspace, key(1000), "").unwrap();
        keyspace.put(key(*rival), "rival").unwrap();
        match transaction.commit() {
            Ok(()) => false,
            Err(Error::Conflict) => true,
            Err(error) => panic!("{error}"),
        }
    };
    (0..100).filter(conflicts).collect()
}

/// Scans 5..95, and calls `next` and `next_back` so many times.
fn scan(transaction: &mut Transaction, keyspace: &Keyspace, front: usize, back: usize) -> Iter {
    let mut entries = transaction.range(keyspace, key(5)..key(95));
    (0..front).for_each(|_| drop(entries.next()));
    (0..back).for_each(|_| drop(entries.next_back()));
    entries
}

#[test]
fn only_the_consumed_ends_of_a_range_conflict_whether_or_not_the_iterator_lives() {
    let cases: [(usize, usize, Vec<u64>); 6] = [
        (0, 0, Vec::new()),
        (2, 0, (5..=20).collect()),
        (0, 1, (90..95).collect()),
        (4, 5, (5..=40).chain(50..95).collect()),
        (9, 0, (5..=90).collect()),
        (4, 6, (5..95).collect()),
    ];
    for (front, back, expected) in cases {
        let read = |transaction: &mut Transaction, keyspace: &Keyspace| {
            scan(transaction, keyspace, front, back)
        };
        assert_eq!(conflicts_of(read), expected);
        assert_eq!(
            conflicts_of(|transaction, keyspace| drop(read(transaction, keyspace))),
            expected
        );
    }
}

#[test]
fn what_an_iterator_read_on_another_thread_conflicts() {
    let found = conflicts_of(|transaction, keyspace| {
        let mut entries = scan(transaction, keyspace, 0, 0);
        let reader = std::thread::spawn(move || (entries.nth(2).map(number), entries));
        let (third, entries) = reader.join().unwrap();
        assert_eq!(third, Some(30));
        entries
    });
    assert_eq!(found, Vec::from_iter(5..=30));
}

#[test]
fn a_scan_reads_past_its_own_deletes_and_stops_at_its_own_put() {
    let found = conflicts_of(|transaction, keyspace| {
        transaction.delete(keyspace, key(10)).unwrap();
        transaction.put(keyspace, key(15), "own").unwrap();
        let first = scan(transaction, keyspace, 0, 0).next();
        assert_eq!(first.map(number), Some(15));
    });
    assert_eq!(found, Vec::from_iter(5..=15));
}

#[test]
fn an_iterator_outlives_the_commit_and_shows_the_writes_made_before_it() {
    let (db, keyspace) = tens();
    let mut transaction = db.transaction();
    transaction.merge(&keyspace, key(10), "+1").unwrap();
    let entries = transaction.range(&keyspace, ..key(25));
    transaction.merge(&keyspace, key(10), "+2").unwrap();
    let latest = transaction.get(&keyspace, key(10)).unwrap();
    assert_eq!(latest.unwrap(), b"value+1+2");
    transaction.put(&keyspace, key(15), "later").unwrap();
    transaction.delete(&keyspace, key(20)).unwrap();
    transaction.commit().unwrap();
    let expected = [(10, "value+1"), (20, "value")];
    let expected = expected.map(|(at, value)| (key(at).into(), value.into()));
    assert_eq!(rows(entries).unwrap(), expected);
}

#[test]
fn a_consumer_never_conflicts_with_a_thread_that_pushes_at_the_tail() {
    let (db, queue) = open(&small(), &SimulatedDisk::new(), 256);
    fill(&db, &queue, 300, b"job");
    std::thread::scope(|scope| {
        scope.spawn(|| (300..3000).for_each(|at| queue.put(key(at), "job").unwrap()));
        for expected in 0..300 {
            let mut transaction = db.transaction();
            let first = number(transaction.prefix(&queue, []).next().unwrap());
            assert_eq!(first, expected);
            transaction.delete(&queue, key(first)).unwrap();
            transaction.commit().unwrap();
        }
    });
    assert!(queue.iter().map(number).eq(300..3000));
}

#[test]
fn the_interleaved_scans_of_a_long_transaction_agree_with_a_btreemap() {
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (db, keyspace) = tens();
        fill(&db, &keyspace, seed, b"filled");
        let mut model = BTreeMap::from_iter(rows(keyspace.iter()).unwrap());
        let mut transaction = db.transaction();
        let mut scans = Vec::new();
        for step in 0..1500_u16 {
            let at = key(random.u64(..100)).to_vec();
            let value = step.to_le_bytes();
            match random.u8(..12) {
                0 => {
                    transaction.put(&keyspace, &at, value).unwrap();
                    model.insert(at, value.into());
                }
                1 => {
                    transaction.merge(&keyspace, &at, value).unwrap();
                    model.entry(at).or_default().extend(value);
                }
                2..5 => {
                    transaction.delete(&keyspace, &at).unwrap();
                    model.remove(&at);
                }
                5 => {
                    let found = transaction.get(&keyspace, &at).unwrap();
                    assert_eq!(found.as_ref(), model.get(&at), "seed {seed}");
                }
                choice => {
                    if choice < 9 || scans.is_empty() {
                        let range = at.clone()..at.max(key(random.u64(..200)).into());
                        let mut expected = VecDeque::from_iter(model.clone());
                        expected.retain(|(key, _)| range.contains(key));
                        scans.truncate(3);
                        scans.insert(0, (transaction.range(&keyspace, range), expected));
                    } else {
                        scans.rotate_left(1);
                    }
                    let (entries, expected) = &mut scans[0];
                    for _ in 0..random.u8(..12) {
                        let (found, expected) = if random.bool() {
                            (entries.next(), expected.pop_front())
                        } else {
                            (entries.next_back(), expected.pop_back())
                        };
                        let found = found.map(Result::unwrap);
                        let found = found.map(|row| (row.key().into(), row.value().into()));
                        assert_eq!(found, expected, "seed {seed}");
                    }
                }
            }
        }
        transaction.commit().unwrap();
        assert_eq!(rows(keyspace.iter()).unwrap(), Vec::from_iter(model));
    }
}
