//! The feed of committed batches, and waiting for a change.

use std::collections::BTreeMap;
use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_bwtree::{
    Append, Change, Database, Durability, Error, KeyspaceOptions, Options, Result,
};

use crate::setup::{Rows, fill, key, open, rows, small};

const POSITION: &str = "position";

fn options_of(name: &str) -> KeyspaceOptions {
    match name {
        "expiring" => KeyspaceOptions::new().time_to_live(Duration::MAX),
        _ => KeyspaceOptions::new().merge_operator(Append),
    }
}

fn contents(db: &Database) -> BTreeMap<String, Rows> {
    let names = db
        .keyspace_names()
        .into_iter()
        .filter(|name| name != POSITION);
    let read = |name: String| {
        (
            name.clone(),
            rows(db.keyspace(&name, options_of(&name)).unwrap().iter()).unwrap(),
        )
    };
    names.map(read).collect()
}

fn write_something(db: &Database, random: &mut fastrand::Rng) -> Result<()> {
    let names = ["a", "b", "expiring"];
    if random.u16(..400) == 0 {
        return db.drop_keyspace(names[random.usize(..3)]).map(drop);
    }
    let mut batch = db
        .batch()
        .durability([Durability::Buffered, Durability::Flushed][random.usize(..2)]);
    for _ in 0..random.usize(..5) {
        let name = names[random.usize(..3)];
        let (keyspace, row) = (db.keyspace(name, options_of(name))?, random.u64(..500));
        let value = vec![random.u8(..); random.usize(..200)];
        match random.u8(..20) {
            0 => batch.delete_range(&keyspace, key(row)..key(row + 20)),
            1..4 => batch.delete(&keyspace, key(row)),
            4..10 if name == "expiring" => {
                batch.put_expiring(&keyspace, key(row), value, Duration::ZERO)
            }
            4..10 => batch.merge(&keyspace, key(row), value),
            _ => batch.put(&keyspace, key(row), value),
        }
    }
    batch.commit()
}

/// Applies up to `count` batches, from where the replica stopped.
fn replicate(primary: &Database, replica: &Database, count: usize) -> Result<()> {
    let position = replica.keyspace(POSITION, KeyspaceOptions::new())?;
    let mut last = position
        .get("")?
        .map_or(0, |bytes| u64::from_be_bytes(bytes.try_into().unwrap()));
    let mut feed = primary.feed(last)?;
    for _ in 0..count {
        let Some(committed) = feed.next(Duration::ZERO)? else {
            break;
        };
        last += 1;
        assert_eq!(committed.sequence(), last);
        let mut batch = replica.batch_from(&committed)?;
        batch.put(&position, "", key(last));
        batch.commit()?;
    }
    Ok(())
}

#[test]
fn a_replica_ends_equal_to_its_primary_through_power_losses_of_both() {
    let options = small().background_threads(false).feed_bytes(64 << 20);
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut disks = [SimulatedDisk::new(), SimulatedDisk::new()];
        for _ in 0..15 {
            let [primary, replica] = disks
                .each_ref()
                .map(|disk| options.open_simulated(disk).unwrap());
            for disk in &disks {
                disk.inject(Some(Fault::PowerLossAt(disk.calls() + random.u64(..1500))));
            }
            while (0..random.usize(..100)).all(|_| write_something(&primary, &mut random).is_ok()) {
                match replicate(&primary, &replica, random.usize(..80)) {
                    Ok(()) | Err(Error::Storage(_)) => {}
                    Err(error) => panic!("{seed}: {error}"),
                }
            }
            disks = disks.map(|disk| disk.crash(random.u64(..)));
        }
        let [primary, replica] = disks
            .each_ref()
            .map(|disk| options.open_simulated(disk).unwrap());
        replicate(&primary, &replica, usize::MAX).unwrap();
        assert!(
            primary.snapshot().sequence() > 1000 && contents(&primary) == contents(&replica),
            "{seed}"
        );
    }
}

