//! Texts and queries of extreme sizes.

use chainleaf_docstore::{DOCUMENT_BYTES_MAX, Error, Filter, Language, Search, Sql};
use serde_json::{Value, json};

use super::{ids, with};
use crate::rows::{ask, assert_settles};

#[test]
fn a_string_as_large_as_a_document_is_indexed_to_its_last_word() {
    let bytes = DOCUMENT_BYTES_MAX - 100;
    let mut words = String::new();
    for number in (0..50_000).cycle() {
        words += &format!("a_rather_long_word_{number} ");
        if words.len() > bytes - 50 {
            break;
        }
    }
    let texts = [
        words + "red needle",
        "x".repeat(bytes),
        "needle red".to_owned(),
    ];
    let collection = with(Some(Language::English), texts.map(Value::from));
    assert_eq!(ids(&collection, &Search::for_text("needle")), [2, 0]);
    assert_eq!(ids(&collection, &Search::for_text(&"x".repeat(999))), [1]);
    assert_eq!(
        ask(
            &collection,
            "SELECT VALUE c.n FROM c WHERE FullTextContains(c.t, 'red needle')"
        ),
        [0]
    );
    collection.delete(["0"]).unwrap();
    assert_settles(&collection);
}

#[test]
fn a_query_has_up_to_1024_words_and_stop_words_alone_match_nothing() {
    let collection = with(
        Some(Language::English),
        [json!("the w5"), json!("w1023 w7")],
    );
    let words = |count| Vec::from_iter((0..count).map(|number| format!("w{number}")));
    assert_eq!(
        ids(&collection, &Search::for_text(&words(1024).join(" "))),
        [1, 0]
    );
    for text in [
        words(10_000).join(" "),
        "x".repeat(16 << 20),
        "東".repeat(2000),
    ] {
        let refused = collection.search(&Search::for_text(&text));
        assert!(
            matches!(refused, Err(Error::InvalidSearch(cause)) if cause.contains("1,024 words"))
        );
    }
    for rest in [
        "ORDER BY RANK FullTextScore(c.t, @terms)",
        "WHERE FullTextContainsAny(c.t, @terms)",
    ] {
        let parse = |count| {
            Sql::with_parameters(
                &format!("SELECT * FROM c {rest}"),
                &[("terms", json!(words(count)))],
            )
        };
        assert_eq!(
            collection
                .query(&parse(1024).unwrap())
                .map(Result::unwrap)
                .count(),
            2
        );
        assert!(
            parse(10_000)
                .unwrap_err()
                .to_string()
                .contains("1,024 words")
        );
    }
    for text in ["the of AND", "", "?!"] {
        assert_eq!(ids(&collection, &Search::for_text(text)), [0; 0]);
        let query = format!("SELECT VALUE c.n FROM c ORDER BY RANK FullTextScore(c.t, '{text}')");
        assert_eq!(ask(&collection, &query), [0, 1]);
    }
}

#[test]
fn deleting_long_texts_by_filter_commits_several_batches_and_keeps_to_its_count() {
    let texts = (0..12).map(|_| Value::from("x".repeat(1 << 20)));
    let collection = with(Some(Language::Plain), texts);
    let before = collection.delete(["0"]).unwrap().version;
    let written = collection
        .delete_matching(&Filter::parse("true").unwrap(), 9)
        .unwrap();
    assert_eq!((written.deleted, collection.count().unwrap()), (9, 2));
    assert_eq!(written.version.0 - before.0, 3);
}
