//! Cuts lines into cells.

use anyhow::{Context, Result, ensure};
use csv_core::{ReadFieldResult, ReaderBuilder};

use super::Cells;
use crate::input::Lines;
use crate::input::lines::{ROW_BYTES_MAX, as_text, check_length};
use crate::input::notes::note;

/// One row of a table.
#[derive(Clone, Debug, Default)]
pub(super) struct Record {
    pub cells: Cells,
    /// The positions of the cells that were in quotes, in order.
    quoted: Vec<usize>,
}

impl Record {
    fn unquoted<'a>(cells: impl Iterator<Item = &'a str>) -> Self {
        Self {
            cells: cells.map(str::to_owned).collect(),
            quoted: Vec::new(),
        }
    }

    pub fn is_quoted(&self, at: usize) -> bool {
        self.quoted.binary_search(&at).is_ok()
    }

    /// Adds a cell, which the library has made `unescaped` of what was `typed`.
    fn push(&mut self, typed: &[u8], unescaped: &[u8], has_quotes: bool) -> Result<()> {
        let closed = typed.trim_ascii_end();
        let cell = match has_quotes && typed.starts_with(b"\"") {
            false => unescaped,
            // It goes on after a quotation, as no writer of quoted cells has it.
            true if !closed.ends_with(b"\"") => typed,
            true if let [b'"', within @ .., b'"'] = closed
                && has_lone_quote(within) =>
            {
                self.quoted.push(self.cells.len());
                // Spark puts a backslash before a quote, and people put nothing.
                self.cells.push(as_text(within)?.replace("\\\"", "\""));
                return Ok(());
            }
            true => {
                self.quoted.push(self.cells.len());
                &unescaped[..unescaped.len().saturating_sub(typed.len() - closed.len())]
            }
        };
        self.cells.push(as_text(cell)?.to_owned());
        Ok(())
    }
}

/// Whether a quote within a quoted cell is not doubled, as the standard has it.
fn has_lone_quote(within: &[u8]) -> bool {
    let mut quotes = memchr::memchr_iter(b'"', within);
    while let Some(at) = quotes.next() {
        if quotes.next() != Some(at + 1) {
            return true;
        }
    }
    false
}

/// Whether a cell starts with a quotation and goes on after it.
fn has_plain_quotes(line: &[u8]) -> bool {
    let is_plain = |cell: &[u8]| {
        cell.starts_with(b"\"")
            && !cell.trim_ascii_end().ends_with(b"\"")
            && memchr::memchr_iter(b'"', cell).count().is_multiple_of(2)
    };
    line.split(|&byte| byte == b'\t').any(is_plain)
}

pub(super) struct Splitter {
    pub lines: Lines,
    /// `None` for white space, whose cells cannot hold the delimiter.
    csv: Option<csv_core::Reader>,
    delimiter: u8,
    has_quotes: bool,
    /// The cells of the last row.
    width: usize,
    has_passed_empty_row: bool,
    /// The cell that is being read, as it was typed and without its quotes.
    typed: Vec<u8>,
    unescaped: Vec<u8>,
    /// The line on which the last row began.
    pub line: u64,
}

impl Splitter {
    pub fn new(lines: Lines, delimiter: u8, has_quotes: bool) -> Self {
        Self {
            lines,
            csv: (delimiter != b' ').then(|| {
                ReaderBuilder::new()
                    .delimiter(delimiter)
                    .quoting(has_quotes)
                    .build()
            }),
            delimiter,
            has_quotes,
            width: 0,
            has_passed_empty_row: false,
            typed: Vec::new(),
            unescaped: Vec::new(),
            line: 0,
        }
    }

    /// The next row that is not blank.
    pub fn next(&mut self) -> Result<Option<Result<Record>>> {
        loop {
            self.line = self.lines.number + 1;
            let record = match self.csv {
                Some(_) => self.next_delimited()?,
                None => self.next_spaced()?,
            };
            match record {
                Some(Ok(Record { cells, .. }))
                    if cells.iter().all(|cell| cell.trim().is_empty()) =>
                {
                    if cells.len() > 1 && !std::mem::replace(&mut self.has_passed_empty_row, true) {
                        note(
                            &self.lines.name,
                            format_args!(
                                "rows of empty cells, as at line {}, are passed over and take no number.",
                                self.line
                            ),
                        );
                    }
                }
                record => {
                    self.width = record
                        .iter()
                        .flatten()
                        .next()
                        .map_or(self.width, |record| record.cells.len());
                    return Ok(record);
                }
            }
        }
    }

