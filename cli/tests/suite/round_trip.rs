//! Any collection comes back whole from every format of `export`.
#![cfg(feature = "parquet")]

use chainleaf_docstore::{
    Collection, DEPTH_MAX, DOCUMENT_BYTES_MAX, Document, Element, ID_BYTES_MAX, IndexKind,
    IndexOptions, Metric, Policy, Store, VectorIndex,
};
use fastrand::Rng;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde_json::{Map, Value, json};

use crate::shell::Shell;

const NAMES: [&str; 24] = [
    "id",
    "ID",
    "_id",
    "$id",
    "$id",
    "$chainleaf.id",
    "$$chainleaf.id",
    "$chainleaf.definition",
    "$exact",
    "$oid",
    "",
    " ",
    "document",
    "embedding",
    "embeddings",
    "data",
    "user_id",
    "a/b",
    "~0",
    "0",
    "é\u{202e}",
    "__index_level_0__",
    "/deep/v",
    "tenant",
];
const TEXTS: [&str; 12] = [
    "",
    "a",
    "7",
    "007",
    "1.0",
    " x ",
    "NA",
    "[1, 2]",
    "\0\n\r\u{9b}\u{feff}\u{1a}",
    "\"\\",
    "😀",
    "zczMPc3MTD6amZk+",
];
const VECTOR_PATHS: [&str; 5] = ["/embedding", "/deep/v", "/a~1b", "/document", "/data/0"];

fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())].clone()
}

fn value(random: &mut Rng, levels: u32) -> Value {
    match random.u8(..if levels == 0 { 6 } else { 9 }) {
        0 => pick(random, &[Value::Null, true.into(), false.into()]),
        1 => pick(
            random,
            &[
                json!(0),
                json!(7),
                json!(i64::MIN),
                json!(u64::MAX),
                json!((1_i64 << 53) + 1),
            ],
        ),
        2 => pick(
            random,
            &[7.0, -0.0, 0.1, 1e300, 5e-324, 1.700_000_001_5e9, 1e19],
        )
        .into(),
        3 => Some(f64::from_bits(random.u64(..)))
            .filter(|float| float.is_finite())
            .into(),
        4 | 5 => pick(random, &TEXTS).into(),
        6 => (0..random.u8(..4))
            .map(|_| value(random, levels - 1))
            .collect(),
        7 => (0..random.u8(..4)).map(|_| json!(random.u8(..))).collect(),
        _ => object(random, levels - 1).into(),
    }
}

fn object(random: &mut Rng, levels: u32) -> Map<String, Value> {
    (0..random.u8(..6))
        .map(|_| (pick(random, &NAMES).to_owned(), value(random, levels)))
        .collect()
}

fn document(random: &mut Rng, number: usize, indexes: &[VectorIndex]) -> Option<Document> {
    let id = match random.u8(..8) {
        0 => pick(random, &TEXTS[1..]).to_owned(),
        1 => format!("{number:é>0$}", ID_BYTES_MAX / 2),
        _ => number.to_string(),
    };
    let mut body = object(random, 3);
    for (name, own) in [
        ("id", json!(id)),
        ("id", json!(number)),
        ("$id", json!(id)),
        ("tenant", json!(number % 2)),
    ] {
        if random.u8(..3) == 0 {
            body.insert(name.to_owned(), own);
        }
    }
    if random.u8(..20) == 0 {
        body.insert(
            "nest".to_owned(),
            (1..DEPTH_MAX).fold(json!(1), |inner, _| json!([inner])),
        );
    }
    // These make typed columns.
    body.insert(
        "price".to_owned(),
        pick(random, &[json!(1), json!(1.5), Value::Null]),
    );
    body.shift_insert(
        0,
        "record".to_owned(),
        json!({"tags": [pick(random, &TEXTS)], "none": null}),
    );
    indexes
        .iter()
        .try_fold(Document::new(id, body.into()), |document, index| {
            let is_whole = matches!(index.options.element, Element::I8 | Element::U8);
            let component = |random: &mut Rng| {
                if is_whole {
                    random.u8(..100).into()
                } else {
                    random.f32() - 0.5
                }
            };
            match random.u8(..5) {
                0 => Some(document),
                _ => document
                    .with_vector(
                        &index.path,
                        (0..index.options.dimensions)
                            .map(|_| component(random))
                            .collect(),
                    )
                    .ok(),
            }
        })
}

