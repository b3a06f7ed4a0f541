//! `index`, `indexes`, `rename` and `patch`.

use serde_json::json;

use crate::shell::Shell;

fn shell() -> Shell {
    let shell = Shell::new();
    let row = |id, old, new| json!({"id": id, "embedding": old, "new": new}).to_string() + "\n";
    shell.write(
        "rows.jsonl",
        row("a", [1, 0], [0, 0, 1]) + &row("b", [0, 1], [0, 1, 0]),
    );
    shell.json("import a.db rows.jsonl --vector-path /embedding");
    shell
}

#[test]
fn an_index_is_added_listed_made_the_default_and_dropped() {
    let shell = shell();
    let defaults = |db: &str| {
        let listed = shell.json(&format!("indexes {db}"));
        Vec::from_iter(
            listed
                .iter()
                .map(|index| json!([index["path"], index["default"]])),
        )
    };
    assert_eq!(
        shell.json("index a.db /new --dimensions 3 --metric euclidean")[0]["vectors"],
        2
    );
    assert_eq!(
        defaults("a.db"),
        [json!(["/embedding", true]), json!(["/new", false])]
    );
    shell.json("search a.db --vector [1,0]");
    shell.fails("index a.db /new --dimensions 4", "has 3 dimensions");
    shell.fails(
        "index a.db /new --default --metric cosine",
        "--metric goes with --dimensions",
    );
    shell.fails("index a.db /none --default", "no vector index on /none");

    shell.json("index a.db /new --default");
    for command in [
        "backup a.db b.db",
        "salvage a.db c.db",
        "export a.db a.jsonl",
        "import d.db a.jsonl",
    ] {
        shell.json(command);
    }
    for db in ["a.db", "b.db", "c.db", "d.db"] {
        assert!(defaults(db).contains(&json!(["/new", true])), "{db}");
        shell.json(&format!("search {db} --vector [0,1,0]"));
    }
    shell.json("index a.db /new --drop");
    assert_eq!(defaults("a.db"), [json!(["/embedding", false])]);
    assert_eq!(shell.json("get a.db b")[0]["new"], json!([0, 1, 0]));
}

#[test]
fn a_collection_is_renamed_and_a_document_patched() {
    let shell = shell();
    shell.json("rename a.db default books");
    shell.fails("rename a.db default other", "no collection");
    shell.fails("rename a.db books books", "already is a collection");
    shell.json(r#"patch a.db a [{"op":"incr","path":"/n","value":2}] --collection books"#);
    assert_eq!(shell.json("get a.db a")[0]["n"], 2);
    shell.fails(
        r#"patch a.db a [{"op":"incr"}]"#,
        "operations[0]: it has no path",
    );
    shell.fails("patch a.db none []", "does not exist");
}
