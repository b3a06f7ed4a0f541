//! Functions of strings. Lengths and positions count Unicode characters, from 0.

use std::collections::BTreeSet;

use serde_json::Value;

use super::function::{Arguments, Function, MANY, connect, function};
use super::like;
use crate::document::VALUE_BYTES;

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
    function("TRIM", 1..=2, |given| {
        Some(given.text(0)?.trim_matches(trimmed(given)?).into())
    }),
    function("LTRIM", 1..=2, |given| {
        Some(given.text(0)?.trim_start_matches(trimmed(given)?).into())
    }),
    function("RTRIM", 1..=2, |given| {
        Some(given.text(0)?.trim_end_matches(trimmed(given)?).into())
    }),
    function("CONTAINS_ALL_CS", 2..=MANY, |given| {
        contains_each(given, false, str::to_owned)
    }),
    function("CONTAINS_ALL_CI", 2..=MANY, |given| {
        contains_each(given, false, fold_case)
    }),
    function("CONTAINS_ANY_CS", 2..=MANY, |given| {
        contains_each(given, true, str::to_owned)
    }),
    function("CONTAINS_ANY_CI", 2..=MANY, |given| {
        contains_each(given, true, fold_case)
    }),
    function("LASTINDEXOF", 2..=3, |given| {
        let text = given.text(0)?;
        let last = given.or(2, Arguments::size, usize::MAX)?;
        let end = byte_offset(text, last.saturating_add(1)).unwrap_or(text.len());
        Some(position(text, text[..end].rfind(given.text(1)?)))
    }),
    function("SUBSTRINGBEFORE", 2..=2, |given| {
        Some(around_first(given)?.0.into())
    }),
    function("SUBSTRINGAFTER", 2..=2, |given| {
        Some(around_first(given)?.1.into())
    }),
    function("LASTSUBSTRINGBEFORE", 2..=2, |given| {
        Some(around_last(given)?.0.into())
    }),
    function("LASTSUBSTRINGAFTER", 2..=2, |given| {
        Some(around_last(given)?.1.into())
    }),
    function("STRINGJOIN", 2..=2, |given| {
        let parts = given.array(0)?.iter().map(Value::as_str);
        join(given, &parts.collect::<Option<Vec<_>>>()?, given.text(1)?)
    }),
    function("STRINGSPLIT", 2..=2, |given| {
        let text = given.text(0)?;
        let part = |part: &str| given.meter.reserve(VALUE_BYTES).map(|()| Value::from(part));
        match given.text(1)? {
            "" => Some(vec![text].into()),
            separator => text.split(separator).map(part).collect(),
        }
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
        given.reserve_text(text.len().checked_mul(times)?)?;
        (given.number(1)? >= 0.0).then(|| text.repeat(times).into())
    }),
];

/// Unlike `str::to_lowercase`, this treats a letter the same wherever in a word it is.
fn fold_case(text: &str) -> String {
    text.chars().flat_map(char::to_uppercase).collect()
}

/// A test of two strings, which ignores letter case if the third argument says so.
fn test(given: Arguments<'_>, test: fn(&str, &str) -> bool) -> Option<Value> {
    let (a, b) = (given.text(0)?, given.text(1)?);
    Some(match given.flag(2)? {
        true => test(&fold_case(a), &fold_case(b)).into(),
        false => test(a, b).into(),
    })
}

/// Whether the first argument contains `any` of the others, or else all of them.
fn contains_each(given: Arguments<'_>, any: bool, prepare: fn(&str) -> String) -> Option<Value> {
    let text = prepare(given.text(0)?);
    let contains = |at| {
        given.meter.step_over(given.value(0)?)?;
        Some(text.contains(&prepare(given.text(at)?)))
    };
    connect(any, (1..given.count()).map(contains)).map(Value::from)
}

/// Which characters to trim: those of the second argument, or else white space.
fn trimmed(given: Arguments<'_>) -> Option<impl Fn(char) -> bool> {
    let set = given.or(1, |given, at| given.text(at).map(Some), None)?;
    let set: Option<BTreeSet<char>> = set.map(|set| {
        let mut distinct = BTreeSet::new();
        distinct.extend(set.chars());
        distinct
    });
    Some(move |character: char| match &set {
        Some(set) => set.contains(&character),
        None => character.is_whitespace(),
    })
}

/// The text before and after the first match. Both are empty if there is none.
fn around_first(given: Arguments<'_>) -> Option<(&str, &str)> {
    let parts = given.text(0)?.split_once(given.text(1)?);
    Some(parts.unwrap_or_default())
}

/// The text before and after the last match. Both are empty if there is none.
fn around_last(given: Arguments<'_>) -> Option<(&str, &str)> {
    let parts = given.text(0)?.rsplit_once(given.text(1)?);
    Some(parts.unwrap_or_default())
}

fn concatenate(given: Arguments<'_>) -> Option<Value> {
    let parts = (0..given.count()).map(|at| given.text(at));
    join(given, &parts.collect::<Option<Vec<_>>>()?, "")
}

fn join(given: Arguments<'_>, parts: &[&str], separator: &str) -> Option<Value> {
    let separators = separator.len().checked_mul(parts.len().saturating_sub(1))?;
    given.reserve_text(separators + parts.iter().map(|part| part.len()).sum::<usize>())?;
    Some(parts.join(separator).into())
}

/// Where the character at `position` starts, or the end of `text` if it has just that many.
fn byte_offset(text: &str, position: usize) -> Option<usize> {
    let starts = text.char_indices().map(|(at, _)| at);
    starts.chain([text.len()]).nth(position)
}

/// The position of the character at the byte offset `found`, or -1.
fn position(text: &str, found: Option<usize>) -> Value {
    found
        .map_or(-1, |at| text[..at].chars().count() as i64)
        .into()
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
    let from = byte_offset(text, given.or(2, Arguments::size, 0)?);
    Some(position(
        text,
        from.and_then(|from| Some(from + text[from..].find(wanted)?)),
    ))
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
    given.reserve_text(text.len().saturating_add(growth))?;
    Some(text.replace(old, new).into())
}
