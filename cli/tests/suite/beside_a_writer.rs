//! Commands on a store that another process has open for writing.

use std::collections::BTreeSet;

use chainleaf_docstore::{Document, Store};
use serde_json::json;

use crate::shell::Shell;

#[test]
fn every_read_command_and_a_backup_work_and_a_write_is_refused() {
    let shell = Shell::new();
    shell.write("a.jsonl", "{\"id\":\"1\",\"embedding\":[1,0]}\n");
    shell.json("import db a.jsonl --change-feed");
    shell.json("backup db monday");
    let writer = Store::open(shell.0.path().join("db")).unwrap();
    let second = Document::from_json(json!({"id": "2", "embedding": [0, 1]})).unwrap();
    writer
        .collection("default")
        .unwrap()
        .upsert([second])
        .unwrap();

    assert_eq!(shell.json("get db 2")[0]["id"], "2");
    assert_eq!(
        shell.json("search db --vector [0,1]")[0]["hits"][0]["id"],
        "2"
    );
    assert_eq!(shell.json("changes db").len(), 3);
    for command in [
        "stats db",
        "collections db",
        "export db all.jsonl",
        "backup db tuesday --base monday",
    ] {
        shell.exits(0, command);
    }
    for store in ["db", "tuesday"] {
        assert_eq!(shell.json(&format!("check {store}"))[0]["documents"], 2);
    }
    shell.fails("delete db 1 --lock-timeout 0.05", "in use");
}

#[test]
fn a_feed_that_is_read_during_writes_to_many_partitions_misses_nothing() {
    let shell = Shell::new();
    shell.write("a.jsonl", "{\"id\":\"first\"}\n");
    shell.json("import db a.jsonl --change-feed --partitions 8 --no-vectors");
    let (mut ids, mut since) = (BTreeSet::new(), String::new());
    let mut read = || {
        let mut lines = shell.json(&format!("changes db{since}"));
        since = format!(
            " --since {}",
            lines.pop().unwrap()["continuation"].as_str().unwrap()
        );
        ids.extend(lines.iter().map(|line| line["id"].to_string()));
        ids.len()
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let collection = Store::open(shell.0.path().join("db"))
                .unwrap()
                .collection("default")
                .unwrap();
            for batch in 0..100 {
                let documents =
                    (0..40).map(|row| Document::new(format!("{batch}-{row}"), json!({})));
                collection.upsert(documents).unwrap();
            }
        });
        while !writer.is_finished() {
            read();
        }
    });
    assert_eq!(read(), 4001);
}
