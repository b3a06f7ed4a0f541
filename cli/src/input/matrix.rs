//! Reads the rows of a binary matrix, once its shape is known.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use anyhow::{Result, bail, ensure};
use chainleaf_docstore::Element;

use super::number::Number;
use super::{Next, Reader, Row};

const BLOCK_BYTES: usize = 1 << 20;
/// Far more than an index takes, so that the index's own limit is the one that a user is told.
const COLUMNS_MAX: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    ByRow,
    ByColumn,
    /// By row, and each starts with its length as a `u32`.
    Counted,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub number: Number,
    pub rows: u64,
    pub columns: u64,
    pub big_endian: bool,
    pub order: Order,
    /// Where the first row is.
    pub start: u64,
}

impl Shape {
    fn count_bytes(&self) -> usize {
        if self.order == Order::Counted { 4 } else { 0 }
    }

    pub fn row_bytes(&self) -> u64 {
        self.count_bytes() as u64 + self.columns * self.number.bytes() as u64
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

pub(super) struct Matrix {
    file: File,
    shape: Shape,
    rows_read: u64,
    /// Whole rows, of which those from `taken` on are still to come.
    block: Vec<u8>,
    taken: usize,
}

impl Matrix {
    pub fn new(file: File, shape: Shape) -> Self {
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
            self.shape.number.bytes(),
        );
        let rows = (shape.rows - first).min(BLOCK_BYTES.div_ceil(row_bytes) as u64) as usize;
        let mut read = |offset: u64, into: &mut [u8]| {
            self.file
                .seek(SeekFrom::Start(shape.start + offset))
                .and_then(|_| self.file.read_exact(into))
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
}

impl Reader for Matrix {
    fn next(&mut self) -> Result<Next> {
        if self.rows_read == self.shape.rows {
            return Ok(None);
        }
        self.rows_read += 1;
        if self.taken == self.block.len() {
            self.read_block(self.rows_read - 1)?;
        }
        let row = &self.block[self.taken..][..self.shape.row_bytes() as usize];
        self.taken += row.len();
        let ((count, numbers), columns) =
            (row.split_at(self.shape.count_bytes()), self.shape.columns);
        if let Ok(count) = count.try_into().map(u32::from_le_bytes) {
            ensure!(
                u64::from(count) == columns,
                "the row says that it has {count} numbers, and the first has {columns}"
            );
        }
        Ok(Some(Ok(Row::Numbers(self.shape.number.decode(numbers)))))
    }

    fn place(&self) -> String {
        format!("row {}", self.rows_read.saturating_sub(1))
    }

    fn total(&self) -> Option<u64> {
        Some(self.shape.rows)
    }

    fn element(&self, _: &str) -> Element {
        self.shape.number.element()
    }
}
