//! What the commands make of a damaged store, and `salvage`.

use serde_json::{Value, json};

use crate::shell::Shell;

/// Compression finds no repeat in this, so it is stored as it is.
const MARKER: &str = "#kq7Zw(vX9j)";
const BOOKS: u64 = 900;

fn with_books() -> Shell {
    let shell = Shell::new();
    let book = |id: u64| {
        let title = match id {
            100 => MARKER.to_owned(),
            _ => format!("The title of book number {id}."),
        };
        json!({"id": format!("b{id}"), "title": title, "embedding": [id as f64 + 0.5, 1.5]})
    };
    shell.write(
        "books.json",
        Value::from_iter((0..BOOKS).map(book)).to_string(),
    );
    shell.exits(0, "import db books.json --collection books");
    shell
}

/// Flips a bit in each page of the store that holds `needle`.
#[track_caller]
fn damage(shell: &Shell, needle: &[u8]) {
    let mut pages = 0;
    for file in shell.0.path().join("db").read_dir().unwrap() {
        let file = file.unwrap();
        if file.file_name().to_str().unwrap().starts_with("segment-") {
            let mut bytes = std::fs::read(file.path()).unwrap();
            while let Some(at) = bytes.windows(needle.len()).position(|part| part == needle) {
                bytes[at] ^= 1;
                pages += 1;
            }
            std::fs::write(file.path(), bytes).unwrap();
        }
    }
    assert!(pages > 0);
}

#[test]
fn check_lists_all_the_damage_and_salvage_saves_the_rest() {
    let shell = with_books();
    damage(&shell, MARKER.as_bytes());
    damage(
        &shell,
        [800.5_f32, 1.5].map(f32::to_le_bytes).as_flattened(),
    );

    shell.fails("get db b100", "chainleaf salvage");
    shell.fails("delete db b100", "chainleaf salvage");
    let checked = shell.exits(1, "check db");
    assert!(checked.messages.contains("chainleaf salvage"));
    for words in [
        "\"books\": documents from position",
        "index on /embedding: vectors",
    ] {
        assert!(checked.out.contains(words), "{}", checked.out);
    }
    let found = shell.exits(1, "check db --json").json().remove(0);
    assert_eq!(found["name"], "books");
    assert_eq!(found["damage"].as_array().unwrap().len(), 2);

    let report = shell.json("salvage db saved").remove(0);
    let books = &report["collections"][0];
    let lost = books["lost_documents"].as_u64().unwrap();
    assert_eq!(
        (&report["complete"], &report["damage"]),
        (&json!(false), &found["damage"])
    );
    assert!(
        books["lost_ids"]
            .as_array()
            .unwrap()
            .contains(&json!("b100"))
    );
    assert!(
        books["lost_vector_ids"]
            .as_array()
            .unwrap()
            .contains(&json!("b800"))
    );
    assert_eq!(shell.json("check saved")[0]["documents"], BOOKS - lost);
    assert_eq!(shell.json("get saved b800")[0]["embedding"], Value::Null);

    let told = shell.exits(0, "salvage db again").out;
    assert!(
        told.contains(&format!("  lost {lost} documents, such as \"b")),
        "{told}"
    );
    shell.exits(0, "compact db");
    let known = &shell.json("stats db")[0]["damage"];
    assert_eq!(known.as_array().unwrap().len(), 2, "{known}");
}

#[test]
fn stats_check_and_drop_work_without_the_count_of_documents() {
    let shell = with_books();
    damage(&shell, [BOOKS, BOOKS].map(u64::to_le_bytes).as_flattened());
    let stats = shell.json("stats db").remove(0);
    assert_eq!(
        (&stats["documents"], &stats["collections"][0]["name"]),
        (&Value::Null, &json!("books"))
    );
    assert_eq!(stats["damage"][0]["contents"], "ids");
    assert!(stats["disk_bytes"].is_u64() && stats["reserve_bytes"].is_u64());
    assert!(shell.exits(0, "stats db").out.contains("id lookup table"));
    assert!(shell.exits(1, "check db").out.contains("id lookup table"));

    assert!(
        shell
            .exits(0, "salvage db saved")
            .messages
            .contains("Nothing was lost.")
    );
    assert_eq!(
        shell.exits(0, "export saved -").out.lines().count() as u64,
        BOOKS
    );
    shell.exits(0, "drop db books");
    shell.exits(0, "check db");
}

#[test]
fn a_damaged_list_of_collections_is_named_and_salvaged() {
    let shell = with_books();
    damage(&shell, b"\"indexes_made\"");
    assert!(
        shell
            .exits(1, "check db")
            .out
            .contains("the list of collections")
    );
    assert_eq!(
        shell.json("stats db")[0]["damage"][0]["contents"],
        "catalog"
    );
    assert!(
        shell
            .exits(0, "salvage db saved")
            .out
            .contains("saved as \"salvaged-0\"")
    );
    assert_eq!(
        shell.json("search saved --like b5 -k 1")[0]["hits"][0]["score"],
        1.0
    );
}

#[test]
fn a_refused_salvage_leaves_nothing() {
    let shell = with_books();
    shell.fails("salvage db db", "not an empty directory");
    shell.fails("salvage db db/inner", "inside the store");
    shell.fails("salvage db books.json", "not an empty directory");
    shell.fails("salvage nowhere saved", "no Chainleaf store");
    shell.fails("salvage db saved --collection books", "whole store");
    assert_eq!(shell.0.path().read_dir().unwrap().count(), 2);
}
