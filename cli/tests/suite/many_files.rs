//! Several files and folders as one input.

use serde_json::json;

use crate::shell::{Shell, fbin};

#[test]
fn shards_are_numbered_on_together_and_say_what_they_replace_apart() {
    let shell = Shell::with_fixtures("troublesome");
    shell.write("shard-10.csv", ",text,embedding\n0,five,[5 5]\n");
    let rows = shell.import("shard-10.csv shard-2.csv shard-1.csv").0;
    assert_eq!(
        rows[2],
        json!({"id": "2", "text": "three", "embedding": [2.0, 2.0]})
    );
    assert_eq!(
        rows[4],
        json!({"id": "4", "text": "five", "embedding": [5.0, 5.0]})
    );

    assert!(
        shell
            .import("shard-1.csv")
            .1
            .contains("2 added, 0 replaced")
    );
    let second = shell.exits(0, "import db shard-2.csv --json");
    assert_eq!(
        second.json(),
        [json!({"committed": 2, "added": 0, "replaced": 2})]
    );
    assert!(
        second.messages.contains("pass --first-id 2"),
        "{}",
        second.messages
    );
    assert_eq!(
        shell.json("import db shard-1.csv --first-id 2")[0]["added"],
        2
    );
    shell.refuses(
        "shard-1.csv version.csv",
        "version.csv has ids, and shard-1.csv has none",
    );
    shell.refuses("shard-1.csv missing.csv", "cannot open missing.csv");
}

#[test]
fn a_folder_gives_its_data_and_the_keys_in_its_names() {
    let shell = Shell::new();
    let row = "{\"v\": [1, 2]}\n";
    for name in [
        "year=2024/zip=007/a.jsonl",
        "year=999/zip=a%2Fb/a.jsonl",
        "year=__HIVE_DEFAULT_PARTITION__/zip=12/a.jsonl",
    ] {
        shell.write(&format!("set/{name}"), row);
    }
    for name in [
        "README.md",
        "_SUCCESS",
        "dataset_info.json",
        ".cache/a.jsonl",
        "plot.png",
    ] {
        shell.write(&format!("set/{name}"), "not data");
    }
    let document = |id: &str, year: Option<u32>, zip: &str| json!({"id": id, "year": year, "zip": zip, "v": [1.0, 2.0]});
    let (rows, messages) = shell.import("set");
    assert_eq!(
        rows,
        json!([
            document("0", Some(999), "a/b"),
            document("1", Some(2024), "007"),
            document("2", None, "12")
        ])
    );
    assert!(messages.contains("passing over set/plot.png"), "{messages}");
    shell.write("plates/license_plates.jsonl", row);
    shell.write("plates/state.jsonl", row);
    assert_eq!(shell.import("plates").0[1]["id"], "1");
    shell.write("plates/t.jsonl", "{\"image_emb\": [1, 2]}");
    shell.refuses(
        "plates",
        "has its vectors in /v, and plates/t.jsonl in /image_emb",
    );
    shell.write("set/b.csv", "1,2\n");
    shell.refuses("set", "several formats");
    shell.write("delta/_delta_log/0.json", "{}");
    shell.refuses("delta", "may be out of date");
}

#[test]
fn folders_of_documents_and_of_vectors_line_up_file_by_file() {
    let shell = Shell::new();
    for (shard, ids) in [(0, &[1, 2][..]), (1, &[3])] {
        shell.write(
            &format!("meta/{shard}.jsonl"),
            String::from_iter(ids.iter().map(|id| format!("{{\"id\": {id}}}\n"))),
        );
        shell.write(
            &format!("emb/{shard}.fbin"),
            fbin(&Vec::from_iter(ids.iter().map(|&id| vec![id as f32, 1.0]))),
        );
    }
    assert_eq!(
        shell.import("meta --vectors emb").0[2],
        json!({"id": 3, "embedding": [3.0, 1.0]})
    );
    shell.refuses("meta/1.jsonl meta/0.jsonl --vectors emb", "order of name");
    std::fs::rename(
        shell.0.path().join("emb/0.fbin"),
        shell.0.path().join("emb/2.fbin"),
    )
    .unwrap();
    shell.refuses("meta --vectors emb", "not file by file");
}

#[cfg(feature = "parquet")]
#[test]
fn an_index_that_starts_again_in_each_shard_gives_no_ids() {
    let shell = Shell::with_fixtures("libraries");
    for shard in 0..2 {
        shell.write(
            &format!("set/data/train-0000{shard}-of-00002.parquet"),
            shell.read("indexed.parquet"),
        );
    }
    assert_eq!(
        shell.import("set").0[3],
        json!({"id": "3", "text": "y", "embedding": [0.3, 0.2, 0.1]})
    );
}
