//! No guess changes a value, an id, or which row goes with which vector.

use serde_json::{Value, json};

use crate::shell::Shell;

fn shell() -> Shell {
    Shell::with_fixtures("troublesome")
}

fn column(rows: &Value, name: &str) -> Value {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| row[name].clone())
        .collect()
}

#[test]
fn each_label_goes_with_its_own_vector() {
    let shell = shell();
    let vectors = json!([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6], [0.7, 0.8, 0.9]]);
    shell.write("places.tsv", "Paris, France\n\n\"Rome\" \n");
    shell.write("items.txt", "item 1\r\nitem 2\r\nitem 1\r\n");
    shell.write("quoted.csv", "\"a,b\"\n7\nc\n");
    shell.write("named.tsv", "label\napple\npear\nplum\n");
    shell.write("table.tsv", "label\tkind\napple\tx\npear\ty\nplum\tz\n");
    for (file, labels) in [
        ("labels.tsv", ["apple", "pear", "plum"]),
        ("labels.tsv --header no", ["apple", "pear", "plum"]),
        ("labels.json", ["apple", "pear", "plum"]),
        ("named.tsv", ["apple", "pear", "plum"]),
        ("table.tsv", ["apple", "pear", "plum"]),
        ("places.tsv", ["Paris, France", "", "\"Rome\" "]),
        ("items.txt", ["item 1", "item 2", "item 1"]),
        ("quoted.csv", ["a,b", "7", "c"]),
    ] {
        let rows = shell.import(&format!("{file} --vectors vectors.tsv")).0;
        assert_eq!(
            [column(&rows, "label"), column(&rows, "embedding")],
            [json!(labels), vectors.clone()],
            "{file}"
        );
    }
    shell.import("labels.tsv --vectors vectors.tsv --id-path /label");
    assert_eq!(shell.json("get db pear")[0]["embedding"], vectors[1]);
}

#[test]
fn files_that_may_not_line_up_are_refused_before_anything_is_written() {
    let shell = shell();
    for (text, cause) in [
        ("apple\npear\n", "has 2 rows, and vectors.tsv has 3 vectors"),
        ("fruit\napple\npear\nplum\n", "pass --header yes"),
        ("name\napple\npear\n", "pass --header no"),
        ("apple\tred\npear\tgreen\nplum\tblue\n", "pass --header no"),
        ("[\"a\", \"b\", \"c\", \"d\"]", "has 4 rows"),
        ("{\"id\": 1}\n{\"id\": 2}\n", "has 2 rows"),
    ] {
        shell.write("file", text);
        shell.refuses("file --vectors vectors.tsv", cause);
    }
    shell.write("rows.jsonl", "{\"id\": \"b\"}\n{\"id\": \"a\"}\n");
    shell.write("words.vec", "a 0.1 0.2\nb 0.3 0.4\n");
    shell.refuses(
        "rows.jsonl --vectors words.vec",
        "same ids in different orders",
    );
    for (documents, vectors) in [
        (
            "doc_id,t\na,1\nb,2\n",
            "doc_id,embedding\nb,[2 2]\na,[1 1]\n",
        ),
        ("id,t\na,1\nb,2\n", "b 0.1 0.2\nc 0.3 0.4\n"),
        ("b\na\n", "a 0.1 0.2\nb 0.3 0.4\n"),
        (
            "a\nb\n",
            r#"{"data": [{"index": 1, "embedding": [2, 2]}, {"index": 0, "embedding": [1, 1]}]}"#,
        ),
    ] {
        shell.write("documents", documents);
        shell.write("vectors", vectors);
        shell.refuses("documents --vectors vectors", "rows are paired by position");
    }
    shell.write("documents", "id,t\n1,a\n2,b\n");
    shell.write("vectors", ",0,1\n0,0.5,0.25\n1,0.1,0.2\n");
    assert_eq!(
        shell.import("documents --vectors vectors").0[0]["embedding"],
        json!([0.5, 0.25])
    );
    shell.refuses("vectors.tsv --vectors vectors.tsv", "must hold documents");
}

