//! What queries mean, and how faulty ones are refused.

use std::num::NonZeroUsize;
use std::time::Duration;

use chainleaf_docstore::{
    Collection, Continuation, Document, Error, Filter, IndexOptions, Merger, Metric, Property, Sql,
};
use serde_json::{Value, json};

use crate::rows::{ask, rows, store};

fn books() -> Collection {
    let collection = store().collection_or_create("books").unwrap();
    collection
        .add_index("/v", IndexOptions::new(2).metric(Metric::Euclidean))
        .unwrap();
    let bodies = [
        json!({"id": "a", "year": 1999, "tags": ["x", "y"], "v": [0, 0]}),
        json!({"id": "b", "year": 2004, "tags": [], "v": [3, 4]}),
        json!({"id": "c", "year": 1999, "v": [0, 1]}),
        json!({"id": "d"}),
    ];
    collection
        .upsert(bodies.map(|body| Document::from_json(body).unwrap()))
        .unwrap();
    collection
}

#[test]
fn queries_mean_what_they_do_in_cosmos_db() {
    let books = books();
    for (query, expected) in [
        (
            "SELECT * FROM c WHERE c.id = 'c'",
            json!([{"id": "c", "year": 1999, "v": [0.0, 1.0]}]),
        ),
        (
            "select top 1 b.id, b.year + 1, b.no, b.tags[1] as t from books b",
            json!([{"id": "a", "$1": 2000, "t": "y"}]),
        ),
        ("SELECT DISTINCT VALUE c.year FROM c", json!([1999, 2004])),
        (
            "SELECT VALUE c.id FROM c ORDER BY c.year DESC, c.id DESC",
            json!(["b", "c", "a", "d"]),
        ),
        (
            "SELECT VALUE c.year FROM c ORDER BY c.id DESC OFFSET 1 LIMIT 1",
            json!([2004]),
        ),
        (
            "SELECT COUNT(1) n, COUNT(c.year) y, SUM(c.year) s, MIN(c.id) a, MAX(c.year) z FROM c",
            json!([{"n": 4, "y": 3, "s": 6002, "a": "a", "z": 2004}]),
        ),
        (
            "SELECT VALUE AVG(c.year) FROM c WHERE c.id IN ('a', 'b')",
            json!([2001.5]),
        ),
        ("SELECT VALUE AVG(c.year) FROM c WHERE false", json!([])),
        (
            "SELECT VALUE [1 + 2 * 3, 7 % 4, -(1 - 3), 1 / 2, 1 / 0, 9007199254740993 + 0]",
            json!([[7, 3, 2, 0.5, 9007199254740993_u64]]),
        ),
        (
            "SELECT VALUE ['abc' LIKE 'a_c', 'abc' LIKE '%[x-z]', 'a%' LIKE 'a!%' ESCAPE '!', 2 BETWEEN 1 AND 2]",
            json!([[true, false, true, true]]),
        ),
        (
            "SELECT VALUE [UPPER('é'), SUBSTRING('héllo', 1, 3), CONCAT('a', 'b') || 'c', LENGTH('né'), undefined ?? 1]",
            json!([["É", "éll", "abc", 2, 1]]),
        ),
        (
            "SELECT VALUE [ARRAY_SLICE([1, 2, 3], -2), ARRAY_LENGTH(ARRAY_CONCAT([1], [2])), true ? 1 : 2]",
            json!([[[2, 3], 2, 1]]),
        ),
        (
            "SELECT c.id, VectorDistance(c.v, [3, 4]) AS d FROM c ORDER BY VectorDistance(c.v, [3, 4]) OFFSET 0 LIMIT 1",
            json!([{"id": "b", "d": 0.0}]),
        ),
        (
            "SELECT VALUE c.id FROM c ORDER BY VectorDistance([3, 4], c.v)",
            json!(["b", "c", "a"]),
        ),
        (
            "SELECT VALUE c.id FROM c WHERE VectorDistance(c.v, [0, 0]) > 1",
            json!(["b"]),
        ),
        (
            "SELECT TOP 2 VALUE c.tags FROM c ORDER BY VectorDistance(c.v, [0, 1])",
            json!([["x", "y"], []]),
        ),
        (
            "SELECT TOP 1 VALUE c.id FROM c ORDER BY VectorDistance(c.v, [0, 1], true, {distanceFunction: 'DotProduct'})",
            json!(["b"]),
        ),
    ] {
        assert_eq!(Value::from(ask(&books, query)), expected, "{query}");
    }
}

#[test]
fn a_parameter_is_a_value_and_never_text() {
    let ids = |id: &str| {
        let parameters = [("@id", json!(id)), ("n", json!(1)), ("v", json!([0, 0]))];
        let sql = Sql::with_parameters(
            "SELECT TOP @n VALUE c.id FROM c WHERE c.id = @id ORDER BY VectorDistance(c.v, @v)",
            &parameters,
        );
        rows(&books(), &sql.unwrap()).0
    };
    assert_eq!(ids("b"), ["b"]);
    assert_eq!(ids("b' OR 'a' = 'a"), [""; 0]);
}

