//! Every public operation at 1 and 10 times the size, with and without a long-held snapshot, both
//! cached and with more data than memory.
//!
//! In the table, the memory limit grows with the data. Under one limit, the smaller store would keep all
//! its deltas and stubs in memory and the larger would not, and that one step would look like growth. The
//! last test keeps the limit fixed, and starts beyond that step.

use std::ops::Range;

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{
    Counter, Database, Iter, Keyspace, KeyspaceOptions, Options, Snapshot, Stats,
};

use crate::cost::{CONSTANT, Cost, LINEAR, cost_of, work_of};
use crate::open;
use crate::setup::{fill, key, number};

/// The rows of the smaller store. Unless it is cached, they take 4 times its memory limit.
const ROWS: u64 = 1000;
const VALUE: [u8; 500] = [7; 500];
const NEW_VALUE: [u8; 500] = [8; 500];
const MEMORY_BYTES_PER_ROW: u64 = 128;
const PAGE_BYTES: u32 = 2 << 10;

/// A page merge of leaves also looks through their grandparent. That is the root here, and it has 10 times the
/// children in the larger store. The page size bounds them, so the cost of a merge then levels off.
const LINEAR_WITH_MERGES: f64 = 17.0;

/// A checkpointed database with the keys `0..rows` in one keyspace.
struct Store {
    rows: u64,
    options: Options,
    db: Database,
    keyspace: Keyspace,
    snapshot: Option<Snapshot>,
}

impl Store {
    /// With no `memory_bytes`, every page is cached.
    fn new(rows: u64, memory_bytes: Option<u64>, has_snapshot: bool) -> Self {
        let (mut options, disk) = (ample_limits(), SimulatedDisk::new());
        let (db, keyspace) = open(&options, &disk, PAGE_BYTES);
        fill(&db, &keyspace, rows, &VALUE);
        db.checkpoint().unwrap();
        let (db, keyspace) = match memory_bytes {
            None => (db, keyspace),
            Some(bytes) => {
                drop((db, keyspace));
                options = options.memory_bytes(bytes).log_bytes(2 * bytes);
                open(&options, &disk, PAGE_BYTES)
            }
        };
        Self {
            rows,
            options,
            snapshot: has_snapshot.then(|| db.snapshot()),
            db,
            keyspace,
        }
    }

    fn cost(&self, action: impl FnOnce()) -> Cost {
        cost_of(&self.db, action)
    }

    /// The cost of calling `action` with each key, in order.
    fn for_each_key(&self, action: impl FnMut(u64)) -> Cost {
        self.cost(|| (0..self.rows).for_each(action))
    }

    /// The cost of calling `action` with each key, in random order.
    fn for_each_random_key(&self, action: impl FnMut(u64)) -> Cost {
        let numbers = self.shuffled();
        self.cost(|| numbers.into_iter().for_each(action))
    }

