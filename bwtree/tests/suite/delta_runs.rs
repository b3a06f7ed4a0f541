//! Random writes to data that is much larger than memory, which go to delta runs.

use std::collections::BTreeMap;
use std::path::Path;

use chainleaf_bwtree::simulated::{Fault, SimulatedDisk};
use chainleaf_bwtree::{Append, Database, Keyspace, KeyspaceOptions, Options};
use chainleaf_lss::storage::{Access, Storage};
use chainleaf_simulator::Image;

use crate::setup::{key, lists, rows};

const MEMORY_BYTES: u64 = 1 << 20;
const ROWS: u64 = 100_000;
const VALUE_BYTES: usize = 100;

struct Large {
    disk: SimulatedDisk,
    db: Database,
    keyspace: Keyspace,
    model: BTreeMap<Vec<u8>, Vec<u8>>,
    random: fastrand::Rng,
}

fn options() -> Options {
    Options::new()
        .memory_bytes(MEMORY_BYTES)
        .log_bytes(MEMORY_BYTES)
        .background_threads(false)
}

fn value(number: u64) -> Vec<u8> {
    number.to_le_bytes().repeat(13)[..VALUE_BYTES].to_vec()
}

fn load(db: &Database, count: u64, page_bytes: u32) -> (Keyspace, BTreeMap<Vec<u8>, Vec<u8>>) {
    let model: BTreeMap<_, _> = (0..count)
        .map(|number| (key(number).to_vec(), value(number)))
        .collect();
    let options = KeyspaceOptions::new()
        .merge_operator(Append)
        .page_bytes(page_bytes);
    let mut load = db.bulk_load("lists", options).unwrap();
    model
        .iter()
        .for_each(|(key, value)| load.put(key, value).unwrap());
    (load.commit().unwrap(), model)
}

impl Large {
    /// A store of ten times its memory.
    fn new() -> Self {
        let disk = SimulatedDisk::new();
        let db = options().open_simulated(&disk).unwrap();
        let (keyspace, model) = load(&db, ROWS, 8 << 10);
        Self {
            disk,
            db,
            keyspace,
            model,
            random: fastrand::Rng::with_seed(1),
        }
    }

    fn update(&mut self, count: u64) {
        for _ in 0..count {
            let (key, value) = (key(self.random.u64(..ROWS)), value(self.random.u64(..)));
            self.keyspace.put(key, &value).unwrap();
            self.model.insert(key.to_vec(), value);
        }
    }

    fn run_bytes(&self) -> u64 {
        self.db.stats().unwrap().delta_run_bytes
    }

    fn assert_holds(&self, db: &Database) {
        assert!(
            rows(lists(db, 8 << 10).iter())
                .unwrap()
                .into_iter()
                .eq(self.model.clone())
        );
        db.verify().unwrap();
    }
}

#[test]
fn random_updates_write_little_and_stay_within_the_limits_of_memory_and_disk() {
    let mut large = Large::new();
    large.update(ROWS / 2);
    let before = large.db.stats().unwrap();
    for _ in 0..20 {
        large.update(ROWS / 10);
        let stats = large.db.stats().unwrap();
        assert!(
            stats.cache_bytes + stats.index_bytes <= MEMORY_BYTES,
            "{stats:?}"
        );
        assert!(
            stats.disk_bytes < 2 * ROWS * 120 + 3 * MEMORY_BYTES,
            "{stats:?}"
        );
    }
    let after = large.db.stats().unwrap();
    let written = (after.written_bytes - before.written_bytes) as f64;
    let amplification = written / (2 * ROWS * (8 + VALUE_BYTES as u64)) as f64;
    assert!(amplification < 7.0, "{amplification}");
    assert!(after.reads - before.reads < 2 * ROWS / 5, "{after:?}");
    large.assert_holds(&large.db);
}