#[test]
fn a_subscriber_that_falls_behind_or_meets_a_bulk_load_gets_an_error_and_never_a_later_batch() {
    let options = small().background_threads(false).feed_bytes(200 << 10);
    let (db, keyspace) = open(&options, &SimulatedDisk::new(), 4096);
    let (mut idle, mut started) = (db.feed(0).unwrap(), db.feed(0).unwrap());
    assert_eq!(started.next(Duration::ZERO).unwrap().unwrap().sequence(), 1);
    (0..20_000).for_each(|row| keyspace.put(key(row % 10), [7; 100]).unwrap());
    assert!(db.stats().unwrap().disk_bytes < 600 << 10);
    for (feed, mut next) in [(&mut idle, 1), (&mut started, 2)] {
        while let Ok(batch) = feed.next(Duration::ZERO) {
            assert_eq!(batch.unwrap().sequence(), next);
            next += 1;
        }
        let again = feed.next(Duration::ZERO);
        assert!(matches!(again, Err(Error::FeedGap { sequence, .. }) if sequence == next));
    }

    let last = db.snapshot().sequence();
    let mut recent = db.feed(last - 1000).unwrap();
    db.bulk_load("loaded", KeyspaceOptions::new())
        .unwrap()
        .commit()
        .unwrap();
    (0..1000).for_each(|_| assert!(recent.next(Duration::ZERO).unwrap().is_some()));
    assert!(
        recent
            .next(Duration::ZERO)
            .unwrap_err()
            .to_string()
            .contains("bulk load")
    );
    assert!(matches!(db.feed(last + 2), Err(Error::FeedGap { .. })));
    assert!(
        Options::new()
            .open_simulated(&SimulatedDisk::new())
            .unwrap()
            .feed(0)
            .is_err()
    );
}

#[test]
fn blocking_and_async_subscribers_get_every_batch_of_many_writers_under_its_own_number() {
    let (db, keyspace) = open(&small().feed_bytes(64 << 20), &SimulatedDisk::new(), 4096);
    let follow = |is_async: bool| {
        let (mut feed, mut numbers) = (db.feed(1).unwrap(), BTreeMap::new());
        while numbers.len() < 3000 {
            let batch = match is_async {
                true => {
                    // A future that is dropped unfinished must lose nothing.
                    let polled =
                        pin!(feed.next_async()).poll(&mut Context::from_waker(Waker::noop()));
                    match polled {
                        std::task::Poll::Ready(batch) => batch.unwrap(),
                        _ => pollster::block_on(feed.next_async()).unwrap(),
                    }
                }
                false => feed.next(Duration::MAX).unwrap().unwrap(),
            };
            let Some((
                "lists",
                Change::Put {
                    key,
                    expires_at: None,
                    ..
                },
            )) = batch.changes().next()
            else {
                panic!("{batch:?}");
            };
            numbers.insert(key.to_vec(), batch.sequence());
        }
        numbers
    };
    let write = |first: u64| {
        Vec::from_iter((first..first + 1000).map(|row| {
            let mut batch = db.batch();
            batch.put(&keyspace, key(row), [7; 100]);
            let sequence = match first {
                0 => pollster::block_on(batch.commit_with_sequence_async()),
                _ => batch.commit_with_sequence(),
            };
            (key(row).to_vec(), sequence.unwrap())
        }))
    };
    std::thread::scope(|scope| {
        let followers = [false, true].map(|is_async| scope.spawn(move || follow(is_async)));
        let writers = [0, 1000, 2000].map(|first| scope.spawn(move || write(first)));
        let written = BTreeMap::from_iter(
            writers
                .into_iter()
                .flat_map(|writer| writer.join().unwrap()),
        );
        assert!(
            followers
                .into_iter()
                .all(|follower| follower.join().unwrap() == written)
        );
    });
}

#[test]
fn two_threads_that_wait_for_each_others_prefix_miss_no_change() {
    let (db, keyspace) = open(&small(), &SimulatedDisk::new(), 512);
    let seen = db.snapshot();
    fill(&db, &keyspace, 5000, &[7; 100]);
    db.checkpoint().unwrap();
    assert!(
        !seen
            .wait_for_change(&keyspace, "p", Duration::from_millis(5))
            .unwrap()
    );
    assert!(
        seen.wait_for_change(&keyspace, key(77), Duration::ZERO)
            .unwrap()
    );

    let play = |own: &str, other: &str| {
        for turn in 0..1000 {
            keyspace.put(own, key(turn)).unwrap();
            loop {
                let seen = db.snapshot();
                if seen.get(&keyspace, other).unwrap() >= Some(key(turn).to_vec()) {
                    break;
                }
                match own {
                    "ping" => assert!(
                        seen.wait_for_change(&keyspace, other, Duration::MAX)
                            .unwrap()
                    ),
                    _ => pollster::block_on(seen.wait_for_change_async(&keyspace, other)).unwrap(),
                }
            }
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| play("ping", "pong"));
        play("pong", "ping");
    });
}
