//! Checks a document, and splits it into what is stored.

use serde_json::Value;

use super::layout::Layout;
use crate::document::vector_to_json;
use crate::{Document, Element, InvalidDocument, InvalidVector, Result, Version, encoding};

pub(super) struct Prepared {
    pub id: String,
    /// With `null` in place of each of `vectors`.
    pub body: Value,
    pub record: Vec<u8>,
    /// One for each index of the layout.
    pub vectors: Vec<Option<Vec<f32>>>,
}

impl Prepared {
    pub fn new(layout: &Layout, mut document: Document, version: Version) -> Result<Self> {
        let mut vectors = Vec::new();
        for index in &layout.indexes {
            let vector = if index.is_active() {
                document.vector(&index.path)?
            } else {
                None
            };
            if let Some(vector) = &vector {
                let refuse = |cause| {
                    document.refuse(InvalidDocument::Vector {
                        path: index.path.to_string(),
                        cause,
                    })
                };
                index.index.options().admit(vector).map_err(refuse)?;
                index.path.set(&mut document.body, Value::Null);
                document.vectors.retain(|(path, _)| *path != index.path);
            }
            vectors.push(vector);
        }
        for (path, vector) in std::mem::take(&mut document.vectors) {
            if let Some(position) = vector.iter().position(|value| !value.is_finite()) {
                let cause = InvalidVector::NotFinite {
                    position,
                    value: vector[position],
                };
                return Err(document.refuse(InvalidDocument::Vector {
                    path: path.to_string(),
                    cause,
                }));
            }
            path.set(&mut document.body, vector_to_json(&vector, Element::F32));
        }
        let record = encoding::encode(version, &document.id, &document.body)
            .map_err(|cause| document.refuse(cause))?;
        Ok(Self {
            id: document.id,
            body: document.body,
            record,
            vectors,
        })
    }

    pub fn bytes(&self) -> usize {
        self.record.len()
            + self
                .vectors
                .iter()
                .flatten()
                .map(|vector| size_of_val(&vector[..]))
                .sum::<usize>()
    }
}
