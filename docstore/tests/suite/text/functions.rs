//! `FullTextContains` and `ORDER BY RANK FullTextScore`.

use chainleaf_docstore::{Error, FilterPlan, Language, Policy, Search, Sql};
use fastrand::Rng;
use serde_json::{Value, json};

use super::{ids, with};
use crate::rows::{ask, by_pages, rows, store};

fn samples() -> Vec<Value> {
    vec![
        json!("The red bicycles of the Bank of America"),
        json!("A bicycle, red and blue"),
        json!(["red", "bicycle", 7]),
        json!("bank america"),
        json!("東京都に行きます"),
        json!("京都と東北"),
        json!(""),
        json!(7),
    ]
}

#[test]
fn conditions_match_words_phrases_and_fuzzy_terms_with_an_index_and_without() {
    let collections = [None, Some(Language::English)].map(|language| with(language, samples()));
    for (condition, expected, plan) in [
        (
            "FullTextContains(c.t, 'BICYCLE')",
            json!([0, 1, 2]),
            FilterPlan::Index,
        ),
        (
            "FullTextContains(c.t, 'red bicycle')",
            json!([0]),
            FilterPlan::IndexAndDocuments,
        ),
        (
            "FullTextContains(c.t, 'the bank in America')",
            json!([0]),
            FilterPlan::IndexAndDocuments,
        ),
        (
            "FullTextContains(c.t, 'bank America')",
            json!([3]),
            FilterPlan::IndexAndDocuments,
        ),
        (
            "FullTextContains(c.t, '東京')",
            json!([4]),
            FilterPlan::IndexAndDocuments,
        ),
        (
            "FullTextContains(c.t, '都')",
            json!([4, 5]),
            FilterPlan::Index,
        ),
        ("FullTextContains(c.t, 'the')", json!([]), FilterPlan::Index),
        (
            "FullTextContainsAll(c.t, 'red', 'the', 'blue')",
            json!([1]),
            FilterPlan::Index,
        ),
        (
            "FullTextContainsAll(c.t, ['bank', 'red'])",
            json!([0]),
            FilterPlan::Index,
        ),
        (
            "FullTextContainsAny(c.t, 'blue', 'a', 'bank')",
            json!([0, 1, 3]),
            FilterPlan::Index,
        ),
        (
            "FullTextContains(c.t, {term: 'bycicle', distance: 1})",
            json!([]),
            FilterPlan::Index,
        ),
        (
            "FullTextContains(c.t, {term: 'bycicle', distance: 2})",
            json!([0, 1, 2]),
            FilterPlan::Index,
        ),
        (
            "FullTextContainsAll(c.t, {term: 'bnak', distance: 1}, 'red')",
            json!([0]),
            FilterPlan::Index,
        ),
        (
            "NOT FullTextContains(c.t, 'red')",
            json!([3, 4, 5, 6]),
            FilterPlan::IndexAndDocuments,
        ),
        (
            "FullTextContains(c.t, 'blue') OR c.n = 7",
            json!([1, 7]),
            FilterPlan::Index,
        ),
    ] {
        let sql = Sql::parse(&format!("SELECT VALUE c.n FROM c WHERE {condition}")).unwrap();
        let [scanned, indexed] = collections
            .each_ref()
            .map(|collection| rows(collection, &sql));
        assert_eq!(
            (json!(scanned.0), json!(indexed.0)),
            (expected.clone(), expected),
            "{condition}"
        );
        assert_eq!(indexed.1.filter, plan, "{condition}");
    }
}

#[test]
fn the_language_of_the_index_decides_what_matches() {
    for (language, text, query, other) in [
        (Language::German, "Die Häuser", "haus", "die"),
        (Language::Spanish, "las canciones", "Canción", "las"),
        (Language::French, "près de l’eau", "eaux", "l"),
        (Language::Italian, "dell'amicizia", "amicizie", "dell"),
        (Language::Portuguese, "as meninas", "menina", "as"),
        (
            Language::Plain,
            "call os.path.join(a)",
            "path.join",
            "joins",
        ),
        (Language::Plain, "to be or not", "to be", "the"),
    ] {
        let collection = with(Some(language), [json!(text), json!("x")]);
        for (words, expected) in [(query, vec![0]), (other, vec![])] {
            assert_eq!(
                ids(&collection, &Search::for_text(words)),
                expected,
                "{words}"
            );
            let query = format!("SELECT VALUE FullTextContains(c.t, '{words}') FROM c");
            assert_eq!(
                ask(&collection, &query),
                [!expected.is_empty(), false],
                "{words}"
            );
        }
    }
    let code = with(
        Some(Language::Plain),
        [json!("join os path"), json!("os.path.join")],
    );
    assert_eq!(ids(&code, &Search::for_text("os.path.join")), [1, 0]);
    let places = with(Some(Language::English), samples());
    assert_eq!(ids(&places, &Search::for_text("東京")), [4, 5]);
}

