//! `--partitions` and `repartition`.

use crate::shell::{Shell, fbin, vectors};

#[test]
fn a_store_is_split_merged_copied_and_checked_with_the_same_answers() {
    let (shell, rows) = (Shell::new(), vectors(500, 8));
    shell.write("rows.fbin", fbin(&rows));
    shell.write("queries.fbin", fbin(&rows[..5]));
    shell.json("import one.db rows.fbin");
    shell.json("import many.db rows.fbin --partitions 3");
    let hits = |db| {
        Vec::from_iter(
            shell
                .json(&format!("search {db} --queries queries.fbin"))
                .iter()
                .map(|line| line["hits"].clone()),
        )
    };
    let expected = hits("one.db");
    for count in [3, 8, 1, 2] {
        assert_eq!(
            shell.json(&format!("repartition many.db {count}"))[0]["partitions"],
            count
        );
        let stats = &shell.json("stats many.db")[0];
        assert_eq!(
            (&stats["partitions"], &stats["documents"]),
            (&count.into(), &500.into())
        );
        assert_eq!(hits("many.db"), expected);
    }
    for command in ["compact many.db", "backup many.db copy.db", "check copy.db"] {
        shell.json(command);
    }
    assert_eq!(hits("copy.db"), expected);
    shell.exits(2, "repartition many.db 0");
}

#[test]
fn an_import_takes_a_partition_key_and_a_limit() {
    let shell = Shell::new();
    let row = |at| {
        format!(
            "{{\"id\": {}, \"shop\": {}, \"text\": \"{:200}\"}}\n",
            at / 50,
            at % 50,
            ""
        )
    };
    shell.write("rows.jsonl", (0..2000).map(row).collect::<String>());
    let messages = shell
        .exits(
            0,
            "import db rows.jsonl --partition-key shop --partition-limit 100KiB",
        )
        .messages;
    assert!(
        messages.contains("has 2,000 documents") && !messages.contains("repeated"),
        "{messages}"
    );
    assert!(shell.json("stats db")[0]["partitions"].as_u64().unwrap() > 4);
    shell.fails("get db 1", "several partition keys");
    shell.fails(
        "import db rows.jsonl --partition-key text",
        "made with the partition key",
    );
}
