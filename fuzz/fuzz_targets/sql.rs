//! Any text as a query, a filter and a continuation. A query that parses must give the same rows
//! with the property index and a text index as without them.
#![no_main]

use std::sync::{LazyLock, Mutex};

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_docstore::{
    ChangeToken, Collection, Continuation, DatabaseOptions, Document, Filter, IndexOptions,
    Language, Policy, Result, Sql, Store,
};
use serde_json::{Value, json};

/// These functions, and those that start with `GetCurrent`, can differ between two runs of a query.
const VARYING: [&str; 3] = ["rand", "now", "ago"];

fn build() -> Result<[Collection; 2]> {
    let store = Store::manual(
        DatabaseOptions::new()
            .background_threads(false)
            .open_simulated(&SimulatedDisk::new())?,
    );
    let fill = |name, policy| -> Result<Collection> {
        let collection = store.collection_with_policy(name, &policy)?;
        collection.add_index("/v", IndexOptions::new(2))?;
        let values = [
            json!(null),
            json!(true),
            json!(1),
            json!(-2.5),
            json!("a"),
            json!("x y of z 東京"),
            json!(["z", "y x x"]),
            json!([1, "a"]),
            json!({"a": 1}),
        ];
        for (id, value) in values.into_iter().enumerate() {
            collection.upsert([Document::from_json(
                json!({"id": id, "a": value, "v": [id, 1]}),
            )?])?;
        }
        Ok(collection)
    };
    Ok([
        fill(
            "indexed",
            Policy::new().text_index("/a", Language::English)?,
        )?,
        fill("scanned", Policy::new().exclude("/*")?)?,
    ])
}

static COLLECTIONS: LazyLock<Mutex<[Collection; 2]>> =
    LazyLock::new(|| Mutex::new(build().expect("the disk is sound")));

libfuzzer_sys::fuzz_target!(|text: &str| {
    let _any_outcome = (
        Filter::parse(text),
        text.parse::<Continuation>(),
        text.parse::<ChangeToken>(),
    );
    if text
        .to_ascii_lowercase()
        .split(|letter: char| !letter.is_ascii_alphabetic())
        .any(|word| word.starts_with("getcurrent") || VARYING.contains(&word))
    {
        return;
    }
    for start in [
        "",
        "SELECT ",
        "SELECT * FROM c WHERE c.a ",
        "SELECT TOP 1 VALUE c.id FROM c ORDER BY c.",
        "SELECT COUNT(1) FROM c GROUP BY c.",
        "SELECT t FROM c JOIN t IN ",
        "SELECT VALUE RegexMatch('abc', '",
        "SELECT VALUE DateTimeAdd('mm', 1, '",
        "SELECT * FROM c WHERE FullTextContainsAny(c.a, '",
        "SELECT * FROM c ORDER BY RANK FullTextScore(c.a, '",
        "SELECT * FROM c ORDER BY RANK RRF(VectorDistance(c.v, @v), FullTextScore(c.a, 'x'",
        "SELECT TOP 3 * FROM c ORDER BY VectorDistance(c.v, @v",
    ] {
        if let Ok(sql) = Sql::with_parameters(&format!("{start}{text}"), &[("v", json!([1, 0]))]) {
            let collections = COLLECTIONS.lock().expect("a panic ends the process");
            let [indexed, scanned] = collections.each_ref().map(|collection| {
                collection
                    .query(&sql)
                    .take(1000)
                    .collect::<Result<Vec<Value>>>()
                    .ok()
            });
            assert_eq!(indexed, scanned);
        }
    }
});
