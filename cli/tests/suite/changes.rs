//! The change feed, expiry and unique keys.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::shell::Shell;

#[test]
fn changes_resume_from_a_token_and_a_follower_lets_writers_in() {
    let shell = Shell::new();
    shell.write("a.jsonl", "{\"id\":\"1\"}\n{\"id\":\"2\"}\n");
    shell.json("import db a.jsonl");
    shell.fails("changes db", "chainleaf change-feed");
    shell.json("import db a.jsonl --change-feed");
    let lines = shell.json("changes db");
    assert_eq!(
        lines[..2],
        ["1", "2"].map(|id| json!({"id": id, "document": {"id": id}}))
    );
    let token = lines[2]["continuation"].as_str().unwrap();
    shell.fails("changes db --since nonsense", "continuation");

    let mut command = shell.command(&format!("changes db --json --follow --since {token}"));
    let mut follower = command.stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(follower.stdout.take().unwrap()).lines();
    let mut changes = lines
        .map(|line| line.unwrap().parse::<Value>().unwrap())
        .filter(|line| line.get("id").is_some());
    for id in ["2", "1"] {
        shell.json(&format!("delete db {id}"));
        assert_eq!(changes.next(), Some(json!({"id": id, "deleted": true})));
    }
    follower.kill().unwrap();
    follower.wait().unwrap();
}

#[test]
fn an_export_carries_the_settings_of_its_collection_and_the_documents_that_are_older_than_those() {
    let shell = Shell::new();
    let policy =
        json!({"defaultTtl": 3600, "uniqueKeyPolicy": {"uniqueKeys": [{"paths": ["/email"]}]}});
    shell.write("policy.json", policy.to_string());
    shell.write("a.jsonl", r#"{"id":"1","email":"a"}"#);
    shell.write("same.jsonl", r#"{"id":"2","email":"a"}"#);
    shell.write("ttl.jsonl", r#"{"id":"3","email":"b","ttl":0}"#);
    shell.write("older.jsonl", r#"{"id":"0","email":"a","ttl":"1h"}"#);
    shell.json("import db a.jsonl older.jsonl");
    shell.json("import db a.jsonl --policy policy.json --change-feed");
    shell.json("export db out.jsonl");
    shell.json("import copy out.jsonl");
    shell.fails("import copy same.jsonl", "unique key");
    shell.fails("import copy ttl.jsonl", "ttl must be");
    assert_eq!(shell.json("changes copy").len(), 3);
}

#[test]
fn the_feed_and_expiry_are_turned_on_and_off() {
    let shell = Shell::new();
    shell.write("a.jsonl", r#"{"id": "a", "embedding": [1, 2]}"#);
    shell.json("import db a.jsonl");
    for (line, ttl, retention) in [
        ("change-feed db --retention 60", None, Some(60)),
        ("ttl db -1", Some(-1), Some(60)),
        ("change-feed db --drop", Some(-1), None),
        ("ttl db 3600", Some(3600), None),
        ("ttl db --drop", None, None),
    ] {
        let expected = json!({"default_ttl": ttl, "change_feed_retention": retention});
        assert_eq!(shell.json(line)[0], expected);
        assert_eq!(
            shell.json("stats db")[0]["collections"][0]["settings"],
            expected
        );
    }
}
