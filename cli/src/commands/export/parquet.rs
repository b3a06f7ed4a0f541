//! Writes Parquet, in one of two layouts: each document as JSON text, or a column for each property.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use arrow_array::RecordBatch;
use arrow_schema::{Schema, SchemaRef};
use chainleaf_docstore::IndexInfo;
use chainleaf_types::arrow::ColumnType;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::Compression;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use serde_json::{Map, Value, json};

use super::selection::Vector;
use super::{Exported, Selection, Sink};
use crate::commands::definition::Definition;
use crate::input::arrow::exported::{COLUMNS_KEY, Columns, DOCUMENTS_KEY};
use crate::input::names::steps;
use crate::input::{DEFINITION_KEY, marker, memory_bytes};
use crate::whole_file::WholeFile;

/// The memory for the rows that are converted together, and the size of a row group.
const BATCH_BYTES: usize = 2 << 20;
const GROUP_BYTES: usize = 8 << 20;
const TEXT_COLUMNS: [&str; 2] = ["id", "document"];
/// Properties beyond this many go into the `$exact` column.
const PROPERTY_COLUMNS_MAX: usize = 1000;

/// Converts a document to the cells of its row.
type MakeRow = Box<dyn Fn(Exported) -> Vec<Value>>;

struct Table {
    writer: ArrowWriter<WholeFile>,
    schema: SchemaRef,
    types: Vec<ColumnType>,
    make_row: MakeRow,
    rows: Vec<Vec<Value>>,
    bytes: usize,
}

impl Table {
    fn create(
        path: &Path,
        schema: Schema,
        types: Vec<ColumnType>,
        layout: KeyValue,
        make_row: MakeRow,
    ) -> Result<Box<dyn Sink>> {
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_dictionary_enabled(false)
            .set_key_value_metadata(Some(vec![layout]));
        let options = ArrowWriterOptions::new()
            .with_properties(properties.build())
            .with_skip_arrow_metadata(true);
        let schema = Arc::new(schema);
        let writer =
            ArrowWriter::try_new_with_options(WholeFile::create(path)?, schema.clone(), options)?;
        Ok(Box::new(Self {
            writer,
            schema,
            types,
            make_row,
            rows: Vec::new(),
            bytes: 0,
        }))
    }

    fn write_batch(&mut self) -> Result<()> {
        let rows = std::mem::take(&mut self.rows);
        let column = |(at, kind): (usize, &ColumnType)| {
            kind.array(&Vec::from_iter(rows.iter().map(|row| &row[at])))
        };
        let columns = self.types.iter().enumerate().map(column).collect();
        self.writer
            .write(&RecordBatch::try_new(self.schema.clone(), columns)?)?;
        self.bytes = 0;
        if self.writer.in_progress_size() >= GROUP_BYTES {
            self.writer.flush()?;
        }
        Ok(())
    }
}

impl Sink for Table {
    fn write(&mut self, document: Exported) -> Result<bool> {
        let row = (self.make_row)(document);
        self.bytes += row.iter().map(memory_bytes).sum::<usize>();
        self.rows.push(row);
        if self.bytes >= BATCH_BYTES {
            self.write_batch()?;
        }
        Ok(true)
    }

    fn finish(mut self: Box<Self>, definition: Definition) -> Result<()> {
        self.write_batch()?;
        self.writer.append_key_value_metadata(KeyValue::new(
            DEFINITION_KEY.to_owned(),
            json!(definition).to_string(),
        ));
        self.writer.into_inner()?.finish()
    }
}

fn vector_type() -> ColumnType {
    ColumnType::List(ColumnType::Float32.into())
}

