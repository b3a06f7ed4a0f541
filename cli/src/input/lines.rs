//! The lines of a text file.

use std::io::BufRead;

use anyhow::{Context, Result, anyhow, ensure};
use chainleaf_docstore::DOCUMENT_BYTES_MAX;

use super::decode::{self, Decoded};
use super::source::Peek;
use super::{Origin, Reading, Source};

/// Text is longer than what is stored of it.
pub(super) const ROW_BYTES_MAX: usize = 2 * DOCUMENT_BYTES_MAX;
/// JSON can take 6 bytes for a stored one, as in `\u0000`, and it has the vectors too.
pub(super) const JSON_ROW_BYTES_MAX: usize = 8 * DOCUMENT_BYTES_MAX;

/// A line ends in LF, CRLF or CR.
pub struct Lines {
    pub name: String,
    pub(super) text: Peek,
    /// The last line, with its ending.
    pub(super) line: Vec<u8>,
    /// That of the last line, counting from 1.
    pub number: u64,
    pub(super) bytes_max: usize,
    pub(super) origin: Option<Origin>,
}

pub(super) fn check_length(bytes: usize, bytes_max: usize) -> Result<()> {
    ensure!(
        bytes <= bytes_max,
        "the row is longer than {} MiB",
        bytes_max >> 20
    );
    Ok(())
}

pub(super) fn as_text(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|error| {
        anyhow!("byte {:#04X} is not valid text; name the file's encoding, as in --encoding windows-1252 or gbk", bytes[error.valid_up_to()])
    })
}

impl Lines {
    pub fn open(mut source: Source, reading: &Reading) -> Result<Self> {
        ensure!(
            decode::is_text(source.head()?, false),
            "{} is not text",
            source.name
        );
        let name = source.name;
        let decoded = Decoded::new(&name, source.bytes, reading)
            .with_context(|| format!("cannot read {name}"))?;
        Ok(Self {
            origin: source.origin,
            ..Self::of_utf8(&name, Peek::new(decoded))
        })
    }

    pub(super) fn of_utf8(name: &str, text: Peek) -> Self {
        Self {
            name: name.to_owned(),
            text,
            line: Vec::new(),
            number: 0,
            bytes_max: ROW_BYTES_MAX,
            origin: None,
        }
    }

    /// What comes next: about this many bytes, or all.
    pub(super) fn sample(&mut self, bytes: usize) -> Result<&[u8]> {
        self.text
            .peek(bytes)
            .with_context(|| format!("cannot read {}", self.name))
    }

    /// The next line, without its ending.
    pub(super) fn next_bytes(&mut self) -> Result<Option<&[u8]>> {
        self.line.clear();
        self.number += 1;
        loop {
            let buffer = self.text.fill_buf()?;
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let (ending, length) = (end.map(|end| buffer[end]), end.unwrap_or(buffer.len()));
            self.line.extend_from_slice(&buffer[..length]);
            let line_bytes = self.line.len();
            check_length(line_bytes, self.bytes_max)?;
            self.line.extend(ending);
            self.text.consume(length + usize::from(ending.is_some()));
            if ending == Some(b'\r') && self.text.fill_buf()?.starts_with(b"\n") {
                self.text.consume(1);
                self.line.push(b'\n');
            }
            if ending.is_some() || length == 0 {
                // DOS ends a file with a byte of its own, and files that were joined keep their marks.
                let line = &self.line[..line_bytes];
                let line = line.strip_suffix(b"\x1A").unwrap_or(line);
                let line = line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(line);
                return Ok((ending.is_some() || !line.is_empty()).then_some(line));
            }
        }
    }

    /// The next line that is not blank. An error has its place.
    pub fn next_line(&mut self) -> Result<Option<String>> {
        loop {
            let line = self
                .next_bytes()
                .and_then(|line| Ok(line.map(as_text).transpose()?.map(str::to_owned)));
            match line.with_context(|| format!("{}, line {}", self.name, self.number))? {
                Some(line) if line.trim().is_empty() => {}
                line => return Ok(line),
            }
        }
    }
}
