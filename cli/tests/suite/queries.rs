//! `query`, `--filter`, `--shard-key` and `--policy`.

use serde_json::json;

use crate::shell::Shell;

fn books(flags: &str) -> Shell {
    let shell = Shell::new();
    let book = |id: u32| {
        format!(
            "{}\n",
            json!({"id": id, "year": 1990 + id, "shelf": id % 2, "v": [id, 0]})
        )
    };
    shell.write("books.jsonl", (0..10).map(book).collect::<String>());
    shell.write("policy.json", "{\n\n\"vectorEmbeddings\": [{\"path\": \"/v\", \"dimensions\": 2, \"distanceFunction\": \"euclidean\"}],\n\"excludedPaths\": [{\"path\": \"/year/?\"}]}");
    shell.exits(0, &format!("import db books.jsonl {flags}"));
    shell
}

#[test]
fn a_query_prints_a_table_or_json_lines_and_explains_itself() {
    let shell = books("--policy policy.json");
    let query = "query db `SELECT TOP 2 c.id, c.year FROM c WHERE c.year > @y ORDER BY VectorDistance(c.v, [0, 0])` --param y=1994";
    assert_eq!(
        shell.json(query),
        [
            json!({"id": 5, "year": 1995}),
            json!({"id": 6, "year": 1996})
        ]
    );
    let explained = shell.exits(0, &format!("{query} --explain"));
    assert_eq!(explained.out, "id  year\n 5  1995\n 6  1996\n");
    assert!(
        explained.messages.contains("filter  all-documents")
            && explained.messages.contains("request units")
    );
    shell.fails(
        "query db `SELECT é FORM c`",
        "\n  SELECT é FORM c\n                ^\n",
    );
    shell.fails(
        "search db --like 1 --filter `c.year >`",
        "--filter, line 1, column 9",
    );
    shell.write("bad.json", "{\n\n\"vectorEmbeddings\": [,]}");
    shell.fails(
        "import other books.jsonl --policy bad.json",
        "bad.json is not JSON: expected value at line 3",
    );
}

#[test]
fn a_filter_narrows_a_search_and_a_delete() {
    let shell = books("--vector-path /v --metric euclidean --shard-key /shelf");
    let found = &shell.json(
        "search db --like 4 -k 1 --ids-only --filter `c.shelf = 1 AND c.year > @y` --param y=1995",
    )[0];
    assert_eq!(found["hits"], json!([{"id": "7", "score": 3.0}]));
    assert_eq!(
        (&found["stats"]["shards"], &found["stats"]["matches"]),
        (&json!(1), &json!(2))
    );
    assert!(found["stats"]["request_units"].as_f64().unwrap() > 1.0);
    assert_eq!(
        shell.json("delete db --filter c.year<1993")[0]["deleted"],
        3
    );
    assert_eq!(shell.json("query db `SELECT VALUE MIN(c.id) FROM c`"), [3]);
    shell.fails(
        "import db books.jsonl --shard-key /year",
        "was made with --shard-key /shelf",
    );
}
