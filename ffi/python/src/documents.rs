//! Documents on their way in.

use std::sync::{Mutex, PoisonError};

use chainleaf_docstore::{Document, Prepared};
use pyo3::buffer::PyBuffer;
use pyo3::prelude::*;
use serde_json::Value;

use crate::errors::{Failure, Result, invalid};
use crate::json;

/// The numbers of a matrix, and the length of a row.
pub fn matrix(py: Python<'_>, buffer: &PyBuffer<f32>) -> PyResult<(Vec<f32>, usize)> {
    match *buffer.shape() {
        [_, dimensions] if dimensions > 0 => Ok((buffer.to_vec(py)?, dimensions)),
        _ => Err(invalid("vectors must be a matrix with at least one column")),
    }
}

/// A batch that Python has built. Its one use takes the documents out, so that they are never copied.
#[pyclass(frozen)]
pub struct Documents(Mutex<Vec<Document>>);

/// A batch that has been checked and encoded, and is ready to be stored once.
#[pyclass(frozen)]
pub struct PreparedDocuments(Mutex<Vec<Prepared>>);

fn take<T>(items: &Mutex<Vec<T>>) -> Vec<T> {
    std::mem::take(&mut items.lock().unwrap_or_else(PoisonError::into_inner))
}

impl Documents {
    pub fn of(documents: Vec<Document>) -> Self {
        Self(Mutex::new(documents))
    }

    pub fn read<T>(&self, read: impl FnOnce(&[Document]) -> T) -> T {
        read(&self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn take(&self) -> Vec<Document> {
        take(&self.0)
    }
}

impl PreparedDocuments {
    pub fn new(documents: Vec<Prepared>) -> Self {
        Self(Mutex::new(documents))
    }

    pub fn take(&self) -> Vec<Prepared> {
        take(&self.0)
    }

    fn each_vector(&self, path: &str, mut visit: impl FnMut(usize, &mut Vec<f32>)) {
        let mut documents = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for (row, document) in documents.iter_mut().enumerate() {
            if let Some(vector) = document.vector_mut(path) {
                visit(row, vector);
            }
        }
    }
}

#[pymethods]
impl PreparedDocuments {
    /// Frees the vectors at `path`, which the caller has in a matrix of its own.
    fn release_vectors(&self, path: &str) {
        self.each_vector(path, |_, vector| *vector = Vec::new());
    }

    /// Undoes [`Self::release_vectors`]. `vectors` has a row for each document.
    fn restore_vectors(&self, py: Python<'_>, path: &str, vectors: PyBuffer<f32>) -> Result<()> {
        let (numbers, dimensions) = matrix(py, &vectors)?;
        self.each_vector(path, |row, vector| {
            vector.extend_from_slice(numbers.chunks(dimensions).nth(row).unwrap_or_default());
        });
        Ok(())
    }
}

#[pymethods]
impl Documents {
    /// `first_row` is the place of the first in the caller's list, for messages.
    #[new]
    fn new(
        py: Python<'_>,
        bodies: Vec<Bound<'_, PyAny>>,
        vectors: Option<PyBuffer<f32>>,
        path: &str,
        first_row: usize,
    ) -> Result<Self> {
        let (numbers, dimensions) =
            vectors.map_or(Ok((Vec::new(), 1)), |vectors| matrix(py, &vectors))?;
        let mut vectors = numbers.chunks(dimensions);
        let document = |(row, body)| {
            let body = json::from_python(body, format_args!("documents[{row}]"))?;
            let document = Document::from_json(body)
                .map_err(|cause| invalid(format_args!("documents[{row}]: {cause}")))?;
            Ok::<_, Failure>(match vectors.next() {
                Some(vector) => document.with_vector(path, vector.to_vec())?,
                None => document,
            })
        };
        (first_row..)
            .zip(&bodies)
            .map(document)
            .collect::<Result<_>>()
            .map(Self::of)
    }

    /// The length of the first vector at `path`, or `None` if no document has one.
    fn dimensions(&self, path: &str) -> Option<usize> {
        let length = |document: &Document| {
            document.body().pointer(path)?;
            Some(
                document
                    .clone()
                    .into_body()
                    .pointer(path)?
                    .as_array()?
                    .len(),
            )
        };
        self.read(|documents| documents.iter().find_map(length))
    }

    /// The name and the length of each top-level list of fractions in the first document.
    fn lists_of_fractions(&self) -> Vec<(String, usize)> {
        let fractions = |(name, value): (&String, &Value)| {
            let items = value.as_array()?;
            (items.iter().all(Value::is_number) && items.iter().any(Value::is_f64))
                .then(|| (name.clone(), items.len()))
        };
        self.read(|documents| {
            let first = documents.first().and_then(|own| own.body().as_object());
            first.into_iter().flatten().filter_map(fractions).collect()
        })
    }

    /// Keeps the documents that `kept` marks.
    fn retain(&self, kept: Vec<bool>) {
        let mut kept = kept.into_iter();
        let mut documents = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        documents.retain(|_| kept.next() == Some(true));
    }
}
