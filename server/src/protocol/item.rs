//! One operation on an item. A request has one, and a batch up to 100.

use chainleaf_docstore::{
    Condition, Document, Error, Filter, Operation, Patch, Property, Stamp, Version,
};
use http::StatusCode;
use serde::Deserialize;
use serde_json::Value;

use super::failure::{Failure, Result, quoted};
use super::partition_key::{KEY_MISMATCH, KeyPaths, KeyValues};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum Kind {
    Create,
    Upsert,
    Replace,
    Patch,
    Delete,
    Read,
}

/// An operation, as a batch spells it.
#[derive(Debug, Deserialize)]
#[serde(
    rename_all = "camelCase",
    expecting = "an object with an operationType"
)]
pub struct ItemRequest {
    #[serde(rename = "operationType")]
    pub kind: Kind,
    pub id: Option<String>,
    #[serde(rename = "resourceBody", default)]
    pub body: Value,
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    /// In a bulk request: JSON within a string.
    pub partition_key: Option<String>,
}

/// What is needed to answer an operation once the store has run it.
#[derive(Debug)]
pub struct Pending {
    pub kind: Kind,
    pub id: String,
    /// The document that is stored, if the reply is to have it.
    pub body: Option<Value>,
    /// For a read: the ETag that the client already has.
    pub known_etag: Option<String>,
    /// Whether the client has set a condition that is a filter.
    has_filter: bool,
    has_etag: bool,
}

/// An ETag that is not a version is one that no document has.
fn version_of(etag: &str) -> Version {
    Version(etag.trim_matches('"').parse().unwrap_or(0))
}

/// The id of a new database, container or item.
pub fn id_of(body: &Value) -> Result<&str> {
    match body.get("id") {
        _ if !body.is_object() => Err(Failure::invalid("the body must be a JSON object")),
        Some(Value::String(id)) if id.contains(['/', '\\']) || id.is_empty() => {
            Err(Failure::invalid(format_args!(
                "the id {} is empty, or has a slash",
                quoted(id)
            )))
        }
        Some(Value::String(id)) => Ok(id),
        _ => Err(Failure::invalid(
            "the body must have an id that is a string",
        )),
    }
}

/// The patch, and its condition. It may not touch the paths of `guarded`.
fn parse_patch(mut body: Value, guarded: Option<&KeyPaths>) -> Result<(Patch, Option<Filter>)> {
    let condition = match body.get("condition") {
        None | Some(Value::Null) => None,
        Some(Value::String(text)) => Some(Filter::from_clauses(text)?),
        Some(_) => return Err(Failure::invalid("a patch's condition must be a string")),
    };
    let operations = body.get_mut("operations").map(Value::take).unwrap_or(body);
    for operation in operations.as_array().into_iter().flatten() {
        let name = operation["path"]
            .as_str()
            .and_then(|path| path.split('/').nth(1));
        if let Some(name) = name.filter(|name| Stamp::PROPERTIES.contains(name)) {
            return Err(Failure::invalid(format_args!(
                "a patch cannot change {name}"
            )));
        }
        let mut touched = ["path", "from"]
            .iter()
            .filter_map(|name| operation[name].as_str());
        if guarded.is_some_and(|key| touched.any(|path| key.is_at(path))) {
            return Err(Failure::invalid("a patch cannot change the partition key"));
        }
    }
    Ok((Patch::from_json(operations)?, condition))
}

impl ItemRequest {
    fn document_id(&self, paths: &KeyPaths, key: &KeyValues) -> Result<String> {
        let id = id_of(&self.body)?;
        if self.kind == Kind::Replace && self.id.as_ref().is_some_and(|own| own != id) {
            return Err(Failure::unsupported(
                "changing an item's id; create the new and delete the old",
            ));
        }
        match paths.has(&self.body, key) {
            true => Ok(id.to_owned()),
            false => Err(Failure::invalid(format_args!(
                "the request's partition key differs from the item's value at {:?}",
                paths.0
            ))
            .with_substatus(KEY_MISMATCH)),
        }
    }

