//! Readers of users' files. Each streams, and names the file and the row in its errors.

mod json;
mod lines;
mod matrix;
mod npy;
mod number;

use std::fs::File;
use std::io::{BufRead, BufReader, Cursor, Seek};
use std::path::Path;

use anyhow::{Context, Result, bail};
use serde_json::Value;

pub use lines::Lines;
pub use matrix::Matrix;

pub trait Bytes: BufRead + Seek {}

impl<T: BufRead + Seek> Bytes for T {}

/// A file, or something built in that stands for one.
pub struct Source {
    pub name: String,
    pub bytes: Box<dyn Bytes>,
}

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        if path.is_dir() {
            bail!("{name} is a directory, not a file");
        }
        let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
        Ok(Self {
            name,
            bytes: Box::new(BufReader::with_capacity(1 << 16, file)),
        })
    }

    pub fn built_in(name: &str, bytes: &'static [u8]) -> Self {
        Self {
            name: name.to_owned(),
            bytes: Box::new(Cursor::new(bytes)),
        }
    }

    fn first_bytes(&mut self) -> Result<&[u8]> {
        self.bytes
            .fill_buf()
            .with_context(|| format!("cannot read {}", self.name))
    }

    /// Whether it holds rows of numbers in binary, rather than text.
    pub fn is_matrix(&mut self) -> Result<bool> {
        Ok(matrix::bin_number(&self.name).is_some() || self.first_bytes()?.starts_with(npy::MAGIC))
    }
}

/// The numbers of a JSON array.
pub fn numbers(value: &Value) -> Option<Vec<f64>> {
    value.as_array()?.iter().map(Value::as_f64).collect()
}

pub fn narrow(row: &[f64]) -> Vec<f32> {
    row.iter().map(|&value| value as f32).collect()
}

/// Rows of numbers: a matrix, or JSON Lines of arrays or of documents that hold one.
pub enum Rows {
    Binary(Matrix),
    Text { lines: Lines, path: String },
}

impl Rows {
    /// `path` says where a document has its vector.
    pub fn open(mut source: Source, path: &str) -> Result<Self> {
        Ok(match source.is_matrix()? {
            true => Self::Binary(Matrix::open(source)?),
            false => Self::Text {
                lines: Lines::open(source)?,
                path: path.to_owned(),
            },
        })
    }

    pub fn next(&mut self) -> Result<Option<Vec<f64>>> {
        match self {
            Self::Binary(matrix) => matrix.next(),
            Self::Text { lines, path } => {
                let Some(value) = lines.next_json()? else {
                    return Ok(None);
                };
                let row = numbers(value.pointer(path).unwrap_or(&value));
                row.map(Some).with_context(|| {
                    format!(
                        "{}: expected an array of numbers, by itself or at {path}",
                        lines.place()
                    )
                })
            }
        }
    }

    /// The file and the row that was read last.
    pub fn place(&self) -> String {
        match self {
            Self::Binary(matrix) => matrix.place(),
            Self::Text { lines, .. } => lines.place(),
        }
    }

    pub fn matrix(&self) -> Option<&Matrix> {
        match self {
            Self::Binary(matrix) => Some(matrix),
            Self::Text { .. } => None,
        }
    }
}
