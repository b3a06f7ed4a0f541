//! Every decoder of stored bytes, reached as a store reaches it.
//!
//! The input patches the files of a small store that has a checkpoint, directory chunks, pages of
//! several fragments and a log of every kind of record. Checksums are all zero, so the patches get
//! past them. Any answer or error is then right, and a panic, a hang or a huge allocation is not.
#![no_main]

use std::sync::{LazyLock, Mutex};

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Append, Database, Keyspace, KeyspaceOptions, Options, Result};
use chainleaf_lss::storage::Storage;

fn open(disk: &SimulatedDisk) -> Result<(Database, Keyspace)> {
    let db = Options::new()
        .memory_bytes(1 << 20)
        .background_threads(false)
        .open_simulated(disk)?;
    let options = KeyspaceOptions::new()
        .merge_operator(Append)
        .page_bytes(128)
        .leaf_hints(2);
    Ok((db.clone(), db.keyspace("a", options)?))
}

fn write(keyspace: &Keyspace, step: usize) -> Result<()> {
    (0..40_u64)
        .step_by(step)
        .try_for_each(|id| keyspace.merge(id.to_be_bytes(), "value"))?;
    keyspace.delete((step as u64).to_be_bytes())
}

fn build() -> Result<SimulatedDisk> {
    let disk = SimulatedDisk::new();
    let (db, keyspace) = open(&disk)?;
    write(&keyspace, 1)?;
    db.checkpoint()?;
    let _keeps_old_versions = db.snapshot();
    write(&keyspace, 7)?;
    keyspace.delete_range(20_u64.to_be_bytes()..23_u64.to_be_bytes())?;
    db.checkpoint()?;
    write(&keyspace, 19)?;
    db.keyspace("b", KeyspaceOptions::new())?
        .put("key", "value")?;
    db.drop_keyspace("b")?;
    db.sync()?;
    Ok(disk.crash(0))
}

/// The store, and the files and offsets that are not padding.
type Original = (SimulatedDisk, Vec<(String, usize)>);

static ORIGINAL: LazyLock<Mutex<Original>> = LazyLock::new(|| {
    #[cfg(fuzzing)]
    chainleaf_lss::CHECKSUMS_ARE_ZERO.get_or_init(|| ());
    let (disk, mut places) = (build().expect("the disk is sound"), Vec::new());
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
    Mutex::new((disk, places))
});

fn exercise(disk: &SimulatedDisk) -> Result<()> {
    let (db, keyspace) = open(disk)?;
    let keys: Vec<_> = (0..44_u64).map(u64::to_be_bytes).collect();
    db.snapshot().multi_get(&keyspace, &keys, |_, _| {})?;
    keyspace
        .iter()
        .chain(keyspace.iter().rev())
        .try_for_each(|entry| entry.map(drop))?;
    write(&keyspace, 5)?;
    db.verify()?;
    db.compact()
}

libfuzzer_sys::fuzz_target!(|patches: &[u8]| {
    let (original, places) = &*ORIGINAL.lock().expect("a panic ends the process");
    let disk = original.crash(0);
    // With many patches, the open would nearly always fail at the first decoder.
    for &[low, high, byte] in patches.as_chunks().0.iter().take(1 + patches.len() % 5) {
        let (name, at) = &places[usize::from(u16::from_le_bytes([low, high])) % places.len()];
        disk.tamper(name, |bytes| bytes[*at] = byte)
            .expect("the file was listed");
    }
    let _any_outcome = exercise(&disk);
});
