//! Cursors, estimates, queues, and transactions that retry, delete ranges or do not block.

use std::collections::BTreeMap;
use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{CachePriority, Error, KeyspaceOptions};

use crate::setup::{fill, key, number, open, rows, small};

#[test]
fn a_cursor_moves_like_an_index_into_the_sorted_keys() {
    let (db, keyspace) = open(&small(), &SimulatedDisk::new(), 256);
    let keys = Vec::from_iter((0..300).map(|row| 2 * row));
    keys.iter()
        .for_each(|&row| keyspace.put(key(row), [7; 20]).unwrap());
    let (mut cursor, mut at, mut random) = (keyspace.cursor(), 0, fastrand::Rng::with_seed(1));
    keyspace.clear().unwrap();
    assert!(keyspace.first().unwrap().is_none() && db.verify().is_ok());
    for _ in 0..5000 {
        match random.u8(..40) {
            0 => {
                let target = random.u64(..610).saturating_sub(5);
                cursor.seek(key(target));
                at = keys.partition_point(|&row| row < target);
            }
            1 => (_, at) = (cursor.seek_to_end(), keys.len()),
            2..20 => {
                assert_eq!(
                    cursor.forward().transpose().map(number),
                    keys.get(at).copied()
                );
                at = keys.len().min(at + 1);
            }
            _ => {
                assert_eq!(
                    cursor.backward().transpose().map(number),
                    keys[..at].last().copied()
                );
                at = at.saturating_sub(1);
            }
        }
    }
}

#[test]
fn an_estimate_is_close_and_reads_little_whether_or_not_the_data_is_in_memory() {
    for memory_bytes in [256 << 10, 64 << 20] {
        let (disk, options) = (SimulatedDisk::new(), small().memory_bytes(memory_bytes));
        let (mut db, mut keyspace) = open(&options, &disk, 512);
        fill(&db, &keyspace, 100_000, &[7; 32]);
        keyspace.delete_range(key(60_000)..key(80_000)).unwrap();
        for is_reopened in [false, true] {
            if is_reopened {
                drop((db, keyspace));
                (db, keyspace) = open(&options, &disk, 512);
            }
            for (range, keys) in [
                (0..100_000, 80_000),
                (1234..31_234, 30_000),
                (500..600, 100),
            ] {
                let loads = db.stats().unwrap().loads;
                let estimate = keyspace
                    .estimate_range(key(range.start)..key(range.end))
                    .unwrap();
                assert!(
                    estimate.keys.abs_diff(keys) <= keys / 1000 * 150,
                    "{estimate:?} for {keys}"
                );
                assert!(estimate.bytes.abs_diff(40 * estimate.keys) <= 40);
                assert!(!is_reopened || db.stats().unwrap().loads - loads < 200);
            }
        }
    }
}

#[test]
fn settings_are_read_back_after_a_reopen() {
    let disk = SimulatedDisk::new();
    let given = KeyspaceOptions::new()
        .page_bytes(300)
        .max_chain_length(9)
        .leaf_hints(20);
    let given = given
        .cache_priority(CachePriority::High)
        .time_to_live(Duration::MAX);
    small()
        .open_simulated(&disk)
        .unwrap()
        .keyspace("rows", given)
        .unwrap();
    let db = small().open_simulated(&disk).unwrap();
    let own = db
        .keyspace("rows", KeyspaceOptions::new())
        .unwrap()
        .settings();
    assert_eq!(
        (own.page_bytes, own.max_chain_length, own.leaf_hints),
        (300, 9, 16)
    );
    assert_eq!(
        (own.cache_priority, own.time_to_live),
        (CachePriority::High, Some(Duration::MAX))
    );
}

