//! Arrow's IPC files and streams, which include Feather and the cache of Hugging Face's `datasets`.
//!
//! The library decodes the schema and the messages. Its own reader would load each record batch whole, and
//! a file is often a single batch, so [`window`](super::window) reads the bodies.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, ensure};
use arrow_array::{RecordBatch, RecordBatchOptions, make_array};
use arrow_data::ArrayData;
use arrow_ipc::convert::fb_to_schema;
use arrow_ipc::{Message, root_as_footer, root_as_message};
use arrow_schema::{DataType, Field, SchemaRef};

use super::window::{Body, Column, Span, TooLarge};
use super::{BATCH_BYTES, Batches, Table, batch_rows, guarded};
use crate::input::source::FileReader;
use crate::input::{Reader, Source};

const MAGIC: &[u8] = b"ARROW1";
const METADATA_BYTES_MAX: u64 = 16 << 20;
/// What is read of several rows together, and of one row or one dictionary.
const WINDOW_BYTES_MAX: u64 = 8 * BATCH_BYTES;
const ROW_BYTES_MAX: u64 = 128 << 20;

/// A message, and where its body is.
struct Envelope {
    metadata: Vec<u8>,
    body: Span,
}

struct Messages {
    whole: Span,
    schema: SchemaRef,
    /// Where each dictionary and record batch starts.
    offsets: Vec<u64>,
    next_message: usize,
    dictionaries: HashMap<i64, ArrayData>,
    /// The columns of the record batch that is being read, its rows that are left, and how many to read at a time.
    columns: Vec<Column>,
    rows: std::ops::Range<u64>,
    window_rows: u64,
}

fn parse(metadata: &[u8]) -> Result<Message<'_>> {
    root_as_message(metadata).map_err(|_| anyhow!("a message of the Arrow file is malformed"))
}

fn length_at(whole: &Span, offset: u64) -> Result<u32> {
    let mut bytes = [0; 4];
    whole.part(offset, 4)?.reader().read_exact(&mut bytes)?;
    Ok(u32::from_le_bytes(bytes))
}

fn read_metadata(whole: &Span, offset: u64, length: u64) -> Result<Vec<u8>> {
    ensure!(
        length <= METADATA_BYTES_MAX,
        "the Arrow file says that a header has {length} bytes, which is too many"
    );
    whole.part(offset, length)?.read()
}

/// `None` at the end of the stream.
fn read_envelope(whole: &Span, mut offset: u64) -> Result<Option<Envelope>> {
    if offset == whole.length {
        return Ok(None);
    }
    if length_at(whole, offset)? == u32::MAX {
        offset += 4;
    }
    let length = u64::from(length_at(whole, offset)?);
    if length == 0 {
        return Ok(None);
    }
    let metadata = read_metadata(whole, offset + 4, length)?;
    let body = whole.part(
        offset + 4 + length,
        parse(&metadata)?.bodyLength().unsigned_abs(),
    )?;
    Ok(Some(Envelope { metadata, body }))
}

fn decode_schema(schema: Option<arrow_ipc::Schema<'_>>) -> Result<SchemaRef> {
    let schema = schema.context("the Arrow file has no schema")?;
    ensure!(
        schema.endianness().equals_to_target_endianness(),
        "the Arrow file has the other byte order"
    );
    Ok(fb_to_schema(schema).into())
}

fn list_file(whole: &Span) -> Result<(SchemaRef, Vec<u64>)> {
    let end = whole.length.saturating_sub(MAGIC.len() as u64);
    ensure!(
        end >= 12 && whole.part(end, MAGIC.len() as u64)?.read()? == MAGIC,
        "the Arrow file is cut short"
    );
    let length = u64::from(length_at(whole, end - 4)?);
    let bytes = read_metadata(whole, (end - 4).saturating_sub(length), length)?;
    let footer =
        root_as_footer(&bytes).map_err(|_| anyhow!("the footer of the Arrow file is malformed"))?;
    let blocks = [footer.dictionaries(), footer.recordBatches()]
        .into_iter()
        .flatten()
        .flatten();
    Ok((
        decode_schema(footer.schema())?,
        blocks.map(|block| block.offset().unsigned_abs()).collect(),
    ))
}

fn list_stream(whole: &Span) -> Result<(SchemaRef, Vec<u64>)> {
    let first = read_envelope(whole, 0)?.context("the Arrow stream is empty")?;
    let schema = decode_schema(parse(&first.metadata)?.header_as_schema())?;
    let (mut offsets, mut next) = (Vec::new(), first.body.end());
    while let Some(envelope) = read_envelope(whole, next)? {
        offsets.push(std::mem::replace(&mut next, envelope.body.end()));
    }
    ensure!(
        whole.length <= next + 8,
        "the file goes on after the end of its Arrow stream"
    );
    Ok((schema, offsets))
}

