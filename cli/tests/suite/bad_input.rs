//! Bad input is named by its cause and its place, and harms nothing.

use serde_json::json;

use crate::shell::{Shell, fbin, npy, vectors};

#[test]
fn a_bad_row_is_named_and_the_rows_before_it_are_kept() {
    let shell = Shell::new();
    let bad_lines = [
        (
            r#"{"id": "b", "embedding": [1, 2, 3]}"#,
            "the vector has 3 dimensions, and the index has 2",
        ),
        (
            r#"{"id": "b", "embedding": [1, NaN]}"#,
            "NaN or infinity at column",
        ),
        (
            r#"{"id": "b", "embedding": [1, -Infinity]}"#,
            "NaN or infinity at column",
        ),
        (
            r#"{"id": "b", "embedding": [1, 1e99]}"#,
            "component 1 of the vector is inf",
        ),
        (r#"{"id": "b", "embedding": 12}"#, "not an array of numbers"),
        (r#"{"id": "b", "embedding": [1,"#, "cut short"),
        (r#"{"embedding": [1, 2]}"#, "at /id"),
        ("id,embedding", "not JSON"),
        (&"[".repeat(100_000), "128 levels"),
    ];
    for (line, cause) in bad_lines {
        shell.write(
            "in.jsonl",
            format!("{{\"id\": \"a\", \"embedding\": [1, 2]}}\n{line}\n"),
        );
        let messages = shell.exits(1, "import db in.jsonl").messages;
        assert!(
            ["in.jsonl, line 2", cause, "Rows committed: 1"]
                .iter()
                .all(|part| messages.contains(part)),
            "{messages}"
        );
        assert!(messages.len() < 300);
    }
    assert_eq!(shell.json("check db")[0]["documents"], 1);
    assert_eq!(
        shell.json("get db a"),
        [json!({"id": "a", "embedding": [1.0, 2.0]})]
    );
}

#[test]
fn a_bad_matrix_is_named_by_its_row() {
    let (shell, mut rows) = (Shell::new(), vectors(5, 4));
    shell.write("good.fbin", fbin(&rows));
    shell.exits(0, "import db good.fbin");
    let before = shell.json("get db 0 1 2 3 4");
    shell.write("two.jsonl", "{\"id\": 0}\n{\"id\": 1}\n");
    shell.fails(
        "import other two.jsonl --vectors good.fbin",
        "two.jsonl has 2 rows, and good.fbin has 5 vectors",
    );
    rows[3][1] = f32::NAN;
    let files = [
        (
            "nan.fbin",
            fbin(&rows),
            "nan.fbin, row 3: document \"3\": /embedding: component 1 of the vector is NaN",
        ),
        (
            "cut.fbin",
            fbin(&rows)[..8 + 16 * 2 + 3].to_vec(),
            "cut.fbin: the file is cut short at row 2",
        ),
        (
            "long.fbin",
            [fbin(&rows), vec![0]].concat(),
            "goes on for 1 bytes",
        ),
        ("wide.fbin", fbin(&vectors(1, 5)), "wide.fbin, row 0"),
        ("empty.fbin", vec![], "too short"),
        ("huge.fbin", vec![0xFF; 64], "the header says"),
        (
            "huge.npy",
            npy("'<f4'", "False", "(9223372036854775807, 4)", &[0; 16]),
            "cut short at row 1",
        ),
        (
            "cube.npy",
            npy("'<f4'", "False", "(1, 1, 4)", &[0; 16]),
            "3 axes",
        ),
        (
            "complex.npy",
            npy("'<c8'", "False", "(1, 2)", &[0; 16]),
            "not real numbers",
        ),
        (
            "objects.npy",
            npy("'|O'", "False", "(1,)", &[0; 16]),
            "objects.npy",
        ),
        (
            "nested.npy",
            npy(&"[".repeat(2000), "False", "(1,)", &[]),
            "named fields",
        ),
    ];
    for (name, bytes, expected) in files {
        shell.write(name, bytes);
        shell.fails(&format!("import db {name}"), expected);
    }
    assert_eq!(shell.json("get db 0 1 2 3 4"), before);
    shell.fails("search db --queries nan.fbin", "nan.fbin, row 3");
    shell.fails(
        "import db good.fbin --metric euclidean",
        "was made with --metric cosine",
    );
    shell.write("too-wide.fbin", fbin(&vectors(1, 4097)));
    shell.fails("import wide too-wide.fbin", "from 1 to 4096");
}

#[test]
fn wrong_usage_exits_with_2_and_a_missing_store_is_not_created() {
    let shell = Shell::new();
    for line in [
        "import db",
        "search db",
        "search db --like a --vector [1]",
        "search db --like a -k 0",
        "stats db --memory lots",
        "delete db",
    ] {
        shell.exits(2, line);
    }
    for line in [
        "stats db",
        "check db",
        "get db a",
        "delete db a",
        "search db --like a",
    ] {
        shell.fails(line, "no Chainleaf store at db");
    }
    shell.fails("import db missing.jsonl", "cannot open missing.jsonl");
    assert!(!shell.0.path().join("db").exists());
}

#[test]
fn check_names_a_damaged_file() {
    let shell = Shell::new();
    shell.write("base.fbin", fbin(&vectors(500, 64)));
    shell.exits(0, "import db base.fbin");
    let mut bytes = std::fs::read(shell.0.path().join("db/segment-00000001")).unwrap();
    bytes[60_000] ^= 1;
    shell.write("db/segment-00000001", bytes);
    shell.fails("check db", "segment-00000001 is damaged at offset");
}
