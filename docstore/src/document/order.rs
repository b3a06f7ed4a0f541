//! How JSON values compare. Queries and the property index both go by this, so they agree.

use std::cmp::Ordering;

use serde_json::{Number, Value};

/// The types of values, in the order in which they sort. Index terms store these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Type {
    Null = 1,
    Boolean = 2,
    Number = 3,
    String = 4,
    Array = 5,
    Object = 6,
}

impl Type {
    pub fn of(value: &Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(_) => Self::Boolean,
            Value::Number(_) => Self::Number,
            Value::String(_) => Self::String,
            Value::Array(_) => Self::Array,
            Value::Object(_) => Self::Object,
        }
    }

    pub fn is_scalar(self) -> bool {
        self < Self::Array
    }
}

/// Splits a number into the nearest `f64` and, for an integer, the remainder. The pairs sort as the
/// numbers do, so 1 equals 1.0, and distinct 64-bit integers stay distinct.
pub(crate) fn split_number(number: &Number) -> (f64, i16) {
    // `as_i128` is not used here. With a `serde_json` feature that any program can turn on, it
    // accepts numbers that are stored as floats.
    let whole = number
        .as_u64()
        .map(i128::from)
        .or(number.as_i64().map(i128::from));
    match whole {
        Some(whole) => (whole as f64, (whole - whole as f64 as i128) as i16),
        // The sum turns -0 into 0.
        None => (number.as_f64().unwrap_or_default() + 0.0, 0),
    }
}

/// A total order over values: by type, and then by content. The order of an object's properties is
/// ignored.
pub(crate) fn total(a: &Value, b: &Value) -> Ordering {
    match (a, b) {
        (Value::Bool(a), Value::Bool(b)) => a.cmp(b),
        (Value::Number(a), Value::Number(b)) => {
            let (a, b) = (split_number(a), split_number(b));
            a.0.total_cmp(&b.0).then(a.1.cmp(&b.1))
        }
        (Value::String(a), Value::String(b)) => a.cmp(b),
        (Value::Array(a), Value::Array(b)) => {
            first_difference(a.iter().zip(b).map(|(a, b)| total(a, b))).then(a.len().cmp(&b.len()))
        }
        (Value::Object(a), Value::Object(b)) => a.len().cmp(&b.len()).then_with(|| {
            let [a, b] = [a, b].map(|object| {
                let mut properties: Vec<_> = object.iter().collect();
                properties.sort_unstable_by_key(|&(name, _)| name);
                properties
            });
            first_difference(
                a.iter()
                    .zip(b)
                    .map(|(a, b)| a.0.cmp(b.0).then_with(|| total(a.1, b.1))),
            )
        }),
        _ => Type::of(a).cmp(&Type::of(b)),
    }
}

pub(crate) fn first_difference(mut orders: impl Iterator<Item = Ordering>) -> Ordering {
    orders
        .find(|order| order.is_ne())
        .unwrap_or(Ordering::Equal)
}

pub(crate) fn equal(a: &Value, b: &Value) -> bool {
    total(a, b).is_eq()
}

/// A value that orders by [`total`].
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Ordered(#[serde(with = "crate::json_text")] pub Value);

impl Ord for Ordered {
    fn cmp(&self, other: &Self) -> Ordering {
        total(&self.0, &other.0)
    }
}

impl PartialOrd for Ordered {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ordered {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Ordered {}

/// Whether `value` has more than `levels` of objects and arrays. It looks no deeper than that.
pub(crate) fn is_deeper_than(value: &Value, levels: usize) -> bool {
    match value {
        Value::Array(items) => {
            levels == 0 || items.iter().any(|item| is_deeper_than(item, levels - 1))
        }
        Value::Object(items) => {
            levels == 0 || items.values().any(|item| is_deeper_than(item, levels - 1))
        }
        _ => false,
    }
}
