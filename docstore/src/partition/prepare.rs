//! Checks a document, and splits it into what is stored.

use serde_json::Value;

use crate::document::vector_to_json;
use crate::encoding::{self, Header};
use crate::path::Path;
use crate::{Document, Element, IndexOptions, InvalidDocument, InvalidVector, Result};

pub(crate) struct Prepared {
    pub header: Header,
    pub id: String,
    /// With `null` in place of each of `vectors`.
    pub body: Value,
    pub record: Vec<u8>,
    /// One for each index of the layout.
    pub vectors: Vec<Option<Vec<f32>>>,
}

impl Prepared {
    /// `indexes` has the path of each, and its options unless it is being dropped.
    pub fn new<'a>(
        indexes: impl Iterator<Item = (&'a Path, Option<&'a IndexOptions>)>,
        mut document: Document,
        header: Header,
    ) -> Result<Self> {
        let mut vectors = Vec::new();
        for (path, options) in indexes {
            let vector = options.map_or(Ok(None), |_| document.vector(path))?;
            if let Some((vector, options)) = vector.as_ref().zip(options) {
                let refuse = |cause| {
                    document.refuse(InvalidDocument::Vector {
                        path: path.to_string(),
                        cause,
                    })
                };
                options.admit(vector).map_err(refuse)?;
                path.set(&mut document.body, Value::Null);
                document.vectors.retain(|(other, _)| other != path);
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
        let record = encoding::encode(header, &document.id, &document.body)
            .map_err(|cause| document.refuse(cause))?;
        Ok(Self {
            header,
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
