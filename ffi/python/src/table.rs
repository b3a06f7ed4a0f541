//! Collects rows into the columns of a data frame.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, FixedSizeListArray, Float32Array, RecordBatch, RecordBatchOptions};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, Field, Schema};
use chainleaf_docstore::Filter;
use chainleaf_types::arrow::ColumnType;
use parking_lot::Mutex;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyCapsule, PyList};
use serde_json::{Map, Value};

use crate::collection::Collection;
use crate::errors::{Result, invalid};
use crate::fields::{Fields, path_of};
use crate::parameters::parse;
use crate::{arrow_stream, json};

/// Arrow's strings and lists have 32-bit offsets, which must not overflow within a batch. A document has at
/// most 16 MiB, so a batch also ends when its documents' text reaches the second figure.
const BATCH_ROWS: usize = 1 << 14;
const BATCH_BYTES: usize = 256 << 20;

/// A column has a cell for each row up to its last value.
enum Cells {
    Values(Vec<Value>, ColumnType),
    /// A vector takes many times less memory as floats than as JSON.
    Vectors {
        dimensions: usize,
        numbers: Vec<f32>,
        present: Vec<bool>,
    },
}

impl Cells {
    /// Adds missing cells until there are `rows`.
    fn pad(&mut self, rows: usize) {
        match self {
            Self::Values(values, _) => values.resize(rows, Value::Null),
            Self::Vectors {
                dimensions,
                numbers,
                present,
            } => {
                numbers.resize(rows * *dimensions, 0.0);
                present.resize(rows, false);
            }
        }
    }

    fn push(&mut self, value: Value) {
        match self {
            Self::Values(values, kind) => {
                kind.widen(&value);
                values.push(value);
            }
            Self::Vectors { .. } if value.is_null() => {}
            Self::Vectors {
                dimensions,
                numbers,
                present,
            } => match value.as_array() {
                Some(items) if items.len() == *dimensions && items.iter().all(Value::is_number) => {
                    numbers.extend(
                        items
                            .iter()
                            .filter_map(Value::as_f64)
                            .map(|item| item as f32),
                    );
                    present.push(true);
                }
                // A document that is older than the index can have anything at its path.
                _ => {
                    let mut values = Self::Values(Vec::new(), ColumnType::Null);
                    for (vector, &is_present) in numbers.chunks(*dimensions).zip(&*present) {
                        let items = vector.iter().map(|&item| chainleaf_types::float32(item));
                        values.push(is_present.then(|| Value::from_iter(items)).into());
                    }
                    values.push(value);
                    *self = values;
                }
            },
        }
    }

    fn field(&self, name: &str) -> Field {
        match self {
            Self::Values(_, kind) => kind.field(name),
            &Self::Vectors { dimensions, .. } => Field::new(
                name,
                DataType::FixedSizeList(item_field(), dimensions as i32),
                true,
            ),
        }
    }

    fn array(&self, rows: std::ops::Range<usize>) -> ArrayRef {
        match self {
            Self::Values(values, kind) => kind.array(&Vec::from_iter(&values[rows])),
            &Self::Vectors {
                dimensions,
                ref numbers,
                ref present,
            } => {
                let items = numbers[rows.start * dimensions..rows.end * dimensions].to_vec();
                let items = Arc::new(Float32Array::from(items));
                let nulls = Some(NullBuffer::from(&present[rows]));
                Arc::new(FixedSizeListArray::new(
                    item_field(),
                    dimensions as i32,
                    items,
                    nulls,
                ))
            }
        }
    }

