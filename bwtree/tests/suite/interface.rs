//! Limits, operators, transactions and the read-only open.

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{
    Append, Counter, Database, Durability, Error, KEY_BYTES_MAX, KeyspaceOptions, MergeOperator,
    Options, SetUnion, StorageError, VALUE_BYTES_MAX,
};

use chainleaf_lss::storage::Storage;

use crate::setup::{fill, key, lists, open, rows, small};

#[test]
fn keys_and_values_at_their_limits_work_and_beyond_them_change_nothing() {
    let disk = SimulatedDisk::new();
    let (db, keyspace) = open(&Options::new().memory_bytes(32 << 20), &disk, 4096);
    let mut expected = vec![
        (vec![], vec![]),
        (vec![0], vec![1; VALUE_BYTES_MAX]),
        (vec![0, 0], vec![2; VALUE_BYTES_MAX - 1]),
        (vec![0xFF], vec![]),
    ];
    expected.extend([KEY_BYTES_MAX - 1, KEY_BYTES_MAX].map(|length| (vec![0xFF; length], vec![3])));
    expected
        .iter()
        .for_each(|(key, value)| keyspace.put(key, value).unwrap());

    let mut batch = db.batch();
    batch.delete(&keyspace, []);
    batch.put(&keyspace, vec![0; KEY_BYTES_MAX + 1], []);
    assert!(matches!(batch.commit(), Err(Error::KeyTooLarge { .. })));
    assert!(matches!(
        keyspace.put([], vec![0; VALUE_BYTES_MAX + 1]),
        Err(Error::ValueTooLarge { .. })
    ));
    assert_eq!(keyspace.get(vec![0xFF; KEY_BYTES_MAX + 1]).unwrap(), None);
    drop((db, keyspace));

    // An append that would pass the limit is refused, also when the value is on disk.
    let (_db, keyspace) = open(&Options::new().memory_bytes(32 << 20), &disk, 4096);
    keyspace.merge([0, 0], [2]).unwrap();
    expected[2].1.push(2);
    for full in [&[0][..], &[0, 0]] {
        assert!(matches!(
            keyspace.merge(full, [9]),
            Err(Error::ValueTooLarge { .. })
        ));
    }
    assert!(rows(keyspace.iter()).unwrap() == expected);
    assert!(rows(keyspace.prefix([0xFF, 0xFF])).unwrap() == expected[4..]);
}

#[test]
fn a_merge_that_an_operator_calls_a_delete_removes_the_key_for_later_readers_alone() {
    struct Balance;
    impl MergeOperator for Balance {
        fn name(&self) -> &str {
            "balance"
        }
        fn merge(&self, key: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
            Counter.merge(key, existing, operands)
        }
        fn deletes(&self, value: &[u8]) -> bool {
            value == [0; 8]
        }
    }
    let db = small().open_simulated(&SimulatedDisk::new()).unwrap();
    let keyspace = db
        .keyspace("a", KeyspaceOptions::new().merge_operator(Balance))
        .unwrap();
    let mut history = Vec::new();
    for (amount, left) in [(5_i64, Some(5_i64)), (-5, None), (2, Some(2)), (-2, None)] {
        keyspace.merge("k", amount.to_le_bytes()).unwrap();
        history.push((db.snapshot(), left.map(|left| left.to_le_bytes().to_vec())));
        for _ in 0..2 {
            for (snapshot, expected) in &history {
                assert_eq!(&snapshot.get(&keyspace, "k").unwrap(), expected);
                assert_eq!(
                    snapshot.prefix(&keyspace, "").count(),
                    expected.iter().len()
                );
            }
            db.compact().unwrap();
        }
    }
}

struct Longest;

impl MergeOperator for Longest {
    fn name(&self) -> &str {
        "longest"
    }

    fn merge(&self, _: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
        existing
            .iter()
            .chain(operands)
            .max_by_key(|value| value.len())
            .unwrap()
            .to_vec()
    }
}

