//! Joins a file of documents and a file of vectors into documents.

use anyhow::{Context, Result, bail};
use chainleaf_docstore::{Document, Element};
use serde_json::{Value, json};

use crate::input::{self, Lines, Rows, Source};

/// How documents are made of the rows of files.
#[derive(Clone, Debug, clap::Args)]
pub struct Mapping {
    /// Where a document has its vector [default: the indexed path, or else /embedding]
    #[arg(long, value_name = "PATH", value_parser = path)]
    pub vector_path: Option<String>,
    /// Where a document has its id
    #[arg(long, value_name = "PATH", default_value = "/id", value_parser = path)]
    pub id_path: String,
    /// The id of the first vector, if there are no documents
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub first_id: u64,
}

pub fn path(text: &str) -> Result<String, String> {
    match text.strip_prefix('/') {
        Some(steps) if !steps.split('/').any(str::is_empty) => Ok(text.to_owned()),
        _ => Err("write a path as /name or /outer/inner".to_owned()),
    }
}

pub struct Row {
    pub document: Document,
    /// The length of its vector, if it has one.
    pub dimensions: Option<usize>,
}

pub struct Documents {
    lines: Option<Lines>,
    vectors: Option<Rows>,
    pub vector_path: String,
    id_path: String,
    next_id: u128,
}

impl Documents {
    pub fn open(
        mut documents: Option<Source>,
        mut vectors: Option<Source>,
        mapping: &Mapping,
    ) -> Result<Self> {
        if let Some(source) = &mut documents
            && source.is_matrix()?
        {
            if vectors.is_some() {
                bail!("{} holds vectors, not documents", source.name);
            }
            vectors = documents.take();
        }
        let vector_path = mapping
            .vector_path
            .clone()
            .unwrap_or_else(|| "/embedding".to_owned());
        Ok(Self {
            lines: documents.map(Lines::open).transpose()?,
            vectors: vectors
                .map(|source| Rows::open(source, &vector_path))
                .transpose()?,
            vector_path,
            id_path: mapping.id_path.clone(),
            next_id: mapping.first_id.into(),
        })
    }

    /// How many rows there are, if a header says.
    pub fn total(&self) -> Option<u64> {
        Some(self.vectors.as_ref()?.matrix()?.shape.rows)
    }

    /// The type in which the vectors come.
    pub fn element(&self) -> Element {
        self.vectors
            .as_ref()
            .and_then(Rows::matrix)
            .map_or(Element::F32, |matrix| matrix.shape.number.element())
    }

    /// Where the last row came from.
    pub fn place(&self) -> String {
        let places = [
            self.lines.as_ref().map(Lines::place),
            self.vectors.as_ref().map(Rows::place),
        ];
        places
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(" and ")
    }

    pub fn next(&mut self) -> Result<Option<Row>> {
        let body = self.lines.as_mut().map(Lines::next_json).transpose()?;
        let vector = self.vectors.as_mut().map(Rows::next).transpose()?;
        let (body, vector) = match (body, vector, &self.lines, &self.vectors) {
            (Some(Some(_)), Some(None), Some(lines), _) => {
                bail!("{}: the vectors have run out", lines.place())
            }
            (Some(None), Some(Some(_)), Some(lines), Some(vectors)) => {
                bail!(
                    "{}: {} has no more documents",
                    vectors.place(),
                    lines.name()
                )
            }
            (Some(None), ..) | (_, Some(None), ..) => return Ok(None),
            (body, vector, ..) => (body.flatten(), vector.flatten()),
        };
        self.join(body, vector)
            .map(Some)
            .with_context(|| self.place())
    }

    fn join(&mut self, body: Option<Value>, mut vector: Option<Vec<f64>>) -> Result<Row> {
        let bare = body
            .as_ref()
            .filter(|_| vector.is_none())
            .and_then(input::numbers);
        let mut dimensions = None;
        let document = match body {
            Some(body) if bare.is_none() => {
                dimensions = body
                    .pointer(&self.vector_path)
                    .and_then(Value::as_array)
                    .map(Vec::len);
                Document::with_id_at(&self.id_path, body)?
            }
            _ => {
                vector = vector.or(bare);
                let id = self.next_id.to_string();
                Document::new(&id, json!({"id": id}))
            }
        };
        self.next_id += 1;
        Ok(match vector {
            Some(vector) => Row {
                document: document.with_vector(&self.vector_path, input::narrow(&vector))?,
                dimensions: Some(vector.len()),
            },
            None => Row {
                document,
                dimensions,
            },
        })
    }
}
