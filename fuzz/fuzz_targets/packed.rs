//! The parser of packed records, and the search that follows what it parsed.
//!
//! The input patches or cuts the record of the row that is searched for. Any answer or error is then right, and a
//! panic or a hang is not.
#![no_main]

use std::sync::{LazyLock, Mutex};

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Database, KeyspaceOptions, Options};
use chainleaf_vectorindex::{
    DocumentId, Index, IndexOptions, Layout, Linker, Query, Result, Shard,
};

fn vector(id: u64) -> [f32; 4] {
    [3, 7, 11, 13].map(|factor| ((id + 1) * factor % (100 + factor)) as f32)
}

fn build() -> Result<(Database, Index)> {
    let db = Options::new()
        .background_threads(false)
        .open_simulated(&SimulatedDisk::new())?;
    let options = IndexOptions::new(4).layout(Layout::Packed);
    let index = Index::create(&db, "test", options, &Linker::manual())?;
    let mut changes = index.changes();
    for id in 0..1000 {
        changes.put(Shard(0), DocumentId(id), &vector(id))?;
    }
    changes.commit(db.batch())?;
    index.catch_up()?;
    Ok((db, index))
}

static ORIGINAL: LazyLock<Mutex<(Database, Index)>> =
    LazyLock::new(|| Mutex::new(build().expect("the disk is sound")));

fn exercise(db: &Database, index: &Index, patches: &[u8]) -> Result<()> {
    let id = patches.len() as u64 % 1000;
    let key = [&[0; 4][..], &id.to_be_bytes()].concat();
    let records = db.keyspace("test/packed", KeyspaceOptions::new())?;
    let original = records.get(&key)?.expect("every row is packed");
    let mut record = original.clone();
    let (patches, cut) = patches.as_chunks();
    for &[low, high, byte] in patches {
        record[usize::from(u16::from_le_bytes([low, high])) % original.len()] = byte;
    }
    if let &[low, high] = cut {
        record.truncate(u16::from_le_bytes([low, high]).into());
    }
    records.put(&key, record)?;
    let _any_outcome = index.search(&db.snapshot(), &Query::new(&vector(id)).list_size(20));
    Ok(records.put(&key, original)?)
}

libfuzzer_sys::fuzz_target!(|patches: &[u8]| {
    let (db, index) = &*ORIGINAL.lock().expect("a panic ends the process");
    exercise(db, index, patches).expect("the disk is sound");
});
