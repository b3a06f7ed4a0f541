//! Every decoder of stored bytes, reached as a store reaches it.
//!
//! The input patches the files of a small store that has a checkpoint, directory chunks, pages of
//! several fragments and a log of every kind of record. There is one such store for each format,
//! and one that has delta runs. The store of format 2 has pages of both codecs.
//! Checksums are all zero, so the patches get past them. Any answer or error is then right, and a
//! panic, a hang or a huge allocation is not.
#![no_main]

use std::sync::{LazyLock, Mutex};

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Append, Compression, Database, Keyspace, KeyspaceOptions, Options, Result};
use chainleaf_lss::storage::Storage;

/// In place of a format, this stands for the store that has delta runs.
const WITH_RUNS: u8 = 3;

fn open(disk: &SimulatedDisk, format: u8) -> Result<(Database, Keyspace)> {
    let db = Options::new()
        .memory_bytes(if format == WITH_RUNS {
            8 << 10
        } else {
            1 << 20
        })
        .background_threads(false)
        .open_simulated(disk)?;
    let options = KeyspaceOptions::new()
        .merge_operator(Append)
        .page_bytes(128)
        .leaf_hints(2);
    let codec = if format == 2 {
        Compression::Lz4
    } else {
        Compression::None
    };
    Ok((db.clone(), db.keyspace("a", options.compression(codec))?))
}

/// A long prefix that all keys share makes a store use format 2.
fn key(format: u8, id: u64) -> Vec<u8> {
    let mut key = vec![0; if format == 2 { 1000 } else { 0 }];
    key.extend(id.to_be_bytes());
    key
}

fn write(keyspace: &Keyspace, format: u8, step: usize) -> Result<()> {
    (0..40_u64)
        .step_by(step)
        .try_for_each(|id| keyspace.merge(key(format, id), "value"))?;
    keyspace.delete(key(format, step as u64))
}

fn build(format: u8) -> Result<SimulatedDisk> {
    let disk = SimulatedDisk::new();
    let (db, keyspace) = open(&disk, format)?;
    if format == WITH_RUNS {
        (0..400).try_for_each(|id| keyspace.put(key(format, id), "a row of the first run"))?;
        db.compact()?;
        for step in [31, 37] {
            (0..400)
                .step_by(step)
                .try_for_each(|id| keyspace.merge(key(format, id), "+"))?;
            db.checkpoint()?;
        }
        assert!(db.stats()?.delta_run_bytes > 0);
        return Ok(disk.crash(0));
    }
    write(&keyspace, format, 1)?;
    db.checkpoint()?;
    if format == 2 {
        let options = KeyspaceOptions::new().merge_operator(Append);
        db.keyspace("a", options.compression(Compression::Zstd))?;
    }
    let _keeps_old_versions = db.snapshot();
    write(&keyspace, format, 7)?;
    keyspace.delete_range(key(format, 20)..key(format, 23))?;
    db.checkpoint()?;
    write(&keyspace, format, 19)?;
    db.keyspace("b", KeyspaceOptions::new())?
        .put("key", "value")?;
    db.drop_keyspace("b")?;
    db.sync()?;
    let disk = disk.crash(0);
    disk.tamper("checkpoint", |bytes| assert_eq!(bytes[8], format))
        .expect("there is a checkpoint");
    Ok(disk)
}

/// The store, and the files and offsets that are not padding.
type Original = (SimulatedDisk, Vec<(String, usize)>);

static ORIGINALS: LazyLock<Mutex<[Original; 3]>> = LazyLock::new(|| {
    #[cfg(fuzzing)]
    chainleaf_lss::CHECKSUMS_ARE_ZERO.get_or_init(|| ());
    Mutex::new([1, 2, WITH_RUNS].map(original))
});

fn original(format: u8) -> Original {
    let (disk, mut places) = (build(format).expect("the disk is sound"), Vec::new());
    for name in disk.list().expect("the disk is sound") {
        let note = |bytes: &mut Vec<u8>| {
            let is_used = |&at: &usize| {
                bytes[at.saturating_sub(16)..=at]
                    .iter()
                    .any(|&byte| byte != 0)
            };
            places.extend(
                (0..bytes.len())
                    .filter(is_used)
                    .map(|at| (name.clone(), at)),
            );
        };
        disk.tamper(&name, note).expect("the file was listed");
    }
    (disk, places)
}

fn exercise(disk: &SimulatedDisk, format: u8) -> Result<()> {
    let (db, keyspace) = open(disk, format)?;
    let keys: Vec<_> = (0..44).map(|id| key(format, id)).collect();
    db.snapshot().multi_get(&keyspace, &keys, |_, _| {})?;
    keyspace
        .iter()
        .chain(keyspace.iter().rev())
        .try_for_each(|entry| entry.map(drop))?;
    write(&keyspace, format, 5)?;
    db.verify()?;
    db.compact()
}

libfuzzer_sys::fuzz_target!(|patches: &[u8]| {
    let originals = ORIGINALS.lock().expect("a panic ends the process");
    let format = 1 + patches.last().map_or(0, |byte| byte % 3);
    let (original, places) = &originals[usize::from(format) - 1];
    let disk = original.crash(0);
    // With many patches, the open would nearly always fail at the first decoder.
    for &[low, high, byte] in patches.as_chunks().0.iter().take(1 + patches.len() % 5) {
        let (name, at) = &places[usize::from(u16::from_le_bytes([low, high])) % places.len()];
        disk.tamper(name, |bytes| bytes[*at] = byte)
            .expect("the file was listed");
    }
    let _any_outcome = exercise(&disk, format);
});