    fn shuffled(&self) -> Vec<u64> {
        let mut numbers: Vec<u64> = (0..self.rows).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut numbers);
        numbers
    }

    fn put(&self, number: u64) {
        self.keyspace.put(key(number), NEW_VALUE).unwrap();
    }

    /// Overwrites every fourth row, so that a snapshot has old versions to keep in every leaf.
    fn overwrite(&self) -> &Self {
        (0..self.rows).step_by(4).for_each(|at| self.put(at));
        self
    }

    fn counters(&self) -> Keyspace {
        let options = KeyspaceOptions::new()
            .merge_operator(Counter)
            .page_bytes(PAGE_BYTES);
        self.db.keyspace("counters", options).unwrap()
    }

    fn multi_get(&self, numbers: Vec<u64>) -> Cost {
        let keys: Vec<_> = numbers.into_iter().map(key).collect();
        let mut found = 0;
        let count = |_, value: Option<&[u8]>| found += usize::from(value.is_some());
        let snapshot = self.db.snapshot();
        let cost = self.cost(|| snapshot.multi_get(&self.keyspace, &keys, count).unwrap());
        assert_eq!(found, keys.len());
        cost
    }

    fn scan(&self, entries: impl Iterator<Item = u64>) -> Cost {
        self.cost(|| assert_eq!(entries.count() as u64, self.rows))
    }

    /// The long-held snapshot's entries, or else the latest.
    fn oldest_entries(&self) -> Iter {
        match &self.snapshot {
            Some(snapshot) => snapshot.iter(&self.keyspace),
            None => self.keyspace.iter(),
        }
    }

    fn create_and_drop_keyspace(&self) {
        let scratch = self.db.keyspace("scratch", KeyspaceOptions::new()).unwrap();
        scratch.put("key", VALUE).unwrap();
        assert!(self.db.drop_keyspace("scratch").unwrap());
    }

    fn backup(&self) -> SimulatedDisk {
        let copy = SimulatedDisk::new();
        self.db.backup_simulated(&copy).unwrap();
        copy
    }

    /// The cost of opening `disk` with this store's memory limit, and reading one key.
    fn open(&self, disk: &SimulatedDisk) -> Cost {
        let mut opened = None;
        let work = work_of(|| {
            let (db, keyspace) = open(&self.options, disk, PAGE_BYTES);
            assert!(keyspace.get(key(0)).unwrap().is_some());
            opened = Some(db);
        });
        Cost::between(&Stats::default(), &opened.unwrap().stats().unwrap(), work)
    }
}

/// Limits under which every store is cached, and no checkpoint starts by itself.
fn ample_limits() -> Options {
    Options::new()
        .background_threads(false)
        .segment_bytes(128 << 10)
}

fn keys(numbers: Range<u64>) -> Range<[u8; 8]> {
    key(numbers.start)..key(numbers.end)
}

const ONE: [u8; 8] = 1_i64.to_le_bytes();