/// Returns a cell for each index's vector. If the cell restores the value exactly, the value is
/// replaced by `null` in the document.
fn take_vectors(indexes: &[IndexInfo], document: &mut Exported) -> Vec<Value> {
    let take = |(index, vector): (&IndexInfo, Option<Vector>)| {
        if vector.as_ref().is_some_and(|vector| vector.is_exact)
            && let Some(place) = document.body.pointer_mut(&index.path)
        {
            return place.take();
        }
        vector.map(|vector| vector.numbers).into()
    };
    indexes
        .iter()
        .zip(std::mem::take(&mut document.vectors))
        .map(take)
        .collect()
}

pub(super) fn with_documents(path: &Path, indexes: &[IndexInfo]) -> Result<Box<dyn Sink>> {
    let texts = TEXT_COLUMNS.map(|name| ColumnType::Text.field(name).with_nullable(false));
    let vector = |IndexInfo { path, .. }: &IndexInfo| {
        vector_type().field(
            path.strip_prefix('/')
                .filter(|name| !TEXT_COLUMNS.contains(name))
                .unwrap_or(path),
        )
    };
    let schema = Schema::new(Vec::from_iter(
        texts.into_iter().chain(indexes.iter().map(vector)),
    ));
    let types = [
        vec![ColumnType::Text; 2],
        vec![vector_type(); indexes.len()],
    ]
    .concat();
    let paths = json!(Vec::from_iter(indexes.iter().map(|index| &index.path)));
    let indexes = indexes.to_vec();
    let make_row = move |mut document: Exported| {
        let vectors = take_vectors(&indexes, &mut document);
        [document.id.into(), document.body.to_string().into()]
            .into_iter()
            .chain(vectors)
            .collect()
    };
    Table::create(
        path,
        schema,
        types,
        KeyValue::new(DOCUMENTS_KEY.to_owned(), paths.to_string()),
        Box::new(make_row),
    )
}

/// The name of the property that `index` is on, if it is a top-level property.
fn top_name(index: &IndexInfo) -> Option<String> {
    <[String; 1]>::try_from(steps(&index.path))
        .ok()
        .map(|[name]| name)
}

/// The properties that the documents have, and their types.
#[derive(Default)]
struct Survey {
    /// In order of first appearance. A vector column has the type `None`.
    columns: Vec<(String, Option<ColumnType>)>,
    positions: HashMap<String, usize>,
    has_hidden_ids: bool,
}

impl Survey {
    fn add(&mut self, indexes: &[IndexInfo], mut document: Exported) {
        take_vectors(indexes, &mut document);
        let Exported { id, body, .. } = document;
        self.has_hidden_ids |= body
            .get("id")
            .and_then(marker::spelled_id)
            .is_none_or(|own| own != id);
        for (name, value) in body
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(name, _)| !name.is_empty())
        {
            if !self.positions.contains_key(name) {
                let is_vector = indexes
                    .iter()
                    .any(|index| top_name(index).as_ref() == Some(name));
                if !is_vector && self.columns.len() >= PROPERTY_COLUMNS_MAX {
                    continue;
                }
                self.add_column(name.clone(), (!is_vector).then(ColumnType::default));
            }
            if let (_, Some(kind)) = &mut self.columns[self.positions[name]] {
                kind.widen(value);
            }
        }
    }

    fn add_column(&mut self, name: String, kind: Option<ColumnType>) {
        self.positions.insert(name.clone(), self.columns.len());
        self.columns.push((name, kind));
    }

    /// Adds a column that is not a property, under a name that no property has.
    fn add_special(&mut self, name: &str, kind: Option<ColumnType>) -> String {
        let mut name = name.to_owned();
        while self.positions.contains_key(&name) {
            name.insert(0, '$');
        }
        self.add_column(name.clone(), kind);
        name
    }
}

/// Distributes a document's properties among the columns.
struct Spreader {
    indexes: Vec<IndexInfo>,
    survey: Survey,
    /// How many of the survey's columns are properties.
    properties: usize,
    /// The position of each index's column.
    vectors: Vec<usize>,
}

