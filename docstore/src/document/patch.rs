//! Changes to parts of a document.

use serde_json::Value;

use super::number;
use super::order::is_deeper_than;
use super::path::Path;
use crate::error::excerpt;
use crate::{DEPTH_MAX, Error, InvalidDocument};

/// Changes to one document, applied in order, all or none. The operations are those of Cosmos DB's
/// patch.
///
/// A path is a JSON pointer, such as `/tags/0`. Every step but the last must exist.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[must_use]
pub struct Patch(#[serde(with = "crate::json_text")] Vec<(String, Change)>);

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
enum Change {
    Add(Value),
    Set(Value),
    SetWithParents(Value),
    Replace(Value),
    Remove,
    Increment(Value),
    MoveFrom(String),
}

type Outcome<T> = Result<T, &'static str>;

const MISSING: &str = "there is nothing there";

impl Patch {
    /// A patch that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    fn then(mut self, path: &str, change: Change) -> Self {
        self.0.push((path.to_owned(), change));
        self
    }

    /// Sets a property, or inserts an element before the one at `path`. The position `-` appends.
    pub fn add(self, path: &str, value: impl Into<Value>) -> Self {
        self.then(path, Change::Add(value.into()))
    }

    /// Sets a property or an element, whether or not it is there.
    pub fn set(self, path: &str, value: impl Into<Value>) -> Self {
        self.then(path, Change::Set(value.into()))
    }

    /// Sets a property, and creates any objects that are missing on the way to it.
    #[doc(hidden)]
    pub fn set_with_parents(self, path: &str, value: Value) -> Self {
        self.then(path, Change::SetWithParents(value))
    }

    /// Sets a property or an element that is there.
    pub fn replace(self, path: &str, value: impl Into<Value>) -> Self {
        self.then(path, Change::Replace(value.into()))
    }

    /// Removes a property or an element that is there.
    pub fn remove(self, path: &str) -> Self {
        self.then(path, Change::Remove)
    }

    /// Adds `amount` to a number, which counts as 0 if it is not there.
    pub fn increment(self, path: &str, amount: impl Into<Value>) -> Self {
        self.then(path, Change::Increment(amount.into()))
    }

    /// Removes what is at `from`, and adds it at `to`.
    pub fn relocate(self, from: &str, to: &str) -> Self {
        self.then(to, Change::MoveFrom(from.to_owned()))
    }

    /// Reads a list of Cosmos DB's patch operations. Each has an `op` (`add`, `set`, `replace`, `remove`,
    /// `incr` or `move`), a `path`, and a `value` or a `from` as the operation needs.
    ///
    /// ```
    /// # use chainleaf_docstore::{Patch, serde_json::json};
    /// let patch = Patch::from_json(json!([{"op": "incr", "path": "/views", "value": 1}]))?;
    /// assert_eq!(patch, Patch::new().increment("/views", 1));
    /// # Ok::<(), chainleaf_docstore::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::InvalidPatch`], with the position of the operation, if it is malformed.
    pub fn from_json(json: Value) -> crate::Result<Self> {
        let Value::Array(operations) = json else {
            let cause = "a patch must be a list of operations";
            return Err(Error::InvalidPatch(cause.to_owned()));
        };
        let parse = |(at, operation)| {
            Change::parse(operation)
                .map_err(|cause| Error::InvalidPatch(format!("operations[{at}]: {cause}")))
        };
        let changes = operations.into_iter().enumerate().map(parse);
        changes.collect::<crate::Result<_>>().map(Self)
    }

    pub(crate) fn apply(self, body: &mut Value) -> Result<(), InvalidDocument> {
        let id = body.get("id").cloned();
        for (path, change) in self.0 {
            let changed =
                change
                    .apply(&path, body)
                    .and_then(|()| match body.get("id") == id.as_ref() {
                        true => Ok(()),
                        false => Err("a patch cannot change the id"),
                    });
            changed.map_err(|cause| InvalidDocument::Patch {
                path: excerpt(&path),
                cause,
            })?;
        }
        Ok(())
    }
}