#[test]
fn a_get_reads_few_of_the_runs_over_its_key_and_a_hot_key_is_cached() {
    let mut large = Large::new();
    large.update(ROWS);
    large.db.checkpoint().unwrap();
    let reader = options().memory_bytes(2 * MEMORY_BYTES).read_only(true);
    let db = reader.open_simulated(&large.disk.crash(0)).unwrap();
    let keyspace = lists(&db, 8 << 10);
    assert!(db.stats().unwrap().delta_run_bytes > ROWS * 20);
    let mut reads_for = |count, draw: fn(&mut fastrand::Rng) -> u64| {
        let before = db.stats().unwrap().reads;
        for _ in 0..count {
            let key = key(draw(&mut large.random));
            assert_eq!(
                keyspace.get(key).unwrap().as_ref(),
                large.model.get(&key[..])
            );
        }
        db.stats().unwrap().reads - before
    };
    reads_for(2000, |random| random.u64(..ROWS));
    let reads = reads_for(2000, |random| random.u64(..ROWS));
    assert!(reads < 4000, "{reads}");
    reads_for(1000, |_| 77);
    assert_eq!(reads_for(1000, |_| 77), 0);
}

#[test]
fn a_close_and_a_compaction_leave_no_run() {
    let mut large = Large::new();
    large.update(ROWS / 5);
    assert!(large.run_bytes() > 0);
    large.db.compact().unwrap();
    assert_eq!(large.run_bytes(), 0);
    assert!(large.db.stats().unwrap().disk_bytes < ROWS * 130);

    large.update(ROWS / 5);
    assert!(large.run_bytes() > 0);
    let spare = options().open_simulated(&SimulatedDisk::new()).unwrap();
    large.keyspace = lists(&spare, 8 << 10);
    std::mem::replace(&mut large.db, spare).close().unwrap();
    let reopened = options().open_simulated(&large.disk).unwrap();
    assert_eq!(reopened.stats().unwrap().delta_run_bytes, 0);
    large.assert_holds(&reopened);
}

#[test]
fn reads_make_the_runs_go_sooner() {
    let mut large = Large::new();
    large.update(ROWS / 5);
    for _ in 0..3000 {
        for _ in 0..8 {
            large.keyspace.range(key(large.random.u64(..ROWS))..).next();
        }
        large.update(1);
    }
    assert!(large.run_bytes() < ROWS * 5, "{}", large.run_bytes());
    large.assert_holds(&large.db);
}

#[test]
fn deletes_in_runs_free_the_space_of_their_rows() {
    let mut large = Large::new();
    let mut numbers: Vec<u64> = (0..ROWS).collect();
    large.random.shuffle(&mut numbers);
    for &number in &numbers[..ROWS as usize / 10 * 9] {
        large.keyspace.delete(key(number)).unwrap();
        large.model.remove(&key(number)[..]);
    }
    large.db.checkpoint().unwrap();
    let stats = large.db.stats().unwrap();
    assert!(
        stats.delta_runs > 0 && stats.live_bytes < ROWS * 120 / 3,
        "{stats:?}"
    );
    large.assert_holds(&large.db);
}

#[test]
fn a_store_with_runs_on_a_disk_that_fills_can_be_emptied_and_compacted() {
    let mut large = Large::new();
    large.update(ROWS / 2);
    let stats = large.db.stats().unwrap();
    assert!(stats.delta_run_bytes > 0);
    large
        .disk
        .set_capacity(Some(stats.disk_bytes + stats.reserve_bytes + MEMORY_BYTES));
    large.keyspace.delete_range(key(ROWS / 4)..).unwrap();
    large.model.split_off(&key(ROWS / 4)[..]);
    large.db.compact().unwrap();
    assert_eq!(large.run_bytes(), 0);
    large.assert_holds(&large.db);
}

/// Writes one checkpoint's runs, gives `harm` their segment, and reopens the store. Returns how many
/// keys are then unreadable. All the others must be right.
fn keys_lost_to(harm: fn(&SimulatedDisk, &str)) -> usize {
    let mut large = Large::new();
    large.update(2500);
    large.db.checkpoint().unwrap();
    assert!(large.run_bytes() > 0);
    let disk = large.disk.crash(0);
    let mut segments = disk.list().unwrap();
    segments.retain(|name| name.starts_with("segment"));
    // The last segment has the second copies of the indexes.
    segments.sort();
    let is_large =
        |name: &&String| disk.open(name, Access::Bytes).unwrap().size().unwrap() > 200_000;
    harm(&disk, segments.iter().rfind(is_large).unwrap());

    let db = options().open_simulated(&disk).unwrap();
    let keyspace = lists(&db, 8 << 10);
    assert!(!db.find_damage().unwrap().is_empty() && db.verify().is_err());
    keyspace.put("~", "").unwrap();
    db.compact().unwrap();
    let is_lost = |(key, value): &(&Vec<u8>, &Vec<u8>)| match keyspace.get(key) {
        Ok(found) => {
            assert_eq!(found.as_ref(), Some(*value));
            false
        }
        Err(_) => true,
    };
    large.model.iter().filter(is_lost).count()
}

