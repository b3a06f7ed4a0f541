//! Encodes values as bytes that sort in the [order](super::order::total) of the values.
//!
//! Equal values have equal keys, and no key is a prefix of another. So keys can be concatenated to
//! sort by several values, and inverted to sort in descending order.
//!
//! | Value | Bytes |
//! |---|---|
//! | Undefined | 0 |
//! | `null`, a boolean, a number or a string | Its [`Type`], and then nothing, 0 or 1, 10 bytes, or text |
//! | An array | Its type, its elements, and 0 |
//! | An object | Its type, its count of properties, and their names and values in order of name |
//!
//! Text is UTF-8 with 1 added to each byte, followed by 0. The property index and unique keys store
//! these bytes, so they are part of the format.

use serde_json::{Number, Value};

use super::order::{Type, split_number};

pub(crate) const UNDEFINED: u8 = 0;
const END: u8 = 0;
const SIGN_BIT: u64 = 1 << 63;

/// The key of one value.
pub(crate) fn of(value: &Value) -> Vec<u8> {
    let mut key = Vec::new();
    push_value(&mut key, value);
    key
}

/// Appends the key of `value`, where `None` is undefined.
pub(crate) fn push(key: &mut Vec<u8>, value: Option<&Value>, descending: bool) {
    let start = key.len();
    match value {
        Some(value) => push_value(key, value),
        None => key.push(UNDEFINED),
    }
    if descending {
        key[start..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}

fn push_value(key: &mut Vec<u8>, value: &Value) {
    push_shallow(key, value, usize::MAX);
    match value {
        Value::Array(items) => {
            items.iter().for_each(|item| push_value(key, item));
            key.push(END);
        }
        Value::Object(properties) => {
            let mut properties = Vec::from_iter(properties);
            properties.sort_unstable_by_key(|&(name, _)| name);
            key.extend((properties.len() as u32).to_be_bytes());
            for (name, value) in properties {
                push_text(key, name, usize::MAX);
                key.push(END);
                push_value(key, value);
            }
        }
        _ => {}
    }
}

/// Appends up to `bytes_max` of `text`, without its terminator. The result is a prefix of the
/// encoding of every string that starts with `text`.
pub(crate) fn push_text(key: &mut Vec<u8>, text: &str, bytes_max: usize) {
    key.extend(text.bytes().take(bytes_max).map(|byte| byte + 1));
}

/// Appends the key of `value`, with a long string truncated, and only the type of an array or object.
pub(crate) fn push_shallow(key: &mut Vec<u8>, value: &Value, string_bytes_max: usize) {
    key.push(Type::of(value) as u8);
    match value {
        Value::Bool(truth) => key.push((*truth).into()),
        Value::Number(number) => {
            let (float, rest) = split_number(number);
            // The bits of a negative float sort backwards, and after those of a positive one.
            let flipped = if float < 0.0 { u64::MAX } else { SIGN_BIT };
            key.extend((float.to_bits() ^ flipped).to_be_bytes());
            key.extend((rest as u16 ^ 1 << 15).to_be_bytes());
        }
        Value::String(text) => {
            push_text(key, text, string_bytes_max);
            key.push(END);
        }
        Value::Null | Value::Array(_) | Value::Object(_) => {}
    }
}

/// The scalar whose key `key` starts with, in [canonical] form. `None` for any other key.
pub(crate) fn first_scalar(key: &[u8]) -> Option<Value> {
    let (&tag, rest) = key.split_first()?;
    match tag {
        _ if tag == Type::Null as u8 => Some(Value::Null),
        _ if tag == Type::Boolean as u8 => Some((*rest.first()? != 0).into()),
        _ if tag == Type::Number as u8 => {
            let (bits, rest) = rest.split_first_chunk()?;
            let bits = u64::from_be_bytes(*bits);
            let flipped = if bits & SIGN_BIT == 0 {
                u64::MAX
            } else {
                SIGN_BIT
            };
            let rest = u16::from_be_bytes(*rest.first_chunk()?) ^ 1 << 15;
            join_number(f64::from_bits(bits ^ flipped), rest as i16)
        }
        _ if tag == Type::String as u8 => {
            let text = rest.iter().map_while(|byte| byte.checked_sub(1));
            String::from_utf8(text.collect()).ok().map(Value::String)
        }
        _ => None,
    }
}

fn join_number(float: f64, rest: i16) -> Option<Value> {
    let whole = (float.fract() == 0.0).then(|| (float as i128).saturating_add(rest.into()));
    let number = whole.and_then(Number::from_i128);
    number.or(Number::from_f64(float)).map(Value::Number)
}

/// Writes a whole number without a point. A key cannot tell 2.0 from 2, so a value that stands for
/// all those that equal it takes this form.
pub(crate) fn canonical(value: &mut Value) {
    if let Value::Number(number) = value
        && let (float, rest) = split_number(number)
        && let Some(joined) = join_number(float, rest)
    {
        *value = joined;
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::document::order::total;

    #[test]
    fn keys_sort_as_their_values_do_and_give_scalars_back() {
        let values = json!([
            null, false, true, -1e300, i64::MIN, -1, -0.0, 0, 0.5, 1, 1.0, 9_007_199_254_740_993_u64,
            u64::MAX, 1e300, "", "\0", "a", "a\0", "ab", "é", [], [null], [1], [1.0, "a"], [[]], {},
            {"a": 1}, {"b": 0}, {"a": 1, "b": 2}, {"b": 2, "a": 1.0}
        ]);
        let values = values.as_array().unwrap();
        for a in values {
            for b in values {
                assert_eq!(of(a).cmp(&of(b)), total(a, b), "{a} {b}");
                assert_eq!(of(a).starts_with(&of(b)), total(a, b).is_eq(), "{a} {b}");
            }
            let mut expected = a.clone();
            canonical(&mut expected);
            assert!(total(a, &expected).is_eq(), "{a}");
            let expected = Type::of(a).is_scalar().then_some(expected);
            assert_eq!(first_scalar(&[of(a), vec![7]].concat()), expected);
        }
    }
}
