//! Reads a few rows at a time from the body of an Arrow record batch, however large the batch is.
//!
//! Every length in the file is checked before anything of that size is made, and the library validates each
//! array that is built. Compressed buffers are first unpacked to a temporary file.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow_data::{ArrayData, BufferSpec, ByteView, layout};
use arrow_ipc::{CompressionType, FieldNode};
use arrow_schema::{DataType, Field, FieldRef};

use crate::input::source::FileReader;

/// A view of up to this many bytes holds them itself.
const INLINE_VIEW_BYTES: u32 = 12;
/// Nulls take no space, so only this bounds a column of them in a batch that has little else.
const FREE_VALUES_MAX: u64 = 1 << 20;

/// The rows that were asked for take more memory than they were allowed.
#[derive(Debug)]
pub(super) struct TooLarge;

impl std::fmt::Display for TooLarge {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("a row or a dictionary of the Arrow file is too large")
    }
}

impl std::error::Error for TooLarge {}

fn spend(budget: &mut u64, bytes: u64) -> Result<()> {
    *budget = budget.checked_sub(bytes).ok_or(TooLarge)?;
    Ok(())
}

/// Some bytes of a file.
#[derive(Clone)]
pub(super) struct Span {
    file: Rc<File>,
    start: u64,
    pub length: u64,
}

impl Span {
    pub fn of(file: Rc<File>) -> Result<Self> {
        Ok(Self {
            start: 0,
            length: file.metadata()?.len(),
            file,
        })
    }

    pub fn end(&self) -> u64 {
        self.start + self.length
    }

    pub fn part(&self, offset: u64, length: u64) -> Result<Self> {
        ensure!(
            offset
                .checked_add(length)
                .is_some_and(|end| end <= self.length),
            "the Arrow file is cut short, or a header claims more than there is"
        );
        Ok(Self {
            file: self.file.clone(),
            start: self.start + offset,
            length,
        })
    }

    pub fn reader(&self) -> impl Read + use<> {
        FileReader::at(&self.file, self.start).take(self.length)
    }

    pub fn read(&self) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.length as usize];
        self.reader().read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// The items in `range`, which each take `width` bytes.
    fn items(&self, range: &Range<u64>, width: u64, budget: &mut u64) -> Result<Vec<u8>> {
        let part = self.part(
            range.start.saturating_mul(width),
            (range.end - range.start).saturating_mul(width),
        )?;
        spend(budget, part.length)?;
        part.read()
    }

    fn bits(&self, range: &Range<u64>, budget: &mut u64) -> Result<BooleanBuffer> {
        let bytes = self.items(&(range.start / 8..range.end.div_ceil(8)), 1, budget)?;
        Ok(BooleanBuffer::new(
            Buffer::from_vec(bytes),
            range.start as usize % 8,
            (range.end - range.start) as usize,
        ))
    }

    /// The offsets of the values in `range`, counted from the first, and the range that they cover.
    fn offsets(
        &self,
        range: &Range<u64>,
        width: usize,
        budget: &mut u64,
    ) -> Result<(Buffer, Range<u64>)> {
        if range.is_empty() {
            return Ok((Buffer::from_vec(vec![0_u8; width]), 0..0));
        }
        let mut bytes = self.items(&(range.start..range.end + 1), width as u64, budget)?;
        let decode = |bytes: &[u8]| {
            bytes
                .iter()
                .rev()
                .fold(0, |offset, &byte| offset << 8 | u64::from(byte))
        };
        let (first, mut last) = (decode(&bytes[..width]), 0);
        for offset in bytes.chunks_exact_mut(width) {
            last = decode(offset)
                .checked_sub(first)
                .context("the offsets of a column go backwards")?;
            offset.copy_from_slice(&last.to_le_bytes()[..width]);
        }
        Ok((Buffer::from_vec(bytes), first..first + last))
    }

    /// Adds what this compressed buffer holds to the end of `scratch`.
    fn unpack(&self, codec: CompressionType, scratch: &Rc<File>) -> Result<Self> {
        let mut length = [0; 8];
        self.part(0, 8)?.reader().read_exact(&mut length)?;
        let packed = self.part(8, self.length - 8)?;
        // A length of -1 says that the buffer was left as it is.
        let Ok(length) = u64::try_from(i64::from_le_bytes(length)) else {
            return Ok(packed);
        };
        let decoder: Box<dyn Read> = match codec {
            CompressionType::LZ4_FRAME => {
                Box::new(lz4_flex::frame::FrameDecoder::new(packed.reader()))
            }
            CompressionType::ZSTD => Box::new(zstd::Decoder::new(packed.reader())?),
            _ => bail!("the Arrow file is compressed in a way that is not known"),
        };
        let start = (&**scratch).seek(io::SeekFrom::End(0))?;
        let found = io::copy(&mut decoder.take(length + 1), &mut &**scratch)?;
        ensure!(
            found == length,
            "a buffer of the Arrow file says that it has {length} bytes, and has not"
        );
        Ok(Self {
            file: scratch.clone(),
            start,
            length,
        })
    }
}