#[test]
fn an_error_points_at_its_place_and_says_whether_the_syntax_is_merely_unsupported() {
    for (query, place, words, unsupported) in [
        ("SELECT * FORM c", (1, 10), "FORM", false),
        (
            "SELECT 'é',\n  c.a FROM c WHERE c.b = 'open",
            (2, 26),
            "string",
            false,
        ),
        ("SELECT d.a FROM c", (1, 8), "d", false),
        ("SELECT VALUE @missing", (1, 14), "@missing", false),
        ("SELECT VALUE LOWER('a', 'b')", (1, 14), "1 argument", false),
        (
            "SELECT VALUE VectorDistance([1], [1], false, {speed: 1})",
            (1, 14),
            "speed",
            false,
        ),
        ("SELECT * FROM c JOIN t IN c.tags", (1, 17), "JOIN", true),
        ("SELECT c.a FROM c GROUP BY c.a", (1, 19), "GROUP BY", true),
        ("SELECT VALUE (SELECT 1)", (1, 15), "subquery", true),
    ] {
        let Err(Error::InvalidQuery(fault)) = Sql::parse(query) else {
            panic!("{query}")
        };
        assert!(fault.message.contains(words), "{query}: {fault}");
        assert_eq!(
            ((fault.line, fault.column), fault.unsupported),
            (place, unsupported),
            "{query}: {fault}"
        );
    }
}

#[test]
fn nesting_of_any_depth_is_refused_without_overflowing_the_stack() {
    for (open, close) in [
        ("(", ")"),
        ("[", "]"),
        ("NOT ", ""),
        ("- ", ""),
        ("{a:", "}"),
        ("ABS(", ")"),
        ("", " + c.a"),
        ("true ? 1 : ", ""),
    ] {
        let query = format!(
            "SELECT VALUE {}c.a{} FROM c",
            open.repeat(50_000),
            close.repeat(50_000)
        );
        assert!(
            matches!(Sql::parse(&query), Err(Error::InvalidQuery(_))),
            "{open}{close}"
        );
    }
    let deep = (0..50_000).fold(Property::new("a").is_defined(), |filter, _| {
        (!filter).and(Property::new("b").equals(1))
    });
    assert!(matches!(
        books().delete_matching(&deep, 1),
        Err(Error::InvalidQuery(_))
    ));
    let wide = Filter::any((0..50_000).map(|year| Property::new("year").equals(year)));
    assert_eq!(books().delete_matching(&wide, 10).unwrap().deleted, 3);
}

#[test]
fn a_query_with_no_time_resumes_from_tokens_and_gives_the_same_result() {
    let collection = store().collection_or_create("test").unwrap();
    collection
        .add_index("/v", IndexOptions::new(2).metric(Metric::Euclidean))
        .unwrap();
    let document = |id: u32| {
        Document::from_json(json!({"id": id, "n": id * 7 % 100, "v": [id * 13 % 997, id % 5]}))
            .unwrap()
    };
    collection.upsert((0..2500).map(document)).unwrap();
    for query in [
        "SELECT VALUE c.id FROM c WHERE c.n % 2 = 0 OFFSET 100 LIMIT 700",
        "SELECT DISTINCT VALUE c.n FROM c OFFSET 5 LIMIT 90",
        "SELECT TOP 30 c.id FROM c WHERE c.n > 10 ORDER BY c.n DESC",
        "SELECT DISTINCT TOP 30 VALUE c.n FROM c ORDER BY c.n",
        "SELECT SUM(c.n) s, AVG(c.id) a, MAX(c.n) m FROM c",
        "SELECT TOP 20 VALUE c.id FROM c ORDER BY VectorDistance(c.v, [500, 2], true)",
        "SELECT TOP 20 VALUE c.id FROM c WHERE c.n % 50 = 1 ORDER BY VectorDistance(c.v, [500, 2])",
    ] {
        let sql = Sql::parse(query).unwrap().time_budget(Duration::ZERO);
        let mut merger = Merger::new(&sql);
        let mut found = Vec::new();
        let mut token = None::<Continuation>;
        let mut pages = 0;
        while pages == 0 || token.is_some() {
            let page = collection.query_page(&sql, token.as_ref()).unwrap();
            token = page
                .continuation
                .as_ref()
                .map(|token| token.to_string().parse().unwrap());
            found.extend(merger.push(page));
            pages += 1;
        }
        found.extend(merger.finish());
        assert!(pages > 1, "{query}");
        assert_eq!(found, ask(&collection, query), "{query}");
    }
}

#[test]
fn a_token_is_refused_by_another_query_or_plan_and_when_damaged() {
    let books = books();
    let sql = |text| Sql::parse(text).unwrap().page_size(NonZeroUsize::MIN);
    let token = books
        .query_page(&sql("SELECT * FROM c"), None)
        .unwrap()
        .continuation
        .unwrap();
    assert!(matches!(
        books.query_page(&sql("SELECT c.id FROM c"), Some(&token)),
        Err(Error::InvalidContinuation)
    ));
    let nearest = sql("SELECT * FROM c ORDER BY VectorDistance(c.v, [0, 0])");
    let stale = books.query_page(&nearest, None).unwrap().continuation;
    books.drop_index("/v").unwrap();
    assert!(matches!(
        books.query_page(&nearest, stale.as_ref()),
        Err(Error::InvalidContinuation)
    ));
    let text = token.to_string();
    for damaged in [
        &text[1..],
        &text[..text.len() - 4],
        &text.replacen('A', "B", 2),
        "",
    ] {
        assert!(matches!(
            damaged.parse::<Continuation>(),
            Err(Error::InvalidContinuation)
        ));
    }
}
