//! How an exported row carries an id that its `id` property does not show.
//!
//! The id goes in a last property, `$id`. Documents can have a `$id` of their own, so that is read as the
//! id only if the row has no other id, or has the same value in another property. Where this would
//! give the wrong answer, the last property is `$chainleaf.id` instead, with as many more dollar signs as
//! make its name new. Its value is the id, or `true` to say that `$id` has it.

use serde_json::{Map, Value};

pub const SHORT: &str = "$id";
const LONG: &str = "$chainleaf.id";

pub fn is_long(name: &str) -> bool {
    name.strip_suffix(LONG)
        .is_some_and(|dollars| dollars.bytes().all(|byte| byte == b'$'))
}

/// The id that `value` stands for, if it can be one.
pub fn spelled_id(value: &Value) -> Option<String> {
    match value {
        Value::String(id) => Some(id.clone()),
        Value::Number(id) if !id.is_f64() => Some(id.to_string()),
        _ => None,
    }
}

fn holds(value: &Value, id: &str) -> bool {
    match value {
        Value::Object(properties) => properties.values().any(|value| holds(value, id)),
        Value::Array(items) => items.iter().any(|value| holds(value, id)),
        Value::String(text) => text == id,
        other => other.is_number() && spelled_id(other).is_some_and(|own| own == id),
    }
}

/// The id that the last property gives, and how many properties at the end only say that.
fn read(properties: &Map<String, Value>) -> Option<(&str, usize)> {
    let mut from_last = properties.iter().rev();
    match from_last.next()? {
        (name, Value::String(id)) if is_long(name) => Some((id, 1)),
        (name, Value::Bool(true)) if is_long(name) => {
            let (_, id) = from_last.next().filter(|(name, _)| *name == SHORT)?;
            Some((id.as_str()?, 2))
        }
        (name, Value::String(id)) if name == SHORT => {
            let own = |name: &str| properties.get(name).and_then(spelled_id);
            let has_other_id = own("id").is_some() || own("_id").is_some();
            let is_mark = !has_other_id || from_last.any(|(_, value)| holds(value, id));
            (is_mark && own("id").as_ref() != Some(id)).then_some((id, 1))
        }
        _ => None,
    }
}

/// The id that `row` is marked with.
pub fn find(row: &Value) -> Option<&str> {
    Some(read(row.as_object()?)?.0)
}

/// Takes the mark off `row`, and returns its id.
pub fn take(row: &mut Value) -> Option<String> {
    let properties = row.as_object_mut()?;
    let (id, count) = read(properties).map(|(id, count)| (id.to_owned(), count))?;
    for _ in 0..count {
        let last = properties.keys().next_back()?.clone();
        properties.shift_remove(&last);
    }
    Some(id)
}

/// Marks `body`, if it would otherwise be imported with another id than `id`.
pub fn mark(body: &mut Value, id: &str) {
    let Some(properties) = body.as_object_mut() else {
        return;
    };
    let shows_id = properties
        .get("id")
        .and_then(spelled_id)
        .is_some_and(|own| own == id);
    if shows_id && read(properties).is_none() {
        return;
    }
    let mut value = Value::from(id);
    if !properties.contains_key(SHORT) {
        properties.insert(SHORT.to_owned(), std::mem::replace(&mut value, true.into()));
        if read(properties).is_some() {
            return;
        }
    }
    let mut name = LONG.to_owned();
    while properties.contains_key(&name) {
        name.insert(0, '$');
    }
    properties.insert(name, value);
}
