//! Parquet, Arrow, `.npz`, safetensors, word2vec and zstd, as other libraries write them.
#![cfg(feature = "parquet")]

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, StringViewArray};
use arrow_ipc::CompressionType;
use arrow_ipc::writer::{FileWriter, IpcWriteOptions};
use chainleaf_types::arrow::ColumnType;
use serde_json::{Value, json};

use crate::shell::Shell;

const VECTORS: [[f64; 3]; 2] = [[0.1, 0.2, 0.3], [0.3, 0.2, 0.1]];

#[test]
fn each_type_has_one_form_in_parquet_and_arrow_at_every_depth() {
    let shell = Shell::with_fixtures("libraries");
    let cells: Value = serde_json::from_slice(&shell.read("types.json")).unwrap();
    let nulls = Value::from_iter(
        cells
            .as_object()
            .unwrap()
            .keys()
            .map(|name| (name.clone(), Value::Null)),
    );
    let rows = [
        (
            &cells,
            json!({"id": "a", "struct": cells, "list": [cells], "map": {"7": cells}, "embedding": VECTORS[0]}),
        ),
        (
            &nulls,
            json!({"id": "b", "struct": nulls, "list": [], "map": {}, "embedding": VECTORS[1]}),
        ),
    ];
    let expected = Value::from_iter(rows.map(|(cells, mut row)| {
        row.as_object_mut()
            .unwrap()
            .extend(cells.as_object().unwrap().clone());
        row
    }));
    for file in ["types.parquet", "types.arrow", "types.arrows"] {
        let (rows, messages) = shell.import(file);
        assert_eq!(rows, expected, "{file}");
        assert!(messages.contains("column long has decimals"), "{messages}");
    }
    assert_eq!(
        shell.import("int96.parquet").0[0]["at"][0],
        "9999-12-31T00:00:00"
    );
    assert_eq!(
        shell.import("duckdb.parquet").0[0],
        json!({"id": "a", "keys": [{"key": cells["uuid"]}], "embedding": [0.5, 0.25]})
    );
    assert_eq!(
        shell.import("polars.arrow").0[1],
        json!({"id": "an id of more than twelve bytes", "kind": null, "v": VECTORS[1]})
    );
}

#[test]
fn parquet_is_read_as_pyarrow_reads_it() {
    let shell = Shell::with_fixtures("troublesome");
    for (file, name, expected) in [
        ("timestamps", "us", json!("2024-03-04T12:00:00")),
        ("timestamps", "ns", json!("2024-03-04T12:00:00")),
        ("decimal-whole", "x", json!(42)),
        ("decimal-fraction", "x", json!(0.25)),
        ("float32-list", "weights", json!([0.1, 0.2])),
    ] {
        assert_eq!(
            shell.import(&format!("{file}.parquet")).0[0][name],
            expected
        );
    }
    let (rows, messages) = shell.import("stale-index.parquet");
    assert!(
        rows[0]["id"] == "0" && messages.contains("ignoring the pandas index"),
        "{messages}"
    );
    shell.fails("import other bad-checksum.parquet", "checksum");
}

#[test]
fn arrays_by_name_are_vectors_or_columns() {
    let shell = Shell::with_fixtures("libraries");
    let bare = json!([{"id": "0", "embedding": VECTORS[0]}, {"id": "1", "embedding": VECTORS[1]}]);
    for file in [
        "matrix.npz",
        "split.npz --rows train",
        "pickled.npz --rows embeddings",
    ] {
        assert_eq!(shell.import(file).0, bare);
    }
    assert_eq!(
        shell.import("columns.npz").0[1],
        json!({"id": "é", "year": 1_u64 << 60, "embedding": VECTORS[1]})
    );
    assert_eq!(shell.import("columns.safetensors").0[1]["id"], 9);
    assert_eq!(
        shell.json("stats db")[0]["collections"][0]["indexes"][0]["element"],
        "float16"
    );
    shell.refuses("split.npz", "may be in train, test; pass --rows");
    shell.refuses("pickled.npz", "Python objects");
    shell.write("vectors", "[1, 2]\n[3, 4]\n[5, 6]\n");
    assert_eq!(
        shell.import("labels.npy --vectors vectors").0[1]["label"],
        "pear"
    );

    let mut flipped = shell.read("matrix.npz");
    let at = flipped
        .windows(4)
        .position(|bytes| bytes == 0.1_f32.to_le_bytes())
        .unwrap();
    flipped[at] ^= 1;
    shell.write("flipped.npz", flipped);
    shell.refuses("flipped.npz", "checksum");
}

