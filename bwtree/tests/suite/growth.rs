//! How the cost of operations grows with their size, in counted work.

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{
    Counter, Database, Iter, Keyspace, KeyspaceOptions, Options, simulated_work,
};

use crate::setup::{fill, key, number, open};

/// The most that 10 times the size may cost, for a cost that should be linear or N log N.
const LINEAR: f64 = 15.0;
/// The same, for a cost that should be constant or logarithmic.
const CONSTANT: f64 = 2.0;

/// The units of work that `action` does on this thread.
fn work_of(action: impl FnOnce()) -> u64 {
    let before = simulated_work();
    action();
    simulated_work() - before
}

/// Calls `measure` with `size` and with 10 times that, and bounds the ratio of the work it returns.
#[track_caller]
fn assert_growth(ratio_max: f64, size: u64, measure: impl Fn(u64) -> u64) {
    let [small, large] = [size, 10 * size].map(measure);
    assert!(small > 0, "no work was counted");
    let ratio = large as f64 / small as f64;
    assert!(
        ratio <= ratio_max,
        "10 times the size cost {ratio:.1} times the work: {small}, then {large}"
    );
}

/// A database that fits in memory and does all its work on the caller's thread.
fn cached(rows: u64) -> (Database, Keyspace) {
    let options = Options::new().background_threads(false);
    let (db, keyspace) = open(&options, &SimulatedDisk::new(), 512);
    fill(&db, &keyspace, rows, b"value");
    (db, keyspace)
}

#[test]
fn taking_the_first_job_in_a_transaction_costs_the_same_in_a_longer_queue() {
    assert_growth(CONSTANT, 2000, |jobs| {
        let (db, queue) = cached(jobs);
        work_of(|| {
            for round in 0..20 {
                let mut transaction = db.transaction();
                let first = number(transaction.prefix(&queue, []).next().unwrap());
                transaction.delete(&queue, key(first)).unwrap();
                queue.put(key(jobs + round), "pushed").unwrap();
                transaction.commit().unwrap();
            }
        })
    });
}

#[test]
fn reading_the_last_key_and_appending_in_one_transaction_is_linear() {
    assert_growth(LINEAR, 500, |appends| {
        let (db, log) = cached(100);
        work_of(|| {
            let mut transaction = db.transaction();
            for expected in 99..99 + appends {
                let last = number(transaction.prefix(&log, []).next_back().unwrap());
                assert_eq!(last, expected);
                transaction.put(&log, key(last + 1), "next").unwrap();
            }
            transaction.commit().unwrap();
        })
    });
}

#[test]
fn draining_a_queue_from_either_end_in_one_transaction_is_linear() {
    for take in [Iter::next, Iter::next_back] {
        assert_growth(LINEAR, 500, |jobs| {
            let (db, queue) = cached(jobs);
            let work = work_of(|| {
                let mut transaction = db.transaction();
                while let Some(job) = take(&mut transaction.prefix(&queue, [])) {
                    transaction.delete(&queue, job.unwrap().key()).unwrap();
                }
                transaction.commit().unwrap();
            });
            assert_eq!(queue.iter().count(), 0);
            work
        });
    }
}

#[test]
fn merging_and_reading_one_key_in_one_transaction_is_linear() {
    assert_growth(LINEAR, 500, |merges| {
        let (db, _) = cached(0);
        let options = KeyspaceOptions::new().merge_operator(Counter);
        let counters = db.keyspace("counters", options).unwrap();
        work_of(|| {
            let mut transaction = db.transaction();
            for count in 1..=merges as i64 {
                let one = 1_i64.to_le_bytes();
                transaction.merge(&counters, "hits", one).unwrap();
                let found = transaction.get(&counters, "hits").unwrap().unwrap();
                assert_eq!(Counter::decode(&found), count);
                let scanned = transaction.prefix(&counters, []).next().unwrap();
                assert_eq!(scanned.unwrap().value(), found);
            }
            transaction.commit().unwrap();
        })
    });
}

#[test]
fn a_range_that_was_read_many_times_is_validated_once() {
    assert_growth(CONSTANT, 20, |scans| {
        let (db, keyspace) = cached(1000);
        let mut transaction = db.transaction();
        for first in 0..scans {
            let rows = transaction.range(&keyspace, key(first)..).count();
            assert_eq!(rows as u64, 1000 - first);
        }
        transaction.put(&keyspace, key(0), "new").unwrap();
        work_of(|| transaction.commit().unwrap())
    });
}

/// Opens `count` iterators that each have an instant of their own.
fn open_at_distinct_instants(db: &Database, keyspace: &Keyspace, count: u64) -> Vec<Iter> {
    let open_one = |_| {
        db.batch().commit().unwrap();
        keyspace.iter()
    };
    (0..count).map(open_one).collect()
}

fn work_of_puts(keyspace: &Keyspace) -> u64 {
    work_of(|| (0..2000).for_each(|at| keyspace.put(key(at % 100), "new").unwrap()))
}

#[test]
fn opening_many_iterators_is_linear() {
    assert_growth(LINEAR, 2000, |count| {
        let (db, keyspace) = cached(100);
        work_of(|| {
            let at_one_instant: Vec<Iter> = (0..count).map(|_| keyspace.iter()).collect();
            let at_many = open_at_distinct_instants(&db, &keyspace, count);
            drop((at_one_instant, at_many));
        })
    });
}

#[test]
fn dropped_iterators_add_nothing_to_the_cost_of_puts() {
    let [untouched, after_many] = [0, 20_000].map(|count| {
        let (db, keyspace) = cached(100);
        drop(open_at_distinct_instants(&db, &keyspace, count));
        work_of_puts(&keyspace)
    });
    assert_eq!(after_many, untouched);
}

#[test]
fn the_last_of_many_iterators_does_not_keep_the_cost_of_the_others() {
    assert_growth(1.1, 2000, |count| {
        let (db, keyspace) = cached(100);
        let _last = open_at_distinct_instants(&db, &keyspace, count).pop();
        work_of_puts(&keyspace)
    });
}

#[test]
fn more_live_snapshots_of_one_instant_add_nothing_to_the_cost_of_puts() {
    assert_growth(1.0, 2000, |count| {
        let (db, keyspace) = cached(100);
        let _live: Vec<_> = (0..count).map(|_| db.snapshot()).collect();
        work_of_puts(&keyspace)
    });
}

#[test]
fn the_last_entry_costs_no_more_than_the_first_from_the_back() {
    let (db, keyspace) = cached(20_000);
    db.compact().unwrap();
    let from_the_back = work_of(|| drop(keyspace.iter().next_back()));
    let last = work_of(|| assert_eq!(keyspace.iter().last().map(number), Some(19_999)));
    assert!(last <= from_the_back, "{last} against {from_the_back}");
}
