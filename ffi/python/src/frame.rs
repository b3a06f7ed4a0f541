//! Turns the rows of a data frame into documents.

use std::collections::HashSet;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float16Type, Float32Type, Float64Type};
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field, SchemaRef};
use chainleaf_docstore::Document;
use chainleaf_types::arrow::Converter;
use pyo3::buffer::PyBuffer;
use pyo3::prelude::*;
use pyo3::types::PyList;
use serde_json::{Map, Value};

use crate::documents::{Documents, matrix};
use crate::errors::{Result, invalid};
use crate::fields::path_of;
use crate::{arrow_stream, json};

enum Source {
    /// The column at this position in the record batches.
    Arrow(usize),
    /// A column of Python objects that Arrow would refuse, or would change.
    Objects(Py<PyList>),
}

#[pyclass(frozen)]
pub struct Frame {
    schema: SchemaRef,
    /// Each batch, with the number of its first row.
    batches: Vec<(usize, RecordBatch)>,
    rows: usize,
    columns: Vec<(String, Source)>,
}

/// The items of a cell, if it is a list.
fn items(column: &dyn Array, row: usize) -> Option<ArrayRef> {
    match column.data_type() {
        _ if column.is_null(row) => None,
        DataType::List(_) => Some(column.as_list::<i32>().value(row)),
        DataType::LargeList(_) => Some(column.as_list::<i64>().value(row)),
        DataType::FixedSizeList(..) => Some(column.as_fixed_size_list().value(row)),
        _ => None,
    }
}

/// The vector in a cell, if it is a list of floats. The store refuses a missing one, as a NaN.
fn floats(column: &dyn Array, row: usize) -> Option<Vec<f32>> {
    let items = items(column, row)?;
    let mut vector: Vec<f32> = match items.data_type() {
        DataType::Float32 => items.as_primitive::<Float32Type>().values().to_vec(),
        DataType::Float16 => {
            let values = items.as_primitive::<Float16Type>().values();
            values.iter().map(|value| value.to_f32()).collect()
        }
        DataType::Float64 => {
            let values = items.as_primitive::<Float64Type>().values();
            values.iter().map(|&value| value as f32).collect()
        }
        _ => return None,
    };
    if items.null_count() > 0 {
        (0..vector.len())
            .filter(|&at| items.is_null(at))
            .for_each(|at| vector[at] = f32::NAN);
    }
    Some(vector)
}

fn refuse(row: usize, column: &str, cause: impl std::fmt::Display) -> PyErr {
    invalid(format_args!("row {row}, column {column:.40?}: {cause}"))
}

/// What the caller gives beside the rows.
struct Beside<'a> {
    ids: Option<std::vec::IntoIter<String>>,
    vectors: Option<std::slice::Chunks<'a, f32>>,
    path: &'a str,
}

impl Frame {
    /// The batch that has `row`, and the row's position in it.
    fn locate(&self, row: usize) -> (&RecordBatch, usize) {
        let at = self.batches.partition_point(|(first, _)| *first <= row) - 1;
        let (first, batch) = &self.batches[at];
        (batch, row - first)
    }

    /// `paths` has the vector path of each column that is one. `objects` has this row's Python cells.
    fn document(
        &self,
        row: usize,
        paths: &[Option<String>],
        mut objects: impl Iterator<Item = Value>,
        beside: &mut Beside<'_>,
    ) -> Result<Document> {
        let mut body = Map::with_capacity(self.columns.len() + 1);
        let id = beside.ids.as_mut().and_then(Iterator::next);
        body.extend(id.iter().map(|_| ("id".to_owned(), Value::Null)));
        let mut vectors = Vec::new();
        for ((name, source), path) in self.columns.iter().zip(paths) {
            let value = match *source {
                Source::Objects(_) => objects.next().unwrap_or_default(),
                Source::Arrow(at) => {
                    let (batch, within) = self.locate(row);
                    let column = batch.column(at);
                    match path
                        .as_deref()
                        .and_then(|path| Some((path, floats(column, within)?)))
                    {
                        Some(vector) => {
                            vectors.push(vector);
                            Value::Null
                        }
                        None => Converter::default()
                            .cell(self.schema.field(at), column, within, None)
                            .map_err(|cause| refuse(row, name, cause))?,
                    }
                }
            };
            body.insert(name.clone(), value);
        }
        body.extend(id.map(|id| ("id".to_owned(), id.into())));
        let given = beside.vectors.as_mut().and_then(Iterator::next);
        vectors.extend(given.map(|vector| (beside.path, vector.to_vec())));
        let mut document =
            Document::from_json(body.into()).map_err(|cause| refuse(row, "id", cause))?;
        for (path, vector) in vectors {
            document = document.with_vector(path, vector)?;
        }
        Ok(document)
    }
}