#[test]
fn a_ranking_orders_every_match_of_the_filter_and_takes_the_other_clauses() {
    let collection = with(Some(Language::English), samples());
    for (query, expected) in [
        (
            "SELECT VALUE c.n FROM c ORDER BY RANK FullTextScore(c.t, 'bank', 'the')",
            json!([3, 0, 1, 2, 4, 5, 6, 7]),
        ),
        (
            "SELECT TOP 3 VALUE c.n FROM c WHERE c.n > 0 ORDER BY RANK FullTextScore(c.t, ['blue'])",
            json!([1, 2, 3]),
        ),
        (
            "SELECT TOP 2 VALUE c.n FROM c ORDER BY RANK FullTextScore(c.t, 'red bicycle', 'of')",
            json!([0, 1]),
        ),
        (
            "SELECT VALUE c.n FROM c ORDER BY RANK FullTextScore(c['t'], 'red') OFFSET 1 LIMIT 2",
            json!([1, 0]),
        ),
        (
            "SELECT TOP 1 VALUE c.n FROM c ORDER BY RANK FullTextScore(c.t, {term: 'bleu', distance: 1})",
            json!([1]),
        ),
        (
            "SELECT TOP 1 VALUE c.t[1] FROM c ORDER BY RANK FullTextScore(c.t, 'bank')",
            json!(["bicycle"]),
        ),
        (
            "SELECT DISTINCT TOP 2 VALUE c.n < 3 FROM c ORDER BY RANK FullTextScore(c.t, 'red')",
            json!([true, false]),
        ),
        (
            "SELECT VALUE c.n FROM c GROUP BY c.n % 2 ORDER BY RANK FullTextScore(c.t, 'red')",
            json!([2, 1]),
        ),
        (
            "SELECT VALUE SUM(x) FROM (SELECT TOP 2 VALUE c.n FROM c ORDER BY RANK FullTextScore(c.t, 'red')) x",
            json!([3]),
        ),
    ] {
        assert_eq!(json!(ask(&collection, query)), expected, "{query}");
    }
}

#[test]
fn random_rankings_are_the_same_by_index_and_by_scan_on_any_partitions_paged_and_whole() {
    let mut random = Rng::with_seed(3);
    let word = |random: &mut Rng| match random.u32(..8) {
        0 => "the".to_owned(),
        _ => String::from_iter((0..random.usize(1..4)).map(|_| random.char('p'..='s'))),
    };
    let words = |random: &mut Rng, most| {
        Vec::from_iter((0..random.usize(..=most)).map(|_| word(random))).join(" ")
    };
    let texts = Vec::from_iter((0..700).map(|_| json!(words(&mut random, 9))));
    let scanned = with(None, texts.clone());
    let indexed = with(Some(Language::English), texts);
    for round in 0..120 {
        if round == 60 {
            indexed.repartition(3).unwrap();
        }
        let mut terms = || {
            let terms = (0..random.usize(1..4)).map(|_| match random.u32(..4) {
                0 => json!({"term": word(&mut random), "distance": random.u8(..3)}),
                _ => json!(words(&mut random, 3)),
            });
            Value::from_iter(terms)
        };
        let [first, second, third] = [terms(), terms(), terms()];
        let filter = [
            "true".to_owned(),
            format!("FullTextContainsAny(c.t, {third})"),
            format!("NOT FullTextContainsAll(c.t, {third})"),
        ];
        let rank = [
            format!("FullTextScore(c.t, {first})"),
            format!("RRF(FullTextScore(c.t, {first}), FullTextScore(c.t, {second}), [2, -1])"),
        ];
        let query = format!(
            "SELECT VALUE c.n FROM c WHERE {} ORDER BY RANK {} {}",
            filter[round % 3],
            rank[round % 2],
            ["LIMIT 10", "OFFSET 300 LIMIT 7", "", "LIMIT 150", "LIMIT 1"][round % 5]
        );
        let expected = ask(&scanned, &query);
        assert_eq!(ask(&indexed, &query), expected, "{query}");
        let paged = Sql::parse(&query)
            .unwrap()
            .page_size(90.try_into().unwrap());
        assert_eq!(by_pages(&indexed, &paged, || {}), expected, "{query}");
    }
}