#[test]
fn the_other_formats_import_plain_and_compressed() {
    let shell = Shell::with_fixtures("troublesome");
    for (file, second) in [
        ("stream.arrow", json!({"id": "b", "embedding": [0.3, 0.4]})),
        (
            "matrix.safetensors",
            json!({"id": "1", "embedding": VECTORS[1]}),
        ),
        (
            "word2vec.bin",
            json!({"id": "blue", "embedding": [0.5, 0.0, 0.1]}),
        ),
        ("wrapped.json", json!({"id": "b", "embedding": VECTORS[1]})),
        (
            "shard-1.csv",
            json!({"id": "1", "text": "two", "embedding": [1.0, 3.0]}),
        ),
    ] {
        let packed = zstd::encode_all(&shell.read(file)[..], 1).unwrap();
        shell.write("packed.zst", &packed);
        assert_eq!(
            [&shell.import(file).0[1], &shell.import("packed.zst").0[1]],
            [&second; 2],
            "{file}"
        );
        shell.write("packed.zst", &packed[..packed.len() - 3]);
        shell.fails("import cut packed.zst", "packed.zst");
    }
}

#[test]
fn a_header_that_claims_too_much_is_refused_before_anything_is_written() {
    let shell = Shell::with_fixtures("troublesome");
    let tensors = |header: &str| {
        [
            &(header.len() as u64).to_le_bytes()[..],
            header.as_bytes(),
            &[0; 24],
        ]
        .concat()
    };
    let cut =
        |name: &str, bytes: usize| shell.read(name)[..shell.read(name).len() - bytes].to_vec();
    for (name, bytes, cause) in [
        (
            "a.safetensors",
            [&u64::MAX.to_le_bytes()[..], b"{}"].concat(),
            "too many",
        ),
        (
            "a.safetensors",
            tensors(
                r#"{"e":{"dtype":"F32","shape":[1000000000,4],"data_offsets":[0,16000000000]}}"#,
            ),
            "cut short",
        ),
        (
            "a.safetensors",
            tensors(r#"{"e":{"dtype":"F32","shape":[1000000000,4],"data_offsets":[0,24]}}"#),
            "malformed",
        ),
        ("a.bin", b"1000000000 3\na \0\0\0\0".to_vec(), "cut short"),
        (
            "a.bin",
            b"1 4000000000\na \0\0\0\0".to_vec(),
            "the header says",
        ),
        ("a.bin", cut("word2vec.bin", 3), "cut short"),
        ("a.arrow", cut("stream.arrow", 20), "cut short"),
        (
            "a.arrow",
            b"\xFF\xFF\xFF\xFF\xF0\xFF\xFF\x7F".to_vec(),
            "too many",
        ),
        ("a.arrow", b"ARROW1\0\0 and no more".to_vec(), "cut short"),
    ] {
        shell.write(name, bytes);
        shell.refuses(name, cause);
    }
}

#[test]
fn one_large_record_batch_is_read_a_few_rows_at_a_time() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut row = |id: usize| {
        // Two rows are larger than several may be together.
        let text = "é".repeat(if id / 2 == 250 {
            3 << 20
        } else {
            random.usize(..20)
        });
        let flags =
            Vec::from_iter((0..random.u8(..4)).map(|_| random.bool().then(|| random.bool())));
        json!({"id": id, "text": (id % 7 != 3).then_some(text), "nested": (id % 5 != 3).then_some(json!({"flags": flags}))})
    };
    let rows = Vec::from_iter((0..1000).map(&mut row));
    let column = |name: &'static str| {
        let (cells, mut kind) = (
            Vec::from_iter(rows.iter().map(|row| &row[name])),
            ColumnType::default(),
        );
        cells.iter().for_each(|cell| kind.widen(cell));
        (name, kind.array(&cells))
    };
    let views: ArrayRef = Arc::new(StringViewArray::from_iter(
        rows.iter().map(|row| row["text"].as_str()),
    ));
    for (compression, text) in [
        (None, column("text")),
        (Some(CompressionType::ZSTD), ("text", views)),
    ] {
        let batch = RecordBatch::try_from_iter([column("id"), text, column("nested")]).unwrap();
        let options = IpcWriteOptions::default()
            .try_with_compression(compression)
            .unwrap();
        let mut writer =
            FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
        writer.write(&batch).unwrap();
        let shell = Shell::new();
        shell.write("file", writer.into_inner().unwrap());
        assert!(shell.import("file").0.as_array() == Some(&rows));
    }
}
