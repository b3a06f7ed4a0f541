//! The binary formats of ANN benchmarks, which have no magic number. A file's name says which it is,
//! and its length says whether that can be so.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use anyhow::{Result, bail, ensure};
use clap::ValueEnum;

use super::array::{Item, Order, Shape};
use super::number::Number;
use crate::input::notes::note;
use crate::input::options::Flag;
use crate::input::{Reading, extension};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Fbin,
    Ibin,
    U8bin,
    I8bin,
    Fvecs,
    Ivecs,
    Bvecs,
}

fn words_at<const N: usize>(mut file: &File, offset: u64) -> Option<[u32; N]> {
    let mut words = [[0; 4]; N];
    file.seek(SeekFrom::Start(offset)).ok()?;
    file.read_exact(words.as_flattened_mut()).ok()?;
    Some(words.map(u32::from_le_bytes))
}

impl Format {
    pub fn by_extension(name: &str) -> Option<Self> {
        Self::from_str(name.rsplit_once('.')?.1, true).ok()
    }

    /// The same, for a file that may be compressed.
    pub fn by_name(name: &str) -> Option<Self> {
        Self::from_str(&extension(name), true).ok()
    }

    fn shape(self, file: &File) -> Result<Shape> {
        let (length, Some([first, second])) = (
            file.metadata()?.len(),
            words_at(file, 0).or_else(|| words_at(file, 0).map(|[only]| [only, 0])),
        ) else {
            bail!("the file is too short to have a header");
        };
        let number = match self {
            Self::Fbin | Self::Fvecs => Number::F32,
            Self::Ibin | Self::Ivecs => Number::I32,
            Self::U8bin | Self::Bvecs => Number::U8,
            Self::I8bin => Number::I8,
        };
        let mut shape = Shape::matrix(number, first.into(), second.into(), 8);
        if matches!(self, Self::Fvecs | Self::Ivecs | Self::Bvecs) {
            shape = Shape {
                columns: first.into(),
                order: Order::Counted,
                start: 0,
                ..shape
            };
            shape.rows = length.div_ceil(shape.row_bytes());
            let next = words_at(file, shape.row_bytes()).map_or(first, |[next]| next);
            ensure!(
                next == first,
                "row 1 says that it has {next} numbers, and row 0 has {first}"
            );
        }
        // Ground truth is often followed by as many distances.
        let before_distances = || {
            shape
                .check(4 + length / 2)
                .ok()
                .filter(|_| self == Self::Ibin)
        };
        shape
            .check(length)
            .or_else(|error| before_distances().ok_or(error))
    }
}

/// Small whole numbers, read as floats, are subnormal, as no real component is.
fn holds_integers(file: &File, shape: &Shape) -> bool {
    let first = if shape.order == Order::Counted {
        4
    } else {
        shape.start
    };
    let words = (0..shape.columns.min(32)).filter_map(|at| words_at(file, first + 4 * at));
    let floats: Vec<f32> = words.map(|[word]| f32::from_bits(word)).collect();
    floats.iter().any(|float| float.is_subnormal()) && floats.iter().all(|float| !float.is_normal())
}

/// The shape under the format that was asked for, or that the file is `named` for, or else under the one that fits.
pub(super) fn read_shape(
    file: &File,
    named: Option<Format>,
    reading: &Reading,
    name: &str,
) -> Result<Shape> {
    if let Some(asked) = reading
        .binary_format
        .filter(|&asked| named.is_none_or(|named| named == asked))
    {
        reading.obey(Flag::BinaryFormat);
        return asked.shape(file);
    }
    let fitting = |file: &File| {
        [
            Format::Fbin,
            Format::Ibin,
            Format::Fvecs,
            Format::U8bin,
            Format::Bvecs,
        ]
        .into_iter()
        .find_map(|format| {
            // One row of unknown origin proves nothing.
            Some((
                format,
                format.shape(file).ok().filter(|shape| shape.rows > 1)?,
            ))
        })
    };
    let mut shape = match (named.map(|format| format.shape(file)), fitting(file)) {
        (Some(Ok(shape)), _) => shape,
        (Some(Err(error)), None) => return Err(error),
        (None, None) => bail!(
            "it has bytes that text cannot have, such as NUL, but it is in no format that starts with its name, and its length fits none of .fbin, .fvecs and their kin"
        ),
        // A file of floats that is cut to a quarter has just this length, too.
        (_, Some((Format::U8bin, _))) => bail!(
            "its length fits a header and one byte for each number; if it is not cut short, name it .u8bin or .i8bin"
        ),
        (_, Some((format, shape))) => {
            note(
                name,
                format_args!(
                    "reading it as .{}, which its length fits.",
                    format!("{format:?}").to_lowercase()
                ),
            );
            shape
        }
    };
    if shape.item == Item::Number(Number::F32) && holds_integers(file, &shape) {
        note(name, "it holds whole numbers, and is read so.");
        shape.item = Item::Number(Number::I32);
    }
    Ok(shape)
}
