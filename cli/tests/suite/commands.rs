//! Each command's output, on good input.

use serde_json::json;

use crate::shell::{Shell, fbin, npy, vectors};

#[test]
fn the_demo_finds_coffee_for_espresso_and_measures_its_recall() {
    let lines = Shell::new().json("demo");
    assert!(
        lines[0]["hits"][1]["id"]
            .as_str()
            .unwrap()
            .contains("coffee")
    );
    assert_eq!(lines[0]["stats"]["plan"], "graph");
    assert!(lines[lines.len() - 1]["recall"].as_f64().unwrap() >= 0.97);
}

#[test]
fn documents_are_imported_searched_fetched_and_deleted() {
    let shell = Shell::new();
    shell.write("books.jsonl", "\u{feff}{\"id\": 7, \"embedding\": [3, 4], \"t\": \"\\u001b\"}\r\n\r\n{\"id\": \"b\", \"embedding\": [0.1, 0]}\n{\"id\": \"c\"}");
    assert_eq!(
        shell.json("import db books.jsonl --metric Euclidean"),
        [json!({"committed": 3, "added": 3, "replaced": 0})]
    );
    let found = &shell.json("search db --vector [0,0] -k 5")[0];
    assert_eq!(
        found["hits"],
        json!([{"id": "b", "score": 0.1, "document": {"id": "b"}}, {"id": "7", "score": 5.0, "document": {"id": 7, "t": "\u{1b}"}}])
    );
    assert_eq!(
        shell.json("search db --like 7 -k 1 --ids-only")[0]["hits"],
        json!([{"id": "7", "score": 0.0}])
    );
    assert!(!shell.exits(0, "search db --like 7").out.contains('\u{1b}'));

    let got = shell.exits(1, "get db b nobody");
    assert_eq!(got.json(), [json!({"id": "b", "embedding": [0.1, 0.0]})]);
    assert!(got.messages.contains("\"nobody\""));
    shell.write(
        "ids.txt",
        "\u{feff}7 \rnobody\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<u8>>(),
    );
    assert_eq!(
        shell.json("delete db --ids ids.txt"),
        [json!({"deleted": 1, "missing": 1})]
    );
    shell.exits(0, "delete db c");
    let stats = &shell.json("stats db")[0];
    assert_eq!(
        (&stats["documents"], &stats["partitions"]),
        (&json!(1), &json!(1))
    );
    assert!(stats["disk_bytes"].as_u64().unwrap() > 0);
    assert_eq!(shell.json("check db")[0]["problems"], json!([]));
}

#[test]
fn one_matrix_in_every_spelling_gives_the_same_rows() {
    let (shell, values) = (Shell::new(), [1_u8, 2, 3, 4, 5, 6]);
    let floats = |encode: fn(f64) -> Vec<u8>, order: [usize; 6]| {
        order
            .into_iter()
            .flat_map(|at| encode(values[at].into()))
            .collect::<Vec<u8>>()
    };
    let files = [
        (
            "a.fbin",
            fbin(&[vec![1.0, 2.0, 3.0], vec![4.0, 5.0, 6.0]]),
            "float32",
        ),
        (
            "b.U8BIN",
            [&[2, 0, 0, 0, 3, 0, 0, 0][..], &values].concat(),
            "uint8",
        ),
        ("c.npy", npy("'|i1'", "False", "(2, 3)", &values), "int8"),
        (
            "d.npy",
            npy(
                "'>f8'",
                "True",
                "(2, 3)",
                &floats(|value| value.to_be_bytes().into(), [0, 3, 1, 4, 2, 5]),
            ),
            "float32",
        ),
        (
            "e.data",
            npy(
                "'<f2'",
                "False",
                "(2, 3)",
                &floats(
                    |value| half::f16::from_f64(value).to_le_bytes().into(),
                    [0, 1, 2, 3, 4, 5],
                ),
            ),
            "float16",
        ),
        ("f.jsonl", b"[1, 2, 3]\n[4, 5, 6]\n".to_vec(), "float32"),
    ];
    for (name, bytes, element) in files {
        shell.write(name, bytes);
        shell.exits(
            0,
            &format!("import db {name} --first-id 10 --collection {name}"),
        );
        let row = shell
            .json(&format!("get db 11 --collection {name}"))
            .remove(0);
        assert_eq!(
            serde_json::from_value::<Vec<f64>>(row["embedding"].clone()).unwrap(),
            [4.0, 5.0, 6.0],
            "{name}"
        );
        assert_eq!(
            shell.json(&format!("stats db --collection {name}"))[0]["collections"][0]["indexes"][0]
                ["element"],
            element
        );
    }
    shell.fails("get db 11", "pass --collection");
}

#[test]
fn a_store_larger_than_its_memory_is_built_and_searched_at_full_recall() {
    let (shell, rows) = (Shell::new(), vectors(6000, 200));
    shell.write("base.fbin", fbin(&rows[100..]));
    shell.write("query.fbin", fbin(&rows[..100]));
    shell.exits(0, "import db --vectors base.fbin --memory 2MiB --direct-io");
    let found = shell.json("search db --queries query.fbin --exact --ids-only --threads 2");
    let ids = found
        .iter()
        .flat_map(|found| found["hits"].as_array().unwrap());
    let numbers = ids.map(|hit| hit["id"].as_str().unwrap().parse::<u32>().unwrap());
    shell.write(
        "truth.ibin",
        [100, 10]
            .into_iter()
            .chain(numbers)
            .flat_map(u32::to_le_bytes)
            .collect::<Vec<u8>>(),
    );
    let results = shell
        .json("eval db --queries query.fbin --truth truth.ibin --list-size 10,100 --memory 2MiB");
    let number = |line: usize, field: &str| results[line][field].as_f64().unwrap();
    assert!(number(1, "recall") >= 0.97 && number(0, "recall") < number(1, "recall"));
    assert!((10.0..50.0).contains(&number(1, "vector_reads")));
}