fn open_file(name: &str, file: Rc<File>) -> Result<Box<dyn Reader>> {
    let mut start = Vec::new();
    FileReader::at(&file, 0)
        .take(MAGIC.len() as u64)
        .read_to_end(&mut start)?;
    let whole = Span::of(file)?;
    let (schema, offsets) = if start == MAGIC {
        list_file(&whole)?
    } else {
        list_stream(&whole)?
    };
    ensure!(!schema.fields().is_empty(), "the Arrow file has no columns");
    // This also finds a file that is cut short, before any of its rows is used.
    let mut total: u64 = 0;
    for &offset in &offsets {
        let envelope =
            read_envelope(&whole, offset)?.context("a batch of the Arrow file is missing")?;
        let batch = parse(&envelope.metadata)?.header_as_record_batch();
        total = total.saturating_add(batch.map_or(0, |batch| batch.length().unsigned_abs()));
    }
    let messages = Messages {
        whole,
        schema: schema.clone(),
        offsets,
        next_message: 0,
        dictionaries: HashMap::new(),
        columns: Vec::new(),
        rows: 0..0,
        window_rows: 0,
    };
    Table::open(name, schema, total, messages)
}

pub(in crate::input) fn open(source: Source) -> Result<Box<dyn Reader>> {
    let (name, file) = (source.name.clone(), source.into_file()?);
    guarded(|| open_file(&name, file))
}

impl Messages {
    fn read_dictionary(
        &mut self,
        dictionary: arrow_ipc::DictionaryBatch<'_>,
        body: Span,
    ) -> Result<()> {
        #[expect(
            deprecated,
            reason = "the library has no other way to tell which field a dictionary is for"
        )]
        let fields = self.schema.fields_with_dict_id(dictionary.id());
        let (Some(DataType::Dictionary(_, values)), Some(batch)) = (
            fields.first().map(|field| field.data_type()),
            dictionary.data(),
        ) else {
            anyhow::bail!("a dictionary of the Arrow file belongs to no column");
        };
        let field = Field::new("", (**values).clone(), true);
        let column = Body::new(batch, body, &self.dictionaries)?.column(&field)?;
        let mut values = column.read(0..column.length, &mut ROW_BYTES_MAX.clone())?;
        if let Some(earlier) = self
            .dictionaries
            .remove(&dictionary.id())
            .filter(|_| dictionary.isDelta())
        {
            values = arrow_select::concat::concat(&[&make_array(earlier), &make_array(values)])?
                .to_data();
        }
        self.dictionaries.insert(dictionary.id(), values);
        Ok(())
    }

    /// Says whether there was another message.
    fn read_message(&mut self) -> Result<bool> {
        let Some(&offset) = self.offsets.get(self.next_message) else {
            return Ok(false);
        };
        self.next_message += 1;
        let Envelope { metadata, body } =
            read_envelope(&self.whole, offset)?.context("the file has changed")?;
        let message = parse(&metadata)?;
        if let Some(dictionary) = message.header_as_dictionary_batch() {
            return self.read_dictionary(dictionary, body).map(|()| true);
        }
        let batch = message
            .header_as_record_batch()
            .context("the Arrow file has a message that is no batch")?;
        let mut body = Body::new(batch, body, &self.dictionaries)?;
        self.columns = self
            .schema
            .fields()
            .iter()
            .map(|field| body.column(field))
            .collect::<Result<_>>()?;
        self.rows = 0..batch.length().unsigned_abs();
        ensure!(
            self.columns
                .iter()
                .all(|column| column.length == self.rows.end),
            "a batch of the Arrow file says that it has {} rows, and its columns do not",
            self.rows.end
        );
        self.window_rows = batch_rows(self.rows.end, body.bytes);
        Ok(true)
    }

    fn read_window(&self, count: u64) -> Result<RecordBatch> {
        let mut budget = if count > 1 {
            WINDOW_BYTES_MAX
        } else {
            ROW_BYTES_MAX
        };
        let read = |column: &Column| {
            column
                .read(self.rows.start..self.rows.start + count, &mut budget)
                .map(make_array)
        };
        let columns = self.columns.iter().map(read).collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(count as usize));
        Ok(RecordBatch::try_new_with_options(
            self.schema.clone(),
            columns,
            &options,
        )?)
    }
}

impl Batches for Messages {
    fn next(&mut self) -> Result<Option<RecordBatch>> {
        while self.rows.is_empty() {
            if !self.read_message()? {
                return Ok(None);
            }
        }
        let mut count = self.window_rows.min(self.rows.end - self.rows.start);
        loop {
            match self.read_window(count) {
                Err(error) if count > 1 && error.is::<TooLarge>() => count /= 2,
                batch => {
                    self.rows.start += count;
                    return batch.map(Some);
                }
            }
        }
    }

    fn rewind(&mut self) {
        (self.next_message, self.rows) = (0, 0..0);
        self.dictionaries.clear();
    }
}
