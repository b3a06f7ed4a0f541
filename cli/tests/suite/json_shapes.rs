//! JSON whose rows are nested, in parallel arrays, or keyed by id.

use std::io::Write;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::shell::Shell;

#[test]
fn the_shapes_of_common_services_and_libraries_import() {
    let shell = Shell::with_fixtures("troublesome");
    let (a, b) = ([0.1, 0.2, 0.3], [0.3, 0.2, 0.1]);
    for (file, expected) in [
        (
            "wrapped.json",
            json!([{"id": "a", "embedding": a}, {"id": "b", "embedding": b}]),
        ),
        (
            "columns.json",
            json!([{"id": "a", "embedding": a, "document": "one"}, {"id": "b", "embedding": b, "document": "two"}]),
        ),
        (
            "id-to-vector.json",
            json!([{"id": "n1", "embedding": a, "ref_doc_id": "d"}, {"id": "n2", "embedding": b, "ref_doc_id": "d"}]),
        ),
        ("base64.jsonl", json!([{"id": "a", "embedding": a}])),
    ] {
        assert_eq!(shell.import(file).0, expected, "{file}");
    }
    assert_eq!(
        shell.import("pandas-split.json").0[2],
        json!({"id": "c", "embedding": [0.5, 0.6]})
    );
    shell.import("mongo.jsonl");
    assert_eq!(
        shell.json("get db 000000000000000000000001")[0]["embedding"],
        json!(a)
    );
    for flags in ["", "--vector-path /response/body/data/0/embedding"] {
        shell.import(&format!("batch-output.jsonl --id-path /custom_id {flags}"));
        assert_eq!(
            shell.json("search db --vector [0.3,0.2,0.1] -k 1")[0]["hits"][0]["id"],
            "b"
        );
    }
}

#[test]
fn every_arrangement_of_the_same_rows_gives_the_same_documents() {
    let (a, b) = ([0.5, 1.0], [2.0, 0.25]);
    let rows = json!([{"id": "a", "n": 1, "embedding": a}, {"id": "b", "n": 2, "embedding": b}]);
    let shell = Shell::new();
    for file in [
        json!({"status": "ok", "result": {"next": null, "points": rows}}),
        json!({"schema": {"fields": [{"name": "id"}]}, "data": rows}),
        json!({"included": ["x", "y"], "n": [1, 2], "embeddings": [a, b], "ids": ["a", "b"], "uris": null}),
        json!({"a": {"n": 1, "embedding": a}, "b": {"n": 2, "embedding": b}}),
        json!({"0": rows[0], "1": rows[1]}),
        json!({"id": {"0": "a", "1": "b"}, "n": {"0": 1, "1": 2}, "embedding": {"0": a, "1": b}}),
        json!({"n": {"b": 2, "a": 1}, "embedding_dict": {"a": a, "b": b}, "metadata_dict": {}}),
        json!({"columns": ["n", "embedding"], "index": ["a", "b"], "data": [[1, a], [2, b]]}),
    ] {
        for text in [file.to_string(), format!("{file:#}")] {
            shell.write("file", &text);
            assert_eq!(shell.import("file").0, rows, "{text}");
        }
    }
    shell.write("file", json!({"a": a, "b": b}).to_string());
    assert_eq!(
        shell.import("file").0[1],
        json!({"id": "b", "embedding": b})
    );
    shell.write(
        "file",
        format!(
            "{}\n{}",
            json!({"data": [rows[0]]}),
            json!({"data": [rows[1]]})
        ),
    );
    assert_eq!(shell.import("file --rows /data").0, rows);

    let mut import = shell
        .command("import piped -")
        .stdin(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    write!(import.stdin.take().unwrap(), "{}", json!({"data": rows})).unwrap();
    assert!(import.wait().unwrap().success());
    assert_eq!(Value::from(shell.json("get piped a b")), rows);
}

#[test]
fn a_single_document_stays_one_and_doubtful_rows_are_refused() {
    let (shell, rows) = (
        Shell::new(),
        json!([{"id": "x", "embedding": [1.0, 2.0]}, {"id": "y", "embedding": [2.0, 1.0]}]),
    );
    let document = json!({"id": "a", "chunks": rows});
    shell.write("file", document.to_string());
    let (found, messages) = shell.import("file");
    assert!(
        found == json!([document]) && messages.contains("--rows /chunks"),
        "{messages}"
    );
    assert_eq!(shell.import("file --rows chunks").0, rows);

    let product = json!({"sku": "T", "reviews": [{"id": 1}, {"id": 2}]});
    shell.write("file", product.to_string());
    assert!(shell.import("file").1.contains("beside the rows: /sku"));
    assert_eq!(
        shell.import("file --id-path /sku").0[0]["reviews"],
        product["reviews"]
    );
    shell.write(
        "file",
        r#"{"a": {"id": "x", "v": [1, 2]}, "b": {"id": "y", "v": [3, 4]}}"#,
    );
    assert_eq!(shell.import("file").0[1]["key"], "b");
    shell.write("file", r#"{"cat": [1, 2], "embedding": [3, 4]}"#);
    assert_eq!(shell.import("file --rows /").0[1]["id"], "embedding");
    shell.write(
        "file",
        r#"{"id": "request", "texts": ["a", "b"], "embeddings": {"float": [[1, 2], [3, 4]]}}"#,
    );
    assert_eq!(
        shell.import("file --rows /").0[1],
        json!({"id": "1", "embedding": [3.0, 4.0], "text": "b"})
    );
    shell.write(
        "file",
        r#"{"0": {"0": 0.1, "1": 0.2}, "1": {"0": 0.3, "1": 0.4}}"#,
    );
    shell.refuses("file", "rows cannot be told from columns");

    shell.write("file", json!({"train": rows, "test": rows}).to_string());
    shell.refuses("file", "may be in /train, /test; pass --rows");
    shell.write(
        "file",
        json!({"ids": ["a"], "embeddings": [[1, 2], [3, 4]]}).to_string(),
    );
    shell.refuses("file", "ids has 1 entries, and embeddings has 2");
}

#[test]
fn mongodbs_wrappers_are_taken_off_and_base64_must_be_of_a_known_type() {
    let shell = Shell::new();
    let row = json!({
        "_id": {"$oid": "ab"}, "n": {"$numberLong": "7"}, "at": [{"$date": "2024-03-04T13:00:00+01:00"}, {"$date": {"$numberLong": "500"}}],
        "v": [{"$numberDouble": "0.5"}, {"$numberInt": "2"}],
    });
    shell.write("file", row.to_string());
    let at = [
        "2024-03-04T12:00:00+00:00",
        "1970-01-01T00:00:00.500000+00:00",
    ];
    assert_eq!(
        shell.import("file").0[0],
        json!({"_id": "ab", "n": 7, "at": at, "v": [0.5, 2.0], "$id": "ab"})
    );

    shell.write("file", r#"{"id": "a", "n": 123456789012345678901}"#);
    assert!(shell.import("file").1.contains("beyond 64 bits"));

    // The 64-bit floats 0.1 and 0.2.
    shell.write("file", "id,embedding\na,mpmZmZmZuT+amZmZmZnJPw==\n");
    shell.fails("import other file", "see --base64");
    assert_eq!(
        shell.import("file --base64 float64").0[0]["embedding"],
        json!([0.1, 0.2])
    );
}