impl Change {
    /// One of Cosmos DB's operations, and its path.
    fn parse(operation: Value) -> Result<(String, Self), String> {
        let Value::Object(mut fields) = operation else {
            return Err("it must be an object with an op and a path".to_owned());
        };
        let mut take = |name| fields.shift_remove(name).ok_or(format!("it has no {name}"));
        let text = |name, value| match value {
            Value::String(text) => Ok(text),
            _ => Err(format!("its {name} must be a string")),
        };
        let op = text("op", take("op")?)?;
        let path = text("path", take("path")?)?;
        let change = match &*op.to_ascii_lowercase() {
            "add" => Self::Add(take("value")?),
            "set" => Self::Set(take("value")?),
            "replace" => Self::Replace(take("value")?),
            "remove" => Self::Remove,
            "incr" => Self::Increment(take("value")?),
            "move" => Self::MoveFrom(text("from", take("from")?)?),
            _ => {
                let choices = "add, set, replace, remove, incr or move";
                return Err(format!("its op must be {choices}, not {:?}", excerpt(&op)));
            }
        };
        match fields.iter().find(|(_, value)| !value.is_null()) {
            Some((name, _)) => Err(format!("{op} takes no {:?}", excerpt(name))),
            None => Ok((path, change)),
        }
    }

    fn apply(self, path: &str, body: &mut Value) -> Outcome<()> {
        match self {
            Self::Add(value) => insert(body, path, value),
            Self::Set(value) => put(body, path, value),
            Self::SetWithParents(value) => {
                fits(path, &value)?;
                let path = Path::parse(path).map_err(|_| "it is not the path of a property")?;
                path.set(body, value)
                    .ok_or("what should hold it is not an object")
            }
            Self::Replace(value) => body
                .pointer(path)
                .map(drop)
                .ok_or(MISSING)
                .and_then(|()| put(body, path, value)),
            Self::Remove => remove(body, path).map(drop),
            Self::Increment(amount) => {
                let sum = number::add(body.pointer(path).unwrap_or(&0.into()), &amount);
                put(
                    body,
                    path,
                    sum.ok_or("only numbers can be added, and the sum must be finite")?,
                )
            }
            Self::MoveFrom(from) => {
                let value = remove(body, &from).map_err(|_| "there is nothing to move there")?;
                insert(body, path, value)
            }
        }
    }
}

/// The parent of the value at `path`, and the path's last step.
fn parent<'a>(body: &'a mut Value, path: &str) -> Outcome<(&'a mut Value, String)> {
    let (parent, last) = path.rsplit_once('/').ok_or("a path starts with a slash")?;
    Ok((
        body.pointer_mut(parent)
            .ok_or("what should hold it is not there")?,
        Path::unescape(last),
    ))
}

/// Checks the depth limit. This is done at each change, because repeated moves could otherwise nest
/// a value so deeply that dropping it overflows the stack.
fn fits(path: &str, value: &Value) -> Outcome<()> {
    let levels_left = DEPTH_MAX.saturating_sub(path.matches('/').count());
    if is_deeper_than(value, levels_left) {
        Err("the document would be nested too deeply")
    } else {
        Ok(())
    }
}

fn put(body: &mut Value, path: &str, value: Value) -> Outcome<()> {
    match body.pointer_mut(path) {
        Some(place) if !path.is_empty() => fits(path, &value).map(|()| *place = value),
        _ => insert(body, path, value),
    }
}

fn insert(body: &mut Value, path: &str, value: Value) -> Outcome<()> {
    fits(path, &value)?;
    match parent(body, path)? {
        (Value::Object(properties), name) => drop(properties.insert(name, value)),
        (Value::Array(items), last) if last == "-" => items.push(value),
        (Value::Array(items), position) => {
            let position = position
                .parse()
                .ok()
                .filter(|&position| position <= items.len());
            items.insert(position.ok_or("the array has no such position")?, value);
        }
        _ => return Err("what should hold it is neither an object nor an array"),
    }
    Ok(())
}

fn remove(body: &mut Value, path: &str) -> Outcome<Value> {
    let removed = match parent(body, path)? {
        (Value::Object(properties), name) => properties.shift_remove(&name),
        (Value::Array(items), position) => position
            .parse()
            .ok()
            .filter(|&at| at < items.len())
            .map(|at| items.remove(at)),
        _ => None,
    };
    removed.ok_or(MISSING)
}
