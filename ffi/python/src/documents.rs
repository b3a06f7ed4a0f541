//! Documents on their way in.

use chainleaf_docstore::Document;
use pyo3::buffer::PyBuffer;
use pyo3::prelude::*;

use crate::errors::{Failure, Result, invalid};
use crate::json;

/// The numbers of a matrix, and the length of a row.
pub fn matrix(py: Python<'_>, buffer: &PyBuffer<f32>) -> PyResult<(Vec<f32>, usize)> {
    match *buffer.shape() {
        [_, dimensions] if dimensions > 0 => Ok((buffer.to_vec(py)?, dimensions)),
        _ => Err(invalid("vectors must be a matrix with at least one column")),
    }
}

#[pyclass(frozen)]
pub struct Documents(pub Vec<Document>);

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
            .map(Self)
    }
}