/// The parts of a record batch, in the order in which its columns take them.
pub(super) struct Body<'a> {
    nodes: std::vec::IntoIter<FieldNode>,
    buffers: std::vec::IntoIter<Span>,
    /// How many buffers of data each column of views has.
    view_buffers: std::vec::IntoIter<i64>,
    dictionaries: &'a HashMap<i64, ArrayData>,
    /// The size of all the buffers, unpacked.
    pub bytes: u64,
}

/// Where one array of a batch is.
pub(super) struct Column {
    data_type: DataType,
    pub length: u64,
    validity: Option<Span>,
    buffers: Vec<Span>,
    children: Vec<Column>,
    dictionary: Option<ArrayData>,
}

impl<'a> Body<'a> {
    pub fn new(
        batch: arrow_ipc::RecordBatch<'_>,
        body: Span,
        dictionaries: &'a HashMap<i64, ArrayData>,
    ) -> Result<Self> {
        let packing = match batch.compression() {
            Some(compression) => Some((compression.codec(), Rc::new(tempfile::tempfile()?))),
            None => None,
        };
        let locate = |buffer: &arrow_ipc::Buffer| {
            let span = body.part(
                buffer.offset().unsigned_abs(),
                buffer.length().unsigned_abs(),
            )?;
            match &packing {
                Some((codec, scratch)) if span.length > 0 => span.unpack(*codec, scratch),
                _ => Ok(span),
            }
        };
        let buffers: Vec<Span> = batch
            .buffers()
            .into_iter()
            .flatten()
            .map(locate)
            .collect::<Result<_>>()?;
        Ok(Self {
            nodes: Vec::from_iter(batch.nodes().into_iter().flatten().copied()).into_iter(),
            bytes: buffers.iter().map(|buffer| buffer.length).sum(),
            buffers: buffers.into_iter(),
            view_buffers: Vec::from_iter(batch.variadicBufferCounts().into_iter().flatten())
                .into_iter(),
            dictionaries,
        })
    }

    /// Takes the parts of the next array, which `field` describes.
    pub fn column(&mut self, field: &Field) -> Result<Column> {
        const LACKING: &str = "a batch of the Arrow file lacks a part of a column";
        let data_type = field.data_type();
        let fields: &[FieldRef] = match data_type {
            DataType::List(item)
            | DataType::LargeList(item)
            | DataType::FixedSizeList(item, _)
            | DataType::Map(item, _) => std::slice::from_ref(item),
            DataType::Struct(fields) => fields,
            DataType::Union(..)
            | DataType::RunEndEncoded(..)
            | DataType::ListView(_)
            | DataType::LargeListView(_) => {
                bail!(
                    "column {:.40} has the type {data_type}, which cannot be read; cast it to a plain one",
                    field.name()
                )
            }
            _ => &[],
        };
        let (node, layout) = (self.nodes.next().context(LACKING)?, layout(data_type));
        let length = node.length().unsigned_abs();
        ensure!(
            length <= FREE_VALUES_MAX + 8 * self.bytes,
            "a header of the Arrow file claims {length} values, which is more than there are"
        );
        let validity = layout
            .can_contain_null_mask
            .then(|| self.buffers.next().context(LACKING))
            .transpose()?;
        let more = layout
            .variadic
            .then(|| self.view_buffers.next().context(LACKING))
            .transpose()?;
        let count = layout.buffers.len() as u64 + more.map_or(0, i64::unsigned_abs);
        let buffers = (0..count)
            .map(|_| self.buffers.next().context(LACKING))
            .collect::<Result<_>>()?;
        #[expect(
            deprecated,
            reason = "the library has no other way to tell which dictionary a field uses"
        )]
        let dictionary = match data_type {
            DataType::Dictionary(_, values) => {
                let known = field.dict_id().and_then(|id| self.dictionaries.get(&id));
                Some(
                    known
                        .cloned()
                        .unwrap_or_else(|| ArrayData::new_empty(values)),
                )
            }
            _ => None,
        };
        Ok(Column {
            data_type: data_type.clone(),
            length,
            validity: validity.filter(|_| node.null_count() > 0),
            buffers,
            children: fields
                .iter()
                .map(|field| self.column(field))
                .collect::<Result<_>>()?,
            dictionary,
        })
    }
}

