//! Histories of real threads, judged by the Porcupine checker.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64};

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Database, Keyspace};
use chainleaf_simulator::seeds;
use porcupine_rs::{Model, Operation, check_operations};

use crate::setup::{key, open, small};

/// The checked keys lie on different leaves, among other keys that come and go.
const KEYS: usize = 3;
const SPACING: u64 = 25;

type Value = Option<Vec<u8>>;

#[derive(Clone, Debug)]
enum Call {
    Get(usize, Value),
    Scan([Value; KEYS]),
    Put(usize, Value),
    /// One batch appends to this key and the next.
    Append(usize, u8),
    /// What was expected, what was to be put, and what was found.
    Swap(usize, Value, u8, Value),
}

#[derive(Clone, Debug)]
struct Map;

impl Model for Map {
    type State = [Value; KEYS];
    type Op = Call;
    type Metadata = ();

    fn init() -> Self::State {
        Default::default()
    }

    fn step(before: &Self::State, call: &Call) -> (bool, Self::State) {
        let mut after = before.clone();
        match call {
            Call::Get(at, found) => return (before[*at] == *found, after),
            Call::Scan(found) => return (before == found, after),
            Call::Put(at, value) => after[*at].clone_from(value),
            Call::Append(at, byte) => [*at, (at + 1) % KEYS]
                .iter()
                .for_each(|&at| after[at].get_or_insert_default().push(*byte)),
            Call::Swap(at, expected, _, found) if expected != found => {
                return (before[*at] == *found, after);
            }
            Call::Swap(at, expected, new, _) => {
                after[*at] = Some(vec![*new]);
                return (before[*at] == *expected, after);
            }
        }
        (true, after)
    }
}

fn call(
    db: &Database,
    keyspace: &Keyspace,
    random: &mut fastrand::Rng,
    seen: &mut [Value; KEYS],
) -> Call {
    let (at, byte) = (random.usize(..KEYS), random.u8(..));
    let key_of = |at: usize| key(at as u64 * SPACING);
    match random.u8(..10) {
        0..3 => {
            seen[at] = keyspace.get(key_of(at)).unwrap();
            Call::Get(at, seen[at].clone())
        }
        3 | 4 => {
            let all: Vec<_> = keyspace.iter().map(Result::unwrap).collect();
            *seen = std::array::from_fn(|at| {
                all.iter()
                    .find(|entry| entry.key() == key_of(at))
                    .map(|entry| entry.value().to_vec())
            });
            Call::Scan(seen.clone())
        }
        5 if byte < 80 => keyspace
            .delete(key_of(at))
            .map(|()| Call::Put(at, None))
            .unwrap(),
        5 => keyspace
            .put(key_of(at), [byte])
            .map(|()| Call::Put(at, Some(vec![byte])))
            .unwrap(),
        6 | 7 => {
            let mut batch = db.batch();
            [at, (at + 1) % KEYS]
                .iter()
                .for_each(|&at| batch.merge(keyspace, key_of(at), [byte]));
            batch.commit().map(|()| Call::Append(at, byte)).unwrap()
        }
        _ => {
            let outcome = keyspace
                .compare_and_swap(key_of(at), seen[at].as_deref(), Some(&[byte]))
                .unwrap();
            Call::Swap(
                at,
                seen[at].clone(),
                byte,
                outcome.err().unwrap_or_else(|| seen[at].clone()),
            )
        }
    }
}

fn history(seed: u64) -> Vec<Operation<Map>> {
    let (db, keyspace) = open(
        &small().memory_bytes(48 << 10).log_bytes(8 << 10),
        &SimulatedDisk::new(),
        128,
    );
    let (clock, done) = (AtomicI64::new(0), AtomicBool::new(false));
    let client = |client: u32| {
        let (mut random, mut seen) = (
            fastrand::Rng::with_seed(seed << 8 | u64::from(client)),
            Map::init(),
        );
        let timed = |_| {
            let call_time = clock.fetch_add(1, SeqCst);
            let op = call(&db, &keyspace, &mut random, &mut seen);
            Operation {
                client_id: Some(client),
                call_time,
                return_time: clock.fetch_add(1, SeqCst),
                op,
                metadata: None,
            }
        };
        (0..400).map(timed).collect::<Vec<_>>()
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let others = (0..KEYS as u64 * SPACING).filter(|at| at % SPACING != 0);
            let turns = others
                .clone()
                .map(|at| (at, true))
                .chain(others.map(|at| (at, false)))
                .cycle();
            for (at, put) in turns.take_while(|_| !done.load(SeqCst)) {
                if put {
                    keyspace.put(key(at), [0; 40])
                } else {
                    keyspace.delete(key(at))
                }
                .unwrap();
            }
        });
        let joined = [0, 1, 2]
            .map(|number| scope.spawn(move || client(number)))
            .map(|thread| thread.join());
        done.store(true, SeqCst);
        joined.into_iter().flat_map(Result::unwrap).collect()
    })
}

#[test]
fn gets_scans_batches_and_swaps_on_several_threads_are_linearizable() {
    let mut overlapping = 0;
    for seed in seeds(30) {
        let mut history = history(seed);
        overlapping += history
            .iter()
            .filter(|call| call.return_time > call.call_time + 1)
            .count();
        assert!(check_operations(&history), "seed {seed}");
        if seed == 0 {
            history[20].op = Call::Get(0, Some(vec![0; 5000]));
            assert!(!check_operations(&history));
        }
    }
    assert!(overlapping > 100, "{overlapping}");
}