#[test]
fn operators_merge_after_a_crash_and_a_keyspace_needs_its_own() {
    let disk = SimulatedDisk::new();
    let open_all = |db: &Database| {
        let options = KeyspaceOptions::new;
        [
            ("count", options().merge_operator(Counter)),
            ("set", options().merge_operator(SetUnion)),
            ("own", options().merge_operator(Longest)),
        ]
        .map(|(name, options)| db.keyspace(name, options).unwrap())
    };
    let db = small().open_simulated(&disk).unwrap();
    let [count, set, own] = open_all(&db);
    for (number, word) in [(5_i64, "b"), (-2, "aaa"), (1, "b")] {
        count.merge("k", number.to_le_bytes()).unwrap();
        set.merge("k", SetUnion::encode([word])).unwrap();
        own.merge("k", word).unwrap();
    }
    assert!(matches!(
        count.merge("k", "short"),
        Err(Error::InvalidOperand { .. })
    ));
    let plain = db.keyspace("plain", KeyspaceOptions::new()).unwrap();
    assert!(matches!(
        plain.merge("k", "v"),
        Err(Error::NoMergeOperator { .. })
    ));
    db.sync().unwrap();

    let db = small().open_simulated(&disk.crash(1)).unwrap();
    for options in [
        KeyspaceOptions::new(),
        KeyspaceOptions::new().merge_operator(Append),
    ] {
        let error = db.keyspace("own", options).unwrap_err().to_string();
        assert_eq!(
            error,
            "keyspace \"own\" needs the merge operator \"longest\"; pass that in its options"
        );
    }
    let values = open_all(&db).map(|keyspace| keyspace.get("k").unwrap().unwrap());
    assert_eq!(
        values,
        [
            4_i64.to_le_bytes().to_vec(),
            SetUnion::encode(["aaa", "b"]),
            b"aaa".to_vec()
        ]
    );
}

#[test]
fn transactions_refuse_write_skew_and_phantoms_across_keyspaces() {
    let (db, first) = open(&small(), &SimulatedDisk::new(), 256);
    let second = db.keyspace("second", KeyspaceOptions::new()).unwrap();
    let (mut a, mut b, mut apart) = (db.transaction(), db.transaction(), db.transaction());
    assert_eq!(a.prefix(&first, "on call/").count(), 0);
    assert_eq!(b.get(&second, "on call/a").unwrap(), None);
    assert_eq!(apart.prefix(&second, "off").count(), 0);
    a.put(&second, "on call/a", "").unwrap();
    b.put(&first, "on call/b", "").unwrap();
    apart.put(&second, "other", "").unwrap();
    b.commit().unwrap();
    assert!(matches!(a.commit(), Err(Error::Conflict)));
    apart.commit().unwrap();
    assert_eq!(second.get("on call/a").unwrap(), None);
}

#[test]
fn dropping_one_of_two_snapshots_of_an_instant_leaves_the_other_unchanged() {
    let (db, keyspace) = open(&small(), &SimulatedDisk::new(), 256);
    fill(&db, &keyspace, 500, b"old");
    let (dropped, kept, before) = (db.snapshot(), db.snapshot(), rows(keyspace.iter()).unwrap());
    drop(dropped);
    fill(&db, &keyspace, 600, b"new");
    db.compact().unwrap();
    assert_eq!(rows(kept.iter(&keyspace)).unwrap(), before);
}

#[test]
fn readers_share_a_store_with_one_writer() {
    let folder = tempfile::tempdir().unwrap();
    let read_only = || Options::new().read_only(true).open(folder.path());
    let is_locked = |opened| matches!(opened, Err(Error::Storage(StorageError::Locked { .. })));
    let db = Database::open(folder.path()).unwrap();
    lists(&db, 256).put(key(1), "one").unwrap();
    assert!(is_locked(Database::open(folder.path())));
    let first = read_only().unwrap();
    db.close().unwrap();

    let readers = [first, read_only().unwrap()];
    let _writer = Database::open(folder.path()).unwrap();
    for db in readers {
        assert_eq!(lists(&db, 256).get(key(1)).unwrap().unwrap(), b"one");
        assert!(matches!(
            lists(&db, 256).put(key(2), ""),
            Err(Error::ReadOnly)
        ));
        assert!(matches!(
            db.keyspace("new", KeyspaceOptions::new()),
            Err(Error::NoSuchKeyspace { .. })
        ));
    }
}

