//! Damage gives the right answer or an error that names the file, and stays where it is.

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_bwtree::{
    Append, Durability, Error, Keyspace, KeyspaceOptions, MergeOperator, Result,
};
use chainleaf_lss::storage::Storage;

use crate::setup::{Rows, fill, key, lists, open, rows, small};

fn read_everything(disk: &SimulatedDisk, read_only: bool) -> Result<Rows> {
    let db = small()
        .background_threads(false)
        .read_only(read_only)
        .open_simulated(disk)?;
    let found = rows(
        db.keyspace("lists", KeyspaceOptions::new().merge_operator(Append))?
            .iter(),
    )?;
    db.verify().map(|_| found)
}

#[test]
fn a_flipped_bit_or_a_truncation_anywhere_gives_the_right_answer_or_names_the_file() {
    let whole = SimulatedDisk::new();
    for session in 0..3 {
        let (db, keyspace) = open(&small().background_threads(false), &whole, 256);
        fill(&db, &keyspace, [100, 0, 5][session], &[session as u8; 10]);
        (0..100)
            .step_by(30)
            .for_each(|at| keyspace.merge(key(at), "more").unwrap());
        keyspace.delete(key(50 + session as u64)).unwrap();
        db.close().unwrap();
    }
    let (expected, names) = (
        read_everything(&whole, true).unwrap(),
        whole.list().unwrap(),
    );
    assert!(names.len() >= 5, "{names:?}");

    let (mut right, mut refused) = (0, 0);
    for name in names {
        let mut length = 0;
        whole.tamper(&name, |bytes| length = bytes.len()).unwrap();
        // The reserve holds only zeros, and nothing reads them.
        let length = if name == "reserve" { 16 } else { length };
        for (at, damage) in (0..length)
            .flat_map(|at| ["flip", "cut"].map(|damage| (at, damage)))
            .chain([(0, "remove")])
        {
            let disk = whole.crash(0);
            match damage {
                "flip" => disk.tamper(&name, |bytes| bytes[at] ^= 1 << (at % 8)),
                "cut" => disk.tamper(&name, |bytes| bytes.truncate(at)),
                _ => disk.remove(&name),
            }
            .unwrap();
            match read_everything(&disk, at % 3 == 0) {
                Ok(found) if found == expected => right += 1,
                Err(error) if error.to_string().contains(&name) => refused += 1,
                other => panic!("{damage} at {at} of {name}: {other:?}"),
            }
        }
    }
    assert!(right > 1000 && refused > 1000, "{right} {refused}");
}

#[test]
fn a_checkpoint_does_not_trust_a_sync_through_a_new_handle() {
    let (disk, options) = (
        SimulatedDisk::new(),
        chainleaf_bwtree::Options::new().segment_bytes(4096),
    );
    disk.inject(Some(Fault::ForgetsOnClose));
    let db = options.open_simulated(&disk).unwrap();
    let rows = db
        .keyspace("rows", chainleaf_bwtree::KeyspaceOptions::new())
        .unwrap();
    (0..1000_u32).for_each(|key| rows.put(key.to_be_bytes(), [7; 1000]).unwrap());
    db.checkpoint().unwrap();
    assert!(
        options
            .open_simulated(&disk.crash(0))
            .unwrap()
            .verify()
            .unwrap()
            .leaves
            > 100
    );
}

#[test]
fn a_flush_that_cannot_read_ahead_reads_one_leaf_at_a_time() {
    let (disk, options) = (SimulatedDisk::new(), small().background_threads(false));
    let expected = {
        let (db, keyspace) = open(&options, &disk, 512);
        fill(&db, &keyspace, 2000, &[7; 30]);
        db.compact().unwrap();
        // Adjacent leaves share one read, so move some of them away from their neighbours.
        (0..2000)
            .step_by(50)
            .for_each(|number| keyspace.put(key(number), [8; 200]).unwrap());
        rows(keyspace.iter()).unwrap()
    };
    let (db, keyspace) = open(&options, &disk, 512);
    let batched = disk.batched_reads();
    disk.inject(Some(Fault::BatchesFail));
    db.compact().unwrap();
    assert!(disk.batched_reads() > batched);
    disk.inject(None);
    assert_eq!(rows(keyspace.iter()).unwrap(), expected);
}

/// Flips a bit in the first copy of `marker` in any segment.
fn flip(disk: &SimulatedDisk, marker: &[u8]) {
    let flips = disk.list().unwrap().into_iter().filter(|name| {
        let mut is_found = false;
        let flip = |bytes: &mut Vec<u8>| {
            if let Some(at) = bytes
                .windows(marker.len())
                .position(|found| found == marker)
            {
                (bytes[at], is_found) = (bytes[at] ^ 1, true);
            }
        };
        disk.tamper(name, flip).unwrap();
        is_found
    });
    assert_eq!(flips.count(), 1);
}

