//! Functions of arrays, and of arrays as sets.

use std::collections::HashSet;

use serde_json::Value;

use super::function::{Arguments, Function, MANY, RESULT_LENGTH_MAX, connect, function};
use crate::document::number::float;
use crate::document::order::equal;
use crate::document::{memory_bytes, sort_key};
use crate::query::sql::aggregate::{Aggregate, Subtotal};

/// To look for more values than this in an array, its elements are first put in a set.
const SEARCHES_MAX: usize = 16;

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
        contains_each(given, true)
    }),
    function("ARRAY_CONTAINS_ALL", 2..=MANY, |given| {
        contains_each(given, false)
    }),
    function("ARRAY_CONCAT", 2..=MANY, |given| {
        let parts: Vec<&[Value]> = (0..given.count())
            .map(|at| given.array(at))
            .collect::<Option<_>>()?;
        (parts.iter().map(|part| part.len()).sum::<usize>() <= RESULT_LENGTH_MAX).then_some(())?;
        for part in &parts {
            given.meter.reserve(part.iter().map(memory_bytes).sum())?;
        }
        Some(parts.concat().into())
    }),
    function("ARRAY_SUM", 1..=1, |given| total(given, Aggregate::Sum)),
    function("ARRAY_AVG", 1..=1, |given| total(given, Aggregate::Average)),
    function("ARRAY_MIN", 1..=1, |given| total(given, Aggregate::Min)),
    function("ARRAY_MAX", 1..=1, |given| total(given, Aggregate::Max)),
    function("ARRAY_MEDIAN", 1..=1, |given| {
        let numbers = given.array(0)?.iter().map(Value::as_f64);
        let mut numbers: Vec<f64> = numbers.collect::<Option<_>>()?;
        numbers.sort_unstable_by(f64::total_cmp);
        let lower = numbers[numbers.len().checked_sub(1)? / 2];
        float(lower.midpoint(numbers[numbers.len() / 2]))
    }),
    function("SETUNION", 2..=2, |given| {
        Some(distinct(
            given.array(0)?.iter().chain(given.array(1)?),
            |_| true,
        ))
    }),
    function("SETINTERSECT", 2..=2, |given| {
        let first = keys(given.array(0)?);
        Some(distinct(given.array(1)?, |key| first.contains(key)))
    }),
    function("SETDIFFERENCE", 2..=2, |given| {
        let second = keys(given.array(1)?);
        Some(distinct(given.array(0)?, |key| !second.contains(key)))
    }),
    function("SETEQUAL", 2..=2, |given| {
        Some((keys(given.array(0)?) == keys(given.array(1)?)).into())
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

/// Whether the first argument has `any` of the others as an element, or else all of them.
fn contains_each(given: Arguments<'_>, any: bool) -> Option<Value> {
    let items = given.array(0)?;
    let set = (given.count() > SEARCHES_MAX).then(|| keys(items));
    let contains = |at| {
        let wanted = given.value(at)?;
        Some(match &set {
            Some(set) => set.contains(&sort_key::of(wanted)),
            None => items.iter().any(|item| equal(item, wanted)),
        })
    };
    connect(any, (1..given.count()).map(contains)).map(Value::from)
}

fn total(given: Arguments<'_>, aggregate: Aggregate) -> Option<Value> {
    let mut subtotal = Subtotal::default();
    for item in given.array(0)? {
        aggregate.add(&mut subtotal, item, 1, 0);
    }
    aggregate.finish(subtotal)
}

fn keys(items: &[Value]) -> HashSet<Vec<u8>> {
    items.iter().map(sort_key::of).collect()
}

/// The first of each set of equal `items`, if its key `is_wanted`.
fn distinct<'a>(
    items: impl IntoIterator<Item = &'a Value>,
    is_wanted: impl Fn(&[u8]) -> bool,
) -> Value {
    let mut seen = HashSet::new();
    let is_kept = |item: &&Value| {
        let key = sort_key::of(item);
        is_wanted(&key) && seen.insert(key)
    };
    items.into_iter().filter(is_kept).cloned().collect()
}