impl Spreader {
    /// Returns the cells, and the properties that the cells cannot restore exactly.
    fn spread(&self, mut document: Exported) -> (Vec<Value>, Map<String, Value>) {
        let (mut cells, mut exact) = (vec![Value::Null; self.survey.columns.len()], Map::new());
        for (&at, vector) in self
            .vectors
            .iter()
            .zip(take_vectors(&self.indexes, &mut document))
        {
            cells[at] = vector;
        }
        for (name, value) in document
            .body
            .as_object_mut()
            .map(std::mem::take)
            .unwrap_or_default()
        {
            let at = self
                .survey
                .positions
                .get(&name)
                .copied()
                .filter(|&at| at < self.properties);
            match at.map(|at| (&mut cells[at], &self.survey.columns[at].1)) {
                Some((vector, None)) if !vector.is_null() && value.is_null() => {}
                Some((cell, Some(kind))) if !value.is_null() => {
                    if !kind.keeps(&value) {
                        exact.insert(name, value.clone());
                    }
                    *cell = value;
                }
                _ => drop(exact.insert(name, value)),
            }
        }
        (cells, exact)
    }
}

/// Creates the writer for `--columns`. It first reads the documents twice: to infer the column
/// types, and to see whether those types restore every value exactly.
pub(super) fn with_columns(path: &Path, selection: &Selection) -> Result<Box<dyn Sink>> {
    let (indexes, mut survey, mut layout) = (
        selection.indexes.clone(),
        Survey::default(),
        Columns::default(),
    );
    selection.for_each("Finding the columns", |document| {
        survey.add(&indexes, document);
        Ok(())
    })?;
    let properties = survey.columns.len();
    for index in &indexes {
        let own = top_name(index).filter(|name| {
            survey
                .positions
                .get(name)
                .is_some_and(|&at| at < properties)
        });
        let name = own.unwrap_or_else(|| survey.add_special(&index.path, None));
        layout.vectors.push((index.path.clone(), name));
    }
    let vectors = layout
        .vectors
        .iter()
        .map(|(_, name)| survey.positions[name])
        .collect();
    let mut spreader = Spreader {
        indexes,
        survey,
        properties,
        vectors,
    };

    let mut needs_exact = false;
    selection.for_each("Checking the columns", |document| {
        needs_exact |= !spreader.spread(document).1.is_empty();
        Ok(())
    })?;
    let survey = &mut spreader.survey;
    // A file with no columns cannot be read.
    layout.id = (survey.has_hidden_ids || properties == 0)
        .then(|| survey.add_special(marker::SHORT, Some(ColumnType::Text)));
    layout.exact = needs_exact.then(|| survey.add_special("$exact", Some(ColumnType::Text)));
    layout.json = survey
        .columns
        .iter()
        .filter(|(_, kind)| *kind == Some(ColumnType::Json))
        .map(|(name, _)| name.clone())
        .collect();

    let types = Vec::from_iter(
        survey
            .columns
            .iter()
            .map(|(_, kind)| kind.clone().unwrap_or_else(vector_type)),
    );
    let schema = Schema::new(Vec::from_iter(
        survey
            .columns
            .iter()
            .zip(&types)
            .map(|((name, _), kind)| kind.field(name)),
    ));
    let [id_at, exact_at] =
        [&layout.id, &layout.exact].map(|name| Some(survey.positions[name.as_ref()?]));
    let make_row = move |mut document: Exported| {
        let id = std::mem::take(&mut document.id);
        let (mut cells, exact) = spreader.spread(document);
        if let Some(at) = id_at {
            cells[at] = id.into();
        }
        if let Some(at) = exact_at.filter(|_| !exact.is_empty()) {
            cells[at] = Value::from(exact).to_string().into();
        }
        cells
    };
    Table::create(
        path,
        schema,
        types,
        KeyValue::new(COLUMNS_KEY.to_owned(), json!(layout).to_string()),
        Box::new(make_row),
    )
}
