//! Partition keys as clients name them.
//!
//! The store takes a missing value and `null` for one key. Cosmos DB tells them apart, and so does this.

use chainleaf_docstore::{Filter, Property};
use serde_json::Value;

use super::failure::{Failure, Result};
use super::hash;

/// The substatus of a key that does not fit its container or its item.
pub const KEY_MISMATCH: u32 = 1001;

/// The values of the first levels of a key, or of all. `None` is a missing value, which clients write as `{}`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyValues(pub Vec<Option<Value>>);

impl KeyValues {
    pub fn parse(text: &str) -> Result<Self> {
        let malformed = || {
            Failure::invalid(
                "a partition key must be a JSON array of 1 to 3 strings, numbers, booleans, nulls or {}",
            )
        };
        let level = |value| match value {
            Value::Object(properties) if properties.is_empty() => Ok(None),
            Value::Object(_) | Value::Array(_) => Err(malformed()),
            value => Ok(Some(value)),
        };
        match serde_json::from_str::<Vec<Value>>(text) {
            Ok(values) if (1..=3).contains(&values.len()) => values
                .into_iter()
                .map(level)
                .collect::<Result<_>>()
                .map(Self),
            _ => Err(malformed()),
        }
    }

    /// The values by which the store knows the key.
    pub fn stored(&self) -> impl Iterator<Item = Value> {
        self.0.iter().map(|value| value.clone().unwrap_or_default())
    }

    pub fn hash(&self) -> String {
        self.0
            .iter()
            .map(|value| hash::of_level(value.as_ref()))
            .collect()
    }
}

/// The JSON pointer of each level of a container's key.
#[derive(Clone, Debug)]
pub struct KeyPaths(pub Vec<String>);

fn are_equal(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) if a.is_f64() || b.is_f64() => {
            a.as_f64() == b.as_f64()
        }
        _ => a == b,
    }
}

impl KeyPaths {
    pub fn is_id(&self) -> bool {
        self.0 == ["/id"]
    }

    /// The names on the way to the value of a level.
    pub fn steps(&self, level: usize) -> impl Iterator<Item = String> {
        let steps = self.0[level].split('/').skip(1);
        steps.map(|step| step.replace("~1", "/").replace("~0", "~"))
    }

    pub fn values_of(&self, body: &Value) -> KeyValues {
        let value = |level| {
            self.steps(level)
                .try_fold(body, |value, step| value.get(step))
                .cloned()
        };
        KeyValues((0..self.0.len()).map(value).collect())
    }

    /// Whether the key of `body` starts with `prefix`.
    pub fn has(&self, body: &Value, prefix: &KeyValues) -> bool {
        let is_same = |pair: (Option<Value>, &Option<Value>)| match pair {
            (Some(own), Some(wanted)) => are_equal(&own, wanted),
            (own, wanted) => own == *wanted,
        };
        self.values_of(body)
            .0
            .into_iter()
            .zip(&prefix.0)
            .all(is_same)
    }

    /// Fails unless `values` has every level, or with `may_be_prefix` no more than that.
    pub fn check(&self, values: &KeyValues, may_be_prefix: bool) -> Result<()> {
        let (levels, given) = (self.0.len(), values.0.len());
        match given == levels || may_be_prefix && given < levels {
            true => Ok(()),
            false => Err(Failure::invalid(format_args!(
                "the partition key {:?} takes {levels} values, not {given}",
                self.0
            ))
            .with_substatus(KEY_MISMATCH)),
        }
    }

    /// The condition that a document's key starts with `prefix`.
    pub fn filter(&self, prefix: &KeyValues) -> Filter {
        let level = |(level, value): (usize, &Option<Value>)| {
            let mut steps = self.steps(level);
            let first = Property::new(steps.next().unwrap_or_default());
            let property = steps.fold(first, Property::child);
            match value.clone() {
                None => !property.is_defined(),
                Some(value) => property.equals(value),
            }
        };
        Filter::all(prefix.0.iter().enumerate().map(level))
    }

    /// Whether the JSON pointer `path` is a level of the key, or contains one.
    pub fn is_at(&self, path: &str) -> bool {
        let mut rests = self.0.iter().filter_map(|own| own.strip_prefix(path));
        rests.any(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// Whether the store has another key in the same place as `values`.
    pub fn is_shared(&self, values: &KeyValues) -> bool {
        values.stored().any(|value| value.is_null())
    }
}
