//! Binary files of numbers: `.npy`, `.npz`, safetensors, word2vec, and the formats of ANN benchmarks.

mod archive;
mod array;
mod binary;
mod named;
mod npy;
mod number;
mod word2vec;

use std::fs::File;
use std::rc::Rc;

use anyhow::{Result, bail, ensure};
use chainleaf_docstore::Element;

use super::labels::Labels;
use super::source::FileReader;
use super::{Next, Purpose, Reader, Reading, Row, Source, Traits};
pub(super) use archive::{is_safetensors, open_npz, open_safetensors};
use array::{Array, Item, Shape};
pub use binary::Format;
pub(super) use npy::MAGIC as NPY_MAGIC;
pub use number::Number;
pub(super) use word2vec::{is_word2vec, open_word2vec};

pub(super) fn open_npy(file: Rc<File>, purpose: Purpose<'_>) -> Result<Box<dyn Reader>> {
    let shape = npy::read_shape(FileReader::at(&file, 0))?.check(file.metadata()?.len())?;
    if purpose != Purpose::Labels {
        return Matrix::open(file, shape);
    }
    ensure!(shape.is_flat, "it is a matrix, not a list of labels");
    Ok(Labels::of(Box::new(Flat(Array::new(file, shape))), false))
}

pub(super) fn open_binary(
    source: Source,
    named: Option<Format>,
    reading: &Reading,
) -> Result<Box<dyn Reader>> {
    let (name, file) = (source.name.clone(), source.into_file()?);
    let shape = binary::read_shape(&file, named, reading, &name)?;
    Matrix::open(file, shape)
}

/// Each row is a vector.
struct Matrix(Array, Number);

impl Matrix {
    /// An array with one axis is one vector.
    fn open(file: Rc<File>, mut shape: Shape) -> Result<Box<dyn Reader>> {
        let Item::Number(number) = shape.item else {
            bail!(
                "the array holds strings, not real numbers; if they are labels, pass their vectors with --vectors"
            );
        };
        if shape.is_flat {
            let length = shape.start + shape.rows * shape.row_bytes();
            shape = Shape {
                rows: 1,
                columns: shape.rows,
                is_flat: false,
                ..shape
            }
            .check(length)?;
        }
        Ok(Box::new(Self(Array::new(file, shape), number)))
    }
}

fn place(array: &Array) -> String {
    format!("row {}", array.rows_read.saturating_sub(1))
}

impl Reader for Matrix {
    fn next(&mut self) -> Result<Next> {
        Ok(self
            .0
            .next_bytes()?
            .map(|bytes| Ok(Row::Numbers(self.1.decode(bytes)))))
    }

    fn place(&self) -> String {
        place(&self.0)
    }

    fn traits(&self) -> Traits {
        Traits {
            total: Some(self.0.shape.rows),
            ..Traits::default()
        }
    }

    fn element(&self, _: &str) -> Element {
        self.1.element()
    }
}

/// Each row is one number or string.
struct Flat(Array);

impl Reader for Flat {
    fn next(&mut self) -> Result<Next> {
        Ok(self.0.next_value(false)?.map(|value| value.map(Row::Json)))
    }

    fn place(&self) -> String {
        place(&self.0)
    }
}