/// A closed store of 2,000 rows, in which the page of row 1,000 is damaged.
fn damaged_store() -> SimulatedDisk {
    let disk = SimulatedDisk::new();
    let (db, keyspace) = open(&small().background_threads(false), &disk, 1024);
    fill(&db, &keyspace, 2000, &[7; 50]);
    keyspace.put(key(1000), "the marker").unwrap();
    db.compact().unwrap();
    drop((db, keyspace));
    flip(&disk, b"the marker");
    disk
}

fn unreadable(keyspace: &Keyspace) -> Vec<u64> {
    (0..2000)
        .filter(|&number| keyspace.get(key(number)).is_err())
        .collect()
}

#[test]
fn a_flipped_bit_costs_one_page_whose_keys_can_be_written_again_while_other_writes_go_on() {
    let disk = damaged_store();
    let (db, keyspace) = open(&small(), &disk, 1024);
    let lost = unreadable(&keyspace);
    assert!(lost.contains(&1000) && lost.len() < 20, "{lost:?}");
    let [named] = &db.stats().unwrap().damage[..] else {
        panic!("one range is damaged");
    };
    let is_inside = |number| {
        named.start[..] <= key(number)[..] && Some(&key(number)[..]) < named.end.as_deref()
    };
    assert!(
        (0..2000)
            .filter(|&number| is_inside(number))
            .eq(lost.clone())
    );
    assert_eq!(db.find_damage().unwrap(), std::slice::from_ref(named));
    assert!(
        db.verify()
            .unwrap_err()
            .to_string()
            .contains("keyspace \"lists\"")
    );

    keyspace.put(key(lost[0]), "again").unwrap();
    keyspace.delete(key(lost[1])).unwrap();
    keyspace.merge(key(lost[2]), "into nothing").unwrap();
    let other = db.keyspace("other", KeyspaceOptions::new()).unwrap();
    fill(&db, &other, 20_000, &[8; 50]);
    db.compact().unwrap();
    drop((db, keyspace, other));

    let (db, keyspace) = open(&small(), &disk, 1024);
    assert_eq!(db.stats().unwrap().damage, std::slice::from_ref(named));
    assert_eq!(unreadable(&keyspace), lost[2..]);
    assert_eq!(keyspace.get(key(lost[0])).unwrap().unwrap(), b"again");
    assert_eq!(keyspace.get(key(lost[1])).unwrap(), None);
    assert_eq!(
        keyspace.iter().take_while(Result::is_ok).count() as u64,
        lost[0]
    );
}

#[test]
fn the_damage_of_a_dropped_keyspace_is_not_laid_on_a_new_one_of_its_name() {
    let (db, _) = open(&small(), &damaged_store(), 1024);
    let _keeps_the_dropped_keyspace = db.snapshot();
    db.drop_keyspace("lists").unwrap();
    fill(&db, &lists(&db, 1024), 2000, &[8; 50]);
    assert_eq!(db.find_damage().unwrap(), []);
}

#[test]
fn reads_and_a_close_give_up_nothing_that_a_restored_file_would_bring_back() {
    let (disk, options) = (SimulatedDisk::new(), chainleaf_bwtree::Options::new());
    let (db, keyspace) = open(&options.clone().background_threads(false), &disk, 1024);
    fill(&db, &keyspace, 2000, &[7; 50]);
    keyspace.put(key(1000), "the marker").unwrap();
    db.checkpoint().unwrap();
    // A third of the segment is then dead, which is enough for the cleaner.
    fill(&db, &keyspace, 900, &[8; 50]);
    db.checkpoint().unwrap();
    let disk = disk.crash(0);
    flip(&disk, b"the marker");

    let (db, keyspace) = open(&options, &disk, 1024);
    assert!(!unreadable(&keyspace).is_empty());
    drop((db, keyspace));
    flip(&disk, b"uhe marker");
    assert!(unreadable(&open(&small(), &disk, 1024).1).is_empty());
}