#[test]
fn misuse_is_refused_by_its_cause() {
    for (query, cause) in [
        (
            "SELECT FullTextScore(c.t, 'a') FROM c",
            "can only follow ORDER BY RANK",
        ),
        (
            "SELECT * FROM c ORDER BY FullTextScore(c.t, 'a')",
            "can only follow ORDER BY RANK",
        ),
        ("SELECT * FROM c ORDER BY RANK c.n", "takes FullTextScore"),
        (
            "SELECT * FROM c ORDER BY RANK FullTextScore(c.t, 'a') DESC",
            "no ASC, DESC",
        ),
        (
            "SELECT * FROM c ORDER BY RANK FullTextScore(c.t, 'a'), c.n",
            "second key",
        ),
        (
            "SELECT * FROM c ORDER BY RANK FullTextScore(c.t)",
            "one or more terms",
        ),
        (
            "SELECT * FROM c ORDER BY RANK FullTextScore(LOWER(c.t), 'a')",
            "path of the document",
        ),
        (
            "SELECT * FROM c ORDER BY RANK RRF(FullTextScore(c.t, 'a'))",
            "RRF takes 2",
        ),
        (
            "SELECT * FROM c ORDER BY RANK RRF(FullTextScore(c.t, 'a'), FullTextScore(c.t, 'b'), [1])",
            "one for each",
        ),
        (
            "SELECT x FROM c JOIN x IN c.t ORDER BY RANK FullTextScore(c.t, 'a')",
            "with a join",
        ),
        (
            "SELECT * FROM c WHERE FullTextContains(c.t, 'a', 'b')",
            "FullTextContainsAll",
        ),
        (
            "SELECT * FROM c WHERE FullTextContains(c.t, c.n)",
            "constants or parameters",
        ),
        (
            "SELECT * FROM c WHERE FullTextContains(c.t, 7)",
            "must be a string",
        ),
        (
            "SELECT * FROM c WHERE FullTextContains(c.t, {term: 'a', distance: 3})",
            "0, 1 or 2",
        ),
        (
            "SELECT * FROM c WHERE FullTextContains(c.t, {term: 'a b', distance: 1})",
            "one word",
        ),
    ] {
        let error = Sql::parse(query).unwrap_err().to_string();
        assert!(error.contains(cause), "{query}: {error}");
    }
}

#[test]
fn a_cosmos_policy_makes_text_indexes() {
    let container = json!({
        "fullTextPolicy": {
            "defaultLanguage": "fr-FR",
            "fullTextPaths": [{"path": "/a", "language": "de-DE"}, {"path": "/\"b c\"", "stopWords": "none"}],
        },
        "indexingPolicy": {"fullTextIndexes": [{"path": "/a"}, {"path": "/d"}]},
    });
    assert_eq!(
        Policy::ignored_keys(&container),
        ["fullTextPolicy.fullTextPaths[1].stopWords"]
    );
    let policy = Policy::from_json(&container).unwrap();
    let expected = [
        ("/a", Language::German),
        ("/b c", Language::French),
        ("/d", Language::French),
    ];
    let collection = store().collection_with_policy("test", &policy).unwrap();
    assert_eq!(
        collection.policy().unwrap().text_indexes(),
        expected.map(|(path, language)| (path.to_owned(), language))
    );

    for (path, cause) in [
        (json!({"path": "/a/[]"}), "wildcard"),
        (json!({"path": "/a", "language": "xx"}), "en-US"),
    ] {
        let refused = Policy::from_json(&json!({"fullTextPolicy": {"fullTextPaths": [path]}}));
        assert!(matches!(refused, Err(Error::InvalidPolicy(message)) if message.contains(cause)));
    }
}

#[test]
fn a_ranked_query_that_resumes_after_a_write_neither_skips_nor_repeats_a_row() {
    let collection = with(Some(Language::English), vec![json!("fox"); 9]);
    let sql = Sql::parse("SELECT VALUE c.n FROM c ORDER BY RANK FullTextScore(c.t, 'fox')");
    let sql = sql.unwrap().page_size(3.try_into().unwrap());
    let first = collection.query_page(&sql, None).unwrap();
    collection.delete(["0", "1"]).unwrap();
    let rest = collection.query(&sql).resume(first.continuation.unwrap());
    assert_eq!(Vec::from_iter(rest.map(Result::unwrap)), [3, 4, 5, 6, 7, 8]);
}

#[test]
fn text_behind_an_alias_is_never_analysed_in_the_wrong_language() {
    for query in [
        "SELECT VALUE FullTextContains(c.t, 'house') FROM c GROUP BY c.t",
        "SELECT VALUE true FROM (SELECT * FROM c) d WHERE FullTextContains(d.t, 'house')",
        "SELECT VALUE true FROM c JOIN g IN c.t WHERE FullTextContains(g, 'house')",
        "SELECT VALUE EXISTS(SELECT 1 FROM g IN c.t WHERE FullTextContains(g, 'house')) FROM c",
    ] {
        let english = with(Some(Language::English), [json!(["houses"])]);
        assert_eq!(ask(&english, query), [true]);
        let german = with(Some(Language::German), [json!(["Häuser"])]);
        let first = german.query(&Sql::parse(query).unwrap()).next().unwrap();
        assert!(first.unwrap_err().to_string().contains("alias"), "{query}");
    }
}

#[test]
fn a_fuzzy_term_can_have_an_apostrophe_and_a_path_cannot_have_a_wildcard() {
    for &language in Language::ALL {
        let collection = with(Some(language), [json!("O'Connor"), json!("Smith")]);
        let query = r#"SELECT VALUE c.n FROM c WHERE FullTextContains(c.t, {term: "O'Conor", distance: 1})"#;
        assert_eq!(ask(&collection, query), [0], "{language}");
        assert!(collection.add_text_index("/t/[]", language).is_err());
    }
}
