//! The lines of a text file.

use std::io::{BufRead, Read};

use anyhow::{Context, Result, anyhow, bail, ensure};
use chainleaf_docstore::DOCUMENT_BYTES_MAX;

use super::Source;

/// Text is longer than what is stored of it.
const LINE_BYTES_MAX: usize = 2 * DOCUMENT_BYTES_MAX;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub struct Lines {
    source: Source,
    line: Vec<u8>,
    lines_read: u64,
}

impl Lines {
    pub fn open(mut source: Source) -> Result<Self> {
        if source.first_bytes()?.starts_with(BYTE_ORDER_MARK) {
            source.bytes.consume(BYTE_ORDER_MARK.len());
        }
        if source
            .first_bytes()?
            .iter()
            .take(512)
            .any(|&byte| byte == 0)
        {
            bail!(
                "{} is not UTF-8 text, nor a .npy, .fbin, .ibin, .u8bin or .i8bin file",
                source.name
            );
        }
        Ok(Self {
            source,
            line: Vec::new(),
            lines_read: 0,
        })
    }

    /// The next line that is not blank, without its ending.
    pub fn next(&mut self) -> Result<Option<&str>> {
        self.line.clear();
        while self.line.trim_ascii().is_empty() {
            self.line.clear();
            self.lines_read += 1;
            let mut limited = self.source.bytes.by_ref().take(LINE_BYTES_MAX as u64 + 1);
            let length = limited
                .read_until(b'\n', &mut self.line)
                .with_context(|| self.place())?;
            ensure!(
                length <= LINE_BYTES_MAX,
                "{}: the line is longer than {} MiB",
                self.place(),
                LINE_BYTES_MAX >> 20
            );
            if length == 0 {
                return Ok(None);
            }
        }
        match str::from_utf8(&self.line) {
            Ok(line) => Ok(Some(line.trim_end_matches(['\r', '\n']))),
            Err(error) => Err(anyhow!(
                "{}: byte {} is not UTF-8; save the file as UTF-8",
                self.place(),
                error.valid_up_to() + 1
            )),
        }
    }

    /// The file and the line that was read last, counting from 1 as editors do.
    pub fn place(&self) -> String {
        format!("{}, line {}", self.source.name, self.lines_read)
    }

    pub fn name(&self) -> &str {
        &self.source.name
    }
}