#[test]
fn a_column_that_is_unlike_the_others_stops_the_import_and_the_flags_settle_it() {
    let shell = shell();
    shell.refuses("id-last.tsv", "--vector-columns column1:column4");
    let rows = shell
        .import("id-last.tsv --vector-columns column1:column4 --id-path /column5")
        .0;
    assert_eq!(
        rows[0],
        json!({"column5": "100001", "embedding": [3.0, 0.0, 7.0, 1.0], "$id": "100001"})
    );
    assert_eq!(shell.import("id-last.tsv --id-path /column5").0, rows);
    assert_eq!(
        shell
            .import("id-last.tsv --vector-columns column1:column5")
            .0[2]["embedding"][4],
        100_003.0
    );
    for text in [
        "5.1,3.5,1.4,0\n4.9,3.1,1.3,1\n",
        "0.5,17,0.25,0.1\n0.1,42,0.75,0.2\n",
        "5,9,1\n2,3,2\n8,8,3\n",
        "a 0.5 0.25 1700000001\n",
        "0,1,2\n0.5,0.25,7\n0.1,0.2,9\n",
        "id,price,weight,year\na,1.5,2.5,1999\nb,2.5,0.5,2004\n",
        "0.5,0.25,0.1,3,red\n0.1,0.2,0.3,4,blue\n",
    ] {
        shell.write("file", text);
        shell.refuses("file", "is unlike the others");
    }
}

#[test]
fn a_column_of_words_beside_the_numbers_is_a_property() {
    let shell = shell();
    let expected = json!({"id": "31", "column6": "red", "embedding": [0.5, 0.1, 0.2, 0.3]});
    assert_eq!(shell.import("text-last.tsv").0[0], expected);
    for between in ["\t", " "] {
        shell.write(
            "file",
            "0.5 0.1 0.2 red\n0.1 0.4 0.3 blue\n".replace(' ', between),
        );
        assert_eq!(
            shell.import("file").0[1],
            json!({"id": "1", "column4": "blue", "embedding": [0.1, 0.4, 0.3]})
        );
    }
}

#[test]
fn a_list_that_would_be_rounded_is_not_taken_for_the_vector() {
    let shell = shell();
    let (rows, messages) = shell.import("number-list.jsonl");
    assert_eq!(
        rows,
        json!([{"id": "a", "logins": [1_700_000_001, 1_700_000_002]}])
    );
    assert!(
        messages.contains("pass --vector-path /logins"),
        "{messages}"
    );
    let place = json!({"id": "a", "location": [47.606_209_512, -122.332_070_812]});
    shell.write("file", place.to_string());
    assert_eq!(shell.import("file").0[0], place);
    shell.write("file", "id,lat,lon\na,47.606209512,-122.332070812\n");
    assert_eq!(shell.import("file").0[0]["lat"], place["location"][0]);

    let small: String = (0..20)
        .map(|id| format!("{{\"id\": {id}, \"counts\": [1, 2]}}\n"))
        .collect();
    shell.write("file", small + "{\"id\": 20, \"counts\": [1, 16777217]}");
    shell.fails(
        "import late file",
        "line 21: as part of a vector in /counts, 16777217 would be rounded",
    );
    assert_eq!(
        shell.import("file --no-vectors").0[20]["counts"][1],
        16_777_217
    );
}

#[test]
fn a_documents_own_dollar_id_stays_and_the_first_releases_exports_keep_their_ids() {
    let shell = shell();
    let own = |id| json!({"id": id, "$id": "https://example.com/schema.json"});
    for flags in ["", "--id-path /id"] {
        assert_eq!(
            shell.import(&format!("dollar-id.jsonl {flags}")).0,
            json!([own("1"), own("2")])
        );
    }
    shell.write(
        "file",
        "{\"key\":\"007\",\"id\":5,\"$id\":\"007\"}\n{\"a\":1,\"$id\":\"b\"}\n",
    );
    shell.import("file");
    assert_eq!(
        shell.json("get db 007 b"),
        [json!({"key": "007", "id": 5}), json!({"a": 1})]
    );
    shell.write("file", "{\"$id\":\"same\"}\n{\"$id\":\"same\"}\n");
    shell.fails("import twice file", "comes twice");
}

#[test]
fn text_stays_as_it_was_typed() {
    let shell = shell();
    let rows = shell.import("quoted-spaces.csv").0;
    assert_eq!(column(&rows, "id"), json!([" red", "red"]));
    assert_eq!(column(&rows, "text"), json!(["    return x\n", "x = 1 "]));
    shell.write(
        "file",
        "id,text,v\r\n the,\"a\r\nb\",[1 2]\r\nthe,\"Hi\" she said,[2 1]\r\nc,\"\",[1 1]\r\n",
    );
    let rows = shell.import("file").0;
    assert_eq!(column(&rows, "id"), json!([" the", "the", "c"]));
    assert_eq!(
        column(&rows, "text"),
        json!(["a\r\nb", "\"Hi\" she said", ""])
    );
    shell.write(
        "file",
        "id,text\na,\"say \\\"hi\\\" ok\"\nb,\"He said \"no\" to me\"\n",
    );
    assert_eq!(
        column(&shell.import("file").0, "text"),
        json!(["say \"hi\" ok", "He said \"no\" to me"])
    );
    shell.write("file", "a 0.1 0.2\n".repeat(150) + ". . . 0.3 0.4\n");
    assert_eq!(shell.import("file").0[1]["id"], ". . .");
    shell.write("file", "id, text, v\na, Emma, \"[1, 2]\"\n");
    assert_eq!(shell.import("file").0[0]["text"], "Emma");
    shell.write("file", "a 0.1 0.2\n\"a\" 0.3 0.4\nb\u{a0}c 0.5 0.6\n");
    assert_eq!(
        column(&shell.import("file").0, "id"),
        json!(["a", "\"a\"", "b\u{a0}c"])
    );
}

