//! Parquet. A row is a document, with a property for each column.

use std::collections::HashMap;
use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, Result, anyhow};
use chainleaf_docstore::Element;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::record::reader::RowIter;
use serde_json::{Map, Value};

use super::fields::pointer_to;
use super::{ID_PROPERTY, Next, Reader, Row};
use crate::text::excerpt;

/// A file with this key has the columns `id` and `document`, which is JSON, and one for the vectors
/// at each path. The value is the paths, in that order.
pub const EXPORT_KEY: &str = "chainleaf.vector_paths";
/// The rows of each column that are decoded together.
const BATCH_ROWS: usize = 64;

pub(super) struct Parquet {
    rows: RowIter<'static>,
    total: u64,
    rows_read: u64,
    exported_paths: Option<Vec<String>>,
    /// The type of each column of lists, by its path, as far as the rows have shown it.
    elements: HashMap<String, Element>,
}

/// The library panics at some damage, and at types that it does not know.
fn guarded<T>(read: impl FnOnce() -> parquet::errors::Result<T>) -> Result<T> {
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    let outcome = catch_unwind(AssertUnwindSafe(read));
    std::panic::set_hook(hook);
    let cause = match outcome {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error)) => error.to_string(),
        Err(panic) => panic.downcast_ref::<String>().cloned().unwrap_or_default(),
    };
    Err(anyhow!(
        "the Parquet file is damaged, or has a type that cannot be read: {}",
        excerpt(&cause, 120)
    ))
}

/// NaN becomes `null`, which is what pandas means by it, and no vector may hold.
fn to_json(field: &Field) -> Value {
    match field {
        Field::Float(number) => crate::text::number(*number),
        Field::Group(row) => row
            .get_column_iter()
            .map(|(name, field)| (name.clone(), to_json(field)))
            .collect::<Map<_, _>>()
            .into(),
        Field::ListInternal(list) => {
            // Finding the shortest digits of each component would take most of the time.
            let item = |field: &Field| {
                if let Field::Float(number) = field {
                    f64::from(*number).into()
                } else {
                    to_json(field)
                }
            };
            list.elements().iter().map(item).collect()
        }
        Field::Decimal(_) => field
            .to_string()
            .parse()
            .ok()
            .filter(Value::is_number)
            .unwrap_or_else(|| field.to_json_value()),
        other => other.to_json_value(),
    }
}

fn element_of(field: &Field) -> Option<Element> {
    let Field::ListInternal(list) = field else {
        return None;
    };
    match list.elements().first()? {
        Field::Float16(_) => Some(Element::F16),
        Field::Byte(_) => Some(Element::I8),
        Field::UByte(_) => Some(Element::U8),
        _ => None,
    }
}

fn reassemble(columns: Vec<Value>, paths: &[String]) -> Option<Value> {
    let mut columns = columns.into_iter();
    let (id, mut document) = (
        columns.next()?,
        columns.next()?.as_str()?.parse::<Value>().ok()?,
    );
    for (path, vector) in paths
        .iter()
        .zip(columns)
        .filter(|(_, vector)| !vector.is_null())
    {
        *document.pointer_mut(path)? = vector;
    }
    document.as_object_mut()?.insert(ID_PROPERTY.to_owned(), id);
    Some(document)
}

impl Parquet {
    pub fn open(file: File) -> Result<Self> {
        let reader = guarded(|| SerializedFileReader::new(file))?;
        let metadata = reader.metadata().file_metadata();
        let marked = metadata
            .key_value_metadata()
            .into_iter()
            .flatten()
            .find(|pair| pair.key == EXPORT_KEY);
        Ok(Self {
            total: metadata.num_rows().try_into().unwrap_or(0),
            exported_paths: marked.and_then(|pair| serde_json::from_str(pair.value.as_ref()?).ok()),
            rows: guarded(|| {
                Ok(RowIter::from_file_into(Box::new(reader)).with_batch_size(BATCH_ROWS))
            })?,
            rows_read: 0,
            elements: HashMap::new(),
        })
    }
}

impl Reader for Parquet {
    fn next(&mut self) -> Result<Next> {
        self.rows_read += 1;
        let convert = |row: parquet::record::Row| {
            let columns = row.get_column_iter();
            self.elements.extend(columns.filter_map(|(name, field)| {
                element_of(field).map(|element| (pointer_to(name), element))
            }));
            row.get_column_iter()
                .map(|(name, field)| (name.clone(), to_json(field)))
                .collect::<Map<_, _>>()
        };
        let Some(columns) = guarded(|| Ok(self.rows.next().transpose()?.map(convert)))? else {
            return Ok(None);
        };
        let document = match &self.exported_paths {
            None => Ok(columns.into()),
            Some(paths) => reassemble(columns.into_values().collect(), paths)
                .context("the row is not as `export` writes one"),
        };
        Ok(Some(document.map(Row::Json)))
    }

    fn place(&self) -> String {
        format!("row {}", self.rows_read.saturating_sub(1))
    }

    fn total(&self) -> Option<u64> {
        Some(self.total)
    }

    fn element(&self, path: &str) -> Element {
        self.elements.get(path).copied().unwrap_or_default()
    }

    fn has_columns(&self) -> bool {
        self.exported_paths.is_none()
    }
}