#[pymethods]
impl Frame {
    /// `objects` has the columns that `source` leaves out, each with its position among all the columns.
    /// `source` is `None` if there are no others.
    #[new]
    fn new(
        source: Option<&Bound<'_, PyAny>>,
        objects: Vec<(usize, String, Bound<'_, PyList>)>,
    ) -> PyResult<Self> {
        let (schema, all) = match source {
            Some(source) => arrow_stream::import(source)?,
            None => (arrow_schema::Schema::empty().into(), Vec::new()),
        };
        let mut batches = Vec::new();
        let mut rows = 0;
        for batch in all.into_iter().filter(|batch| batch.num_rows() > 0) {
            let first = rows;
            rows += batch.num_rows();
            batches.push((first, batch));
        }
        let is_unnamed_index = |field: &Field| field.name().starts_with("__index_level_");
        let fields = schema.fields().iter().enumerate();
        let mut columns: Vec<_> = (fields.filter(|(_, field)| !is_unnamed_index(field)))
            .map(|(at, field)| (field.name().clone(), Source::Arrow(at)))
            .collect();
        for (position, name, cells) in objects {
            rows = cells.len();
            columns.insert(
                position.min(columns.len()),
                (name, Source::Objects(cells.unbind())),
            );
        }
        let mut names = HashSet::new();
        if let Some((name, _)) = columns.iter().find(|(name, _)| !names.insert(name)) {
            return Err(invalid(format_args!(
                "the frame has two columns {name:.40?}"
            )));
        }
        Ok(Self {
            schema,
            batches,
            rows,
            columns,
        })
    }

    fn __len__(&self) -> usize {
        self.rows
    }

    fn names(&self) -> Vec<&str> {
        self.columns.iter().map(|(name, _)| &**name).collect()
    }

    /// The documents of up to `count` rows from `first` on. `paths` are the vector paths, and `vectors` go to the first.
    fn documents(
        &self,
        py: Python<'_>,
        first: usize,
        count: usize,
        ids: Option<Vec<String>>,
        vectors: Option<PyBuffer<f32>>,
        paths: Vec<String>,
    ) -> Result<Documents> {
        let rows = first..self.rows.min(first + count);
        let mut objects = Vec::new();
        for (name, source) in &self.columns {
            if let Source::Objects(cells) = source {
                let convert = |row| {
                    let place = format_args!("row {row}, column {name:.40?}");
                    json::from_cell(&cells.bind(py).get_item(row)?, place)
                };
                objects.push(
                    rows.clone()
                        .map(convert)
                        .collect::<PyResult<Vec<_>>>()?
                        .into_iter(),
                );
            }
        }
        let matrix = vectors.map(|vectors| matrix(py, &vectors)).transpose()?;
        let mut beside = Beside {
            ids: ids.map(Vec::into_iter),
            vectors: (matrix.as_ref()).map(|(numbers, dimensions)| numbers.chunks(*dimensions)),
            path: paths.first().map_or("", String::as_str),
        };
        let vector_path =
            |(name, _): &(String, _)| Some(path_of(name)).filter(|own| paths.contains(own));
        let vector_paths = Vec::from_iter(self.columns.iter().map(vector_path));
        py.detach(|| {
            let document = |row| {
                let cells = objects.iter_mut().filter_map(Iterator::next);
                self.document(row, &vector_paths, cells, &mut beside)
            };
            rows.map(document).collect::<Result<_>>().map(Documents::of)
        })
    }
}