#[test]
fn a_cell_is_a_number_only_if_that_keeps_its_value() {
    let shell = shell();
    let (rows, messages) = shell.import("na-number.csv");
    assert_eq!(column(&rows, "price"), json!([null, 40.5, 7]));
    assert!(
        messages.contains("\"NA\" in column price is read as null"),
        "{messages}"
    );
    assert_eq!(
        column(&shell.import("version.csv").0, "version"),
        json!(["3.10", "3.1"])
    );
    assert_eq!(
        column(
            &shell.import("version.csv --column-type version=number").0,
            "version"
        ),
        json!([3.1, 3.1])
    );
    for (cells, expected) in [
        ("3.9 3.10", json!(["3.9", "3.10"])),
        ("1.50 2.25 3", json!([1.5, 2.25, 3])),
        ("NA DE", json!(["NA", "DE"])),
        ("NA NA", json!(["NA", "NA"])),
        ("12E3 456", json!(["12E3", "456"])),
        ("1e-05 1.0E10", json!([1e-5, 1e10])),
        (
            "0.1234567890123456789012 0.5",
            json!(["0.1234567890123456789012", "0.5"]),
        ),
        ("1.000000000000000056e-01 inf", json!([0.1, "inf"])),
        ("TRUE null", json!([true, null])),
    ] {
        let rows = cells
            .split(' ')
            .enumerate()
            .map(|(id, cell)| format!("{id},{cell},[1 2]\n"));
        shell.write("file", "id,x,v\n".to_owned() + &String::from_iter(rows));
        assert_eq!(column(&shell.import("file").0, "x"), expected);
    }
    shell.write("file", "id,x,v\na,$1.50,[1 2]\nTotal,$1.50,[1 2]\n");
    let messages = shell.import("file").1;
    assert!(
        messages.contains("reading x as text") && messages.contains("If it sums them up"),
        "{messages}"
    );
    let early = String::from_iter((0..120).map(|id| format!("{id},3.{},[1 2]\n", id % 10)));
    shell.write("file", format!("id,x,v\n{early}late,3.10,[1 2]\n"));
    let (rows, messages) = shell.import("file");
    assert!(
        rows[120]["x"] == "3.10" && messages.contains("stays text"),
        "{messages}"
    );
}

#[test]
fn a_first_row_that_counts_the_columns_is_a_header() {
    let shell = shell();
    assert_eq!(
        column(&shell.import("header-from-1.csv").0, "id"),
        json!(["0", "1"])
    );
    assert_eq!(
        shell.import("header-from-1.csv --header no").0[0]["embedding"][4],
        5.0
    );
    for text in ["1,2,3,4,5,6,7,8\n9,0,4,4,7,1,0,3\n", "0,2,3\n0.1,0.2,0.3\n"] {
        shell.write("file", text);
        shell.refuses("file", "pass --header yes or --header no");
    }
    shell.write("file", "id,name,6,12,18\na,x,0.1,0.2,0.3\n");
    assert_eq!(
        shell.import("file").0,
        json!([{"id": "a", "name": "x", "embedding": [0.1, 0.2, 0.3]}])
    );
}

#[test]
fn a_line_of_counts_proves_the_words_and_the_length_of_a_file() {
    let shell = shell();
    assert_eq!(
        column(&shell.import("numeric-words.vec").0, "id"),
        json!(["7", "2", "9"])
    );
    shell.refuses("cut-short.vec", "cut short");
    shell.write("file", "3 2\n# 0.1 0.2\n, 0.3 0.4\n\" 0.5 0.6\n");
    assert_eq!(
        column(&shell.import("file").0, "id"),
        json!(["#", ",", "\""])
    );
}