    /// The store's operation for a handle that has the partition key `key`.
    pub fn translate(
        mut self,
        paths: &KeyPaths,
        key: &KeyValues,
        wants_body: bool,
    ) -> Result<(Operation, Pending)> {
        let kind = self.kind;
        let is_whole = matches!(kind, Kind::Create | Kind::Upsert | Kind::Replace);
        let id = match is_whole {
            true => self.document_id(paths, key)?,
            false => self
                .id
                .ok_or_else(|| Failure::invalid("the operation has no id"))?,
        };
        if paths.is_id() && key.0 != [Some(id.as_str().into())] {
            return Err(Failure::missing(
                "item under this partition key with the id",
                &id,
            ));
        }
        let (mut body, mut filters) = (None, Vec::new());
        let mut operation = match kind {
            Kind::Create | Kind::Upsert | Kind::Replace => {
                if let Value::Object(properties) = &mut self.body {
                    properties.retain(|name, _| !Stamp::PROPERTIES.contains(&name.as_str()));
                }
                body = wants_body.then(|| self.body.clone());
                Operation::upsert(Document::new(&id, self.body))
            }
            Kind::Patch => {
                // The store refuses any change of key, except between `null` and a missing value.
                let guarded = paths.is_shared(key).then_some(paths);
                let (patch, condition) = parse_patch(self.body, guarded)?;
                filters.extend(condition);
                Operation::patch(&id, patch)
            }
            Kind::Delete => Operation::delete(&id),
            Kind::Read => Operation::read(&id),
        };
        let condition = match (kind, self.if_match.as_deref()) {
            (Kind::Create, _) => Some(Condition::Absent),
            (Kind::Upsert, None) => None,
            (_, None | Some("*")) => Some(Condition::Present),
            (_, Some(etag)) => Some(Condition::Version(version_of(etag))),
        };
        let mut known_etag = None;
        match (kind, self.if_none_match) {
            (_, None) | (Kind::Create, _) => {}
            (Kind::Read, etag) => known_etag = etag,
            (_, Some(etag)) if etag == "*" => filters.push(Filter::any([])),
            (_, Some(etag)) => filters.push(Property::new("_etag").differs_from(etag)),
        }
        let has_filter = !filters.is_empty();
        filters.extend(paths.is_shared(key).then(|| paths.filter(key)));
        operation = condition.into_iter().fold(operation, Operation::when);
        let pending = Pending {
            kind,
            id,
            body,
            known_etag,
            has_filter,
            has_etag: self.if_match.is_some(),
        };
        Ok((
            filters
                .into_iter()
                .fold(operation, Operation::when_matching),
            pending,
        ))
    }
}

impl Pending {
    pub fn status(&self, existed: bool) -> StatusCode {
        match self.kind {
            Kind::Create | Kind::Upsert if !existed => StatusCode::CREATED,
            Kind::Delete => StatusCode::NO_CONTENT,
            _ => StatusCode::OK,
        }
    }

    pub fn failure(&self, error: Error) -> Failure {
        match (error, self.kind) {
            (Error::Conflict { .. }, Kind::Create) => Failure::exists("item", &self.id),
            (Error::Conflict { found: None, .. }, kind) if kind != Kind::Upsert => {
                Failure::missing("item", &self.id)
            }
            (Error::Conflict { .. }, _) if self.has_etag => Failure::stale(),
            (Error::Unmatched(_), Kind::Upsert) if !self.has_filter => Failure::new(
                StatusCode::CONFLICT,
                "an id cannot be used both with a null partition key and with a missing one",
            ),
            (Error::Unmatched(_), _) if !self.has_filter => Failure::missing("item", &self.id),
            (error, _) => error.into(),
        }
    }
}
