//! After a clean close, damage gives the right answer or an error that names the file.

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_bwtree::{Append, KeyspaceOptions, Result};
use chainleaf_lss::storage::Storage;

use crate::setup::{Rows, fill, key, open, rows, small};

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
fn a_flipped_bit_or_a_cut_anywhere_gives_the_right_answer_or_names_the_file() {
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
        // It is only ever zeros, and nothing reads them.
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
