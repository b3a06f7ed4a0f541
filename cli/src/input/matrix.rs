//! Binary files of rows of one length: `.npy`, `.fbin`, `.ibin`, `.u8bin` and `.i8bin`.

use std::io::SeekFrom;

use anyhow::{Context, Result, bail, ensure};

use super::number::Number;
use super::{Source, npy};

const BLOCK_BYTES: usize = 1 << 20;
/// Far more than an index takes, so that the index's own limit is the one that a user is told.
const COLUMNS_MAX: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub number: Number,
    pub rows: u64,
    pub columns: u64,
    pub big_endian: bool,
    pub by_column: bool,
}

pub struct Matrix {
    source: Source,
    pub shape: Shape,
    data_start: u64,
    rows_read: u64,
    /// Whole little-endian rows, of which those from `taken` on are still to come.
    block: Vec<u8>,
    taken: usize,
}

/// The type of number in a file whose header is just its rows and columns, which only its name tells.
pub(super) fn bin_number(name: &str) -> Option<Number> {
    match name.rsplit_once('.')?.1.to_ascii_lowercase().as_str() {
        "fbin" => Some(Number::F32),
        "ibin" => Some(Number::I32),
        "u8bin" => Some(Number::U8),
        "i8bin" => Some(Number::I8),
        _ => None,
    }
}

impl Matrix {
    pub fn open(mut source: Source) -> Result<Self> {
        let (shape, data_start) = read_header(&mut source).with_context(|| source.name.clone())?;
        Ok(Self {
            source,
            shape,
            data_start,
            rows_read: 0,
            block: Vec::new(),
            taken: 0,
        })
    }

    pub fn next(&mut self) -> Result<Option<Vec<f64>>> {
        if self.rows_read == self.shape.rows {
            return Ok(None);
        }
        let row_bytes = self.shape.columns as usize * self.shape.number.bytes();
        if self.taken == self.block.len() {
            let rows =
                (self.shape.rows - self.rows_read).min(BLOCK_BYTES.div_ceil(row_bytes) as u64);
            self.read_block(rows as usize).with_context(|| {
                format!("cannot read {} at row {}", self.source.name, self.rows_read)
            })?;
        }
        self.taken += row_bytes;
        self.rows_read += 1;
        Ok(Some(
            self.shape
                .number
                .decode(&self.block[self.taken - row_bytes..self.taken]),
        ))
    }

    fn read_block(&mut self, rows: usize) -> std::io::Result<()> {
        let (file, width, columns) = (
            &mut self.source.bytes,
            self.shape.number.bytes(),
            self.shape.columns as usize,
        );
        self.taken = 0;
        self.block.resize(rows * columns * width, 0);
        if self.shape.by_column {
            let mut values = vec![0; rows * width];
            for column in 0..columns {
                let first = column as u64 * self.shape.rows + self.rows_read;
                file.seek(SeekFrom::Start(self.data_start + first * width as u64))?;
                file.read_exact(&mut values)?;
                for (row, value) in self
                    .block
                    .chunks_exact_mut(columns * width)
                    .zip(values.chunks_exact(width))
                {
                    row[column * width..][..width].copy_from_slice(value);
                }
            }
        } else {
            file.read_exact(&mut self.block)?;
        }
        if self.shape.big_endian {
            self.block.chunks_exact_mut(width).for_each(<[u8]>::reverse);
        }
        Ok(())
    }

    /// The file and the row that was read last, counting from 0 as ids do.
    pub fn place(&self) -> String {
        format!(
            "{}, row {}",
            self.source.name,
            self.rows_read.saturating_sub(1)
        )
    }
}

/// The shape, and where the numbers start. The file is left there.
fn read_header(source: &mut Source) -> Result<(Shape, u64)> {
    let is_npy = source.first_bytes()?.starts_with(npy::MAGIC);
    let file = &mut source.bytes;
    let length = file
        .seek(SeekFrom::End(0))
        .context("a binary file cannot be read from a pipe")?;
    file.rewind()?;
    let shape = match bin_number(&source.name) {
        Some(number) if !is_npy => {
            let mut header = [[0; 4]; 2];
            ensure!(length >= 8, "the file is too short to have a header");
            file.read_exact(header.as_flattened_mut())?;
            let [rows, columns] = header.map(|bytes| u32::from_le_bytes(bytes).into());
            Shape {
                number,
                rows,
                columns,
                big_endian: false,
                by_column: false,
            }
        }
        _ => npy::read_header(file)?,
    };

    let (Shape { rows, columns, .. }, start) = (shape, file.stream_position()?);
    ensure!(
        (1..=COLUMNS_MAX).contains(&columns),
        "the header says that a row has {columns} numbers"
    );
    let (row_bytes, held) = (columns * shape.number.bytes() as u64, length - start);
    match rows
        .checked_mul(row_bytes)
        .and_then(|needed| held.checked_sub(needed))
    {
        None => bail!(
            "the file is cut short at row {}: its header says {rows} rows of {columns} numbers",
            held / row_bytes
        ),
        // Ground truth is often followed by as many distances.
        Some(extra)
            if extra == 0 || (!is_npy && shape.number == Number::I32 && 2 * extra == held) =>
        {
            Ok((shape, start))
        }
        Some(extra) => bail!(
            "the file goes on for {extra} bytes after the {rows} rows of {columns} numbers in its header"
        ),
    }
}
