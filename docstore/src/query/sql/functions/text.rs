//! Functions of strings. Lengths and positions count Unicode characters, from 0.

use serde_json::Value;

use super::function::{Arguments, Function, MANY, RESULT_LENGTH_MAX, function};
use super::like;

pub(super) static FUNCTIONS: &[Function] = &[
    function("CONCAT", 2..=MANY, concatenate),
    function("||", 2..=2, concatenate),
    function("LIKE", 2..=3, like::evaluate),
    function("CONTAINS", 2..=3, |given| {
        test(given, |text, part| text.contains(part))
    }),
    function("STARTSWITH", 2..=3, |given| {
        test(given, |text, part| text.starts_with(part))
    }),
    function("ENDSWITH", 2..=3, |given| {
        test(given, |text, part| text.ends_with(part))
    }),
    function("STRINGEQUALS", 2..=3, |given| {
        test(given, |text, other| text == other)
    }),
    function("INDEX_OF", 2..=3, index_of),
    function("LENGTH", 1..=1, |given| {
        Some(given.text(0)?.chars().count().into())
    }),
    function("LOWER", 1..=1, |given| {
        Some(given.text(0)?.to_lowercase().into())
    }),
    function("UPPER", 1..=1, |given| {
        Some(given.text(0)?.to_uppercase().into())
    }),
    function("TRIM", 1..=1, |given| Some(given.text(0)?.trim().into())),
    function("LTRIM", 1..=1, |given| {
        Some(given.text(0)?.trim_start().into())
    }),
    function("RTRIM", 1..=1, |given| {
        Some(given.text(0)?.trim_end().into())
    }),
    function("REVERSE", 1..=1, |given| {
        Some(given.text(0)?.chars().rev().collect::<String>().into())
    }),
    function("LEFT", 2..=2, |given| {
        Some(part(given.text(0)?, 0, given.size(1)?))
    }),
    function("RIGHT", 2..=2, |given| {
        let text = given.text(0)?;
        Some(part(
            text,
            text.chars().count().saturating_sub(given.size(1)?),
            usize::MAX,
        ))
    }),
    function("SUBSTRING", 2..=3, |given| {
        Some(part(
            given.text(0)?,
            given.size(1)?,
            given.or(2, Arguments::size, usize::MAX)?,
        ))
    }),
    function("REPLACE", 3..=3, replace),
    function("REPLICATE", 2..=2, |given| {
        let text = given.text(0)?;
        let times = given.size(1)?;
        (given.number(1)? >= 0.0 && text.len().checked_mul(times)? <= RESULT_LENGTH_MAX)
            .then(|| text.repeat(times).into())
    }),
    function("TOSTRING", 1..=1, |given| match given.value(0)? {
        text @ Value::String(_) => Some(text.clone()),
        other => Some(other.to_string())
            .filter(|text| text.len() <= RESULT_LENGTH_MAX)
            .map(Value::from),
    }),
    function("STRINGTONUMBER", 1..=1, |given| {
        given.text(0)?.trim().parse().ok().map(Value::Number)
    }),
];

/// A test of two strings, which ignores letter case if the third argument says so.
fn test(given: Arguments<'_>, test: fn(&str, &str) -> bool) -> Option<Value> {
    // Unlike `str::to_lowercase`, this treats a letter the same wherever in a word it is.
    let fold = |text: &str| {
        text.chars()
            .flat_map(char::to_uppercase)
            .collect::<String>()
    };
    let (a, b) = (given.text(0)?, given.text(1)?);
    Some(
        if given.flag(2)? {
            test(&fold(a), &fold(b))
        } else {
            test(a, b)
        }
        .into(),
    )
}

fn concatenate(given: Arguments<'_>) -> Option<Value> {
    let parts: Vec<&str> = (0..given.count())
        .map(|at| given.text(at))
        .collect::<Option<_>>()?;
    (parts.iter().map(|part| part.len()).sum::<usize>() <= RESULT_LENGTH_MAX)
        .then(|| parts.concat().into())
}

fn part(text: &str, start: usize, length: usize) -> Value {
    text.chars()
        .skip(start)
        .take(length)
        .collect::<String>()
        .into()
}

fn index_of(given: Arguments<'_>) -> Option<Value> {
    let text = given.text(0)?;
    let wanted = given.text(1)?;
    let start = given.or(2, Arguments::size, 0)?;
    let from = text
        .char_indices()
        .map(|(at, _)| at)
        .chain([text.len()])
        .nth(start);
    let found = from.and_then(|from| Some(from + text[from..].find(wanted)?));
    Some(
        found
            .map_or(-1, |at| text[..at].chars().count() as i64)
            .into(),
    )
}

fn replace(given: Arguments<'_>) -> Option<Value> {
    let text = given.text(0)?;
    let old = given.text(1)?;
    let new = given.text(2)?;
    if old.is_empty() {
        return Some(text.into());
    }
    let growth = text
        .matches(old)
        .count()
        .checked_mul(new.len().saturating_sub(old.len()))?;
    (text.len().saturating_add(growth) <= RESULT_LENGTH_MAX).then(|| text.replace(old, new).into())
}
