//! Terms: a path and a value, encoded as bytes that sort in the order of the values.
//!
//! A path is its steps followed by 0. A step is 1 and a name as text, or 2 for any element of an
//! array. A value is its [sort key](crate::document::sort_key), with a long string truncated, and
//! only the type of an array or an object. So no term is a prefix of another.
//!
//! A write works out the terms to remove from the old record, so the limits here are part of the format.

use serde_json::Value;

use super::rules::Rules;
use crate::document::order::Type;
pub(crate) use crate::document::sort_key::push_shallow as push_value;
use crate::document::sort_key::{self, push_text};

/// A longer string is truncated to this length, so documents must be read to tell such strings
/// apart.
pub(crate) const STRING_BYTES_MAX: usize = 48;
/// A longer path is not indexed.
pub(super) const PATH_BYTES_MAX: usize = 512;
/// A longer array of only numbers is assumed to be a vector, and its elements are not indexed.
const NUMBERS_MAX: usize = 24;
/// A document with more values than this is not indexed, and every query reads it.
const TERMS_MAX: usize = 16_384;

const END: u8 = 0;
const NAME: u8 = 1;
pub(super) const ELEMENT: u8 = 2;
/// Stands in for the type, to mark a path whose values are not indexed.
pub(super) const UNINDEXED: u8 = 7;

/// Every document has this term.
pub(super) const EVERY_DOCUMENT: [u8; 2] = [END, Type::Object as u8];
/// A document with too many values has only this term and [`EVERY_DOCUMENT`].
pub(super) const UNINDEXED_DOCUMENT: [u8; 2] = [END, UNINDEXED];

pub(super) fn push_name(path: &mut Vec<u8>, name: &str) {
    path.push(NAME);
    push_text(path, name, PATH_BYTES_MAX);
    path.push(END);
}

/// Whether `value` is encoded without loss, so that no other value has the same term.
pub(crate) fn is_lossless(value: &Value, string_bytes_max: usize) -> bool {
    Type::of(value).is_scalar()
        && value
            .as_str()
            .is_none_or(|text| text.len() < string_bytes_max)
}

/// The encoded value of a term, if no other value has that term.
pub(crate) fn exact_value(encoded: &[u8]) -> Option<Value> {
    sort_key::first_scalar(encoded).filter(|value| is_lossless(value, STRING_BYTES_MAX))
}

/// The term's encoding of the value that the sort key `key` starts with.
pub(crate) fn of_sort_key(key: &[u8]) -> Vec<u8> {
    let mut encoded = Vec::new();
    match sort_key::first_scalar(key) {
        Some(value) => push_value(&mut encoded, &value, STRING_BYTES_MAX),
        None => encoded.extend(key.first()),
    }
    encoded
}

/// The term for an encoded `value` at an encoded `path`.
pub(super) fn join(path: &[u8], value: &[u8]) -> Vec<u8> {
    [path, &[END], value].concat()
}

/// The terms of a stored document, in order, each once.
pub(super) fn of_document(body: &Value, rules: &Rules) -> Vec<Vec<u8>> {
    let mut terms = vec![EVERY_DOCUMENT.to_vec()];
    if collect_within(body, &mut Vec::new(), rules, &mut terms).is_none() {
        return vec![EVERY_DOCUMENT.to_vec(), UNINDEXED_DOCUMENT.to_vec()];
    }
    terms.sort_unstable();
    terms.dedup();
    terms
}

/// Adds the terms of `value` and of everything nested in it. Returns `None` once there are too
/// many.
fn collect(
    value: &Value,
    path: &mut Vec<u8>,
    rules: &Rules,
    terms: &mut Vec<Vec<u8>>,
) -> Option<()> {
    if rules.cover(path) {
        let mut term = Vec::with_capacity(path.len() + STRING_BYTES_MAX + 8);
        term.extend_from_slice(path);
        term.push(END);
        push_value(&mut term, value, STRING_BYTES_MAX);
        terms.push(term);
    }
    (terms.len() <= TERMS_MAX).then(|| collect_within(value, path, rules, terms))?
}

fn collect_within(
    value: &Value,
    path: &mut Vec<u8>,
    rules: &Rules,
    terms: &mut Vec<Vec<u8>>,
) -> Option<()> {
    let length = path.len();
    match value {
        Value::Array(items) => {
            path.push(ELEMENT);
            if items.len() > NUMBERS_MAX && items.iter().all(Value::is_number) {
                terms.extend(rules.cover(path).then(|| join(path, &[UNINDEXED])));
            } else {
                items
                    .iter()
                    .try_for_each(|item| collect(item, path, rules, terms))?;
            }
        }
        Value::Object(properties) => {
            for (name, value) in properties {
                path.truncate(length);
                push_name(path, name);
                collect(value, path, rules, terms)?;
            }
        }
        _ => {}
    }
    path.truncate(length);
    Some(())
}