fn index(random: &mut Rng, path: &str) -> VectorIndex {
    let options = IndexOptions::new(random.usize(1..5))
        .metric(pick(
            random,
            &[Metric::Cosine, Metric::DotProduct, Metric::Euclidean],
        ))
        .element(pick(
            random,
            &[Element::F32, Element::F16, Element::I8, Element::U8],
        ))
        .index(pick(
            random,
            &[
                IndexKind::DiskAnn,
                IndexKind::QuantizedFlat,
                IndexKind::Flat,
            ],
        ))
        .degree(random.usize(4..40))
        .build_list_size(random.usize(10..100));
    let index = VectorIndex::new(path, options);
    if random.u8(..4) == 0 {
        index.shard_key("/tenant")
    } else {
        index
    }
}

fn fill(store: &Store, random: &mut Rng) -> Collection {
    let mut policy = Policy::new()
        .partition_key(
            pick(
                random,
                &[&["/id"][..], &["/tenant"], &["/tenant", "/user_id"]],
            )
            .to_vec(),
        )
        .unwrap();
    if random.bool() {
        policy = policy.exclude("/*").unwrap().include("/\"a/b\"/?").unwrap();
    }
    let collection = store.collection_with_policy("default", &policy).unwrap();
    collection.repartition(random.usize(1..3)).unwrap();
    let count = random.usize(..3);
    let paths = random.choose_multiple(VECTOR_PATHS, count);
    let indexes = Vec::from_iter(paths.into_iter().map(|path| index(random, path)));
    let add_indexes = || {
        indexes
            .iter()
            .for_each(|index| collection.add_vector_index(index).unwrap())
    };
    // Documents that come before an index can have anything at its path.
    if random.bool() {
        add_indexes();
    }
    let documents = (0..pick(random, &[0, 1, 2, 40, 40, 40]))
        .filter_map(|number| document(random, number, &indexes));
    collection
        .upsert(Vec::from_iter(
            documents.filter(|document| collection.validate(document).is_ok()),
        ))
        .unwrap();
    add_indexes();
    collection.catch_up().unwrap();
    collection
}

/// Its definition, and its documents in an order of their own.
fn contents(collection: &Collection) -> (Policy, usize, Vec<(String, String)>) {
    let text = |document: Document| {
        let (id, mut body) = (document.id().to_owned(), document.into_body());
        body.sort_all_objects();
        (id, body.to_string())
    };
    let mut documents = Vec::from_iter(
        collection
            .documents()
            .map(|document| text(document.unwrap())),
    );
    documents.sort();
    let policy = collection.policy().unwrap();
    let mut indexes = policy.indexes().to_vec();
    indexes.sort_by(|a, b| a.path.cmp(&b.path));
    let base = Policy::new()
        .partition_key(collection.partition_key())
        .unwrap();
    let base = policy
        .included_paths()
        .iter()
        .try_fold(base, |base, path| base.include(path))
        .unwrap();
    let base = policy
        .excluded_paths()
        .iter()
        .try_fold(base, |base, path| base.exclude(path))
        .unwrap();
    (
        indexes.into_iter().try_fold(base, Policy::index).unwrap(),
        collection.partitions().unwrap().len(),
        documents,
    )
}

#[track_caller]
fn assert_survives(case: &str, fill: impl FnOnce(&Store) -> Collection) {
    let shell = Shell::new();
    let open = |name: &str| Store::open(shell.0.path().join(name)).unwrap();
    let expected = contents(&fill(&open("db")));
    let mut formats = vec![
        ("a.jsonl".to_owned(), "a.jsonl"),
        ("b.jsonl --inline-definition".to_owned(), "b.jsonl"),
        ("a.parquet".to_owned(), "a.parquet"),
        ("b.parquet --columns".to_owned(), "b.parquet"),
    ];
    let npy = |index: &VectorIndex| {
        (
            format!("a.npy --documents c.jsonl --vector-path {}", index.path),
            "c.jsonl --vectors a.npy",
        )
    };
    formats.extend(expected.0.indexes().last().map(npy));
    for (copy, (export, import)) in formats.iter().enumerate() {
        shell.exits(0, &format!("export db {export}"));
        shell.exits(0, &format!("import {copy} {import}"));
        let found = contents(&open(&copy.to_string()).collection("default").unwrap());
        assert_eq!(
            (&found.0, found.1),
            (&expected.0, expected.1),
            "{case}, {export}"
        );
        let difference = found
            .2
            .iter()
            .zip(&expected.2)
            .find(|(found, expected)| found != expected);
        assert!(
            found.2 == expected.2,
            "{case}, {export}: {:.2000}",
            format!("{difference:?}")
        );
    }
}

