//! Gives each row of an import its id.

use anyhow::{Result, ensure};
use chainleaf_docstore::Document;
use serde_json::{Map, Value};

use super::Mapping;
use crate::input::json::mongo;
use crate::input::notes::note;
use crate::input::{Input, ids, marker};

const DEFAULT_ID_PATH: &str = "/id";

/// Where the rows of one file get their ids.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ids {
    /// The rows have no ids, and are numbered.
    Numbered,
    /// The rows are numbered even if they have ids. An `id` that is only a data frame's index is
    /// dropped.
    Renumbered { drops_index: bool },
    /// At the path that the user named.
    Named(String),
    /// At `id`, in any letter case.
    Own(String),
    /// At an inferred path, unless a row has an export's id marker. A repeated id shows that the
    /// inference was wrong.
    Guessed(String),
}

impl Ids {
    pub fn of(input: &Input, mapping: &Mapping) -> Result<Self> {
        let sample = input.sample();
        if mapping.no_ids {
            return Ok(Self::Renumbered {
                drops_index: input.traits.ids_are_an_index,
            });
        }
        if let Some(path) = &mapping.id_path {
            return Ok(Self::Named(
                ids::spelled(&sample, path).unwrap_or_else(|| path.clone()),
            ));
        }
        if input.traits.ids_are_an_index || sample.iter().any(|row| marker::find(row).is_some()) {
            return Ok(Self::Guessed(DEFAULT_ID_PATH.to_owned()));
        }
        if let Some(path) = ids::spelled(&sample, DEFAULT_ID_PATH) {
            if sample.iter().all(|row| row.get("custom_id").is_some()) {
                note(
                    &input.name,
                    "taking the ids from /id. For those of the batch's requests, pass --id-path /custom_id.",
                );
            }
            if sample.iter().any(|row| row.get(marker::SHORT).is_some()) {
                note(
                    &input.name,
                    "keeping $id as a property. If it has the ids, pass --id-path '/$id'.",
                );
            }
            return Ok(Self::Own(path));
        }
        Ok(match ids::guess(input)? {
            Some(path) => {
                note(&input.name, format_args!("taking the ids from {path}."));
                Self::Guessed(path)
            }
            // An invalid first document must not cause the other rows to be numbered.
            None if sample.is_empty() => Self::Own(DEFAULT_ID_PATH.to_owned()),
            None => Self::Numbered,
        })
    }

    pub fn path(&self) -> Option<&str> {
        match self {
            Self::Named(path) | Self::Own(path) | Self::Guessed(path) => Some(path),
            Self::Numbered | Self::Renumbered { .. } => None,
        }
    }

    /// An id such as `{"$oid": "..."}` shows that the whole row is in MongoDB's Extended JSON.
    pub fn unwrap_extended_json(&self, row: &mut Value) {
        let id = self.path().and_then(|path| row.pointer(path));
        if id.and_then(mongo::plain).is_some()
            && (marker::find(row).is_none() || matches!(self, Self::Named(_)))
        {
            mongo::unwrap_all(row);
        }
    }

    /// Makes a document of a row. `number` is its id if the rows are numbered.
    pub fn identify(&self, mut body: Value, number: u128) -> Result<Document> {
        let Some(path) = self.path() else {
            return self.number(body, number);
        };
        if !matches!(self, Self::Named(_))
            && let Some(id) = marker::take(&mut body)
        {
            return Ok(Document::new(id, body));
        }
        // pandas turns a column of whole numbers into floats when one is missing.
        if let Some(id) = body.pointer_mut(path).filter(|id| id.is_f64())
            && let Some(whole) = id
                .as_f64()
                .filter(|float| float.fract() == 0.0 && float.abs() < 2_f64.powi(53))
        {
            *id = (whole as i64).into();
        }
        let Some(id) = body.pointer(path).and_then(marker::spelled_id) else {
            return Ok(Document::with_id_at(path, body)?);
        };
        if marker::find(&body) == Some(&id) {
            marker::take(&mut body);
        }
        if let Some(properties) = body.as_object_mut()
            && path.eq_ignore_ascii_case(DEFAULT_ID_PATH)
            && !properties.contains_key("id")
        {
            let rename = |(name, value): (String, _)| {
                (
                    if name == path[1..] {
                        "id".to_owned()
                    } else {
                        name
                    },
                    value,
                )
            };
            *properties = std::mem::take(properties).into_iter().map(rename).collect();
        }
        Ok(Document::new(id, body))
    }

    fn number(&self, body: Value, number: u128) -> Result<Document> {
        let mut properties = match body {
            Value::Object(properties) => properties,
            _ => Map::new(),
        };
        if *self == (Self::Renumbered { drops_index: true }) {
            properties.shift_remove("id");
        }
        if properties.contains_key("id") {
            ensure!(
                *self != Self::Numbered,
                "it has an id, and the first rows have none; pass --id-path /id"
            );
        } else {
            properties.shift_insert(0, "id".to_owned(), number.to_string().into());
        }
        Ok(Document::new(number.to_string(), properties.into()))
    }
}
