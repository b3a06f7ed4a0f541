//! Compressed keyspaces.

use std::collections::BTreeMap;

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_bwtree::{
    Append, Compression, Database, Error, Keyspace, KeyspaceOptions, VALUE_BYTES_MAX,
};

use crate::setup::{fill, key, rows, small};

fn compressed(db: &Database, compression: Compression) -> Keyspace {
    let options = KeyspaceOptions::new()
        .merge_operator(Append)
        .page_bytes(2048);
    db.keyspace("rows", options.compression(compression))
        .unwrap()
}

#[test]
fn pages_of_every_codec_survive_power_losses_side_by_side() {
    let options = small().background_threads(false);
    let mut random = fastrand::Rng::with_seed(1);
    let (mut disk, mut model) = (SimulatedDisk::new(), BTreeMap::<Vec<u8>, Vec<u8>>::new());
    for round in 0..30 {
        let db = options.open_simulated(&disk).unwrap();
        let keyspace = compressed(
            &db,
            [Compression::Lz4, Compression::Zstd, Compression::None][round % 3],
        );
        assert!(
            rows(keyspace.iter()).unwrap() == Vec::from_iter(model.clone()),
            "{round}"
        );
        db.verify().unwrap();
        for _ in 0..1500 {
            let (key, len) = (
                key(random.u64(..5000)).to_vec(),
                if random.u16(..500) == 0 { 90_000 } else { 150 },
            );
            let alphabet = [1, 4, 255][random.usize(..3)];
            let value = Vec::from_iter((0..random.usize(..len)).map(|_| random.u8(..alphabet)));
            match random.u8(..6) {
                0 => (keyspace.delete(&key).unwrap(), drop(model.remove(&key))),
                1 => (
                    keyspace.merge(&key, &value).unwrap(),
                    model.entry(key).or_default().extend(value),
                ),
                _ => (
                    keyspace.put(&key, &value).unwrap(),
                    drop(model.insert(key, value)),
                ),
            };
        }
        db.sync().unwrap();
        disk.inject(Some(Fault::PowerLossAt(disk.calls() + random.u64(..300))));
        let _may_be_cut_short = db.compact();
        disk = disk.crash(round as u64);
    }
}

#[test]
fn a_compaction_applies_a_new_codec_and_reads_of_tiny_pages_keep_to_the_memory_limit() {
    let (disk, options) = (SimulatedDisk::new(), small().background_threads(false));
    let db = options.open_simulated(&disk).unwrap();
    fill(&db, &compressed(&db, Compression::None), 20_000, &[7; 400]);
    db.compact().unwrap();
    let plain_bytes = db.stats().unwrap().live_bytes;
    compressed(&db, Compression::Lz4);
    db.compact().unwrap();
    assert!(db.stats().unwrap().live_bytes < plain_bytes / 5);

    let reader = options.read_only(true).open_simulated(&disk).unwrap();
    let keyspace = compressed(&reader, Compression::None);
    assert_eq!(keyspace.settings().compression, Compression::Lz4);
    assert_eq!(keyspace.iter().count(), 20_000);
    let stats = reader.stats().unwrap();
    assert!(stats.cache_bytes <= stats.memory_limit_bytes, "{stats:?}");
}

#[test]
fn merges_cannot_take_a_compressed_value_past_the_limit() {
    let db = small().open_simulated(&SimulatedDisk::new()).unwrap();
    let keyspace = compressed(&db, Compression::Lz4);
    let piece = vec![0; VALUE_BYTES_MAX / 8];
    for _ in 0..8 {
        keyspace.merge("list", &piece).unwrap();
        db.checkpoint().unwrap();
    }
    assert!(matches!(
        keyspace.merge("list", "x"),
        Err(Error::ValueTooLarge { .. })
    ));
}