#[test]
fn a_batch_for_a_keyspace_that_is_dropped_before_the_commit_is_refused_whole() {
    let (db, dropped) = open(&small(), &SimulatedDisk::new(), 256);
    let other = db.keyspace("other", KeyspaceOptions::new()).unwrap();
    let (mut batch, mut transaction) = (db.batch(), db.transaction());
    batch.put(&other, "k", "v");
    batch.put(&dropped, "k", "v");
    transaction.put(&dropped, "k", "v").unwrap();
    db.drop_keyspace("lists").unwrap();
    for result in [batch.commit(), transaction.commit()] {
        assert_eq!(
            result.unwrap_err().to_string(),
            "there is no keyspace \"lists\""
        );
    }
    assert_eq!((other.iter().count(), dropped.iter().count()), (0, 0));
}

#[test]
fn buffered_writes_survive_a_panic_that_drops_the_database() {
    let disk = SimulatedDisk::new();
    let panicking = || {
        let (_db, keyspace) = open(&small().durability(Durability::Buffered), &disk, 256);
        keyspace.put("k", "v").unwrap();
        panic!("the caller's own");
    };
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(panicking)).is_err());
    assert_eq!(
        open(&small(), &disk.crash(1), 256)
            .1
            .get("k")
            .unwrap()
            .unwrap(),
        b"v"
    );
}

#[test]
fn compaction_erases_deleted_bytes_from_a_keyspace_that_was_not_opened() {
    let disk = SimulatedDisk::new();
    let (db, keyspace) = open(&small(), &disk, 8192);
    fill(&db, &keyspace, 100, b"other");
    keyspace.put(key(5), "secret").unwrap();
    db.checkpoint().unwrap();
    keyspace.merge(key(5), "more").unwrap();
    keyspace.delete(key(5)).unwrap();
    keyspace.merge(key(5), "afresh").unwrap();
    drop((db, keyspace));
    small().open_simulated(&disk).unwrap().compact().unwrap();
    for name in disk.list().unwrap() {
        disk.tamper(&name, |bytes| {
            assert!(!bytes.windows(6).any(|found| found == b"secret"))
        })
        .unwrap();
    }
    assert_eq!(
        open(&small(), &disk, 8192).1.get(key(5)).unwrap().unwrap(),
        b"afresh"
    );
}

#[test]
fn an_iterator_can_be_awaited_from_both_ends() {
    let (db, keyspace) = open(&small(), &SimulatedDisk::new(), 256);
    fill(&db, &keyspace, 100, b"value");
    let mut entries = keyspace.iter();
    for number in 0..50 {
        let ends = pollster::block_on(async {
            [entries.next_async().await, entries.next_back_async().await]
        });
        assert_eq!(
            ends.map(|end| end.unwrap().unwrap().key().to_vec()),
            [key(number), key(99 - number)]
        );
    }
    assert!(pollster::block_on(entries.next_back_async()).is_none());
}

#[test]
fn a_multi_get_of_nearby_ids_sees_its_snapshot_through_deltas_gaps_and_splits() {
    let db = crate::setup::small()
        .open_simulated(&chainleaf_bwtree::simulated::SimulatedDisk::new())
        .unwrap();
    let keyspace = db
        .keyspace("ids", KeyspaceOptions::new().page_bytes(512).leaf_hints(8))
        .unwrap();
    let (mut random, mut model) = (fastrand::Rng::with_seed(1), vec![Some(0_u8); 1000]);
    (0..1000_u64).for_each(|id| keyspace.put(id.to_be_bytes(), [0]).unwrap());
    for round in 1..=40 {
        let (snapshot, expected) = (db.snapshot(), model.clone());
        for id in [(); 3].map(|()| random.u64(..1000)) {
            model[id as usize] = random.bool().then_some(round);
            match model[id as usize] {
                Some(value) => keyspace.put(id.to_be_bytes(), [value]).unwrap(),
                None => keyspace.delete(id.to_be_bytes()).unwrap(),
            }
        }
        let ids = Vec::from_iter((0..1000).filter(|_| random.u8(..4) > 0));
        let keys = Vec::from_iter(ids.iter().map(|&id| (id as u64).to_be_bytes()));
        let mut visits = 0;
        let check = |at: usize, value: Option<&[u8]>| {
            assert_eq!(value.map(|value| value[0]), expected[ids[at]]);
            visits += 1;
        };
        snapshot.multi_get(&keyspace, &keys, check).unwrap();
        assert_eq!(visits, keys.len());
    }
}
