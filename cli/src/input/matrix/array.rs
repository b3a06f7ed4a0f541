//! Reads the rows of a binary array, once its shape is known.

use std::fs::File;
use std::io::Read;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::number::Number;
use crate::input::source::FileReader;

const BLOCK_BYTES: usize = 256 << 10;
/// An array that is stored by column takes one read for each column of a block.
const BY_COLUMN_BLOCK_BYTES: usize = 1 << 20;
/// Far more than an index takes, so that the index's own limit is the one that a user is told.
const COLUMNS_MAX: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    ByRow,
    ByColumn,
    /// By row, and each starts with its length as a `u32`.
    Counted,
}

/// What an array is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Item {
    Number(Number),
    /// The characters of a string, as UTF-32 or as the bytes of UTF-8. Zeros pad it to the length of a row.
    Utf32,
    Utf8,
}

impl Item {
    fn bytes(self) -> usize {
        match self {
            Self::Number(number) => number.bytes(),
            Self::Utf32 => 4,
            Self::Utf8 => 1,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub item: Item,
    /// It has one axis, so each row is one number or string.
    pub is_flat: bool,
    pub rows: u64,
    pub columns: u64,
    pub big_endian: bool,
    pub order: Order,
    /// Where the first row is.
    pub start: u64,
}

impl Shape {
    /// A matrix that is stored by row, in little-endian order.
    pub fn matrix(number: Number, rows: u64, columns: u64, start: u64) -> Self {
        Self {
            item: Item::Number(number),
            is_flat: false,
            rows,
            columns,
            big_endian: false,
            order: Order::ByRow,
            start,
        }
    }

    fn count_bytes(&self) -> usize {
        if self.order == Order::Counted { 4 } else { 0 }
    }

    pub fn row_bytes(&self) -> u64 {
        self.count_bytes() as u64 + self.columns * self.item.bytes() as u64
    }

    /// Fails unless it is that of a file of `length` bytes.
    pub fn check(self, length: u64) -> Result<Self> {
        let Self { rows, columns, .. } = self;
        ensure!(
            (1..=COLUMNS_MAX).contains(&columns),
            "the header says that a row has {columns} numbers"
        );
        let held = length.saturating_sub(self.start);
        match rows
            .checked_mul(self.row_bytes())
            .and_then(|needed| held.checked_sub(needed))
        {
            Some(0) => Ok(self),
            Some(extra) => bail!(
                "the file goes on for {extra} bytes after the {rows} rows of {columns} numbers in its header"
            ),
            None if self.order == Order::Counted => bail!(
                "the file is cut short at row {}, or its rows differ in length",
                rows - 1
            ),
            None => bail!(
                "the file is cut short at row {}: its header says {rows} rows of {columns} numbers",
                held / self.row_bytes()
            ),
        }
    }
}

pub(super) struct Array {
    file: Rc<File>,
    pub shape: Shape,
    pub rows_read: u64,
    /// Whole rows, of which those from `taken` on are still to come.
    block: Vec<u8>,
    taken: usize,
}

impl Array {
    pub fn new(file: Rc<File>, shape: Shape) -> Self {
        Self {
            file,
            shape,
            rows_read: 0,
            block: Vec::new(),
            taken: 0,
        }
    }

    fn read_block(&mut self, first: u64) -> std::io::Result<()> {
        let (shape, row_bytes, width) = (
            self.shape,
            self.shape.row_bytes() as usize,
            self.shape.item.bytes(),
        );
        let block_bytes = if shape.order == Order::ByColumn {
            BY_COLUMN_BLOCK_BYTES
        } else {
            BLOCK_BYTES
        };
        let rows = (shape.rows - first).min(block_bytes.div_ceil(row_bytes) as u64) as usize;
        let read = |offset: u64, into: &mut [u8]| {
            FileReader::at(&self.file, shape.start + offset).read_exact(into)
        };
        self.taken = 0;
        self.block.resize(rows * row_bytes, 0);
        if shape.order == Order::ByColumn {
            let mut values = vec![0; rows * width];
            for column in 0..shape.columns {
                read((column * shape.rows + first) * width as u64, &mut values)?;
                for (row, value) in self
                    .block
                    .chunks_exact_mut(row_bytes)
                    .zip(values.chunks_exact(width))
                {
                    row[column as usize * width..][..width].copy_from_slice(value);
                }
            }
        } else {
            read(first * row_bytes as u64, &mut self.block)?;
        }
        if shape.big_endian {
            self.block.chunks_exact_mut(width).for_each(<[u8]>::reverse);
        }
        Ok(())
    }

    pub fn rewind(&mut self) {
        (self.rows_read, self.taken) = (0, self.block.len());
    }

    /// The items of the next row, in little-endian order.
    pub fn next_bytes(&mut self) -> Result<Option<&[u8]>> {
        if self.rows_read == self.shape.rows {
            return Ok(None);
        }
        self.rows_read += 1;
        if self.taken == self.block.len() {
            self.read_block(self.rows_read - 1)?;
        }
        let row = &self.block[self.taken..][..self.shape.row_bytes() as usize];
        self.taken += row.len();
        let ((count, items), columns) =
            (row.split_at(self.shape.count_bytes()), self.shape.columns);
        if let Ok(count) = count.try_into().map(u32::from_le_bytes) {
            ensure!(
                u64::from(count) == columns,
                "the row says that it has {count} numbers, and the first has {columns}"
            );
        }
        Ok(Some(items))
    }

    /// The next row as the value of a property. If it `is_vector`, its floats keep all their digits.
    pub fn next_value(&mut self, is_vector: bool) -> Result<Option<Result<Value>>> {
        let Shape { item, is_flat, .. } = self.shape;
        let unpadded = |text: &str| Value::from(text.trim_end_matches('\0'));
        let value = |bytes: &[u8]| match item {
            Item::Number(number) if is_flat => Ok(number.to_json(bytes)),
            Item::Number(number) if is_vector => Ok(number.decode(bytes).into()),
            Item::Number(number) => Ok(bytes
                .chunks(number.bytes())
                .map(|bytes| number.to_json(bytes))
                .collect()),
            Item::Utf8 => str::from_utf8(bytes)
                .map(unpadded)
                .context("a string of bytes is not UTF-8"),
            Item::Utf32 => {
                let letters = bytes
                    .as_chunks()
                    .0
                    .iter()
                    .map(|&code| char::from_u32(u32::from_le_bytes(code)));
                Ok(unpadded(
                    &letters
                        .collect::<Option<String>>()
                        .context("a string is not valid text")?,
                ))
            }
        };
        Ok(self.next_bytes()?.map(value))
    }
}
