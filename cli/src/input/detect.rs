//! Tells a file's format by its content, and opens the reader for it.

use anyhow::{Context, Result, bail};

use super::matrix::{self, Format};
use super::{Lines, Purpose, Reader, Reading, Source, decode, json, labels, table};

/// How files that we cannot read start, and what to do about each.
const FOREIGN: [(&[u8], &str); 6] = [
    (b"\x89HDF", "HDF5; save the vectors as .npy"),
    (
        b"FEA1",
        "Feather version 1; save it as version 2, or as Parquet",
    ),
    (
        b"SQLite format",
        "an SQLite database; export the table as CSV",
    ),
    (b"\x80\x04\x95", "a Python pickle; save the vectors as .npy"),
    (
        b"\xFD7zXZ",
        "compressed by xz; unpack it, or pipe it in as -",
    ),
    (
        b"BZh91AY",
        "compressed by bzip2; unpack it, or pipe it in as -",
    ),
];
const SQL_STATEMENTS: [&str; 5] = [
    "INSERT INTO ",
    "CREATE TABLE ",
    "BEGIN TRANSACTION;",
    "PRAGMA ",
    "SET ",
];

/// Whether the first line that is not a comment is a statement of a dump.
fn is_sql(sample: &[u8]) -> bool {
    let mut lines = sample.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let first = lines.find(|line| {
        !matches!(line, [] | [b'-', b'-', ..] | [b'/', b'*', ..] | [b'\\', ..])
            && *line != b"BEGIN;"
    });
    first.is_some_and(|line| {
        let is_statement = SQL_STATEMENTS
            .iter()
            .any(|start| line.starts_with(start.as_bytes()));
        is_statement && matches!(line.last(), Some(b';' | b'(' | b',' | b'S'))
    })
}

pub(super) fn open(
    mut source: Source,
    reading: &Reading,
    purpose: Purpose<'_>,
) -> Result<Box<dyn Reader>> {
    let (name, head) = (source.name.clone(), source.head()?.to_vec());
    if let Some((_, what)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
        bail!("{name} is {what}");
    }
    let named = Format::by_name(&name);
    let is_text = decode::is_text(&head, named.is_some());
    let reader = match &head[..] {
        _ if head.starts_with(matrix::NPY_MAGIC) => matrix::open_npy(source.into_file()?, purpose),
        _ if purpose == Purpose::Labels => {
            return labels::open(Lines::open(source, reading)?, reading);
        }
        [b'P', b'A', b'R', b'1', ..] => open_parquet(source),
        [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] => open_arrow(source),
        [0xFF, 0xFF, 0xFF, 0xFF, ..] if named.is_none() => open_arrow(source),
        [b'P', b'K', 3, 4, ..] => matrix::open_npz(source, reading),
        _ if named.is_none() && matrix::is_safetensors(&head, &name) => {
            matrix::open_safetensors(source, reading)
        }
        _ if matrix::is_word2vec(&head, &name, is_text) => matrix::open_word2vec(source),
        _ if !is_text => matrix::open_binary(source, named, reading),
        _ => return open_text(Lines::open(source, reading)?, reading, purpose),
    };
    reader.context(name)
}

fn open_text(mut lines: Lines, reading: &Reading, purpose: Purpose<'_>) -> Result<Box<dyn Reader>> {
    let name = lines.name.clone();
    let sample = lines.sample(json::SAMPLE_BYTES)?;
    if is_sql(sample) {
        bail!("{name} is an SQL dump; export the table as CSV");
    }
    let reader = match json::Layout::of(sample).filter(|_| reading.delimiter.is_none()) {
        Some(layout) => json::open(lines, layout, reading, purpose),
        None => table::open(lines, reading, purpose),
    };
    reader.context(name)
}

#[cfg(feature = "parquet")]
use super::arrow::parquet::open as open_parquet;

#[cfg(not(feature = "parquet"))]
fn open_parquet(_: Source) -> Result<Box<dyn Reader>> {
    bail!("it is Parquet, which this build leaves out")
}

#[cfg(feature = "arrow")]
use super::arrow::ipc::open as open_arrow;

#[cfg(not(feature = "arrow"))]
fn open_arrow(_: Source) -> Result<Box<dyn Reader>> {
    bail!("it is an Arrow file, which this build leaves out")
}
