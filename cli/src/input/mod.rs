//! Readers of users' files. Each streams, and names the file and the row in its errors.
//!
//! There is one rule for guesses. A guess that could change a value, an id, or which row goes with which
//! vector must be proven by the file. Otherwise the value stays as it is, or the reader stops and names the
//! flag that settles it. Whatever is worked out is said, and a flag that no reader obeys is refused.

#[cfg(feature = "arrow")]
pub mod arrow;
pub mod cell;
mod decode;
mod detect;
pub mod ids;
pub mod json;
mod labels;
mod lines;
pub mod marker;
mod matrix;
pub mod names;
pub mod notes;
mod options;
mod source;
mod table;
mod unlike;
mod vector_field;
mod vectors;

use std::collections::VecDeque;

use anyhow::{Context, Result};
use chainleaf_docstore::Element;
use serde_json::Value;

pub use lines::Lines;
pub use options::{Reading, encoding};
pub use source::{Origin, Source, extension};
pub use vector_field::{Place, VectorField, Wanted};
pub use vectors::Vectors;

/// The key of a collection's definition, in the metadata of Parquet and on a first line of JSON.
pub const DEFINITION_KEY: &str = "$chainleaf.definition";
/// The rows that are looked at to find the id and the vector, unless they take this much memory first.
const SAMPLE_ROWS: usize = 16;
const SAMPLE_BYTES_MAX: usize = 8 << 20;

pub enum Row {
    Numbers(Vec<f64>),
    Json(Value),
}

/// A row, or why that one is bad. An error around this is one that cannot be read past.
pub type Next = Option<Result<Row>>;

/// What a file is read for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose<'a> {
    /// Documents or vectors, with the paths that the user has named.
    Rows {
        id: Option<&'a str>,
        vector: Option<&'a str>,
    },
    /// One label for each vector of another file.
    Labels,
    /// Lists of ids.
    Truth,
}

impl Purpose<'_> {
    pub const ROWS: Self = Self::Rows {
        id: None,
        vector: None,
    };
}

/// What a reader knows about its rows before it has read any.
#[derive(Clone, Debug, Default)]
pub struct Traits {
    /// How many rows there are, if a header says.
    pub total: Option<u64>,
    /// Every row has the same properties, so several can make up a vector.
    pub has_columns: bool,
    /// The property `id` was made from a data frame's index, which had no name.
    pub ids_are_an_index: bool,
    /// The first line was taken for a header, though nothing shows that it is one.
    pub has_doubtful_header: bool,
    /// The definition of the collection that the file was exported from.
    pub definition: Option<Value>,
}

trait Reader {
    fn next(&mut self) -> Result<Next>;

    /// Where in the file the last row was. Lines count from 1, as in an editor, and rows from 0.
    fn place(&self) -> String;

    fn traits(&self) -> Traits {
        Traits::default()
    }

    /// The type in which the vector at `path` comes.
    fn element(&self, _path: &str) -> Element {
        Element::F32
    }

    /// A reader of narrow floats shortens their digits, except in vectors. Once it is told where those
    /// are, it starts again from the first row, and returns true.
    fn restart_with_vectors_at(&mut self, _paths: &[String]) -> bool {
        false
    }
}

/// The rows of a file of any format.
pub struct Input {
    pub name: String,
    pub traits: Traits,
    reader: Box<dyn Reader>,
    progress: source::Progress,
    /// What was read for the sample, each with its place.
    ahead: VecDeque<(Result<Next>, String)>,
    /// That of the last row, if it came from `ahead`.
    place: Option<String>,
    rows_read: u64,
}

impl Input {
    pub fn open(source: Source, reading: &Reading, purpose: Purpose<'_>) -> Result<Self> {
        let (name, progress) = (source.name.clone(), source.progress());
        let reader = detect::open(source, reading, purpose)?;
        let mut input = Self {
            name,
            traits: reader.traits(),
            reader,
            progress,
            ahead: VecDeque::new(),
            place: None,
            rows_read: 0,
        };
        input.read_sample();
        Ok(input)
    }

    fn read_sample(&mut self) {
        let mut bytes = 0;
        self.ahead.clear();
        while self.ahead.len() < SAMPLE_ROWS
            && bytes < SAMPLE_BYTES_MAX
            && matches!(self.ahead.back(), None | Some((Ok(Some(_)), _)))
        {
            let next = self.reader.next();
            bytes += match &next {
                Ok(Some(Ok(Row::Json(value)))) => memory_bytes(value),
                Ok(Some(Ok(Row::Numbers(numbers)))) => size_of_val(&numbers[..]),
                _ => 0,
            };
            self.ahead.push_back((next, self.reader.place()));
        }
    }

    /// The first documents, until any row has been taken.
    pub fn sample(&self) -> Vec<&Value> {
        let rows = self.ahead.iter().filter_map(|(next, _)| match next {
            Ok(Some(Ok(Row::Json(value)))) => Some(value),
            _ => None,
        });
        rows.filter(|value| value.is_object()).collect()
    }

    /// Whether the file has no rows. Ask before any row is taken.
    pub fn is_empty(&self) -> bool {
        matches!(self.ahead.front(), Some((Ok(None), _)))
    }

    /// Whether any of the first rows can be read. Ask before any row is taken.
    pub fn has_good_rows(&self) -> bool {
        self.ahead
            .iter()
            .any(|(next, _)| matches!(next, Ok(Some(Ok(_)))))
    }

    /// Says where the vectors are. Call it before any row is taken.
    pub fn expect_vectors_at(&mut self, paths: &[String]) {
        if self.reader.restart_with_vectors_at(paths) {
            self.read_sample();
        }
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
        (self.traits.total)
            .or_else(|| Some((self.rows_read as f64 / self.progress.share()?) as u64))
    }

    pub fn element(&self, path: &str) -> Element {
        self.reader.element(path)
    }
}

pub fn narrow(row: &[f64]) -> Vec<f32> {
    row.iter().map(|&value| value as f32).collect()
}

/// About how much memory a parsed value takes. That can be 70 times its stored size.
pub fn memory_bytes(value: &Value) -> usize {
    let property =
        |(name, value): (&String, _)| size_of::<(String, u64)>() + name.len() + memory_bytes(value);
    size_of::<Value>()
        + match value {
            Value::String(text) => text.len(),
            Value::Array(items) => items.iter().map(memory_bytes).sum(),
            Value::Object(properties) => properties.iter().map(property).sum(),
            _ => 0,
        }
}
