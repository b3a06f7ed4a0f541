//! Writes Parquet. Documents have no schema, so each is a JSON string, beside its id and its vectors.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use chainleaf_docstore::IndexInfo;
use parquet::basic::{Compression, LogicalType, Repetition, Type as Physical};
use parquet::data_type::{ByteArray, ByteArrayType, FloatType};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::Type;
use serde_json::{Value, json};

use super::{Sink, take_vector};
use crate::input::parquet::EXPORT_KEY;
use crate::whole_file::WholeFile;

const GROUP_BYTES: usize = 8 << 20;
const TEXT_COLUMNS: [&str; 2] = ["id", "document"];

/// One column of lists, as Parquet has them.
#[derive(Default)]
struct Vectors {
    path: String,
    dimensions: usize,
    values: Vec<f32>,
    /// 0 for a row that has no list, and 2 for an element.
    definitions: Vec<i16>,
    /// 0 where a row starts.
    repetitions: Vec<i16>,
}

pub(super) struct Table {
    writer: SerializedFileWriter<WholeFile>,
    texts: [Vec<ByteArray>; 2],
    vectors: Vec<Vectors>,
    bytes: usize,
}

fn schema(indexes: &[IndexInfo]) -> Result<Type> {
    let leaf = |name, physical| {
        Type::primitive_type_builder(name, physical).with_repetition(Repetition::REQUIRED)
    };
    let mut columns = Vec::new();
    for name in TEXT_COLUMNS {
        columns.push(
            leaf(name, Physical::BYTE_ARRAY)
                .with_logical_type(Some(LogicalType::String))
                .build()?
                .into(),
        );
    }
    for IndexInfo { path, .. } in indexes {
        let name = path
            .strip_prefix('/')
            .filter(|name| !TEXT_COLUMNS.contains(name))
            .unwrap_or(path);
        let element = leaf("element", Physical::FLOAT).build()?;
        let list = Type::group_type_builder("list")
            .with_repetition(Repetition::REPEATED)
            .with_fields(vec![element.into()])
            .build()?;
        let column = Type::group_type_builder(name)
            .with_repetition(Repetition::OPTIONAL)
            .with_logical_type(Some(LogicalType::List));
        columns.push(column.with_fields(vec![list.into()]).build()?.into());
    }
    Ok(Type::group_type_builder("documents")
        .with_fields(columns)
        .build()?)
}

impl Table {
    pub fn create(path: &Path, indexes: &[IndexInfo]) -> Result<Self> {
        let paths = json!(Vec::from_iter(indexes.iter().map(|index| &index.path)));
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_dictionary_enabled(false)
            .set_key_value_metadata(Some(vec![KeyValue::new(
                EXPORT_KEY.to_owned(),
                paths.to_string(),
            )]));
        let column = |index: &IndexInfo| Vectors {
            path: index.path.clone(),
            dimensions: index.options.dimensions,
            ..Vectors::default()
        };
        Ok(Self {
            writer: SerializedFileWriter::new(
                WholeFile::create(path)?,
                schema(indexes)?.into(),
                Arc::new(properties.build()),
            )?,
            texts: Default::default(),
            vectors: indexes.iter().map(column).collect(),
            bytes: 0,
        })
    }

    fn write_group(&mut self) -> Result<()> {
        let mut group = self.writer.next_row_group()?;
        for texts in &mut self.texts {
            let mut column = group.next_column()?.context("a column is missing")?;
            column
                .typed::<ByteArrayType>()
                .write_batch(&std::mem::take(texts), None, None)?;
            column.close()?;
        }
        for Vectors {
            values,
            definitions,
            repetitions,
            ..
        } in &mut self.vectors
        {
            let mut column = group.next_column()?.context("a column is missing")?;
            let levels = [definitions, repetitions].map(std::mem::take);
            column.typed::<FloatType>().write_batch(
                &std::mem::take(values),
                Some(&levels[0]),
                Some(&levels[1]),
            )?;
            column.close()?;
        }
        self.bytes = 0;
        Ok(group.close().map(drop)?)
    }
}

impl Sink for Table {
    fn write(&mut self, id: &str, mut body: Value) -> Result<bool> {
        for column in &mut self.vectors {
            let vector =
                take_vector(&mut body, &column.path, column.dimensions).unwrap_or_default();
            for at in 0..vector.len().max(1) {
                column
                    .definitions
                    .push(if vector.is_empty() { 0 } else { 2 });
                column.repetitions.push((at > 0).into());
            }
            self.bytes += 8 * vector.len();
            column.values.extend(vector);
        }
        for (column, text) in self.texts.iter_mut().zip([id.to_owned(), body.to_string()]) {
            self.bytes += size_of::<ByteArray>() + text.len();
            column.push(text.into_bytes().into());
        }
        if self.bytes >= GROUP_BYTES {
            self.write_group()?;
        }
        Ok(true)
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        if self.bytes > 0 {
            self.write_group()?;
        }
        self.writer.into_inner()?.finish()
    }
}
