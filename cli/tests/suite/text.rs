//! Text indexes, and keyword and hybrid search.

use serde_json::{Value, json};

use crate::shell::Shell;

fn ids(shell: &Shell, line: &str) -> Value {
    let hits = shell.json(line).remove(0)["hits"].take();
    hits.as_array()
        .unwrap()
        .iter()
        .map(|hit| hit["id"].clone())
        .collect()
}

#[test]
fn text_is_indexed_searched_exported_salvaged_and_dropped() {
    let shell = Shell::new();
    shell.write(
        "a.jsonl",
        r#"{"id": "1", "text": "Die roten Häuser", "embedding": [0, 1]}
           {"id": "2", "text": "Ein Wolf", "embedding": [1, 0]}"#,
    );
    shell.json("import db a.jsonl");
    shell.fails("search db --text Haus", "chainleaf text-index");
    shell.exits(2, "import db a.jsonl --text-language de-DE");
    shell.json("import db a.jsonl --text-path /text --text-language de-de");
    shell.json("import db a.jsonl --text-path /text");
    shell.fails(
        "text-index db /text --text-language plain",
        "drop that first",
    );

    let found = shell.json("search db --text Haus --ids-only").remove(0);
    assert_eq!(
        found["hits"],
        json!([{"id": "1", "score": found["hits"][0]["score"]}])
    );
    assert_eq!(found["stats"]["text_plan"], "index");
    let fused = shell
        .json("search db --text Haus --like 2 --weights 100,1")
        .remove(0);
    let scores = |hit: &Value| json!([hit["id"], hit["vector_score"], hit["text_score"]]);
    assert_eq!(scores(&fused["hits"][0]), json!(["2", 1.0, 0.0]));
    assert_eq!(
        scores(&fused["hits"][1]),
        json!(["1", 0.0, found["hits"][0]["score"]])
    );
    shell.fails("search db --text Haus --rerank 5", "has a vector");

    shell.json("export db out.jsonl");
    shell.json("import copy out.jsonl");
    shell.json("salvage db saved");
    for store in ["copy", "saved"] {
        assert_eq!(
            ids(&shell, &format!("search {store} --text Haus")),
            json!(["1"])
        );
        let indexes =
            shell.json(&format!("stats {store}"))[0]["collections"][0]["text_indexes"].take();
        assert_eq!(
            indexes,
            json!([{"path": "/text", "language": "de-DE", "documents": 2, "words": 3}])
        );
    }
    shell.json("text-index db /text --drop");
    shell.fails("text-index db /text --drop", "no text index");
    assert!(
        shell
            .import("a.jsonl --text-path /txet")
            .1
            .contains("No document has text at /txet")
    );
}

#[test]
fn keyword_search_on_scifact_is_as_good_as_published_bm25() {
    let Some(inputs) = std::env::var_os("CHAINLEAF_INPUTS") else {
        return eprintln!("skipped: CHAINLEAF_INPUTS is not set");
    };
    let folder = std::path::Path::new(&inputs).join("scifact");
    let shell = Shell::new();
    shell.json(&format!(
        "import db `{}` --text-path /text",
        folder.join("corpus.jsonl.gz").display()
    ));
    let queries = std::fs::read_to_string(folder.join("queries.jsonl")).unwrap();
    let gain = |rank: usize| 1.0 / (rank as f64 + 2.0).log2();
    let ndcg = |line: &str| {
        let query: Value = line.parse().unwrap();
        let relevant = query["relevant"].as_array().unwrap();
        let found = ids(
            &shell,
            &format!(
                "search db --ids-only --text `{}`",
                query["text"].as_str().unwrap()
            ),
        );
        let ranks = (0..10).filter(|&rank| relevant.contains(&found[rank]));
        ranks.map(gain).sum::<f64>() / (0..relevant.len().min(10)).map(gain).sum::<f64>()
    };
    let mean = queries.lines().map(ndcg).sum::<f64>() / queries.lines().count() as f64;
    assert!(mean >= 0.675, "{mean}");
}