#[test]
fn a_backup_of_a_damaged_store_fails_by_name_and_leaves_nothing_in_the_way_of_the_next() {
    let (disk, copy) = (damaged_store(), SimulatedDisk::new());
    let (db, keyspace) = open(&small(), &disk, 1024);
    let message = db.backup_simulated(&copy).unwrap_err().to_string();
    assert!(
        message.contains("segment-") && message.contains("lists"),
        "{message}"
    );
    let refusal = small().open_simulated(&copy).unwrap_err().to_string();
    assert!(refusal.contains("did not finish") && copy.used_bytes() == 0);
    keyspace.delete_range(key(900)..key(1100)).unwrap();
    db.compact().unwrap();
    db.backup_simulated(&copy).unwrap();
    assert_eq!(open(&small(), &copy, 1024).1.iter().count(), 1800);
}

#[test]
fn a_backup_that_is_cut_short_at_any_call_cannot_be_opened_and_the_next_replaces_it() {
    let (db, keyspace) = open(&small(), &SimulatedDisk::new(), 1024);
    fill(&db, &keyspace, 2000, &[7; 50]);
    let child = db.create_part("part").unwrap();
    fill(&child, &lists(&child, 1024), 10, b"in a part");
    for call in 0.. {
        let copy = SimulatedDisk::new();
        copy.inject(Some(Fault::PowerLossAt(call)));
        if db.backup_simulated(&copy).is_ok() {
            return assert!(call > 30);
        }
        let copy = copy.crash(call);
        if small().read_only(true).open_simulated(&copy).is_err() {
            db.backup_simulated(&copy).unwrap();
        }
        let (restored, keyspace) = open(&small(), &copy, 1024);
        assert_eq!(keyspace.iter().count(), 2000);
        assert_eq!(
            lists(&restored.open_part("part", true).unwrap(), 1024)
                .iter()
                .count(),
            10
        );
    }
}

#[test]
fn a_salvage_keeps_the_batches_before_damage_to_the_log_and_the_merges_of_an_unknown_operator() {
    let (disk, copy) = (SimulatedDisk::new(), SimulatedDisk::new());
    let db = small()
        .durability(Durability::Synced)
        .open_simulated(&disk)
        .unwrap();
    let keyspace = db
        .keyspace("fragile", KeyspaceOptions::new().merge_operator(Fragile))
        .unwrap();
    for operand in ["a", "b", "the marker", "d"] {
        keyspace.merge("key", operand).unwrap();
    }
    let disk = disk.crash(0);
    flip(&disk, b"the marker");
    assert!(small().open_simulated(&disk).is_err());
    let salvaged = small().salvage_simulated(&disk, &copy).unwrap();
    assert_eq!((salvaged.keys, salvaged.log_damage.len()), (1, 1));
    assert!(small().salvage_simulated(&disk, &copy).is_err());
    let db = small().open_simulated(&copy).unwrap();
    let keyspace = db
        .keyspace("fragile", KeyspaceOptions::new().merge_operator(Fragile))
        .unwrap();
    assert_eq!(keyspace.get("key").unwrap().unwrap(), b"ab");
}

/// A merge operator that appends, and panics on the operand `!`.
struct Fragile;

impl MergeOperator for Fragile {
    fn name(&self) -> &str {
        "fragile"
    }

    fn merge(&self, key: &[u8], existing: Option<&[u8]>, operands: &[&[u8]]) -> Vec<u8> {
        if operands.contains(&&b"!"[..]) {
            std::panic::resume_unwind(Box::new("the operator's own"));
        }
        Append.merge(key, existing, operands)
    }
}

#[test]
fn a_merge_operator_that_panics_fails_the_reads_of_that_key_alone() {
    let (db, other) = open(&small(), &SimulatedDisk::new(), 1024);
    let keyspace = db
        .keyspace("fragile", KeyspaceOptions::new().merge_operator(Fragile))
        .unwrap();
    for round in 0..50 {
        for number in 0..100 {
            let operand = if (round, number) == (3, 50) { "!" } else { "." };
            keyspace.merge(key(number), operand).unwrap();
        }
        fill(&db, &other, 500, &[round; 50]);
    }
    db.compact().unwrap();
    let is_panic =
        |error: Error| matches!(error, Error::MergePanicked { key: found, .. } if found == key(50));
    assert!(is_panic(keyspace.get(key(50)).unwrap_err()));
    assert!(is_panic(
        db.transaction().get(&keyspace, key(50)).unwrap_err()
    ));
    assert_eq!(keyspace.get(key(49)).unwrap().unwrap(), [b'.'; 50]);
    assert_eq!(keyspace.iter().take_while(Result::is_ok).count(), 50);
    assert_eq!(keyspace.iter().rev().take_while(Result::is_ok).count(), 49);
    keyspace.put(key(50), "mended").unwrap();
    assert_eq!(rows(keyspace.iter()).unwrap().len(), 100);
}