#[test]
fn random_collections_come_back_from_every_format() {
    let seeds = std::env::var("CHAINLEAF_SEEDS").map_or(24, |count| count.parse().unwrap());
    for seed in 0..seeds {
        assert_survives(&format!("seed {seed}"), |store| {
            fill(store, &mut Rng::with_seed(seed))
        });
    }
}

#[test]
fn the_largest_document_comes_back_though_its_json_is_six_times_as_long() {
    assert_survives("largest", |store| {
        let collection = store.collection_or_create("default").unwrap();
        let body = json!({"text": "\0".repeat(DOCUMENT_BYTES_MAX - 20)});
        collection.upsert([Document::new("a", body)]).unwrap();
        collection
    });
}

fn books() -> Shell {
    let shell = Shell::new();
    let row = |n: u32| json!({"id": n % 300, "tenant": n / 300, "price": f64::from(n) + 0.5, "tags": ["a"], "at": {"x": n}, "v": [n, 1]});
    shell.write(
        "rows",
        String::from_iter((0..900).map(|n| format!("{}\n", row(n)))),
    );
    shell.exits(
        0,
        "import db rows --partition-key /tenant --partitions 2 --metric euclidean --index flat",
    );
    shell
}

#[test]
fn a_filter_chooses_the_documents_and_the_printed_flags_keep_tenants_apart() {
    let shell = books();
    for filter in [
        "c.tenant != @t",
        "c.at.x % 3 = @t",
        "c.tenant = @t AND c.price < 310",
        "c.missing = @t",
    ] {
        let exported = shell
            .exits(0, &format!("export db - --filter `{filter}` --param t=1"))
            .json();
        assert_eq!(
            exported,
            shell.json(&format!(
                "query db `SELECT * FROM c WHERE {filter}` --param t=1"
            )),
            "{filter}"
        );
    }
    let export = shell.exits(0, "export db -");
    shell.write("piped", &export.out);
    let flags = export
        .messages
        .rsplit("import with ")
        .next()
        .unwrap()
        .trim_end()
        .trim_end_matches('.');
    assert_eq!(
        shell.json(&format!("import copy piped {flags}"))[0]["added"],
        900
    );
}

#[test]
fn flags_override_the_definition_and_a_companion_goes_only_with_its_own_export() {
    let shell = books();
    let metric = |name: &str| {
        shell.json(&format!("stats {name}"))[0]["collections"][0]["indexes"][0]["metric"].clone()
    };
    shell.exits(0, "export db a.jsonl");
    shell.exits(0, "import other a.jsonl --metric dotproduct");
    assert_eq!(metric("other"), "dotproduct");
    shell.write(
        "a.jsonl.zst",
        zstd::encode_all(&shell.read("a.jsonl")[..], 1).unwrap(),
    );
    assert_eq!(shell.json("import unpacked a.jsonl.zst")[0]["added"], 900);
    assert_eq!(shell.json("import other a.jsonl")[0]["replaced"], 900);
    shell.write("a.jsonl", "{\"id\": 1, \"v\": [1, 2, 3]}");
    assert!(
        shell
            .exits(0, "import new a.jsonl")
            .messages
            .contains("has changed after the export")
    );
    assert_eq!(metric("new"), "cosine");
}

#[test]
fn each_property_gets_a_column_of_its_own_type() {
    let shell = books();
    shell.exits(0, "export db a.parquet --columns");
    let file = std::fs::File::open(shell.0.path().join("a.parquet")).unwrap();
    let reader = ParquetRecordBatchReaderBuilder::try_new(file).unwrap();
    let columns = reader.parquet_schema().columns().iter();
    assert_eq!(
        Vec::from_iter(columns.map(|column| format!(
            "{} {}",
            column.path().string(),
            column.physical_type()
        ))),
        [
            "id INT64",
            "tenant INT64",
            "price DOUBLE",
            "tags.list.element BYTE_ARRAY",
            "at.x INT64",
            "v.list.element FLOAT"
        ]
    );
}
