//! MongoDB's Extended JSON, which wraps the values that JSON lacks in objects such as `{"$oid": "..."}`.

use chainleaf_types::Zone;
use serde_json::Value;

use crate::input::cell::base64_bytes;
use crate::input::matrix::Number;

fn timestamp(inner: &Value) -> Option<Value> {
    let nanoseconds = match inner {
        Value::String(text) => chainleaf_types::parse_instant(text)?,
        milliseconds => {
            i128::from(
                plain(milliseconds)
                    .as_ref()
                    .unwrap_or(milliseconds)
                    .as_i64()?,
            ) * 1_000_000
        }
    };
    chainleaf_types::timestamp(nanoseconds, Zone::Utc).ok()
}

fn binary(inner: &Value) -> Option<Value> {
    let bytes = base64_bytes(inner["base64"].as_str()?)?;
    let (number, bytes) = match (
        inner["subType"].as_str()?.trim_start_matches('0'),
        &bytes[..],
    ) {
        ("4", uuid) => return Some(chainleaf_types::uuid(uuid.try_into().ok()?)),
        ("9", [0x27, 0, floats @ ..]) if floats.len().is_multiple_of(4) => (Number::F32, floats),
        ("9", [0x03, 0, bytes @ ..]) => (Number::I8, bytes),
        _ => return None,
    };
    Some(
        bytes
            .chunks(number.bytes())
            .map(|bytes| number.to_json(bytes))
            .collect(),
    )
}

/// What `value` stands for, if it is such a wrapper and the mapping of types has a form for it.
pub fn plain(value: &Value) -> Option<Value> {
    let (name, inner) = value
        .as_object()
        .filter(|only| only.len() == 1)?
        .iter()
        .next()?;
    match &**name {
        "$oid" | "$uuid" => inner.as_str().map(Value::from),
        "$numberInt" | "$numberLong" => inner.as_str()?.parse::<i64>().ok().map(Value::from),
        "$numberDouble" => inner
            .as_str()?
            .parse()
            .ok()
            .filter(|float: &f64| float.is_finite())
            .map(Value::from),
        "$numberDecimal" => inner.as_str().map(chainleaf_types::decimal),
        "$date" => timestamp(inner),
        "$binary" => binary(inner),
        _ => None,
    }
}

/// Replaces every such wrapper within `value`.
pub fn unwrap_all(value: &mut Value) {
    match value {
        _ if let Some(unwrapped) = plain(value) => *value = unwrapped,
        Value::Object(properties) => properties.values_mut().for_each(unwrap_all),
        Value::Array(items) => items.iter_mut().for_each(unwrap_all),
        _ => {}
    }
}
