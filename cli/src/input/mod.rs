//! Readers of users' files. Each streams, and names the file and the row in its errors.
//!
//! Whatever is guessed about a file is said, and what cannot be told from it is asked for by flag.

mod binary;
pub mod cell;
mod columns;
mod decode;
mod dialect;
pub mod fields;
mod json;
mod lines;
mod matrix;
mod npy;
mod number;
mod options;
#[cfg(feature = "parquet")]
pub mod parquet;
mod source;
mod table;
mod vectors;

use std::collections::VecDeque;

use anyhow::{Context, Result, bail};
use chainleaf_docstore::Element;
use serde_json::Value;

pub use json::whole_json;
pub use lines::Lines;
pub use options::{Reading, encoding};
pub use source::Source;
pub use vectors::Vectors;

/// The property of an exported document that has its id, if `id` does not.
pub const ID_PROPERTY: &str = "$id";
/// The rows that are looked at to find the id and the vector.
const SAMPLE_ROWS: usize = 16;

pub enum Row {
    Numbers(Vec<f64>),
    Json(Value),
}

/// A row, or why that one is bad. An error around this is one that cannot be read past.
pub type Next = Option<Result<Row>>;

/// What a file is read for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose<'a> {
    /// Documents, whose ids are in the column of this name, or vectors.
    Rows { id: &'a str },
    /// Lists of ids.
    Truth,
}

trait Reader {
    fn next(&mut self) -> Result<Next>;

    /// Where in the file the last row was. Lines count from 1, as in an editor, and rows from 0.
    fn place(&self) -> String;

    /// How many rows there are, if a header says.
    fn total(&self) -> Option<u64> {
        None
    }

    /// The type in which the vector at `path` comes.
    fn element(&self, _path: &str) -> Element {
        Element::F32
    }

    /// Whether every row has the same properties, so that several can make up a vector.
    fn has_columns(&self) -> bool {
        false
    }
}

/// The rows of a file of any format.
pub struct Input {
    pub name: String,
    reader: Box<dyn Reader>,
    progress: source::Progress,
    /// What was read for the sample, each with its place.
    ahead: VecDeque<(Result<Next>, String)>,
    /// That of the last row, if it came from `ahead`.
    place: Option<String>,
    rows_read: u64,
}

/// How files that we cannot read start, and what to do about each.
const FOREIGN: [(&[u8], &str); 8] = [
    (
        b"PK\x03\x04",
        "a zip archive, such as .npz or .xlsx; unpack it, or save it as .npy or CSV",
    ),
    (b"\x89HDF", "HDF5; save the vectors as .npy"),
    (b"ARROW1", "an Arrow file; save it as Parquet"),
    (
        b"SQLite format",
        "an SQLite database; export the table as CSV",
    ),
    (b"\x80\x04\x95", "a Python pickle; save the vectors as .npy"),
    (
        b"\x28\xB5\x2F\xFD",
        "compressed by zstd; unpack it, or pipe it in as -",
    ),
    (
        b"\xFD7zXZ",
        "compressed by xz; unpack it, or pipe it in as -",
    ),
    (
        b"BZh91AY",
        "compressed by bzip2; unpack it, or pipe it in as -",
    ),
];

fn choose(mut source: Source, reading: &Reading, purpose: Purpose<'_>) -> Result<Box<dyn Reader>> {
    let (name, named) = (source.name.clone(), binary::Format::by_name(&source.name));
    let head = source.head()?;
    if let Some((_, what)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
        bail!("{name} is {what}");
    }
    if head.starts_with(b"PAR1") {
        #[cfg(feature = "parquet")]
        return Ok(Box::new(
            parquet::Parquet::open(source.into_file()?).context(name)?,
        ));
        #[cfg(not(feature = "parquet"))]
        bail!("{name} is Parquet, which this build leaves out");
    }
    let is_npy = head.starts_with(npy::MAGIC);
    if is_npy || !decode::is_text(head, named.is_some()) {
        let mut file = source.into_file()?;
        let shape = match is_npy {
            true => npy::read_shape(&mut file),
            false => binary::read_shape(&mut file, named.or(reading.binary_format), &name),
        };
        return Ok(Box::new(matrix::Matrix::new(file, shape.context(name)?)));
    }
    let mut lines = Lines::open(source, reading)?;
    Ok(
        match json::Layout::of(lines.sample(json::SAMPLE_BYTES)?)
            .filter(|_| reading.delimiter.is_none())
        {
            Some(layout) => Box::new(json::Json::new(lines, layout)),
            None => Box::new(table::Table::open(lines, reading, purpose).context(name)?),
        },
    )
}

impl Input {
    pub fn open(source: Source, reading: &Reading, purpose: Purpose<'_>) -> Result<Self> {
        let (name, progress) = (source.name.clone(), source.progress());
        let (mut reader, mut ahead) = (choose(source, reading, purpose)?, VecDeque::new());
        while ahead.len() < SAMPLE_ROWS && matches!(ahead.back(), None | Some((Ok(Some(_)), _))) {
            ahead.push_back((reader.next(), reader.place()));
        }
        Ok(Self {
            name,
            reader,
            progress,
            ahead,
            place: None,
            rows_read: 0,
        })
    }

    /// The first documents, until any row has been taken.
    pub fn sample(&self) -> Vec<&Value> {
        let rows = self.ahead.iter().filter_map(|(next, _)| match next {
            Ok(Some(Ok(Row::Json(value)))) => Some(value),
            _ => None,
        });
        rows.filter(|value| value.is_object()).collect()
    }

    /// An error of the file has its place. That of a row does not.
    pub fn next_row(&mut self) -> Result<Next> {
        let next;
        (next, self.place) = match self.ahead.pop_front() {
            Some((next, place)) => (next, Some(place)),
            None => (self.reader.next(), None),
        };
        self.rows_read += 1;
        next.with_context(|| self.place())
    }

    /// The file and the row that was read last.
    pub fn place(&self) -> String {
        format!(
            "{}, {}",
            self.name,
            self.place.clone().unwrap_or_else(|| self.reader.place())
        )
    }

    /// How many rows there are, by a header or by how far into the file those so far reach.
    pub fn expected_rows(&self) -> Option<u64> {
        self.reader
            .total()
            .or_else(|| Some((self.rows_read as f64 / self.progress.share()?) as u64))
    }

    pub fn element(&self, path: &str) -> Element {
        self.reader.element(path)
    }

    pub fn has_columns(&self) -> bool {
        self.reader.has_columns()
    }
}

pub fn narrow(row: &[f64]) -> Vec<f32> {
    row.iter().map(|&value| value as f32).collect()
}
