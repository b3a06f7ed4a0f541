//! The lines of a text file.

use std::io::{BufRead, BufReader};

use anyhow::{Context, Result, anyhow, ensure};
use chainleaf_docstore::DOCUMENT_BYTES_MAX;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Source;

/// Text is longer than what is stored of it.
const LINE_BYTES_MAX: usize = 2 * DOCUMENT_BYTES_MAX;

/// The text is UTF-8, or UTF-16 with a byte-order mark. A line ends in LF, CRLF or CR.
pub struct Lines {
    name: String,
    text: Box<dyn BufRead>,
    line: Vec<u8>,
    lines_read: u64,
}

impl Lines {
    pub fn open(Source { name, bytes }: Source) -> Result<Self> {
        let decoded = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .strip_bom(true)
            .build(bytes);
        let mut text = Box::new(BufReader::with_capacity(1 << 16, decoded));
        let start = text
            .fill_buf()
            .with_context(|| format!("cannot read {name}"))?;
        ensure!(
            !start.iter().take(512).any(|&byte| byte == 0),
            "{name} is not text, nor a .npy, .fbin, .ibin, .u8bin or .i8bin file"
        );
        Ok(Self {
            name,
            text,
            line: Vec::new(),
            lines_read: 0,
        })
    }

    /// Reads one line, and says whether there was one.
    fn advance(&mut self) -> Result<bool> {
        self.line.clear();
        self.lines_read += 1;
        loop {
            let buffer = self.text.fill_buf()?;
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let (ending, length) = (end.map(|end| buffer[end]), end.unwrap_or(buffer.len()));
            self.line.extend_from_slice(&buffer[..length]);
            ensure!(
                self.line.len() <= LINE_BYTES_MAX,
                "the line is longer than {} MiB",
                LINE_BYTES_MAX >> 20
            );
            self.text.consume(length + usize::from(ending.is_some()));
            if ending == Some(b'\r') && self.text.fill_buf()?.starts_with(b"\n") {
                self.text.consume(1);
            }
            if ending.is_some() || length == 0 {
                return Ok(ending.is_some() || !self.line.is_empty());
            }
        }
    }

    /// The next line that is not blank, without its ending.
    pub fn next(&mut self) -> Result<Option<&str>> {
        self.line.clear();
        while self.line.trim_ascii().is_empty() {
            if !self.advance().with_context(|| self.place())? {
                return Ok(None);
            }
        }
        match str::from_utf8(&self.line) {
            Ok(line) => Ok(Some(line)),
            Err(error) => Err(anyhow!(
                "{}: byte {} is not UTF-8; save the file as UTF-8",
                self.place(),
                error.valid_up_to() + 1
            )),
        }
    }

    /// The file and the line that was read last, counting from 1 as editors do.
    pub fn place(&self) -> String {
        format!("{}, line {}", self.name, self.lines_read)
    }

    pub fn number(&self) -> u64 {
        self.lines_read
    }

    pub fn name(&self) -> &str {
        &self.name
    }
}
