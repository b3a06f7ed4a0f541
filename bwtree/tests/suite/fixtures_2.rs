//! Databases of format 2, in `tests/fixtures`, and the recipes that made them. `delta_runs.rs` has one more.

use std::path::Path;
use std::time::Duration;

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{Change, Compression, Database, Keyspace, KeyspaceOptions, Options};
use chainleaf_simulator::Image;

use crate::fixtures::version;
use crate::setup::{key, rows};

fn stored_and_fresh(name: &str, fresh: Image) -> [Image; 2] {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-2");
    [fresh.or_fixture(&fixtures.join(name)), fresh]
}

fn open(disk: &SimulatedDisk) -> Database {
    let options = Options::new()
        .memory_bytes(1 << 20)
        .log_bytes(256 << 10)
        .segment_bytes(64 << 10);
    options
        .feed_bytes(1 << 20)
        .background_threads(false)
        .open_simulated(disk)
        .unwrap()
}

fn plain(db: &Database, name: &str) -> Keyspace {
    db.keyspace(name, KeyspaceOptions::new()).unwrap()
}

fn without_reserve(disk: &SimulatedDisk) -> Image {
    let mut image = Image::of_disk(disk);
    image.0.remove(Path::new("reserve"));
    image
}

/// Row 0 compresses so well that its page is padded, and row 1 does not compress.
fn value(number: u64) -> Vec<u8> {
    let mixed = |at: u64| (at * at).wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes()[0];
    match number {
        0 => vec![0; 50_000],
        1 => (0..9000).map(mixed).collect(),
        _ => format!("this is the value of row {number}").into(),
    }
}

#[track_caller]
fn assert_has(keyspace: &Keyspace, numbers: impl Iterator<Item = u64>) {
    let expected = numbers.map(|number| (key(number).to_vec(), value(number)));
    assert!(
        rows(keyspace.iter()).unwrap().into_iter().eq(expected),
        "{}",
        keyspace.name()
    );
}

/// Each kind of keyspace is made once before a checkpoint, and once after it.
fn with_every_kind_of_keyspace() -> Image {
    let disk = SimulatedDisk::new();
    let db = open(&disk);
    let fill = |name: String, options, numbers: std::ops::Range<u64>| {
        let keyspace = db.keyspace(&name, options).unwrap();
        let mut batch = db.batch();
        numbers.for_each(|number| batch.put(&keyspace, key(number), value(number)));
        batch.commit().unwrap();
        keyspace
    };
    let with = |codec| KeyspaceOptions::new().compression(codec);
    let mut unfinished = db.bulk_load("unfinished", KeyspaceOptions::new()).unwrap();
    (0..2000).for_each(|number| unfinished.put(key(number), value(number)).unwrap());
    fill("recoded".into(), with(Compression::Zstd), 0..300);
    for place in ["pages", "log"] {
        db.checkpoint().unwrap();
        fill(format!("lz4 in {place}"), with(Compression::Lz4), 0..300);
        fill(format!("zstd in {place}"), with(Compression::Zstd), 0..300);
        let for_ever = KeyspaceOptions::new().time_to_live(Duration::MAX);
        let expiring = fill(format!("expiring in {place}"), for_ever, 2..299);
        let century = Duration::from_secs(100 * 365 * 86_400);
        expiring
            .put_expiring(key(299), value(299), century)
            .unwrap();
        expiring
            .put_expiring(key(300), "expired", Duration::from_millis(1))
            .unwrap();
        let mut load = db
            .bulk_load(&format!("loaded in {place}"), KeyspaceOptions::new())
            .unwrap();
        (2..300).for_each(|number| load.put(key(number), value(number)).unwrap());
        load.commit().unwrap();
        if place == "pages" {
            fill("recoded".into(), with(Compression::Lz4), 300..600);
        }
    }
    db.sync().unwrap();
    std::thread::sleep(Duration::from_millis(2));
    without_reserve(&disk)
}

#[test]
fn compressed_expiring_and_bulk_loaded_keyspaces_open_with_every_row() {
    for image in stored_and_fresh("keyspaces", with_every_kind_of_keyspace()) {
        let db = open(&image.to_disk());
        assert_eq!((version(&image), db.keyspace_names().len()), (2, 9));
        for _before_and_after_a_compaction in 0..2 {
            for name in db.keyspace_names() {
                let numbers = match name.split(' ').next().unwrap() {
                    "recoded" => 0..600,
                    "lz4" | "zstd" => 0..300,
                    _ => 2..300,
                };
                assert_has(&plain(&db, &name), numbers);
            }
            db.verify().unwrap();
            db.compact().unwrap();
        }
    }
}

#[test]
fn the_logs_that_were_kept_for_a_feed_are_read_after_a_reopen() {
    let disk = SimulatedDisk::new();
    let db = open(&disk);
    for number in 2..5 {
        plain(&db, "rows").put(key(number), value(number)).unwrap();
        db.checkpoint().unwrap();
    }
    db.close().unwrap();
    for image in stored_and_fresh("feed", without_reserve(&disk)) {
        let db = open(&image.to_disk());
        let (mut feed, mut values) = (db.feed(0).unwrap(), Vec::new());
        while let Some(batch) = feed.next(Duration::ZERO).unwrap() {
            for change in batch.changes() {
                if let ("rows", Change::Put { value, .. }) = change {
                    values.push(value.to_vec());
                }
            }
        }
        assert_eq!(values, Vec::from_iter((2..5).map(value)));
    }
}

