//! Documents: paths into them, patches, the order of their values, and their stored encoding.

pub(crate) mod detached;
pub(crate) mod encoding;
pub(crate) mod item;
pub(crate) mod number;
pub(crate) mod order;
pub(crate) mod patch;
pub(crate) mod path;
pub(crate) mod sort_key;

use serde_json::Value;

use self::path::Path;
use crate::{Element, Error, InvalidDocument, InvalidVector, Result};

/// A JSON object and its id.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Document {
    pub(crate) id: String,
    #[serde(with = "crate::json_text")]
    pub(crate) body: Value,
    /// The detached vectors. The body has `null` at each of their paths.
    pub(crate) vectors: Vec<(Path, Vec<f32>)>,
}

impl Document {
    /// A document whose id need not be in its body.
    pub fn new(id: impl Into<String>, body: Value) -> Self {
        Self {
            id: id.into(),
            body,
            vectors: Vec::new(),
        }
    }

    /// A document whose id is its property `id`: a string, or a whole number.
    pub fn from_json(body: Value) -> std::result::Result<Self, InvalidDocument> {
        Self::with_id_at("/id", body)
    }

    /// A document whose id is at the JSON pointer `path`: a string, or a whole number.
    pub fn with_id_at(path: &str, body: Value) -> std::result::Result<Self, InvalidDocument> {
        let id = match body.pointer(path) {
            _ if !body.is_object() => return Err(InvalidDocument::NotAnObject),
            Some(Value::String(id)) => id.clone(),
            Some(Value::Number(id)) if !id.is_f64() => id.to_string(),
            _ => return Err(InvalidDocument::NoId(path.to_owned())),
        };
        Ok(Self::new(id, body))
    }

    /// Puts `vector` at `path`. The result is the same as with a JSON array at that path, but is
    /// faster to write.
    pub fn with_vector(mut self, path: &str, vector: Vec<f32>) -> Result<Self> {
        let path = Path::parse(path)?;
        if path.set(&mut self.body, Value::Null).is_none() {
            return Err(self.refuse(InvalidDocument::NoPlaceForVector(path.to_string())));
        }
        self.vectors.retain(|(other, _)| !other.overlaps(&path));
        self.vectors.push((path, vector));
        Ok(self)
    }

    /// Its id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The document's JSON, with `null` for each vector that was set by [`Self::with_vector`].
    pub fn body(&self) -> &Value {
        &self.body
    }

    /// The document's JSON, including the vectors that were set by [`Self::with_vector`].
    pub fn into_body(mut self) -> Value {
        for (path, vector) in self.vectors {
            path.set(&mut self.body, vector_to_json(&vector, Element::F32));
        }
        self.body
    }

    pub(crate) fn refuse(&self, cause: InvalidDocument) -> Error {
        Error::InvalidDocument {
            id: self.id.clone(),
            cause,
        }
    }

    pub(crate) fn refuse_vector(&self, path: &Path, cause: InvalidVector) -> Error {
        let path = path.to_string();
        self.refuse(InvalidDocument::Vector { path, cause })
    }

    /// The vector for `path` that is kept outside the body.
    pub(crate) fn detached_vector(&self, path: &Path) -> Option<&[f32]> {
        let found = self.vectors.iter().find(|(other, _)| other == path);
        found.map(|(_, vector)| &vector[..])
    }
}

/// The memory of a value that owns nothing on the heap.
pub(crate) const VALUE_BYTES: usize = size_of::<Value>();

/// About how much memory `value` takes.
pub(crate) fn memory_bytes(value: &Value) -> usize {
    const PROPERTY_BYTES: usize = 48;
    let property = |(name, value): (&String, _)| PROPERTY_BYTES + name.len() + memory_bytes(value);
    VALUE_BYTES
        + match value {
            Value::String(text) => text.len(),
            Value::Array(items) => items.iter().map(memory_bytes).sum(),
            Value::Object(properties) => properties.iter().map(property).sum(),
            _ => 0,
        }
}

pub(crate) fn vector_from_json(value: &Value) -> Option<Vec<f32>> {
    value
        .as_array()?
        .iter()
        .map(|number| Some(number.as_f64()? as f32))
        .collect()
}

/// The shortest decimal that gives the same `f32`, so that 0.1 comes back as 0.1.
pub(crate) fn float_to_json(value: f32) -> Value {
    // Ryu is quicker, but breaks a tie between two shortest forms the other way. Only a multiple of 2^-14
    // has few enough digits to be a tie.
    let short = match (f64::from(value) * 16_384.0).fract() == 0.0 {
        true => value.to_string().parse().ok(),
        false => ryu::Buffer::new().format(value).parse().ok(),
    };
    short
        .filter(|&short: &f64| short as f32 == value)
        .unwrap_or(value.into())
        .into()
}

pub(crate) fn vector_to_json(vector: &[f32], element: Element) -> Value {
    let number = |&value: &f32| match element {
        Element::I8 | Element::U8 => Value::from(value as i64),
        _ => float_to_json(value),
    };
    vector.iter().map(number).collect()
}
