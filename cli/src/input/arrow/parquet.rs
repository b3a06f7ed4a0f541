//! Parquet, through the library's reader of Arrow batches. It checks the checksum of each page that has one.

use std::fs::File;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use arrow_array::RecordBatch;
use arrow_schema::{DataType, FieldRef, Fields, Schema, TimeUnit};
use chainleaf_types::arrow::{EXTENSION_KEY, UUID_EXTENSION};
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader,
    ParquetRecordBatchReaderBuilder,
};
use parquet::basic::{LogicalType, Type as Physical};
use parquet::schema::types::ColumnDescPtr;

use super::{Batches, Table, batch_rows, guarded};
use crate::input::{Reader, Source};
use crate::text::excerpt;

struct RowGroups {
    file: File,
    metadata: ArrowReaderMetadata,
    next_group: usize,
    group: Option<ParquetRecordBatchReader>,
}

fn damaged(cause: impl ToString) -> anyhow::Error {
    anyhow!(
        "the Parquet file is damaged, or has a type that cannot be read: {}",
        excerpt(&cause.to_string(), 120)
    )
}

/// Mends two things that the library's types lose. It forgets that a column holds UUIDs, and reads the
/// old timestamps of 96 bits as nanoseconds, which overflow outside the years 1677 to 2262.
fn refine(field: &FieldRef, leaves: &mut std::slice::Iter<'_, ColumnDescPtr>) -> FieldRef {
    let mut refined = (**field).clone();
    let data_type = match field.data_type() {
        DataType::List(item) => DataType::List(refine(item, leaves)),
        DataType::LargeList(item) => DataType::LargeList(refine(item, leaves)),
        DataType::FixedSizeList(item, length) => {
            DataType::FixedSizeList(refine(item, leaves), *length)
        }
        DataType::Map(entries, is_sorted) => DataType::Map(refine(entries, leaves), *is_sorted),
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| refine(field, leaves)).collect())
        }
        own => match (leaves.next(), own) {
            (Some(leaf), DataType::Timestamp(TimeUnit::Nanosecond, zone))
                if leaf.physical_type() == Physical::INT96 =>
            {
                DataType::Timestamp(TimeUnit::Microsecond, zone.clone())
            }
            (Some(leaf), _) if leaf.logical_type_ref() == Some(&LogicalType::Uuid) => {
                refined
                    .metadata_mut()
                    .insert(EXTENSION_KEY.to_owned(), UUID_EXTENSION.to_owned());
                own.clone()
            }
            _ => own.clone(),
        },
    };
    Arc::new(refined.with_data_type(data_type))
}

fn read_metadata(file: &File) -> parquet::errors::Result<ArrowReaderMetadata> {
    let found = ArrowReaderMetadata::load(file, ArrowReaderOptions::new())?;
    let leaves = &mut found.parquet_schema().columns().iter();
    let fields = Fields::from_iter(
        found
            .schema()
            .fields()
            .iter()
            .map(|field| refine(field, leaves)),
    );
    if fields == *found.schema().fields() {
        return Ok(found);
    }
    let schema = Schema::new_with_metadata(fields, found.schema().metadata().clone());
    ArrowReaderMetadata::try_new(
        found.metadata().clone(),
        ArrowReaderOptions::new().with_schema(schema.into()),
    )
}

pub(in crate::input) fn open(source: Source) -> Result<Box<dyn Reader>> {
    let (name, file) = (source.name.clone(), source.into_file()?.try_clone()?);
    let metadata = guarded(|| read_metadata(&file).map_err(damaged))?;
    let groups = metadata.metadata().row_groups().iter();
    let total = groups.fold(0, |total: u64, group| {
        total.saturating_add(group.num_rows().unsigned_abs())
    });
    let schema = metadata.schema().clone();
    Table::open(
        &name,
        schema,
        total,
        RowGroups {
            file,
            metadata,
            next_group: 0,
            group: None,
        },
    )
}

impl Batches for RowGroups {
    fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some(batch) = self.group.as_mut().and_then(Iterator::next) {
                return Ok(Some(batch.map_err(damaged)?));
            }
            let Some(group) = self.metadata.metadata().row_groups().get(self.next_group) else {
                return Ok(None);
            };
            // A dictionary makes a column much smaller than its values.
            let sizes = group.columns().iter().map(|column| {
                column
                    .uncompressed_size()
                    .max(column.unencoded_byte_array_data_bytes().unwrap_or(0))
            });
            let bytes = sizes.fold(0, |bytes: u64, size| {
                bytes.saturating_add(size.unsigned_abs())
            });
            let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(
                self.file.try_clone()?,
                self.metadata.clone(),
            )
            .with_row_groups(vec![self.next_group])
            .with_batch_size(batch_rows(group.num_rows().unsigned_abs(), bytes) as usize);
            (self.group, self.next_group) =
                (Some(builder.build().map_err(damaged)?), self.next_group + 1);
        }
    }

    fn rewind(&mut self) {
        (self.group, self.next_group) = (None, 0);
    }
}
