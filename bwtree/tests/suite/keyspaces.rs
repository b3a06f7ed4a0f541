//! Creating, reconfiguring and dropping keyspaces, and the merge operators of unopened ones.

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_bwtree::{
    Append, Counter, Database, Durability, Error, KeyspaceOptions, MergeOperator, Options, SetUnion,
};

/// No background thread syncs the log behind the test's back.
fn open(disk: &SimulatedDisk, durability: Durability) -> Database {
    Options::new()
        .durability(durability)
        .background_threads(false)
        .open_simulated(disk)
        .unwrap()
}

fn syncs(db: &Database) -> u64 {
    db.stats().unwrap().syncs
}

#[test]
fn a_keyspace_that_is_created_or_reconfigured_with_synced_survives_a_power_loss() {
    for seed in 0..10 {
        let disk = SimulatedDisk::new();
        let db = open(&disk, Durability::Synced);
        db.keyspace("a", KeyspaceOptions::new()).unwrap();

        let disk = disk.crash(seed);
        let db = open(&disk, Durability::Synced);
        assert_eq!(db.keyspace_names(), ["a"]);
        db.keyspace("a", KeyspaceOptions::new().merge_operator(Append))
            .unwrap();

        let db = open(&disk.crash(seed), Durability::Synced);
        assert!(matches!(
            db.keyspace("a", KeyspaceOptions::new()),
            Err(Error::WrongMergeOperator { .. })
        ));
    }
}

#[test]
fn a_keyspace_that_is_created_with_flushed_reaches_the_operating_system_without_a_sync() {
    let db = open(&SimulatedDisk::new(), Durability::Flushed);
    let before = db.stats().unwrap();
    db.keyspace("a", KeyspaceOptions::new()).unwrap();
    let after = db.stats().unwrap();
    assert!(after.written_bytes > before.written_bytes);
    assert_eq!(after.syncs, before.syncs);
}

#[test]
fn a_caller_who_finds_a_keyspace_that_is_not_durable_yet_waits_for_it_and_later_ones_do_not() {
    let disk = SimulatedDisk::new();
    let db = open(&disk, Durability::Synced);
    let before = syncs(&db);
    let keyspace = db.keyspace_buffered("a", KeyspaceOptions::new()).unwrap();
    assert_eq!(syncs(&db), before);
    db.keyspace("a", KeyspaceOptions::new()).unwrap();
    assert_eq!(syncs(&db), before + 1);

    let mut batch = db.batch().durability(Durability::Buffered);
    batch.put(&keyspace, "key", "value");
    batch.commit().unwrap();
    db.keyspace("a", KeyspaceOptions::new()).unwrap();
    assert_eq!(syncs(&db), before + 1);
    let db = open(&disk.crash(0), Durability::Synced);
    assert_eq!(db.keyspace_names(), ["a"]);
}

#[test]
fn a_creation_or_a_drop_whose_write_fails_succeeds_only_once_it_is_durable() {
    type Change = fn(&Database) -> Result<(), Error>;
    let create: Change = |db| db.keyspace("new", KeyspaceOptions::new()).map(drop);
    let remove: Change = |db| db.drop_keyspace("old").map(drop);
    for (change, names) in [(create, vec!["new", "old"]), (remove, vec![])] {
        let disk = SimulatedDisk::new();
        let db = open(&disk, Durability::Synced);
        db.keyspace("old", KeyspaceOptions::new()).unwrap();
        for _ in 0..2 {
            disk.inject(Some(Fault::ErrorAt(disk.calls())));
            assert!(change(&db).unwrap_err().was_applied());
        }
        change(&db).unwrap();
        let db = open(&disk.crash(0), Durability::Synced);
        assert_eq!(db.keyspace_names(), names);
    }
}