#[test]
fn a_damaged_block_loses_only_keys_that_it_may_have_had() {
    let lost = keys_lost_to(|disk, name| disk.tamper(name, |bytes| bytes[100] ^= 1).unwrap());
    // A block has about 32 keys. Its filter accepts a few others.
    assert!((20..80).contains(&lost), "{lost}");
}

#[test]
fn a_missing_segment_of_runs_loses_only_keys_that_they_may_have_had() {
    let lost = keys_lost_to(|disk, name| disk.remove(name).unwrap());
    assert!((1500..3500).contains(&lost), "{lost}");
}

#[test]
fn a_compaction_ends_if_no_segment_can_be_written_although_the_disk_reports_free_space() {
    let mut large = Large::new();
    large.update(ROWS / 5);
    large.db.checkpoint().unwrap();
    large.disk.inject(Some(Fault::FullFrom(0)));
    assert!(large.db.compact().is_err());
    large.disk.inject(None);
    large.assert_holds(&large.db);
}

#[test]
fn runs_stop_growing_while_the_push_down_cannot_read() {
    let mut large = Large::new();
    large.update(ROWS / 5);
    large.disk.inject(Some(Fault::Unreadable));
    let put = |number: u64| large.keyspace.put(key(number * 7919 % ROWS), value(0));
    assert!((0..10 * ROWS).map(put).any(|result| result.is_err()));
    assert!(
        large.run_bytes() < ROWS * 120 * 3 / 4,
        "{}",
        large.run_bytes()
    );
}

#[test]
fn a_checkpoint_with_delta_runs_in_format_2_keeps_opening() {
    let folder = tempfile::tempdir().unwrap();
    let options = options().memory_bytes(64 << 10);
    let db = options.open(&folder).unwrap();
    let (keyspace, mut model) = load(&db, 900, 1024);
    for round in 0..3_u8 {
        let mut batch = db.batch();
        for number in (u64::from(round)..900).step_by(19) {
            batch.merge(&keyspace, key(number / 2 * 2), [round]);
            model
                .entry(key(number / 2 * 2).to_vec())
                .or_default()
                .push(round);
        }
        batch.delete(&keyspace, key(round.into()));
        model.remove(&key(round.into())[..]);
        batch.commit().unwrap();
        db.checkpoint().unwrap();
    }
    let fresh = Image::of(folder.path());
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-2/delta-runs");
    for image in [fresh.or_fixture(&fixture), fresh] {
        let copy = tempfile::tempdir().unwrap();
        image.restore(copy.path());
        let db = options.open(&copy).unwrap();
        assert!(db.stats().unwrap().delta_run_bytes > 0);
        let keyspace = lists(&db, 1024);
        for (key, value) in &model {
            assert_eq!(keyspace.get(key).unwrap().as_ref(), Some(value));
        }
        assert!(rows(keyspace.iter()).unwrap().into_iter().eq(model.clone()));
        db.verify().unwrap();
    }
}

#[test]
fn the_push_down_writes_in_the_background_under_direct_io() {
    const ROWS: u64 = 40_000;
    let folder = tempfile::tempdir().unwrap();
    let options = Options::new().memory_bytes(16 << 20).direct_io(true);
    let db = options.open(folder.path()).unwrap();
    let keyspace = db.keyspace("rows", KeyspaceOptions::new()).unwrap();
    let value = |number: u64, round: u8| [&number.to_le_bytes()[..], &[round; 992]].concat();
    for round in 0..2 {
        for number in (0..ROWS).map(|number| number * 7919 % ROWS) {
            keyspace.put(key(number), value(number, round)).unwrap();
        }
    }
    assert!(db.stats().unwrap().delta_runs > 0);
    drop(keyspace);
    db.close().unwrap();

    let db = options.open(folder.path()).unwrap();
    let keyspace = db.keyspace("rows", KeyspaceOptions::new()).unwrap();
    let values = keyspace.iter().map(|row| row.unwrap().value().to_vec());
    assert!(values.eq((0..ROWS).map(|number| value(number, 1))));
}