impl Column {
    /// The values in `range`. What it reads is taken from `budget`.
    pub fn read(&self, range: Range<u64>, budget: &mut u64) -> Result<ArrayData> {
        ensure!(
            range.end <= self.length,
            "a column of the Arrow file refers to more values than there are"
        );
        let count = range.end - range.start;
        spend(budget, count)?;
        let nulls = self
            .validity
            .as_ref()
            .map(|bits| bits.bits(&range, budget))
            .transpose()?
            .map(NullBuffer::new);
        let specs = layout(&self.data_type).buffers;
        let width = match specs.first() {
            Some(&BufferSpec::FixedWidth { byte_width, .. }) => byte_width,
            _ => 0,
        };
        let (buffers, within) = match &self.data_type {
            DataType::Null | DataType::Struct(_) => (Vec::new(), range),
            DataType::FixedSizeList(_, size) => {
                let size = u64::from(size.unsigned_abs());
                (
                    Vec::new(),
                    range.start.saturating_mul(size)..range.end.saturating_mul(size),
                )
            }
            DataType::Boolean => (vec![self.buffers[0].bits(&range, budget)?.sliced()], range),
            DataType::List(_) | DataType::LargeList(_) | DataType::Map(..) => {
                let (offsets, within) = self.buffers[0].offsets(&range, width, budget)?;
                (vec![offsets], within)
            }
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Binary | DataType::LargeBinary => {
                let (offsets, within) = self.buffers[0].offsets(&range, width, budget)?;
                (
                    vec![
                        offsets,
                        Buffer::from_vec(self.buffers[1].items(&within, 1, budget)?),
                    ],
                    within,
                )
            }
            DataType::Utf8View | DataType::BinaryView => {
                (self.views(&range, nulls.as_ref(), budget)?, range)
            }
            _ => (
                vec![Buffer::from_vec(self.buffers[0].items(
                    &range,
                    width as u64,
                    budget,
                )?)],
                range,
            ),
        };
        let children = self
            .children
            .iter()
            .map(|child| child.read(within.clone(), budget));
        let children = children
            .chain(self.dictionary.clone().map(Ok))
            .collect::<Result<_>>()?;
        let builder = ArrayData::builder(self.data_type.clone())
            .len(count as usize)
            .nulls(nulls);
        let built = builder
            .buffers(buffers)
            .child_data(children)
            .align_buffers(true)
            .build();
        built.map_err(|cause| {
            anyhow::anyhow!("the Arrow file is damaged: {:.120}", cause.to_string())
        })
    }

    /// The views in `range`, and one buffer with all that they refer to.
    fn views(
        &self,
        range: &Range<u64>,
        nulls: Option<&NullBuffer>,
        budget: &mut u64,
    ) -> Result<Vec<Buffer>> {
        let (mut views, mut data) = (Vec::new(), Vec::new());
        for (at, &bytes) in self.buffers[0]
            .items(range, 16, budget)?
            .as_chunks()
            .0
            .iter()
            .enumerate()
        {
            let is_null = nulls.is_some_and(|nulls| nulls.is_null(at));
            let mut view = ByteView::from(if is_null {
                0
            } else {
                u128::from_le_bytes(bytes)
            });
            if view.length > INLINE_VIEW_BYTES {
                let buffer = self
                    .buffers
                    .get(1 + view.buffer_index as usize)
                    .context("a view refers to no buffer")?;
                let start = u64::from(view.offset);
                (view.buffer_index, view.offset) = (0, data.len() as u32);
                data.extend(buffer.items(&(start..start + u64::from(view.length)), 1, budget)?);
            }
            views.push(view.as_u128());
        }
        Ok(vec![Buffer::from_vec(views), Buffer::from_vec(data)])
    }
}
