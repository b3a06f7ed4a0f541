//! Small databases on simulated disks.

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Append, Database, Entry, Iter, Keyspace, KeyspaceOptions, Options};

pub type Rows = Vec<(Vec<u8>, Vec<u8>)>;

/// Limits that a few thousand rows exceed.
pub fn small() -> Options {
    Options::new()
        .memory_bytes(256 << 10)
        .log_bytes(128 << 10)
        .segment_bytes(64 << 10)
}

pub fn lists(db: &Database, page_bytes: u32) -> Keyspace {
    db.keyspace(
        "lists",
        KeyspaceOptions::new()
            .merge_operator(Append)
            .page_bytes(page_bytes),
    )
    .unwrap()
}

pub fn open(options: &Options, disk: &SimulatedDisk, page_bytes: u32) -> (Database, Keyspace) {
    let db = options.open_simulated(disk).unwrap();
    (db.clone(), lists(&db, page_bytes))
}

pub fn key(number: u64) -> [u8; 8] {
    number.to_be_bytes()
}

/// The number that [`key`] made the entry's key from.
pub fn number(entry: chainleaf_bwtree::Result<Entry>) -> u64 {
    u64::from_be_bytes(entry.unwrap().key().try_into().unwrap())
}

pub fn fill(db: &Database, keyspace: &Keyspace, count: u64, value: &[u8]) {
    for first in (0..count).step_by(100) {
        let mut batch = db.batch();
        (first..count.min(first + 100)).for_each(|number| batch.put(keyspace, key(number), value));
        batch.commit().unwrap();
    }
}

pub fn rows(entries: Iter) -> chainleaf_bwtree::Result<Rows> {
    entries
        .map(|entry| entry.map(|entry| (entry.key().to_vec(), entry.value().to_vec())))
        .collect()
}
