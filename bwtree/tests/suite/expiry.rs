//! Keys that expire, and compaction filters.

use std::sync::{Arc, Barrier, Once};
use std::time::{Duration, Instant};

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_bwtree::{Append, Database, Decision, Error, Keyspace, KeyspaceOptions, Options};

use crate::setup::{fill, key, number, rows, small};

const HOUR: Duration = Duration::from_secs(3600);

fn expiring(db: &Database) -> Keyspace {
    let options = KeyspaceOptions::new().page_bytes(1024).time_to_live(HOUR);
    db.keyspace("rows", options).unwrap()
}

#[test]
fn no_read_finds_an_expired_key_and_every_read_gives_the_plain_value_of_a_live_one() {
    let db = small().open_simulated(&SimulatedDisk::new()).unwrap();
    let keyspace = expiring(&db);
    keyspace.put("a", "old").unwrap();
    keyspace.put_expiring("a", "dead", Duration::ZERO).unwrap();
    keyspace.put("b", "live").unwrap();
    let mut transaction = db.transaction();
    transaction
        .put_expiring(&keyspace, "c", "dead", Duration::ZERO)
        .unwrap();
    transaction.put(&keyspace, "d", "").unwrap();
    assert_eq!(transaction.get(&keyspace, "d").unwrap(), Some(Vec::new()));
    transaction.commit().unwrap();

    let expected = [
        (b"b".to_vec(), b"live".to_vec()),
        (b"d".to_vec(), Vec::new()),
    ];
    for _in_deltas_and_then_in_pages in 0..2 {
        assert_eq!(rows(keyspace.iter()).unwrap(), expected);
        assert_eq!(
            rows(db.transaction().prefix(&keyspace, "")).unwrap(),
            expected
        );
        assert_eq!(keyspace.iter().keys().count(), 2);
        assert_eq!(keyspace.get("a").unwrap(), None);
        assert_eq!(keyspace.get("b").unwrap().unwrap(), b"live");
        assert!(!keyspace.contains_key("c").unwrap() && keyspace.contains_key("d").unwrap());
        assert_eq!(keyspace.estimate().unwrap().bytes, 6);
        let mut lengths = [None; 2];
        let note = |at: usize, value: Option<&[u8]>| lengths[at] = value.map(<[u8]>::len);
        db.snapshot()
            .multi_get(&keyspace, &["a", "b"], note)
            .unwrap();
        assert_eq!(lengths, [None, Some(4)]);
        db.checkpoint().unwrap();
    }
    assert_eq!(
        keyspace.compare_and_swap("a", None, Some(b"new")).unwrap(),
        Ok(())
    );
    assert_eq!(keyspace.pop_first().unwrap().unwrap().value(), b"new");
}

#[test]
fn a_time_to_live_is_refused_where_it_could_not_work() {
    let db = small().open_simulated(&SimulatedDisk::new()).unwrap();
    let plain = db.keyspace("plain", KeyspaceOptions::new()).unwrap();
    let with_time = || KeyspaceOptions::new().time_to_live(HOUR);
    let mut batch = db.batch();
    batch.put_expiring(&plain, "k", "v", HOUR);
    expiring(&db);
    for refused in [
        batch.commit(),
        plain.put_expiring("k", "v", HOUR),
        db.keyspace("plain", with_time()).map(drop),
        db.keyspace("new", with_time().merge_operator(Append))
            .map(drop),
        db.keyspace("rows", KeyspaceOptions::new().merge_operator(Append))
            .map(drop),
    ] {
        assert!(matches!(refused, Err(Error::CannotExpire { .. })));
    }
    assert!(
        db.keyspace("new", with_time().time_to_live(Duration::ZERO))
            .is_err()
    );
}

#[test]
fn deadlines_survive_power_losses_bulk_loads_and_a_salvage() {
    let options = small().background_threads(false);
    let mut disk = SimulatedDisk::new();
    let db = options.open_simulated(&disk).unwrap();
    let mut load = db
        .bulk_load("rows", KeyspaceOptions::new().time_to_live(HOUR))
        .unwrap();
    (0..3000).for_each(|row| load.put(key(row), [7; 50]).unwrap());
    drop((load.commit().unwrap(), db));
    for round in 1..=12 {
        let db = options.open_simulated(&disk).unwrap();
        let keyspace = db.keyspace("rows", KeyspaceOptions::new()).unwrap();
        for row in (round - 1) * 200..round * 200 {
            keyspace
                .put_expiring(key(row), "dead", Duration::ZERO)
                .unwrap();
        }
        db.sync().unwrap();
        disk.inject(Some(Fault::PowerLossAt(disk.calls() + 5 * round)));
        let _may_be_cut_short = db.compact();
        disk = disk.crash(round);
        let copy = SimulatedDisk::new();
        options.salvage_simulated(&disk, &copy).unwrap();
        for disk in [&disk, &copy] {
            let keyspace = expiring(
                &options
                    .clone()
                    .read_only(true)
                    .open_simulated(disk)
                    .unwrap(),
            );
            assert!(keyspace.iter().map(number).eq(round * 200..3000));
            assert_eq!(keyspace.last().unwrap().unwrap().value(), [7; 50]);
        }
    }
}