    fn next_spaced(&mut self) -> Result<Option<Result<Record>>> {
        let unquoted = |word| match self.has_quotes {
            true => str::strip_prefix(word, '"')
                .and_then(|rest| rest.strip_suffix('"'))
                .filter(|within| !within.is_empty())
                .unwrap_or(word),
            false => word,
        };
        let line = self.lines.next_bytes()?;
        Ok(line.map(|line| {
            Ok(Record::unquoted(
                as_text(line)?.split_ascii_whitespace().map(unquoted),
            ))
        }))
    }

    /// A cell in quotes can go on over several lines.
    fn next_delimited(&mut self) -> Result<Option<Result<Record>>> {
        let (mut record, mut fault) = (Record::default(), None);
        let (mut row_bytes, mut cell_bytes) = (0, 0);
        // The lines of this row that would pass for rows by themselves.
        let mut whole_lines = 0;
        while let (Some(csv), Some(line)) = (&mut self.csv, self.lines.next_bytes()?) {
            if row_bytes == 0 && line.is_empty() {
                return Ok(Some(Ok(record)));
            }
            if row_bytes == 0 && self.delimiter == b'\t' && has_plain_quotes(line) {
                return Ok(Some(
                    as_text(line).map(|line| Record::unquoted(line.split('\t'))),
                ));
            }
            whole_lines += usize::from(
                self.delimiter == b'\t'
                    && self.width > 1
                    && memchr::memchr_iter(b'\t', line).count() + 1 == self.width,
            );
            ensure!(
                whole_lines < 2,
                "a quote joins lines that each look like a row; if quotes are not special here, pass --no-quotes"
            );
            row_bytes += line.len() + 1;
            check_length(row_bytes, ROW_BYTES_MAX).context("a quote may be left open")?;
            self.unescaped
                .resize(self.unescaped.len().max(cell_bytes + line.len() + 3), 0);
            for mut input in [line, b"\n"] {
                // The library takes empty input for the end of the file.
                while !input.is_empty() {
                    // People put a space after a comma, also before a quote.
                    if let (true, [b' ', quoted @ ..]) =
                        (self.has_quotes && self.typed.is_empty(), input)
                        && quoted.starts_with(b"\"")
                        && self.delimiter != b'\t'
                    {
                        input = quoted;
                    }
                    if let (true, [b'"', within @ ..]) =
                        (self.has_quotes && self.typed.is_empty(), input)
                    {
                        // The library goes byte by byte, and a vector has thousands before the next quote.
                        cell_bytes = memchr::memchr(b'"', within).unwrap_or(within.len());
                        csv.read_field(b"\"", &mut self.unescaped);
                        self.unescaped[..cell_bytes].copy_from_slice(&within[..cell_bytes]);
                        self.typed.extend_from_slice(&input[..=cell_bytes]);
                        input = &within[cell_bytes..];
                        continue;
                    }
                    let (result, read, written) =
                        csv.read_field(input, &mut self.unescaped[cell_bytes..]);
                    self.typed.extend_from_slice(&input[..read]);
                    (input, cell_bytes) = (&input[read..], cell_bytes + written);
                    if let ReadFieldResult::Field { record_end } = result {
                        self.typed.pop();
                        let pushed = record.push(
                            &self.typed,
                            &self.unescaped[..cell_bytes],
                            self.has_quotes,
                        );
                        (fault, cell_bytes) = (fault.or(pushed.err()), 0);
                        self.typed.clear();
                        if record_end {
                            return Ok(Some(fault.map_or(Ok(record), Err)));
                        }
                    }
                }
            }
            // The line ended within quotes, so its own ending is part of the cell.
            if let Some(ending) = [&b"\r\n"[..], b"\r"]
                .into_iter()
                .find(|ending| self.lines.line.ends_with(ending))
                && cell_bytes > 0
            {
                self.unescaped[cell_bytes - 1..][..ending.len()].copy_from_slice(ending);
                cell_bytes += ending.len() - 1;
            }
        }
        ensure!(
            row_bytes == 0,
            "the file is cut short, or a quote is never closed"
        );
        Ok(None)
    }
}
