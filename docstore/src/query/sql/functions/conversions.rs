//! Conversions between types. Strings are written and read as JSON.

use serde_json::{Value, json};

use super::function::{Arguments, Function, RESULT_LENGTH_MAX, function};
use crate::document::{VALUE_BYTES, memory_bytes};

pub(super) static FUNCTIONS: &[Function] = &[
    function("TOSTRING", 1..=1, |given| match given.value(0)? {
        text @ Value::String(_) => Some(text.clone()),
        other => Some(other.to_string())
            .filter(|text| text.len() <= RESULT_LENGTH_MAX)
            .map(Value::from),
    }),
    function("STRINGTONUMBER", 1..=1, |given| {
        given.text(0)?.trim().parse().ok().map(Value::Number)
    }),
    function("STRINGTOBOOLEAN", 1..=1, |given| {
        parse(given).filter(Value::is_boolean)
    }),
    function("STRINGTONULL", 1..=1, |given| {
        parse(given).filter(Value::is_null)
    }),
    function("STRINGTOARRAY", 1..=1, |given| {
        parse(given).filter(Value::is_array)
    }),
    function("STRINGTOOBJECT", 1..=1, |given| {
        parse(given).filter(Value::is_object)
    }),
    function("OBJECTTOARRAY", 1..=3, |given| {
        let key_name = given.or(1, Arguments::text, "k")?;
        let value_name = given.or(2, Arguments::text, "v")?;
        let pair = |(name, value): (&String, &Value)| {
            let pair = json!({key_name: name, value_name: value});
            given.meter.reserve(memory_bytes(&pair)).map(|()| pair)
        };
        given.value(0)?.as_object()?.iter().map(pair).collect()
    }),
];

fn parse(given: Arguments<'_>) -> Option<Value> {
    let text = given.text(0)?;
    let values = text.bytes().filter(|byte| b",[{".contains(byte)).count();
    given.meter.reserve(values * VALUE_BYTES)?;
    serde_json::from_str(text).ok()
}
