//! Functions of arrays.

use serde_json::Value;

use super::function::{Arguments, Function, MANY, RESULT_LENGTH_MAX, function};
use crate::document::order::equal;

pub(super) static FUNCTIONS: &[Function] = &[
    function("ARRAY_LENGTH", 1..=1, |given| {
        Some(given.array(0)?.len().into())
    }),
    function("ARRAY_CONTAINS", 2..=3, |given| {
        let wanted = given.value(1)?;
        let test = if given.flag(2)? { includes } else { equal };
        Some(given.array(0)?.iter().any(|item| test(item, wanted)).into())
    }),
    function("ARRAY_CONTAINS_ANY", 2..=MANY, |given| {
        Some(presence(given)?.contains(&true).into())
    }),
    function("ARRAY_CONTAINS_ALL", 2..=MANY, |given| {
        Some((!presence(given)?.contains(&false)).into())
    }),
    function("ARRAY_CONCAT", 2..=MANY, |given| {
        let parts: Vec<&[Value]> = (0..given.count())
            .map(|at| given.array(at))
            .collect::<Option<_>>()?;
        (parts.iter().map(|part| part.len()).sum::<usize>() <= RESULT_LENGTH_MAX)
            .then(|| parts.concat().into())
    }),
    function("ARRAY_SLICE", 2..=3, |given| {
        let items = given.array(0)?;
        let start = given.number(1)?.trunc();
        let start = if start < 0.0 {
            items.len() as f64 + start
        } else {
            start
        } as usize;
        Some(
            items
                .iter()
                .skip(start)
                .take(given.or(2, Arguments::size, usize::MAX)?)
                .cloned()
                .collect(),
        )
    }),
];

/// Whether `item` has every property of `wanted`, if both are objects, or else equals it.
fn includes(item: &Value, wanted: &Value) -> bool {
    match (item, wanted) {
        (Value::Object(item), Value::Object(wanted)) => wanted
            .iter()
            .all(|(name, value)| item.get(name).is_some_and(|found| equal(found, value))),
        _ => equal(item, wanted),
    }
}

/// For each argument after the first, whether the first has it as an element.
fn presence(given: Arguments<'_>) -> Option<Vec<bool>> {
    let items = given.array(0)?;
    let is_present = |at| {
        given
            .value(at)
            .map(|wanted| items.iter().any(|item| equal(item, wanted)))
    };
    (1..given.count()).map(is_present).collect()
}