    /// The name of a pandas type, and a list of the cells. For vectors it is `float32`, with the bytes of
    /// their matrix and whether each is present.
    fn to_python<'py>(&self, py: Python<'py>) -> PyResult<(&'static str, Bound<'py, PyAny>)> {
        match self {
            Self::Values(values, kind) => {
                let has_nulls = values.iter().any(Value::is_null);
                let name = match kind {
                    ColumnType::Integer if has_nulls => "Int64",
                    ColumnType::Integer => "int64",
                    ColumnType::Boolean if has_nulls => "boolean",
                    ColumnType::Boolean => "bool",
                    ColumnType::Float => "float64",
                    ColumnType::Text => "text",
                    _ => "object",
                };
                let cells = values.iter().map(|value| json::to_python(py, value));
                Ok((
                    name,
                    cells.collect::<PyResult<Vec<_>>>()?.into_bound_py_any(py)?,
                ))
            }
            Self::Vectors {
                numbers, present, ..
            } => {
                let bytes = PyByteArray::new_with(py, size_of_val(&numbers[..]), |bytes| {
                    for (place, number) in bytes.chunks_exact_mut(4).zip(numbers) {
                        place.copy_from_slice(&number.to_ne_bytes());
                    }
                    Ok(())
                })?;
                Ok(("float32", (bytes, present).into_bound_py_any(py)?))
            }
        }
    }
}

fn item_field() -> Arc<Field> {
    Arc::new(Field::new_list_field(DataType::Float32, true))
}

/// At least as many bytes as `value` adds to any one buffer of an array.
fn size(value: &Value) -> usize {
    const ESCAPED_BYTES_MAX: usize = 6;
    32 + match value {
        Value::String(text) => ESCAPED_BYTES_MAX * text.len(),
        Value::Array(items) => items.iter().map(size).sum(),
        Value::Object(properties) => (properties.iter())
            .map(|(name, value)| ESCAPED_BYTES_MAX * name.len() + size(value))
            .sum(),
        _ => 0,
    }
}

/// Whether a column of floats would round a whole number within `value`.
fn has_long_integer(value: &Value) -> bool {
    match value {
        Value::Number(number) => number.as_i128().is_some_and(|whole| whole.abs() > 1 << 53),
        Value::Array(items) => items.iter().any(has_long_integer),
        Value::Object(properties) => properties.values().any(has_long_integer),
        _ => false,
    }
}

#[derive(Default)]
struct Columns {
    /// The dimensions of the index on each vector path.
    dimensions: HashMap<String, usize>,
    columns: Vec<(String, Cells)>,
    positions: HashMap<String, usize>,
    rows: usize,
    /// The first row of each batch but the first, and the size of the last batch.
    batch_starts: Vec<usize>,
    batch_bytes: usize,
}

impl Columns {
    fn column(&mut self, name: String) -> &mut Cells {
        let position = *self.positions.entry(name).or_insert_with_key(|name| {
            let cells = match self.dimensions.get(&path_of(name)) {
                Some(&dimensions) => Cells::Vectors {
                    dimensions,
                    numbers: Vec::new(),
                    present: Vec::new(),
                },
                None => Cells::Values(Vec::new(), ColumnType::Null),
            };
            self.columns.push((name.clone(), cells));
            self.columns.len() - 1
        });
        &mut self.columns[position].1
    }

    /// A row that is not an object goes in the column `value`.
    fn push(&mut self, row: Value) {
        let batch_rows = self.rows - self.batch_starts.last().unwrap_or(&0);
        if batch_rows >= BATCH_ROWS || self.batch_bytes >= BATCH_BYTES {
            self.batch_starts.push(self.rows);
            self.batch_bytes = 0;
        }
        self.batch_bytes += size(&row);
        let properties = match row {
            Value::Object(properties) => properties,
            value => Map::from_iter([("value".to_owned(), value)]),
        };
        let rows = self.rows;
        for (name, value) in properties {
            let cells = self.column(name);
            cells.pad(rows);
            cells.push(value);
        }
        self.rows += 1;
    }

    fn finish(&mut self) {
        for (name, cells) in &mut self.columns {
            cells.pad(self.rows);
            // As JSON text, the id "a" would become another: one with quotes.
            if let Cells::Values(values, kind @ ColumnType::Json) = cells
                && name == "id"
                && values.iter().all(|id| id.is_string() || id.is_number())
            {
                let numbers = values.iter_mut().filter(|id| id.is_number());
                numbers.for_each(|id| *id = id.to_string().into());
                *kind = ColumnType::Text;
            }
            if let Cells::Values(values, kind) = cells
                && (values.iter()).any(|value| !kind.keeps(value) && has_long_integer(value))
            {
                *kind = ColumnType::Json;
            }
        }
    }