#[test]
fn names_are_found_after_many_keyspaces_are_dropped_recreated_and_reopened() {
    let disk = SimulatedDisk::new();
    let db = open(&disk, Durability::Buffered);
    let name = |number: u32| format!("{number:05}");
    for number in 0..10_000 {
        let keyspace = db.keyspace(&name(number), KeyspaceOptions::new()).unwrap();
        keyspace.put("key", "value").unwrap();
    }
    for number in (0..10_000).step_by(2) {
        assert!(db.drop_keyspace(&name(number)).unwrap());
    }
    db.keyspace("00004", KeyspaceOptions::new()).unwrap();
    let check = |db: &Database| {
        assert_eq!(db.keyspace_names().len(), 5001);
        assert_eq!(
            db.keyspace_names_with_prefix("0000"),
            [1, 3, 4, 5, 7, 9].map(name)
        );
        assert!(db.has_keyspace("00004") && !db.has_keyspace("00002"));
        let rows = |name| {
            let keyspace = db.keyspace(name, KeyspaceOptions::new()).unwrap();
            keyspace.iter().count()
        };
        assert_eq!(["00003", "00004"].map(rows), [1, 0]);
    };
    check(&db);
    db.close().unwrap();
    let db = open(&disk, Durability::Buffered);
    assert_eq!(db.stats().unwrap().leaves, 5001);
    check(&db);
}

#[test]
fn the_child_databases_with_a_prefix_follow_creations_and_removals() {
    let db = open(&SimulatedDisk::new(), Durability::Flushed);
    db.create_part("a-1").unwrap();
    assert_eq!(db.part_names_with_prefix("a-").unwrap(), ["a-1"]);
    db.create_part("a-2").unwrap();
    db.create_part("b-1").unwrap();
    db.remove_part("a-1").unwrap();
    assert_eq!(db.part_names_with_prefix("a-").unwrap(), ["a-2"]);
    assert_eq!(
        db.part_names_with_prefix("").unwrap(),
        db.part_names().unwrap()
    );
}

/// Writes 1,000 merges of `operand` that only a recovery has seen, and so none has been applied.
fn crash_after_merges(
    operator: impl MergeOperator,
    operand: &[u8],
    child: Option<&str>,
) -> SimulatedDisk {
    let disk = SimulatedDisk::new();
    let root = open(&disk, Durability::Buffered);
    let db = child.map_or(root.clone(), |name| root.create_part(name).unwrap());
    let options = KeyspaceOptions::new().merge_operator(operator);
    let keyspace = db.keyspace("merged", options).unwrap();
    for _ in 0..1000 {
        keyspace.merge("key", operand).unwrap();
    }
    db.sync().unwrap();
    disk.crash(0)
}

fn live_bytes_after_compaction(db: &Database) -> u64 {
    db.compact().unwrap();
    db.stats().unwrap().live_bytes
}

#[test]
fn a_compaction_applies_the_built_in_operators_of_keyspaces_that_were_not_opened() {
    for child in [None, Some("part")] {
        for disk in [
            crash_after_merges(Append, b"", child),
            crash_after_merges(Counter, &1_i64.to_le_bytes(), child),
            crash_after_merges(SetUnion, &SetUnion::encode(["member"]), child),
        ] {
            let bytes = live_bytes_after_compaction(&open(&disk, Durability::Flushed));
            assert!(bytes < 1000, "{bytes}");
        }
    }
}

struct Latest;

impl MergeOperator for Latest {
    fn name(&self) -> &str {
        "latest"
    }

    fn merge(&self, _: &[u8], _: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
        operands[operands.len() - 1].to_vec()
    }
}