#[test]
fn leaves_that_a_full_disk_has_given_many_fragments_open_with_every_row() {
    let disk = SimulatedDisk::new();
    let db = open(&disk);
    let keyspace = plain(&db, "rows");
    (2..2000).for_each(|number| keyspace.put(key(number), value(number)).unwrap());
    db.compact().unwrap();
    assert_eq!(version(&Image::of_disk(&disk)), 1);
    disk.set_capacity(Some(disk.used_bytes()));
    for round in 0..6 {
        (round..2000)
            .step_by(100)
            .for_each(|number| keyspace.delete(key(number)).unwrap());
        db.checkpoint().unwrap();
    }
    for image in stored_and_fresh("many-fragments", without_reserve(&disk)) {
        assert_eq!(version(&image), 2);
        assert_has(
            &plain(&open(&image.to_disk()), "rows"),
            (0..2000).filter(|number| number % 100 >= 6),
        );
    }
}

/// The flags of a root of format 2.
fn root_flags(image: &Image) -> u8 {
    let checkpoint = &image.0[Path::new("checkpoint")];
    checkpoint[52 + 12 * usize::from(checkpoint[40])]
}

/// It damages each part of the store in turn, until that hits a chunk of the directory.
fn with_a_dropped_chunk() -> Image {
    let disk = SimulatedDisk::new();
    let db = open(&disk);
    let keyspace = db
        .keyspace("rows", KeyspaceOptions::new().page_bytes(256))
        .unwrap();
    (2..2000).for_each(|number| keyspace.put(key(number), value(number)).unwrap());
    db.compact().unwrap();
    drop((db, keyspace));
    let whole = without_reserve(&disk);
    let segments = whole
        .0
        .iter()
        .filter(|(name, _)| name.to_string_lossy().starts_with("segment"));
    let places = segments
        .flat_map(|(name, bytes)| (100..bytes.len()).step_by(250).map(move |at| (name, at)));
    let mut outcomes = places.map(|(name, at)| {
        let mut image = whole.clone();
        image.0.get_mut(name).unwrap()[at] ^= 1;
        let disk = image.to_disk();
        let db = open(&disk);
        for damage in db.find_damage().unwrap() {
            plain(&db, "rows").delete(damage.start).unwrap();
        }
        db.checkpoint().unwrap();
        without_reserve(&disk)
    });
    outcomes
        .find(|image| version(image) == 2 && root_flags(image) & 1 == 1)
        .unwrap()
}

#[test]
fn a_database_that_has_dropped_a_damaged_chunk_opens_with_every_other_row() {
    for image in stored_and_fresh("dropped-chunk", with_a_dropped_chunk()) {
        let db = open(&image.to_disk());
        let (keyspace, damage) = (plain(&db, "rows"), db.stats().unwrap().damage);
        let is_lost = |key: &[u8]| {
            (damage.iter()).any(|lost| {
                &lost.start[..] <= key && lost.end.as_deref().is_none_or(|end| key < end)
            })
        };
        let kept = Vec::from_iter((2..2000).filter(|&number| !is_lost(&key(number))));
        assert!((1000..1950).contains(&kept.len()), "{}", kept.len());
        for number in kept {
            assert_eq!(keyspace.get(key(number)).unwrap(), Some(value(number)));
        }
    }
}

/// A directory of several levels, fences with a long prefix, and a lost page.
fn with_a_lost_page() -> Image {
    let folder = tempfile::tempdir().unwrap();
    let open = || {
        let db = Options::new()
            .background_threads(false)
            .open(&folder)
            .unwrap();
        let rows = db.keyspace("rows", KeyspaceOptions::new().page_bytes(64));
        (db, rows.unwrap())
    };
    let (db, keyspace) = open();
    for number in 0..600 {
        keyspace
            .put(long_key(number), format!("row {number:03}"))
            .unwrap();
    }
    drop((db, keyspace));
    let mut image = Image::of(folder.path());
    for file in image.0.values_mut() {
        if let Some(at) = file.windows(7).position(|found| found == b"row 300") {
            file[at] ^= 1;
        }
    }
    image.restore(folder.path());
    let (db, keyspace) = open();
    keyspace.put(long_key(300), "written again").unwrap();
    db.compact().unwrap();
    drop((db, keyspace));
    let mut image = Image::of(folder.path());
    image.0.remove(Path::new("reserve"));
    image
}

fn long_key(number: u64) -> Vec<u8> {
    [&[b'k'; 100][..], &key(number)].concat()
}

#[test]
fn a_database_of_format_2_opens_with_every_row_that_was_not_lost() {
    for image in stored_and_fresh("lost-page", with_a_lost_page()) {
        let folder = tempfile::tempdir().unwrap();
        image.restore(folder.path());
        let db = Options::new().read_only(true).open(&folder).unwrap();
        let keyspace = db.keyspace("rows", KeyspaceOptions::new()).unwrap();
        let [lost] = &db.stats().unwrap().damage[..] else {
            panic!("one page was lost");
        };
        assert_eq!(version(&image), 2);
        for (number, key) in (0..600).map(|number| (number, long_key(number))) {
            let is_lost = lost.start <= key && Some(&key) < lost.end.as_ref();
            let expected = match number {
                300 => Some("written again".to_owned()),
                _ if is_lost => None,
                _ => Some(format!("row {number:03}")),
            };
            let found = keyspace.get(key).ok().flatten();
            assert!(
                found == expected.map(String::into_bytes)
                    && (!is_lost || number.abs_diff(300) < 30)
            );
        }
    }
}