#[test]
fn the_space_of_keys_that_expire_on_disk_is_freed_with_no_call() {
    let db = small().open_simulated(&SimulatedDisk::new()).unwrap();
    let options = KeyspaceOptions::new().time_to_live(Duration::from_secs(1));
    let keyspace = db.keyspace("rows", options).unwrap();
    fill(&db, &keyspace, 10_000, &[7; 200]);
    keyspace
        .put_expiring(key(5000), "kept", Duration::MAX)
        .unwrap();
    db.checkpoint().unwrap();
    let began = Instant::now();
    while db.stats().unwrap().live_bytes > 20_000 {
        assert!(
            began.elapsed() < Duration::from_secs(120),
            "{:?}",
            db.stats()
        );
        std::thread::sleep(Duration::from_millis(50));
    }
    assert!(keyspace.iter().map(number).eq([5000]));
}

#[test]
fn a_compaction_gives_every_entry_to_the_filter_and_its_decisions_last() {
    for options in [small(), Options::new()] {
        let disk = SimulatedDisk::new();
        let db = options.open_simulated(&disk).unwrap();
        fill(&db, &expiring(&db), 9000, &[7; 50]);
        db.compact().unwrap();
        let filter = |key: &[u8], value: &[u8]| match u64::from_be_bytes(key.try_into().unwrap()) {
            4 => std::panic::resume_unwind(Box::new("a filter may panic")),
            row if row % 3 == 0 => Decision::Remove,
            row if row % 3 == 1 => Decision::Replace(value[..1].to_vec()),
            _ => Decision::Keep,
        };
        db.keyspace("rows", KeyspaceOptions::new().compaction_filter(filter))
            .unwrap();
        db.compact().unwrap();

        let keyspace = expiring(&options.open_simulated(&disk.crash(0)).unwrap());
        let len = |row| if row % 3 == 1 && row != 4 { 1 } else { 50 };
        let expected = (0..9000)
            .filter(|row| row % 3 > 0)
            .map(|row| (key(row).to_vec(), vec![7; len(row)]));
        assert!(rows(keyspace.iter()).unwrap().into_iter().eq(expected));
    }
}

#[test]
fn a_disk_that_expired_keys_have_filled_takes_writes_again() {
    let disk = SimulatedDisk::new();
    disk.set_capacity(Some(4 << 20));
    let db = small().open_simulated(&disk).unwrap();
    let options = KeyspaceOptions::new().time_to_live(Duration::from_secs(3));
    let keyspace = db.keyspace("rows", options).unwrap();
    let began = Instant::now();
    for row in 0..30_000 {
        while keyspace.put(key(row), [7; 200]).is_err() {
            assert!(began.elapsed() < Duration::from_secs(120), "{row}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

#[test]
fn a_range_delete_holds_for_a_key_that_the_filter_removed_while_its_leaf_was_being_written() {
    let disk = SimulatedDisk::new();
    let db = small().open_simulated(&disk).unwrap();
    let options = || KeyspaceOptions::new().max_chain_length(1);
    let [first, second] = ["1", "2"].map(|name| db.keyspace(name, options()).unwrap());
    first.put("k", "old").unwrap();
    second.put("any", "row").unwrap();
    let meeting = Arc::new(Barrier::new(2));
    // A checkpoint stages the first keyspace's leaf, and then stops in the second one's filter.
    let (in_checkpoint, once) = (meeting.clone(), Once::new());
    let pause = move |_: &[u8], _: &[u8]| {
        once.call_once(|| (0..2).for_each(|_| _ = in_checkpoint.wait()));
        Decision::Keep
    };
    db.keyspace("2", options().compaction_filter(pause))
        .unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| db.checkpoint().unwrap());
        meeting.wait();
        db.keyspace("1", options().compaction_filter(|_, _| Decision::Remove))
            .unwrap();
        (0..3).for_each(|_| first.put("other", "").unwrap());
        meeting.wait();
    });
    assert_eq!(first.get("k").unwrap(), None);
    first.delete_range("k".."l").unwrap();
    db.checkpoint().unwrap();
    let db = small().open_simulated(&disk.crash(0)).unwrap();
    assert_eq!(db.keyspace("1", options()).unwrap().get("k").unwrap(), None);
}
