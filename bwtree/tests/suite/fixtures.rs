//! Databases as a release wrote them, in `tests/fixtures`. The recipe here made them, and says what they hold.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use chainleaf_bwtree::{
    Append, Counter, Database, Error, Keyspace, KeyspaceOptions, Options, SetUnion, StorageError,
};
use chainleaf_simulator::Image;

use crate::setup::{key, rows};

type Model = BTreeMap<&'static str, BTreeMap<Vec<u8>, Vec<u8>>>;

fn keyspace(db: &Database, name: &str) -> Keyspace {
    let options = KeyspaceOptions::new().page_bytes(512);
    let options = match name {
        "lists" => options.merge_operator(Append),
        "counts" => options.merge_operator(Counter).leaf_hints(8),
        "sets" => options.merge_operator(SetUnion),
        _ => options,
    };
    db.keyspace(name, options).unwrap()
}

struct Recipe {
    db: Database,
    model: Model,
}

impl Recipe {
    /// Every kind of write. Later rounds touch few rows of each leaf, and so add fragments to it.
    fn round(&mut self, round: u8) {
        let Self { db, model } = self;
        let mut batch = db.batch();
        for name in ["plain", "large", "lists", "counts", "sets"] {
            let (keyspace, rows) = (keyspace(db, name), model.entry(name).or_default());
            let count = if name == "large" { 3 } else { 400 };
            for number in (0..count).step_by(if round == 0 { 1 } else { 20 }) {
                let (key, member) = (key(number), [1, 0, 0, 0, round]);
                let value = rows.entry(key.to_vec()).or_default();
                match name {
                    "plain" => *value = format!("row {number} of round {round}").into(),
                    "large" => {
                        *value = (0..40_000 + number)
                            .map(|at| (at % 251) as u8 ^ round)
                            .collect()
                    }
                    "lists" | "sets" => value.extend(member),
                    _ => {
                        *value = (value.as_slice().try_into().map_or(0, i64::from_le_bytes) - 300)
                            .to_le_bytes()
                            .into()
                    }
                }
                match name {
                    "plain" | "large" => batch.put(&keyspace, key, value),
                    "lists" | "sets" => batch.merge(&keyspace, key, member),
                    _ => batch.merge(&keyspace, key, (-300_i64).to_le_bytes()),
                }
            }
        }
        let (plain, first) = (keyspace(db, "plain"), 100 * u64::from(round));
        batch.delete(&plain, key(first + 1));
        batch.delete_range(&plain, key(first + 5)..key(first + 15));
        for number in (first + 5..first + 15).chain([first + 1]) {
            model.get_mut("plain").unwrap().remove(&key(number)[..]);
        }
        batch.commit().unwrap();
        keyspace(db, "dropped").put("key", "value").unwrap();
        db.drop_keyspace("dropped").unwrap();
    }
}

/// What a close leaves, or with `is_killed`, what a crash does.
fn make(is_killed: bool) -> (Image, Model) {
    let folder = tempfile::tempdir().unwrap();
    let mut recipe = Recipe {
        db: Options::new()
            .background_threads(false)
            .open(&folder)
            .unwrap(),
        model: Model::new(),
    };
    recipe.round(0);
    recipe.db.checkpoint().unwrap();
    // The snapshot keeps the next rounds from being consolidated, so pages have operations too.
    let snapshot = recipe.db.snapshot();
    for round in 1..3 {
        recipe.round(round);
        recipe.db.checkpoint().unwrap();
    }
    drop(snapshot);
    if is_killed {
        recipe.round(3);
        recipe.db.sync().unwrap();
        assert!(recipe.db.stats().unwrap().log_bytes > 40_000);
    } else {
        recipe.db.close().unwrap();
    }
    (Image::of(folder.path()), recipe.model)
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/fixtures/format-1")
        .join(name)
}

fn assert_holds(db: &Database, model: &Model) {
    assert!(db.keyspace_names().iter().eq(model.keys()));
    for (name, expected) in model {
        let found = rows(keyspace(db, name).iter()).unwrap();
        assert!(found.into_iter().eq(expected.clone()), "{name}");
    }
    db.verify().unwrap();
}

#[test]
fn a_database_of_format_1_opens_with_every_row_and_takes_more() {
    for (name, is_killed) in [("closed", false), ("killed", true)] {
        let (fresh, model) = make(is_killed);
        for image in [fresh.or_fixture(&fixture(name)), fresh] {
            let folder = tempfile::tempdir().unwrap();
            image.restore(folder.path());
            assert_holds(
                &Options::new().read_only(true).open(&folder).unwrap(),
                &model,
            );
            let mut recipe = Recipe {
                db: Database::open(&folder).unwrap(),
                model: model.clone(),
            };
            recipe.round(9);
            recipe.db.compact().unwrap();
            assert_holds(&recipe.db, &recipe.model);
        }
    }
}

fn with_version_3(file: &[u8], number: Option<u64>) -> Vec<u8> {
    let mut file = file.to_vec();
    file[8] = 3;
    number.inspect(|number| file[12..20].copy_from_slice(&number.to_le_bytes()));
    let checksum = crc32fast::hash(&file[..20]);
    file[20..24].copy_from_slice(&checksum.to_le_bytes());
    file
}

#[test]
fn a_database_with_a_file_of_a_later_format_is_refused_by_name_and_left_untouched() {
    for is_killed in [false, true] {
        let (image, _) = make(is_killed);
        let first = |kind: &str| {
            let mut files = image.0.iter();
            files
                .find(|(name, _)| name.to_str().unwrap().starts_with(kind))
                .unwrap()
        };
        let changed = ["checkpoint", "log"]
            .map(first)
            .map(|(name, file)| (name.clone(), with_version_3(file, None)));
        // What a later release would leave if it crashed before its first checkpoint.
        let added = ["log", "segment"].map(|kind| {
            (
                format!("{kind}-00000099").into(),
                with_version_3(&first(kind).1[..24], Some(99)),
            )
        });
        for (name, file) in changed.into_iter().chain(added) {
            let (folder, mut later) = (tempfile::tempdir().unwrap(), image.clone());
            later.0.insert(name.clone(), file);
            later.restore(folder.path());
            for read_only in [true, false] {
                let error = Options::new()
                    .read_only(read_only)
                    .open(&folder)
                    .unwrap_err();
                assert!(
                    matches!(&error, Error::Storage(StorageError::UnknownVersion { path, found: 3, .. }) if path.ends_with(&name)),
                    "{error}"
                );
                assert!(Image::of(folder.path()) == later, "{name:?}");
            }
        }
    }
}

pub fn version(image: &Image) -> u8 {
    image.0[Path::new("checkpoint")][8]
}

#[test]
fn a_database_keeps_format_1_until_it_needs_more() {
    assert_eq!(
        [false, true].map(|is_killed| version(&make(is_killed).0)),
        [1, 1]
    );
}
