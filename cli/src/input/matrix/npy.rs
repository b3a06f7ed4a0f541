//! The header of a NumPy `.npy` file.

use std::io::Read;

use anyhow::{Result, bail, ensure};
use npyz::{DType, Endianness, NpyHeader, TypeChar};

use super::array::{Item, Order, Shape};
use super::number::Number;
use crate::text::excerpt;

pub const MAGIC: &[u8] = b"\x93NUMPY";
/// NumPy refuses a longer header too.
const HEADER_BYTES_MAX: u64 = 10_000;
/// A matrix's header has two. The library's parser takes exponential time over nested ones.
const BRACKETS_MAX: usize = 8;

/// The shape has not been checked against the length of the file.
pub(super) fn read_shape(file: impl Read) -> Result<Shape> {
    let mut start = Vec::new();
    file.take(HEADER_BYTES_MAX).read_to_end(&mut start)?;
    let length = match start.get(MAGIC.len()..) {
        Some(&[1, _, a, b, ..]) => 10 + u64::from(u16::from_le_bytes([a, b])),
        Some(&[_, _, a, b, c, d, ..]) => 12 + u64::from(u32::from_le_bytes([a, b, c, d])),
        _ => u64::MAX,
    };
    ensure!(start.starts_with(MAGIC), "it is not an .npy file");
    ensure!(
        length <= start.len() as u64,
        "the .npy header is cut short, or is too long for a matrix"
    );
    // Python 2 on Windows wrote each length with an L after it.
    for at in 11..length as usize {
        if start[at] == b'L' && start[at - 1].is_ascii_digit() {
            start[at] = b' ';
        }
    }
    let text = &start[..length as usize];
    let brackets = text
        .iter()
        .skip(10)
        .filter(|byte| b"([{".contains(byte))
        .count();
    ensure!(
        brackets <= BRACKETS_MAX,
        "the array has named fields; save the vectors as a plain matrix"
    );
    ensure!(
        !text.windows(3).any(|word| word == b"'|O"),
        "the array holds Python objects; save np.stack(array) or array.astype(str) instead"
    );
    let header = NpyHeader::from_reader(text);
    let header = header.map_err(|error| {
        anyhow::anyhow!(
            "the .npy header is malformed: {}",
            excerpt(&error.to_string(), 80)
        )
    })?;

    let DType::Plain(dtype) = header.dtype() else {
        bail!("the array has named fields; save the vectors as a plain matrix");
    };
    let number = match (dtype.type_char(), dtype.size_field()) {
        (TypeChar::Float, 2) => Some(Number::F16),
        (TypeChar::Float, 4) => Some(Number::F32),
        (TypeChar::Float, 8) => Some(Number::F64),
        (TypeChar::Int, 1) => Some(Number::I8),
        (TypeChar::Int, 2) => Some(Number::I16),
        (TypeChar::Int, 4) => Some(Number::I32),
        (TypeChar::Int, 8) => Some(Number::I64),
        (TypeChar::Uint, 1) => Some(Number::U8),
        (TypeChar::Bool, 1) => Some(Number::Bool),
        (TypeChar::Uint, 2) => Some(Number::U16),
        (TypeChar::Uint, 4) => Some(Number::U32),
        (TypeChar::Uint, 8) => Some(Number::U64),
        _ => None,
    };
    let (rows, mut columns) = match *header.shape() {
        [rows] => (rows, 1),
        [rows, columns] => (rows, columns),
        ref shape => bail!(
            "the array has {} axes, and a matrix of vectors has 2",
            shape.len()
        ),
    };
    let is_flat = header.shape().len() == 1;
    let item = match (number, dtype.type_char()) {
        (Some(number), _) => Item::Number(number),
        (None, TypeChar::UnicodeStr) if is_flat => Item::Utf32,
        (None, TypeChar::ByteStr) if is_flat => Item::Utf8,
        _ => bail!("the array holds {dtype}, not real numbers; convert it to float32"),
    };
    if number.is_none() {
        columns = dtype.size_field();
    }
    Ok(Shape {
        item,
        is_flat,
        rows,
        columns,
        big_endian: dtype.endianness() == Endianness::Big,
        order: if header.order() == npyz::Order::Fortran && !is_flat {
            Order::ByColumn
        } else {
            Order::ByRow
        },
        start: length,
    })
}