#[test]
fn rivals_pop_each_entry_once_and_lose_no_increment() {
    fn on_any_thread<F: Future + Send>(future: F) -> F::Output {
        pollster::block_on(future)
    }
    let (db, queue) = open(&small(), &SimulatedDisk::new(), 512);
    let counts = db.keyspace("counts", KeyspaceOptions::new()).unwrap();
    fill(&db, &queue, 900, b"job");
    let next = |count: Option<Vec<u8>>| {
        key(count.map_or(0, |bytes| u64::from_be_bytes(bytes.try_into().unwrap())) + 1)
    };
    let increment = |way: u8| match way {
        0 => db.transact(|transaction| {
            let count = transaction.get(&counts, "n")?;
            transaction.put(&counts, "n", next(count))
        }),
        1 => {
            let counts = counts.clone();
            on_any_thread(db.transact_async(async move |transaction| {
                let count = transaction.get_async(&counts, "n").await?;
                transaction.put(&counts, "n", next(count))
            }))
        }
        _ => {
            let count = counts.get("n")?;
            let new = next(count.clone());
            on_any_thread(counts.compare_and_swap_async("n", count.as_deref(), Some(&new)))?
                .or(Err(Error::Conflict))
        }
    };
    let work = |way: u8| {
        let jobs = std::iter::from_fn(|| queue.pop_first().transpose()).map(number);
        Vec::from_iter(jobs.inspect(|_| while matches!(increment(way), Err(Error::Conflict)) {}))
    };
    let mut popped = std::thread::scope(|scope| {
        [0, 1, 2]
            .map(|way| scope.spawn(move || work(way)))
            .map(|worker| worker.join().unwrap())
            .concat()
    });
    popped.sort_unstable();
    assert!(popped.into_iter().eq(0..900));
    assert_eq!(counts.get("n").unwrap().unwrap(), key(900));
}

#[test]
fn a_transaction_and_its_earlier_iterators_see_range_deletes_as_a_model_does() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (db, keyspace) = open(
            &small().background_threads(false),
            &SimulatedDisk::new(),
            256,
        );
        fill(&db, &keyspace, 40, b"base");
        let mut model = BTreeMap::from_iter(rows(keyspace.iter()).unwrap());
        let (mut transaction, mut scans) = (db.transaction(), Vec::new());
        for _ in 0..30 {
            let row = random.u64(..50);
            let (low, high) = (key(row).to_vec(), key(row + random.u64(..15)).to_vec());
            match random.u8(..6) {
                0 => {
                    transaction
                        .delete_range(&keyspace, &low[..]..&high[..])
                        .unwrap();
                    model.retain(|key, _| !(&low..&high).contains(&key));
                }
                1 => {
                    transaction.put(&keyspace, &low, "put").unwrap();
                    model.insert(low, b"put".to_vec());
                }
                2 => {
                    transaction.merge(&keyspace, &low, "+").unwrap();
                    model.entry(low).or_default().push(b'+');
                }
                3 => assert_eq!(
                    transaction.get(&keyspace, &low).unwrap().as_ref(),
                    model.get(&low)
                ),
                4 => scans.push((transaction.prefix(&keyspace, ""), model.clone())),
                _ => {
                    let keys = transaction
                        .prefix(&keyspace, "")
                        .keys()
                        .rev()
                        .map(Result::unwrap);
                    assert!(keys.eq(model.keys().rev().cloned()), "{seed}");
                }
            }
        }
        for (scan, then) in scans {
            assert_eq!(rows(scan).unwrap(), Vec::from_iter(then), "{seed}");
        }
        transaction.commit().unwrap();
        assert_eq!(
            rows(keyspace.iter()).unwrap(),
            Vec::from_iter(model),
            "{seed}"
        );
    }
}

#[test]
fn transactions_whose_futures_are_dropped_commit_before_the_last_handle_closes() {
    let disk = SimulatedDisk::new();
    for round in 1..=20 {
        let (db, keyspace) = open(&small(), &disk, 512);
        assert_eq!(keyspace.iter().count() as u64, 10 * (round - 1));
        for row in 10 * round..10 * round + 10 {
            let mut transaction = db.transaction();
            transaction.get(&keyspace, key(row)).unwrap();
            transaction.put(&keyspace, key(row), "").unwrap();
            let _ = pin!(transaction.commit_async()).poll(&mut Context::from_waker(Waker::noop()));
        }
    }
}
