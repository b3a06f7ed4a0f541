//! Parquet and Arrow files. A row is a document, with a property for each column.

pub mod exported;
pub(super) mod ipc;
mod pandas;
#[cfg(feature = "parquet")]
pub(super) mod parquet;
mod window;

use std::collections::{HashMap, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, Result, anyhow, bail};
use arrow_array::RecordBatch;
use arrow_schema::{DataType, SchemaRef};
use chainleaf_docstore::Element;
use chainleaf_types::arrow::Converter;
use serde_json::{Map, Value};

use super::names::steps;
use super::notes::note;
use super::{DEFINITION_KEY, Next, Reader, Row, Traits};
use crate::text::excerpt;
use exported::Layout;
use pandas::Index;

/// About how much of a file is decoded together, and in how many rows at most.
const BATCH_BYTES: u64 = 1 << 20;
const BATCH_ROWS_MAX: u64 = 256;

/// How many rows to decode together, if `rows` of them take `bytes`.
fn batch_rows(rows: u64, bytes: u64) -> u64 {
    (BATCH_BYTES / (bytes / rows.max(1)).max(1)).clamp(1, BATCH_ROWS_MAX)
}

/// The rows of a file, a few at a time.
trait Batches {
    fn next(&mut self) -> Result<Option<RecordBatch>>;

    fn rewind(&mut self);
}

/// The libraries panic at some damage, and at types that they do not know.
fn guarded<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    let outcome = catch_unwind(AssertUnwindSafe(read));
    std::panic::set_hook(hook);
    outcome.unwrap_or_else(|panic| {
        let cause = panic.downcast_ref::<String>().map_or("", String::as_str);
        Err(anyhow!(
            "the file is damaged, or has a type that cannot be read: {}",
            excerpt(cause, 120)
        ))
    })
}

struct Table {
    file: String,
    batches: Box<dyn Batches>,
    schema: SchemaRef,
    traits: Traits,
    /// The batch that is being read, and its next row.
    batch: Option<(RecordBatch, usize)>,
    rows_read: u64,
    converter: Converter,
    /// The steps to the vector within each column that has one.
    vectors: HashMap<String, Vec<String>>,
    index: Index,
    exported: Option<Layout>,
}

impl Table {
    fn open(
        file: &str,
        schema: SchemaRef,
        total: u64,
        batches: impl Batches + 'static,
    ) -> Result<Box<dyn Reader>> {
        let mut names = HashSet::new();
        if let Some(field) = schema
            .fields()
            .iter()
            .find(|field| !names.insert(field.name()))
        {
            bail!(
                "two columns are called {:?}; rename one",
                excerpt(field.name(), 40)
            );
        }
        let exported = Layout::of(&schema);
        let index = if exported.is_some() {
            Index::Absent
        } else {
            Index::of(file, &schema, total)
        };
        let traits = Traits {
            total: Some(total),
            has_columns: exported.is_none(),
            ids_are_an_index: index.gives_ids(),
            definition: schema
                .metadata()
                .get(DEFINITION_KEY)
                .map(|text| text.parse())
                .transpose()
                .context("its definition is not JSON")?,
            ..Traits::default()
        };
        Ok(Box::new(Self {
            file: file.to_owned(),
            batches: Box::new(batches),
            schema,
            traits,
            batch: None,
            rows_read: 0,
            converter: Converter::default(),
            vectors: HashMap::new(),
            index,
            exported,
        }))
    }

    /// The column that has what is at `path` of a document, and the steps within it.
    fn column_of(&self, path: &str) -> Option<(String, Vec<String>)> {
        if let Some(name) = self
            .exported
            .as_ref()
            .and_then(|layout| layout.vector_column(path))
        {
            return Some((name.to_owned(), Vec::new()));
        }
        let steps = steps(path);
        steps
            .split_first()
            .map(|(name, rest)| (name.clone(), rest.to_vec()))
    }

    fn document(&mut self, batch: &RecordBatch, row: usize) -> Result<Value> {
        let mut columns = Map::with_capacity(batch.num_columns());
        for (field, array) in self.schema.fields().iter().zip(batch.columns()) {
            let name = field.name();
            let cell =
                self.converter
                    .cell(field, array, row, self.vectors.get(name).map(Vec::as_slice));
            columns.insert(
                name.clone(),
                cell.with_context(|| format!("column {name:.40}"))?,
            );
            if std::mem::take(&mut self.converter.saw_infinity) {
                note(
                    &self.file,
                    format_args!(
                        "column {name:.40} has infinity, which JSON lacks. It is read as null."
                    ),
                );
            }
            if std::mem::take(&mut self.converter.saw_long_decimal) {
                note(
                    &self.file,
                    format_args!(
                        "column {name:.40} has decimals with more digits than a number keeps. Those are read as text."
                    ),
                );
            }
        }
        self.index.apply(&mut columns, self.rows_read - 1);
        match &self.exported {
            None => Ok(columns.into()),
            Some(layout) => layout
                .reassemble(&self.file, columns)
                .context("the row is not as `export` writes one"),
        }
    }
}

impl Reader for Table {
    fn next(&mut self) -> Result<Next> {
        self.rows_read += 1;
        let (batch, row) = loop {
            match self.batch.take() {
                Some((batch, row)) if row < batch.num_rows() => break (batch, row),
                _ => match guarded(|| self.batches.next())? {
                    Some(batch) => self.batch = Some((batch, 0)),
                    None => return Ok(None),
                },
            }
        };
        let document = guarded(|| Ok(self.document(&batch, row)))?;
        self.batch = Some((batch, row + 1));
        Ok(Some(document.map(Row::Json)))
    }

    fn place(&self) -> String {
        format!("row {}", self.rows_read.saturating_sub(1))
    }

    fn traits(&self) -> Traits {
        self.traits.clone()
    }

    fn element(&self, path: &str) -> Element {
        let column = self.column_of(path).filter(|(_, within)| within.is_empty());
        let field = column.and_then(|(name, _)| self.schema.field_with_name(&name).ok());
        match field.map(|field| field.data_type()) {
            Some(
                DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _),
            ) => match item.data_type() {
                DataType::Float16 => Element::F16,
                DataType::Int8 => Element::I8,
                DataType::UInt8 => Element::U8,
                _ => Element::F32,
            },
            _ => Element::F32,
        }
    }

    fn restart_with_vectors_at(&mut self, paths: &[String]) -> bool {
        self.vectors = paths
            .iter()
            .filter_map(|path| self.column_of(path))
            .collect();
        (self.batch, self.rows_read) = (None, 0);
        self.batches.rewind();
        true
    }
}
