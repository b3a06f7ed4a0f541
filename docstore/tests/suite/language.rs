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
            "SELECT c.id, t FROM c JOIN t IN c.tags",
            json!([{"id": "a", "t": "x"}, {"id": "a", "t": "y"}]),
        ),
        (
            "SELECT VALUE s || t FROM c JOIN s IN c.tags JOIN t IN c.tags WHERE s < t",
            json!(["xy"]),
        ),
        (
            "SELECT * FROM t IN c.tags ORDER BY t DESC",
            json!(["y", "x"]),
        ),
        ("SELECT * FROM books.tags", json!([["x", "y"], []])),
        (
            "SELECT tags FROM books.tags WHERE tags[0] = 'x'",
            json!([{"tags": ["x", "y"]}]),
        ),
        (
            "SELECT VALUE c.id FROM c WHERE EXISTS(SELECT VALUE t FROM t IN c.tags WHERE t = 'y')",
            json!(["a"]),
        ),
        (
            "SELECT VALUE ARRAY(SELECT VALUE UPPER(t) FROM t IN c.tags ORDER BY t DESC) FROM c",
            json!([["Y", "X"], [], [], []]),
        ),
        (
            "SELECT VALUE (SELECT VALUE COUNT(1) FROM t IN c.tags) FROM c",
            json!([2, 0, 0, 0]),
        ),
        (
            "SELECT TOP 2 (SELECT c.year WHERE c.year > 2000).year FROM c",
            json!([{}, {"year": 2004}]),
        ),
        (
            "SELECT VALUE age FROM c JOIN (SELECT VALUE 2010 - c.year) age WHERE age > 7",
            json!([11, 11]),
        ),
        (
            "SELECT VALUE COUNT(1) FROM c JOIN (SELECT VALUE t FROM t IN c.tags WHERE t > 'x')",
            json!([1]),
        ),
        (
            "SELECT VALUE n FROM c JOIN n IN (SELECT VALUE [1, 2]) WHERE c.id = 'd'",
            json!([1, 2]),
        ),
        (
            "SELECT c.year, COUNT(1) AS n FROM c GROUP BY c.year",
            json!([{"n": 1}, {"year": 1999, "n": 2}, {"year": 2004, "n": 1}]),
        ),
        (
            "SELECT TOP 1 VALUE c.year FROM c GROUP BY c.year ORDER BY COUNT(1) DESC",
            json!([1999]),
        ),
        (
            "SELECT VALUE c.year % 2 FROM c GROUP BY c.year % 2 ORDER BY c.year % 2 DESC",
            json!([1, 0]),
        ),
        (
            "SELECT VALUE g.year FROM (SELECT c.year, COUNT(1) AS n FROM c GROUP BY c.year) g WHERE g.n > 1",
            json!([1999]),
        ),
        (
            "SELECT VALUE COUNT(1) FROM (SELECT DISTINCT VALUE c.year FROM c)",
            json!([2]),
        ),
        (
            "SELECT VALUE COUNT(1) FROM c WHERE false GROUP BY c.year",
            json!([]),
        ),
        (
            "SELECT VALUE c.id FROM c GROUP BY c.year ORDER BY VectorDistance(c.v, [0, 2])",
            json!(["c", "b"]),
        ),
        (
            "SELECT TOP 1 VALUE t FROM c JOIN t IN c.tags ORDER BY VectorDistance(c.v, [3, 4])",
            json!(["x"]),
        ),
        (
            "SELECT TOP 1 VALUE c.id FROM c ORDER BY VectorDistance(c.v, [3, 4], false, {filterPriority: 0.5})",
            json!(["b"]),
        ),
        (
            "SELECT /* all but one */ VALUE DOCUMENTID(c) FROM c WHERE c.year < Infinity",
            json!([0, 1, 2]),
        ),
        (
            "SELECT TOP 1 c._ts, c._etag FROM c",
            json!([{"_ts": 1_700_000_000, "_etag": "\"1\""}]),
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
        ("SELECT * FROM c JOIN t IN c.tags", (1, 8), "JOIN", false),
        ("SELECT c.b FROM c GROUP BY c.a", (1, 8), "GROUP BY", false),
        (
            "SELECT t FROM c JOIN t IN d.tags",
            (1, 27),
            "d is unknown",
            false,
        ),
        (
            "SELECT c FROM c JOIN c IN c.tags",
            (1, 22),
            "two sources",
            false,
        ),
        (
            "SELECT (SELECT t FROM t IN c.tags) FROM c",
            (1, 8),
            "several rows",
            false,
        ),
        (
            "SELECT COUNT(1) n FROM c GROUP BY c.a ORDER BY n",
            (1, 48),
            "n is unknown",
            false,
        ),
        (
            "SELECT VectorDistance(x.v, [1]) FROM (SELECT * FROM c) x",
            (1, 8),
            "distanceFunction",
            false,
        ),
        ("SELECT 1 /* open", (1, 10), "comment", false),
        ("SELECT VALUE ST_AREA({})", (1, 14), "ST_AREA", true),
        ("SELECT VALUE udf.tax(1)", (1, 14), "user-defined", true),
        (
            "SELECT VALUE RegexMatch('a', '(?=a)')",
            (1, 14),
            "lookaround",
            true,
        ),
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
        ("(SELECT VALUE ", ")"),
        ("EXISTS(SELECT 1 FROM (SELECT VALUE ", "))"),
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
        "SELECT TOP 30 c.id FROM c WHERE c.n > 10 ORDER BY c.n + 0 DESC",
        "SELECT TOP 100 c.id FROM c ORDER BY c.id DESC",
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