/// Runs `measure` on both sizes of each kind of store, and bounds the growth of what it returns.
#[track_caller]
fn check(ratio_max: f64, measure: fn(&Store) -> Cost) {
    let mut failures = Vec::new();
    for is_cached in [true, false] {
        for has_snapshot in [false, true] {
            let [small, large] = [ROWS, 10 * ROWS].map(|rows| {
                let memory_bytes = (!is_cached).then_some(rows * MEMORY_BYTES_PER_ROW);
                let store = Store::new(rows, memory_bytes, has_snapshot);
                let cost = measure(&store);
                if store.snapshot.is_some() {
                    assert_eq!(store.oldest_entries().map(number).count() as u64, rows);
                }
                cost
            });
            if let Err(excess) = small.check_growth(large, ratio_max) {
                failures.push(format!(
                    "cached: {is_cached}, snapshot: {has_snapshot}: {excess}"
                ));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Makes a test of each row: its name, its bound, and the operation whose cost is measured.
macro_rules! operations {
    ($($name:ident: $ratio_max:expr, $measure:expr;)*) => {
        $(#[test]
        fn $name() {
            check($ratio_max, $measure);
        })*
    };
}

operations! {
    putting_new_keys: LINEAR, |store| store.for_each_key(|at| store.put(store.rows + at));
    putting_random_keys: LINEAR, |store| store.for_each_random_key(|at| store.put(at));
    putting_one_key: LINEAR, |store| store.for_each_key(|_| store.put(0));
    deleting_in_order: LINEAR, |store| {
        store.for_each_key(|at| store.keyspace.delete(key(at)).unwrap())
    };
    deleting_random_keys: LINEAR, |store| {
        store.for_each_random_key(|at| store.keyspace.delete(key(at)).unwrap())
    };
    appending_to_one_key: LINEAR, |store| {
        store.for_each_key(|_| store.keyspace.merge(key(0), VALUE).unwrap())
    };
    appending_to_random_keys: LINEAR, |store| {
        store.for_each_random_key(|at| store.keyspace.merge(key(at), "more").unwrap())
    };
    counting_and_reading_one_key: LINEAR, |store| {
        let counters = store.counters();
        store.for_each_key(|at| {
            counters.merge("hits", ONE).unwrap();
            let hits = counters.get("hits").unwrap().unwrap();
            assert_eq!(Counter::decode(&hits), at as i64 + 1);
        })
    };

    deleting_small_ranges: LINEAR_WITH_MERGES, |store| {
        store.for_each_random_key(|at| store.keyspace.delete_range(keys(at..at + 1)).unwrap())
    };
    deleting_one_range_again_and_again: LINEAR, |store| {
        // Two rounds, so that the smaller store's deltas also grow until their stub is loaded.
        store.for_each_key(|at| {
            for _ in 0..2 {
                store.put(at % 10);
                store.keyspace.delete_range(keys(0..10)).unwrap();
            }
        })
    };
    deleting_a_growing_prefix: LINEAR, |store| {
        store.cost(|| {
            for end in (0..store.rows).step_by(8) {
                store.keyspace.delete_range(keys(0..end)).unwrap();
            }
        })
    };
    deleting_one_large_range: LINEAR, |store| {
        store.cost(|| {
            store.keyspace.delete_range(keys(1..store.rows)).unwrap();
            store.db.checkpoint().unwrap();
            assert_eq!(store.keyspace.iter().count(), 1);
        })
    };
    deleting_many_ranges_in_one_batch: LINEAR, |store| {
        store.cost(|| {
            let mut batch = store.db.batch();
            for at in (0..store.rows).step_by(2) {
                batch.delete_range(&store.keyspace, keys(at..at + 1));
            }
            batch.commit().unwrap();
            assert_eq!(store.keyspace.iter().count() as u64, store.rows / 2);
        })
    };
    deleting_many_ranges_of_one_leaf_in_one_batch: LINEAR, |store| {
        store.cost(|| {
            let mut batch = store.db.batch();
            for at in (store.rows..2 * store.rows).step_by(2) {
                batch.delete_range(&store.keyspace, keys(at..at + 1));
                batch.put(&store.keyspace, key(at + 1), VALUE);
            }
            batch.commit().unwrap();
            assert_eq!(store.keyspace.iter().count() as u64, store.rows / 2 * 3);
        })
    };

    getting_random_keys: LINEAR, |store| {
        let get = |at| assert!(store.keyspace.get(key(at)).unwrap().is_some());
        store.overwrite().for_each_random_key(get)
    };
    getting_many_sorted_keys: LINEAR, |store| store.overwrite().multi_get((0..store.rows).collect());
    getting_many_random_keys: LINEAR, |store| store.overwrite().multi_get(store.shuffled());
    scanning_forwards: LINEAR, |store| store.overwrite().scan(store.keyspace.iter().map(number));
    scanning_backwards: LINEAR, |store| {
        store.overwrite().scan(store.oldest_entries().rev().map(number))
    };
    seeking_ranges_and_prefixes: LINEAR, |store| {
        store.overwrite().for_each_random_key(|at| {
            let mut entries = match at % 2 {
                0 => store.keyspace.range(key(at)..),
                _ => store.keyspace.prefix(key(at)),
            };
            assert_eq!(entries.next().map(number), Some(at));
        })
    };

    comparing_and_swapping: LINEAR, |store| {
        let numbers = store.shuffled().into_iter().step_by(3);
        store.cost(|| numbers.for_each(|at| {
            let swapped = store.keyspace.compare_and_swap(key(at), Some(&VALUE), Some(&NEW_VALUE));
            assert_eq!(swapped.unwrap(), Ok(()));
        }))
    };
    committing_one_large_batch: LINEAR, |store| {
        store.cost(|| {
            let mut batch = store.db.batch();
            for at in store.shuffled() {
                batch.put(&store.keyspace, key(2 * at), NEW_VALUE);
            }
            batch.commit().unwrap();
        })
    };
    committing_small_transactions: LINEAR, |store| {
        store.for_each_key(|at| {
            let mut transaction = store.db.transaction();
            let found = transaction.range(&store.keyspace, key(at)..).next();
            assert_eq!(found.map(number), Some(at));
            transaction.put(&store.keyspace, key(at), NEW_VALUE).unwrap();
            transaction.commit().unwrap();
        })
    };
    committing_one_large_transaction: LINEAR, |store| {
        store.cost(|| {
            let mut transaction = store.db.transaction();
            for at in 0..store.rows {
                assert!(transaction.get(&store.keyspace, key(at)).unwrap().is_some());
                transaction.put(&store.keyspace, key(at), NEW_VALUE).unwrap();
            }
            store.put(store.rows);
            transaction.commit().unwrap();
        })
    };
    taking_a_snapshot_for_each_write: LINEAR, |store| {
        store.for_each_key(|at| {
            let snapshot = store.db.snapshot();
            store.put(at);
            assert_eq!(snapshot.get(&store.keyspace, key(at)).unwrap().unwrap(), VALUE);
        })
    };

    creating_and_dropping_keyspaces: LINEAR, |store| {
        store.cost(|| {
            (0..store.rows / 4).for_each(|_| store.create_and_drop_keyspace());
            store.db.checkpoint().unwrap();
        })
    };
    dropping_a_large_keyspace: LINEAR, |store| {
        store.cost(|| {
            assert!(store.db.drop_keyspace(store.keyspace.name()).unwrap());
            store.db.checkpoint().unwrap();
        })
    };

    // A checkpoint visits every page in memory. The last test shows that it visits no others.
    a_checkpoint_after_one_write: LINEAR, |store| {
        store.cost(|| {
            store.put(0);
            store.db.checkpoint().unwrap();
        })
    };
    a_checkpoint_after_many_writes: LINEAR, |store| {
        store.cost(|| store.overwrite().db.checkpoint().unwrap())
    };
    compacting: LINEAR, |store| store.overwrite().cost(|| store.db.compact().unwrap());
    verifying: LINEAR, |store| {
        store.overwrite().cost(|| {
            assert!(store.db.verify().unwrap().leaves > 0);
            assert_eq!(store.db.find_damage().unwrap(), []);
        })
    };
    backing_up: LINEAR, |store| {
        store.overwrite().cost(|| drop(store.backup()))
    };
    gathering_stats: LINEAR, |store| {
        store.overwrite().cost(|| assert!(store.db.stats().unwrap().leaves > 0))
    };
    reopening: CONSTANT, |store| store.open(&store.backup());
    recovering: LINEAR, |store| {
        let disk = store.backup();
        let (db, keyspace) = open(&ample_limits(), &disk, PAGE_BYTES);
        for at in store.shuffled() {
            keyspace.put(key(at), NEW_VALUE).unwrap();
        }
        db.sync().unwrap();
        store.open(&disk.crash(0))
    };
}

#[test]
fn small_operations_cost_about_the_same_with_10_times_the_data_in_the_same_memory() {
    type Operation = fn(&Store, u64);
    let operations: [(&str, Operation); 7] = [
        ("checkpoint", |store, at| {
            store.put(at);
            store.db.checkpoint().unwrap();
        }),
        ("get", |store, at| {
            assert!(store.keyspace.get(key(at)).unwrap().is_some())
        }),
        ("seek", |store, at| {
            assert_eq!(
                store.keyspace.range(..=key(at)).next_back().map(number),
                Some(at)
            );
        }),
        ("put", Store::put),
        ("merge", |store, at| {
            store.keyspace.merge(key(at), VALUE).unwrap()
        }),
        ("delete", |store, at| {
            store.keyspace.delete(key(at)).unwrap()
        }),
        ("delete_range", |store, at| {
            store.keyspace.delete_range(keys(at..at + 10)).unwrap()
        }),
    ];
    let mut failures = Vec::new();
    for has_snapshot in [false, true] {
        let stores = [5000, 50_000].map(|rows| Store::new(rows, Some(128 << 10), has_snapshot));
        for (round, (name, operation)) in operations.into_iter().enumerate() {
            let [small, large] = stores.each_ref().map(|store| {
                let numbers = store.shuffled().into_iter().skip(100 * round).take(100);
                store.cost(|| {
                    numbers.for_each(|at| operation(store, at));
                    store.db.checkpoint().unwrap();
                })
            });
            if let Err(excess) = small.check_growth(large, CONSTANT) {
                failures.push(format!("{name}, snapshot: {has_snapshot}: {excess}"));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