#[test]
fn a_registered_operator_reaches_the_database_and_child_databases_opened_before_or_after() {
    for (child, is_opened_first) in [(None, true), (Some("part"), true), (Some("part"), false)] {
        let disk = crash_after_merges(Latest, b"operand", child);
        let db = open(&disk, Durability::Flushed);
        if is_opened_first {
            assert!(live_bytes_after_compaction(&db) > 7000);
        }
        db.register_merge_operator(Latest);
        assert!(live_bytes_after_compaction(&db) < 1000);

        let db = child.map_or(db.clone(), |name| db.open_part(name, false).unwrap());
        assert!(matches!(
            db.keyspace("merged", KeyspaceOptions::new()),
            Err(Error::WrongMergeOperator { .. })
        ));
        let keyspace = db.keyspace("merged", KeyspaceOptions::new().merge_operator(Latest));
        assert_eq!(keyspace.unwrap().get("key").unwrap().unwrap(), b"operand");
    }
}

#[test]
fn a_checkpoint_forgets_a_dropped_keyspace_once_its_last_reader_is_gone() {
    let disk = SimulatedDisk::new();
    let options = crate::setup::small().background_threads(false);
    let (db, keyspace) = crate::setup::open(&options, &disk, 512);
    crate::setup::fill(&db, &keyspace, 3000, &[7; 100]);
    let snapshot = db.snapshot();
    let entries = snapshot.iter(&keyspace);
    assert!(db.drop_keyspace(keyspace.name()).unwrap());
    drop(keyspace);

    db.checkpoint().unwrap();
    assert_eq!(entries.map(crate::setup::number).count(), 3000);

    // The snapshot is still open, but it cannot name the keyspace.
    db.checkpoint().unwrap();
    let stats = db.stats().unwrap();
    assert_eq!([stats.leaves, stats.inner_pages, stats.live_bytes], [0; 3]);
    assert_eq!(db.verify().unwrap().leaves, 0);

    let again = crate::setup::lists(&db, 512);
    again.put("key", "value").unwrap();
    db.sync().unwrap();
    let (db, again) = crate::setup::open(&options, &disk.crash(0), 512);
    assert_eq!(again.iter().count(), 1);
    db.verify().unwrap();
}

/// Each image is what a crash in a removal can leave.
#[test]
fn a_child_whose_removal_has_begun_is_absent_and_its_name_can_be_used_again() {
    let folder = tempfile::tempdir().unwrap();
    let db = Database::open(&folder).unwrap();
    let rows = |db: &Database| db.keyspace("rows", KeyspaceOptions::new()).unwrap();
    let child = db.create_part("a").unwrap();
    rows(&child).put("key", "value").unwrap();
    child.close().unwrap();
    db.close().unwrap();
    let whole = chainleaf_simulator::Image::of(folder.path());
    let own = Vec::from_iter(whole.0.keys().filter(|name| name.starts_with("parts")));
    for (deleted, lists_first) in (0..1 << own.len()).flat_map(|set| [(set, true), (set, false)]) {
        let (folder, mut image) = (tempfile::tempdir().unwrap(), whole.clone());
        image.0.insert("parts/a/removed".into(), Vec::new());
        image
            .0
            .insert("parts/b.removed/checkpoint".into(), Vec::new());
        let gone = own
            .iter()
            .enumerate()
            .filter(|(at, _)| deleted >> at & 1 == 1);
        gone.for_each(|(_, name)| drop(image.0.remove(*name)));
        image.restore(folder.path());
        std::fs::create_dir(folder.path().join("parts/c")).unwrap();

        let reader = Options::new().read_only(true).open(&folder).unwrap();
        assert!(reader.part_names().unwrap().is_empty() && reader.open_part("a", true).is_err());
        assert!(chainleaf_simulator::Image::of(folder.path()) == image);
        let db = Database::open(&folder).unwrap();
        if lists_first {
            assert!(db.part_names().unwrap().is_empty());
            let exists = |name| folder.path().join("parts").join(name).exists();
            assert!(!exists("a") && !exists("b.removed"));
        }
        assert_eq!(
            rows(&db.create_part("a").unwrap()).get("key").unwrap(),
            None
        );
        assert_eq!(db.part_names().unwrap(), ["a"]);
    }
}
