//! Parquet. A row is a document, with a property for each column.

use std::collections::HashMap;
use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, Result, anyhow};
use chainleaf_docstore::Element;
use parquet::basic::LogicalType;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::record::reader::RowIter;
use serde_json::{Map, Value};

use super::fields::{is_id_name, pointer_to};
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
    range_index: Option<RangeIndex>,
    uuid_columns: Vec<String>,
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
fn to_json(field: &Field, shortest: bool) -> Value {
    match field {
        Field::Float(number) => crate::text::number(*number),
        Field::Group(row) => row
            .get_column_iter()
            .map(|(name, field)| (name.clone(), to_json(field, true)))
            .collect::<Map<_, _>>()
            .into(),
        Field::ListInternal(list) => {
            // Finding the shortest digits of each component would take most of the time.
            let item = |field: &Field| match field {
                Field::Float(number) if !shortest => f64::from(*number).into(),
                other => to_json(other, shortest),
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

fn hyphenated(uuid: &[u8]) -> Value {
    let digits = |(at, byte): (usize, &u8)| {
        format!(
            "{}{byte:02x}",
            if [4, 6, 8, 10].contains(&at) { "-" } else { "" }
        )
    };
    uuid.iter()
        .enumerate()
        .map(digits)
        .collect::<String>()
        .into()
}

/// Columns that were added after the export become properties.
fn reassemble(columns: Map<String, Value>, paths: &[String]) -> Option<Value> {
    let mut columns = columns.into_iter();
    let (id, mut document) = (
        columns.next()?.1,
        columns.next()?.1.as_str()?.parse::<Value>().ok()?,
    );
    for (path, (_, vector)) in paths
        .iter()
        .zip(&mut columns)
        .filter(|(_, (_, vector))| !vector.is_null())
    {
        *document.pointer_mut(path)? = vector;
    }
    document
        .as_object_mut()?
        .extend(columns.chain([(ID_PROPERTY.to_owned(), id)]));
    Some(document)
}

/// An index of evenly spaced numbers, which pandas keeps in the metadata alone.
#[derive(serde::Deserialize)]
struct RangeIndex {
    name: Option<String>,
    start: i64,
    step: i64,
}

impl Parquet {
    pub fn open(file: File) -> Result<Self> {
        let reader = guarded(|| SerializedFileReader::new(file))?;
        let metadata = reader.metadata().file_metadata();
        let json_at = |key: &str| {
            let pair = metadata
                .key_value_metadata()?
                .iter()
                .find(|pair| pair.key == key)?;
            pair.value.as_ref()?.parse::<Value>().ok()
        };
        let range_index = json_at("pandas").and_then(|pandas| {
            serde_json::from_value::<RangeIndex>(pandas["index_columns"][0].clone()).ok()
        });
        let columns = metadata.schema_descr().columns().iter();
        let uuids = columns.filter(|column| column.logical_type_ref() == Some(&LogicalType::Uuid));
        Ok(Self {
            total: metadata.num_rows().try_into().unwrap_or(0),
            exported_paths: json_at(EXPORT_KEY)
                .and_then(|paths| serde_json::from_value(paths).ok()),
            range_index: range_index
                .filter(|index| index.name.is_some() || (index.start, index.step) != (0, 1)),
            uuid_columns: uuids.map(|column| column.path().string()).collect(),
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
            // All but one of an export's vectors may be stored as they come here.
            let shortest = self
                .exported_paths
                .as_ref()
                .is_some_and(|paths| paths.len() > 1);
            let value = |name: &String, field: &Field| match field {
                Field::Bytes(uuid) if self.uuid_columns.contains(name) => hyphenated(uuid.data()),
                other => to_json(other, shortest),
            };
            row.get_column_iter()
                .map(|(name, field)| (name.clone(), value(name, field)))
                .collect::<Map<_, _>>()
        };
        let Some(mut columns) = guarded(|| Ok(self.rows.next().transpose()?.map(convert)))? else {
            return Ok(None);
        };
        let numbered = self.range_index.as_ref().map(|index| {
            let number = index
                .start
                .saturating_add(index.step.saturating_mul(self.rows_read as i64 - 1));
            (index.name.clone(), Value::from(number))
        });
        match numbered.or_else(|| {
            columns
                .shift_remove("__index_level_0__")
                .map(|label| (None, label))
        }) {
            Some((Some(name), label)) => drop(columns.entry(name).or_insert(label)),
            Some((None, label)) if !columns.keys().any(|name| is_id_name(name)) => {
                drop(columns.insert("id".to_owned(), label))
            }
            _ => {}
        }
        let document = match &self.exported_paths {
            None => Ok(columns.into()),
            Some(paths) => {
                reassemble(columns, paths).context("the row is not as `export` writes one")
            }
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