    fn batches(&self) -> PyResult<(Arc<Schema>, Vec<RecordBatch>)> {
        let fields = self.columns.iter().map(|(name, cells)| cells.field(name));
        let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
        let bounds = [&[0], &self.batch_starts[..], &[self.rows]].concat();
        let batch = |pair: &[usize]| {
            let arrays = self
                .columns
                .iter()
                .map(|(_, cells)| cells.array(pair[0]..pair[1]));
            let options = RecordBatchOptions::new().with_row_count(Some(pair[1] - pair[0]));
            RecordBatch::try_new_with_options(schema.clone(), arrays.collect(), &options)
                .map_err(invalid)
        };
        let batches = bounds.windows(2).map(batch).collect::<PyResult<_>>()?;
        Ok((schema, batches))
    }
}

#[pyclass(frozen)]
pub struct Table(Mutex<Columns>);

#[pymethods]
impl Table {
    /// It starts with the columns `names`, so that it has those even with no rows.
    #[new]
    fn new(names: Vec<String>, dimensions: HashMap<String, usize>) -> Self {
        let mut columns = Columns {
            dimensions,
            ..Columns::default()
        };
        for name in names {
            columns.column(name);
        }
        Self(Mutex::new(columns))
    }

    fn extend(&self, rows: &Bound<'_, PyList>) -> PyResult<()> {
        for row in rows {
            let row = json::from_python(&row, "a row")?;
            self.0.lock().push(row);
        }
        Ok(())
    }

    /// Adds the documents that meet `condition`, until `keep_going` returns false. `left_out` names the
    /// vector paths to remove from them.
    fn read(
        &self,
        py: Python<'_>,
        collection: &Collection,
        condition: (Option<String>, Option<Bound<'_, PyAny>>),
        fields: Fields,
        left_out: Vec<String>,
        keep_going: Py<PyAny>,
    ) -> Result<()> {
        let (filter, parameters) = condition;
        let filter = filter.map(|text| parse(&text, parameters.as_ref(), Filter::with_parameters));
        let filter = filter.transpose()?;
        collection.0.with(py, |collection| {
            let documents = match &filter {
                Some(filter) => collection.documents_matching(filter)?,
                None => collection.documents(),
            };
            for (count, document) in documents.enumerate() {
                if count % 1024 == 0 && !crate::session::ask(&keep_going) {
                    break;
                }
                let document = document?;
                let id = document.id().to_owned();
                let mut body = document.into_body();
                for path in &left_out {
                    let (parent, _) = path.rsplit_once('/').unwrap_or_default();
                    let name = crate::fields::steps_of(path).pop().unwrap_or_default();
                    if let Some(Value::Object(properties)) = body.pointer_mut(parent) {
                        properties.shift_remove(&name);
                    }
                }
                let own_id = body.get("id").cloned();
                let mut row = fields.of(body);
                row["id"] = own_id.unwrap_or(id.into());
                self.0.lock().push(row);
            }
            Ok(())
        })
    }

    fn columns<'py>(
        &self,
        py: Python<'py>,
    ) -> PyResult<Vec<(String, &'static str, Bound<'py, PyAny>)>> {
        let mut table = std::mem::take(&mut *self.0.lock());
        py.detach(|| table.finish());
        let column = |(name, cells): (String, Cells)| {
            let (kind, cells) = cells.to_python(py)?;
            Ok((name, kind, cells))
        };
        table.columns.into_iter().map(column).collect()
    }

    /// Like [`Self::columns`], this leaves the table empty.
    #[pyo3(signature = (requested_schema=None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        // The interface lets a producer give its own schema instead.
        drop(requested_schema);
        let mut table = std::mem::take(&mut *self.0.lock());
        let (schema, batches) = py.detach(move || {
            table.finish();
            table.batches()
        })?;
        arrow_stream::export(py, schema, batches)
    }
}
