//! The binary format of word2vec. A line has the counts of words and dimensions. Each word is then followed
//! by a space, its little-endian 32-bit floats, and perhaps a line ending.

use std::io::{BufRead, Read};

use anyhow::{Context, Result, ensure};
use chainleaf_docstore::{DIMENSIONS_MAX, ID_BYTES_MAX};
use serde_json::json;

use super::Number;
use crate::input::source::Peek;
use crate::input::{Next, Reader, Row, Source, Traits, extension};

/// The counts of words and dimensions, and the length of their line.
fn header(head: &[u8]) -> Option<(u64, u64, usize)> {
    let end = memchr::memchr(b'\n', head)?;
    let (words, dimensions) = str::from_utf8(&head[..end]).ok()?.trim().split_once(' ')?;
    Some((words.parse().ok()?, dimensions.parse().ok()?, end + 1))
}

pub(in crate::input) fn is_word2vec(head: &[u8], name: &str, is_text: bool) -> bool {
    // A few floats can pass for text, but hardly for UTF-8.
    let is_garbled = || {
        extension(name) == "bin"
            && str::from_utf8(head).is_err_and(|error| error.error_len().is_some())
    };
    header(head).is_some() && (!is_text || is_garbled())
}

struct Word2Vec {
    bytes: Peek,
    total: u64,
    rows_read: u64,
    word: Vec<u8>,
    floats: Vec<u8>,
}

pub(in crate::input) fn open_word2vec(source: Source) -> Result<Box<dyn Reader>> {
    // Only a walk through the words shows whether the length of the file agrees with its header.
    if let Some(origin) = source.origin.as_ref().filter(|_| source.length().is_some()) {
        let mut trial = Word2Vec::new(origin.open()?)?;
        while trial.advance().with_context(|| trial.place())? {}
    }
    Ok(Box::new(Word2Vec::new(source)?))
}

impl Word2Vec {
    fn new(mut source: Source) -> Result<Self> {
        let (total, dimensions, line_bytes) =
            header(source.head()?).context("the file has changed")?;
        ensure!(
            (1..=DIMENSIONS_MAX as u64).contains(&dimensions),
            "the header says that a row has {dimensions} numbers, and an index takes from 1 to {DIMENSIONS_MAX}"
        );
        ensure!(
            source
                .length()
                .is_none_or(|length| total <= length / (4 * dimensions)),
            "the file is cut short: its header says {total} rows of {dimensions} numbers"
        );
        source.bytes.consume(line_bytes);
        Ok(Self {
            bytes: source.bytes,
            total,
            rows_read: 0,
            word: Vec::new(),
            floats: vec![0; 4 * dimensions as usize],
        })
    }

    /// Reads the next row, and says whether there is one.
    fn advance(&mut self) -> Result<bool> {
        if self.bytes.fill_buf()?.starts_with(b"\n") {
            self.bytes.consume(1);
        }
        if self.rows_read == self.total {
            ensure!(
                self.bytes.fill_buf()?.is_empty(),
                "the file goes on after the {} rows in its header",
                self.total
            );
            return Ok(false);
        }
        self.rows_read += 1;
        self.word.clear();
        let longest = 8 * ID_BYTES_MAX as u64;
        self.bytes
            .by_ref()
            .take(longest)
            .read_until(b' ', &mut self.word)?;
        let is_whole = self.word.pop() == Some(b' ')
            && self.bytes.peek(self.floats.len())?.len() >= self.floats.len();
        ensure!(
            is_whole,
            "the file is cut short or damaged: its header says {} rows",
            self.total
        );
        self.bytes.read_exact(&mut self.floats)?;
        Ok(true)
    }
}

impl Reader for Word2Vec {
    fn next(&mut self) -> Result<Next> {
        Ok(self.advance()?.then(|| {
            let word = str::from_utf8(&self.word).context("the word is not UTF-8")?;
            Ok(Row::Json(
                json!({"id": word, "embedding": Number::F32.decode(&self.floats)}),
            ))
        }))
    }

    fn place(&self) -> String {
        format!("row {}", self.rows_read.saturating_sub(1))
    }

    fn traits(&self) -> Traits {
        Traits {
            total: Some(self.total),
            ..Traits::default()
        }
    }
}
