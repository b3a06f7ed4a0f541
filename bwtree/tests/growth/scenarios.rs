//! Patterns of use that a careless design makes quadratic: queues, long transactions, and many iterators or keyspaces.

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Counter, Database, Entry, Iter, Keyspace, KeyspaceOptions, Options};

use crate::cost::{CONSTANT, LINEAR, assert_cost_growth, assert_growth, cost_of, work_of};
use crate::open;
use crate::setup::{fill, key, number, small};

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

/// Opens `count` iterators that each have a snapshot at a different sequence number.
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

type Take = fn(&mut Iter) -> Option<chainleaf_bwtree::Result<Entry>>;

/// Drains a queue from each of `ends`, with a snapshot that is taken before or after the queue is filled.
#[track_caller]
fn assert_draining_is_linear(options: Options, jobs: u64, snapshot_sees_jobs: bool, ends: &[Take]) {
    let options = options.background_threads(false);
    for take in ends {
        assert_cost_growth(LINEAR, jobs, |jobs| {
            let (db, queue) = open(&options, &SimulatedDisk::new(), 1024);
            let early = (!snapshot_sees_jobs).then(|| db.snapshot());
            fill(&db, &queue, jobs, &[7; 100]);
            let snapshot = early.unwrap_or_else(|| db.snapshot());
            let mut taken = 0;
            let cost = cost_of(&db, || {
                while let Some(job) = take(&mut queue.iter()) {
                    queue.delete(job.unwrap().key()).unwrap();
                    taken += 1;
                }
            });
            assert_eq!(taken, jobs);
            let seen = snapshot.iter(&queue).map(number).count() as u64;
            assert_eq!(seen, if snapshot_sees_jobs { jobs } else { 0 });
            cost
        });
    }
}

/// Limits under which even the shorter queue is evicted, checkpointed and cleaned as it is drained.
fn small_cache() -> Options {
    small()
        .memory_bytes(96 << 10)
        .log_bytes(16 << 10)
        .segment_bytes(16 << 10)
}

#[test]
fn draining_a_queue_that_a_snapshot_sees_is_linear() {
    assert_draining_is_linear(Options::new(), 2000, true, &[Iter::next, Iter::next_back]);
}

#[test]
fn draining_a_queue_that_was_filled_after_a_snapshot_is_linear() {
    assert_draining_is_linear(Options::new(), 2000, false, &[Iter::next, Iter::next_back]);
}

#[test]
fn draining_a_queue_that_a_snapshot_sees_is_linear_with_a_small_cache() {
    assert_draining_is_linear(small_cache(), 1000, true, &[Iter::next]);
}

#[test]
fn draining_a_queue_that_was_filled_after_a_snapshot_is_linear_with_a_small_cache() {
    assert_draining_is_linear(small_cache(), 1000, false, &[Iter::next_back]);
}

fn create_keyspaces(db: &Database, count: u64) -> Vec<Keyspace> {
    let create = |at| db.keyspace(&format!("tenant-{at}"), KeyspaceOptions::new());
    (0..count).map(|at| create(at).unwrap()).collect()
}

#[test]
fn creating_many_keyspaces_is_linear() {
    assert_cost_growth(LINEAR, 1000, |count| {
        let (db, _) = cached(0);
        cost_of(&db, || drop(create_keyspaces(&db, count)))
    });
}

#[test]
fn one_batch_across_many_keyspaces_is_linear() {
    assert_cost_growth(LINEAR, 1000, |count| {
        let (db, _) = cached(0);
        let keyspaces = create_keyspaces(&db, count);
        cost_of(&db, || {
            let mut batch = db.batch();
            for keyspace in &keyspaces {
                batch.put(keyspace, "key", "value");
            }
            batch.commit().unwrap();
            db.checkpoint().unwrap();
        })
    });
}

#[test]
fn a_churn_of_keyspaces_adds_nothing_to_the_cost_of_later_checkpoints() {
    assert_cost_growth(1.1, 200, |rounds| {
        let (db, keyspace) = cached(100);
        let _snapshot = db.snapshot();
        for round in 1..=rounds {
            create_keyspaces(&db, 1)[0].put("key", "value").unwrap();
            assert!(db.drop_keyspace("tenant-0").unwrap());
            if round % 20 == 0 {
                db.checkpoint().unwrap();
            }
        }
        keyspace.put(key(0), "new").unwrap();
        cost_of(&db, || db.checkpoint().unwrap())
    });
}

#[test]
fn a_load_in_key_order_is_linear_far_beyond_the_memory_limit() {
    const MEMORY_BYTES: u64 = 256 << 10;
    const VALUE: [u8; 248] = [7; 248];
    let options = small().memory_bytes(MEMORY_BYTES).background_threads(false);
    assert_cost_growth(LINEAR, 10, |times_the_limit| {
        let (db, keyspace) = open(&options, &SimulatedDisk::new(), 4096);
        let rows = times_the_limit * MEMORY_BYTES / (8 + VALUE.len() as u64);
        cost_of(&db, || fill(&db, &keyspace, rows, &VALUE))
    });
}