#[test]
fn text_that_is_no_table_is_refused() {
    let shell = shell();
    shell.refuses("dump.sql", "SQL dump");
    for (text, cause) in [
        ("Not Found", "no rows"),
        ("one;\ntwo;\nthree;\n", "does not look like a table"),
    ] {
        shell.write("file", text);
        shell.refuses("file", cause);
    }
}

#[test]
fn a_flag_that_would_have_no_effect_is_refused() {
    let shell = shell();
    for (file, flag) in [
        ("wrapped.json", "--header yes"),
        ("wrapped.json", "--no-quotes"),
        ("wrapped.json", "--decimal-comma"),
        ("wrapped.json", "--id-column yes"),
        ("wrapped.json", "--base64 int8"),
        ("wrapped.json", "--first-id 5"),
        ("word2vec.bin", "--encoding gbk"),
        ("matrix.safetensors", "--delimiter tab"),
        ("matrix.safetensors", "--id-path /a"),
        ("matrix.safetensors", "--vector-columns a:b"),
        ("version.csv", "--rows /data"),
        ("version.csv", "--column-type typo=text"),
        ("version.csv", "--id-column no"),
        ("version.csv", "--binary-format fbin"),
        ("version.csv", "--code-bytes 2 --quantizer spherical"),
    ] {
        shell.refuses(
            &format!("{file} {flag}"),
            &format!("{} would have no effect", flag.split(' ').next().unwrap()),
        );
    }
    assert!(
        shell
            .import("dollar-id.jsonl --metric euclidean")
            .1
            .contains("--metric had no effect")
    );
    shell.import("version.csv");
    shell.fails(
        "search db --like a --header no",
        "--header would have no effect",
    );
    shell.fails(
        "export db a.jsonl --vector-path /embedding",
        "goes with a .npy",
    );
}

#[test]
fn a_policys_quoted_steps_are_read_and_its_ignored_keys_are_named() {
    let shell = shell();
    shell.write(
        "rows",
        "{\"id\": 1, \"tenant-id\": \"a\"}\n{\"id\": 1, \"tenant-id\": \"b\"}\n",
    );
    for flags in [
        "--policy policy-quoted-key.json",
        "--partition-key /\"tenant-id\"",
    ] {
        let (rows, messages) = shell.import(&format!("rows {flags}"));
        assert!(
            column(&rows, "tenant-id") == json!(["a", "b"]) && !messages.contains("no effect"),
            "{messages}"
        );
    }
    assert!(
        shell
            .import("rows --policy policy-typo.json")
            .1
            .contains("indexingPolicy.vectorIndex is unknown")
    );
    let messages = shell.import("rows --policy policy-unsupported.json").1;
    for key in [
        "analyticalStorageTtl",
        "conflictResolutionPolicy",
        "computedProperties",
        "fullTextPolicy",
    ] {
        assert!(
            messages.contains(&format!("{key} is unknown or not supported")),
            "{messages}"
        );
    }
    assert!(
        shell
            .import("rows --partition-key /tennant")
            .1
            .contains("No row has a value at the partition key")
    );
}

#[test]
fn a_collection_whose_key_kept_its_quotes_keeps_its_routing_and_takes_its_policy() {
    let shell = shell();
    let store = chainleaf_docstore::Store::open(shell.0.path().join("db")).unwrap();
    let policy = chainleaf_docstore::Policy::new()
        .partition_key(["/\"tenant-id\""])
        .unwrap();
    drop(store.collection_with_policy("default", &policy).unwrap());
    store.close().unwrap();
    shell.exits(
        0,
        "import db dollar-id.jsonl --policy policy-quoted-key.json",
    );
    assert_eq!(
        shell.json("stats db")[0]["collections"][0]["partition_key"],
        json!(["/\"tenant-id\""])
    );
}

#[test]
fn output_has_no_raw_control_characters_and_unlike_documents_make_no_table() {
    let shell = Shell::new();
    let document = json!({"id": "a", "text": "\u{9b}31m\u{202e}"});
    shell.write("file", document.to_string());
    shell.import("file");
    for line in [
        "get db a",
        "export db -",
        "query db `SELECT * FROM c` --json",
    ] {
        let printed = shell.exits(0, line);
        assert!(
            printed.out.is_ascii() && printed.json() == [document.clone()],
            "{line}"
        );
    }
    let unlike =
        String::from_iter((0..500).map(|id| format!("{{\"id\": {id}, \"property {id}\": 1}}\n")));
    shell.write("file", &unlike);
    shell.import("file");
    assert!(shell.exits(0, "query db `SELECT * FROM c`").out.len() < unlike.len());
}
