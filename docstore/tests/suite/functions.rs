//! The built-in functions and operators, where Microsoft's samples leave off.

use chainleaf_docstore::Document;
use serde_json::{Value, json};

use crate::rows::{ask, store};

const UNDEFINED: &str = "undefined";

#[test]
fn each_function_gives_its_documented_result() {
    let collection = store().collection_or_create("test").unwrap();
    for (expression, expected) in [
        ("ARRAY_CONTAINS_ANY([1,2], 1, undefined)", "true"),
        ("ARRAY_CONTAINS_ANY([1,2], 5, undefined)", UNDEFINED),
        ("ARRAY_CONTAINS_ALL([1,2], 5, undefined)", "false"),
        ("ARRAY_CONTAINS_ALL([1,2], 1, undefined)", UNDEFINED),
        (
            "[ARRAY_SUM([1,2]), ARRAY_AVG([1,2]), ARRAY_MIN([1,'a']), ARRAY_MAX([1,'a']), ARRAY_MEDIAN([4,1,2,3])]",
            r#"[3,1.5,1,"a",2.5]"#,
        ),
        (
            "[SetUnion([1,2,1], [3,1.0]), SetDifference([1,2,2], [1]), SetEqual([1,2], [2,1,1])]",
            "[[1,2,3],[2],true]",
        ),
        (
            "[LTRIM('--a-', '-'), RTRIM('-a-_', '_-'), TRIM(' a ', '')]",
            r#"["a-","-a"," a "]"#,
        ),
        (
            "[StringSplit('a, b', ', '), StringSplit('ab', ''), StringJoin(['a','b'], '+')]",
            r#"[["a","b"],["ab"],"a+b"]"#,
        ),
        ("StringJoin(['a', 1], '')", UNDEFINED),
        (
            "[LastIndexOf('abcdeabc', 'abc'), LastIndexOf('abcdeabc', 'abc', 6), LastIndexOf('é', 'x')]",
            "[5,0,-1]",
        ),
        (
            "[SubstringBefore('a.b.c', '.'), SubstringAfter('a.b.c', '.'), LastSubstringBefore('a.b.c', '.'), LastSubstringAfter('a.b.c', '.')]",
            r#"["a","b.c","a.b","c"]"#,
        ),
        (
            "[CONTAINS_ALL_CI('Red fox', 'RED', 'fox'), CONTAINS_ALL_CS('Red fox', 'red'), CONTAINS_ANY_CS('Red', 'x', 'e')]",
            "[true,false,true]",
        ),
        (
            "[StringToBoolean(' true '), StringToNull('null'), StringToNull('NULL'), StringToArray('{}')]",
            "[true,null]",
        ),
        (
            "[ToString(NaN), ToString(-Infinity), ToString([1, {a: 2}])]",
            r#"["NaN","-Infinity","[1,{\"a\":2}]"]"#,
        ),
        (
            "[1 < Infinity, -Infinity >= 1, 1 = NaN, 'a' != NaN, 1 BETWEEN -Infinity AND Infinity, NaN + 1]",
            "[true,false,false,true,true]",
        ),
        (
            r"[RegexMatch('a\nb', '^b', 'm'), RegexMatch('a\nb', 'a.b'), RegexMatch('a', '('), RegexMatch('a', 'a', 'q')]",
            "[true,false]",
        ),
        (
            r"[RegexMatch('a-b.c', '^[\\w-.]{1,255}$'), RegexMatch('é', '\\w'), RegexMatch('a 1\\d', '\\b\\d\\\\d')]",
            "[true,false,true]",
        ),
        (
            "[RegexExtract('A12-B34', '([A-Z])([0-9]+)', '', 2), RegexExtractAll('A12-B34', '[0-9]+')]",
            r#"["12",["12","34"]]"#,
        ),
        (
            "['abcabd' LIKE '%ab_%d', 'abcabd' LIKE '%b%b_', 'ab' LIKE 'ab%b', 'é' LIKE '%%_', 'a' LIKE '']",
            "[true,true,false,true,false]",
        ),
        (
            "[6 & 3, 6 | 3, 6 ^ 3, ~6, 1 << 33, -8 >> 1, -8 >>> 28, 5.9 & 7, 4294967297 | 0, 1 | 2 = 3]",
            "[2,7,5,-7,2,-4,15,5,1,true]",
        ),
        (
            "[IntAdd(9223372036854775807, 1), IntMod(-12, -5), IntBitNot(65), IntMul(3, 0.5), IntMod(1, 0)]",
            "[-9223372036854775808,-2,-66]",
        ),
        (
            "[SQUARE(3), DEGREES(PI()), RADIANS(270), LOG(2, 10), NumberBin(-7, 5), ASIN(2), RAND() < 1]",
            "[9,180,4.71238898038469,0.3010299956639812,-10,true]",
        ),
        (
            "DateTimeAdd('month', 1, '2024-01-31')",
            r#""2024-02-29T00:00:00.0000000Z""#,
        ),
        (
            "DateTimeAdd('ns', 100, '2024-01-01T02:00:00+01:00')",
            r#""2024-01-01T01:00:00.0000001Z""#,
        ),
        ("DateTimeAdd('year', 8000, '2024-01-01')", UNDEFINED),
        (
            "DateTimeAdd('dd', 9223372036854775807, '2024-01-01')",
            UNDEFINED,
        ),
        (
            "DateTimeBin('2024-05-20T10:00:00Z', 'mm', 3)",
            r#""2024-04-01T00:00:00.0000000Z""#,
        ),
        (
            "TicksToDateTime(15973607943002652)",
            r#""2020-08-13T23:19:54.3002652Z""#,
        ),
        (
            "[DateTimeToTimestamp('2020-07-09T23:20:13.4575530Z'), YEAR('2024-10-10 14:40:20'), DAY('2023-02-29')]",
            "[1594336813457,2024]",
        ),
        (
            "DateTimeFormat('2024-10-09T14:40:20.5Z', 'dd/MM/yy HH:mm:ss.FFF')",
            r#""09/10/24 14:40:20.5""#,
        ),
        (
            "[GetCurrentTicks() = GetCurrentTicksStatic(), DateTimeDiff('hh', AGO('dd', 1), NOW()), GetCurrentDateTime() > '2024']",
            "[true,24,true]",
        ),
    ] {
        let found = ask(&collection, &format!("SELECT VALUE {expression}"));
        let found = found.first().map_or(UNDEFINED.to_owned(), Value::to_string);
        assert_eq!(found, expected, "{expression}");
    }
}

#[test]
fn each_row_gets_its_own_random_number_and_the_same_time() {
    let collection = store().collection_or_create("test").unwrap();
    collection
        .upsert((0..500).map(|id| Document::new(id.to_string(), json!({}))))
        .unwrap();
    assert_eq!(
        ask(&collection, "SELECT DISTINCT VALUE RAND() FROM c").len(),
        500
    );
    assert_eq!(
        ask(
            &collection,
            "SELECT DISTINCT VALUE GetCurrentTicks() FROM c"
        )
        .len(),
        1
    );
}
