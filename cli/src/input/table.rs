//! CSV, TSV, and text whose cells have white space between them.

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};
use csv_core::{ReadRecordResult, ReaderBuilder};

use super::columns::{Cells, Columns};
use super::lines::{as_text, check_length};
use super::{Lines, Next, Purpose, Reader, Reading, dialect};
use crate::text::{excerpt, message};

const SAMPLE_ROWS: usize = 100;

/// R puts quotes around its words.
fn unquoted(word: &str) -> String {
    let within = word
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    within
        .filter(|within| !within.is_empty())
        .unwrap_or(word)
        .to_owned()
}

/// Whether a cell starts with a quotation and goes on after it, as no writer of quoted cells has it.
fn has_plain_quotes(line: &[u8]) -> bool {
    let is_plain = |cell: &[u8]| {
        cell.starts_with(b"\"")
            && !cell.ends_with(b"\"")
            && memchr::memchr_iter(b'"', cell).count().is_multiple_of(2)
    };
    line.split(|&byte| byte == b'\t').any(is_plain)
}

/// Cuts lines into cells.
struct Splitter {
    lines: Lines,
    /// `None` for white space, which has no quotes.
    csv: Option<csv_core::Reader>,
    delimiter: u8,
    /// The cells of the last row.
    width: usize,
    has_passed_empty_row: bool,
    /// The cells of a row, one after another, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// The line on which the last row began.
    line: u64,
}

impl Splitter {
    /// The next row that is not blank.
    fn next(&mut self) -> Result<Option<Result<Cells>>> {
        loop {
            self.line = self.lines.number + 1;
            let cells = match self.csv {
                Some(_) => self.next_quoted()?,
                None => self
                    .lines
                    .next_bytes()?
                    .map(|line| Ok(as_text(line)?.split_whitespace().map(unquoted).collect())),
            };
            match cells {
                Some(Ok(cells)) if cells.iter().all(|cell| cell.trim().is_empty()) => {
                    if cells.len() > 1 && !std::mem::replace(&mut self.has_passed_empty_row, true) {
                        message(format_args!(
                            "{}: rows of empty cells, as at line {}, are passed over and take no number.",
                            self.lines.name, self.line
                        ));
                    }
                }
                cells => {
                    self.width = cells.iter().flatten().next().map_or(self.width, Vec::len);
                    return Ok(cells);
                }
            }
        }
    }

    /// A cell in quotes can go on over several lines.
    fn next_quoted(&mut self) -> Result<Option<Result<Cells>>> {
        let (mut length, mut count, mut is_begun) = (0, 0, false);
        // The lines of this row that would pass for rows by themselves.
        let mut whole_lines = 0;
        while let (Some(csv), Some(line)) = (&mut self.csv, self.lines.next_bytes()?) {
            if line.is_empty() && !is_begun {
                return Ok(Some(Ok(Vec::new())));
            }
            if !is_begun && self.delimiter == b'\t' && has_plain_quotes(line) {
                return Ok(Some(
                    as_text(line).map(|line| line.split('\t').map(str::to_owned).collect()),
                ));
            }
            is_begun = true;
            whole_lines += usize::from(
                self.delimiter == b'\t'
                    && self.width > 1
                    && memchr::memchr_iter(b'\t', line).count() + 1 == self.width,
            );
            ensure!(
                whole_lines < 2,
                "a quote joins lines that each look like a row; if quotes are not special here, pass --no-quotes"
            );
            check_length(length + line.len()).context("a quote may be left open")?;
            self.bytes
                .resize(self.bytes.len().max(length + line.len() + 2), 0);
            self.ends
                .resize(self.ends.len().max(count + line.len() + 2), 0);
            // The library takes empty input for the end of the file.
            for input in [line, b"\n"].into_iter().filter(|input| !input.is_empty()) {
                let (result, _, written, ended) =
                    csv.read_record(input, &mut self.bytes[length..], &mut self.ends[count..]);
                (length, count) = (length + written, count + ended);
                if result == ReadRecordResult::Record {
                    let starts = [0].into_iter().chain(self.ends.iter().copied());
                    let cell = |(start, &end): (usize, &usize)| {
                        as_text(&self.bytes[start..end]).map(str::to_owned)
                    };
                    return Ok(Some(starts.zip(&self.ends[..count]).map(cell).collect()));
                }
            }
        }
        ensure!(
            !is_begun,
            "the file is cut short, or a quote is never closed"
        );
        Ok(None)
    }
}

pub(super) struct Table {
    splitter: Splitter,
    columns: Columns,
    /// What was read for the sample, each with its line.
    ahead: VecDeque<(Result<Option<Result<Cells>>>, u64)>,
    line: u64,
}

impl Table {
    pub fn open(mut lines: Lines, reading: &Reading, purpose: Purpose<'_>) -> Result<Self> {
        let delimiter = match reading.delimiter {
            Some(delimiter) => delimiter,
            None => dialect::delimiter(lines.sample(dialect::SAMPLE_BYTES)?),
        };
        let csv = (delimiter != b' ').then(|| {
            ReaderBuilder::new()
                .delimiter(delimiter)
                .quoting(!reading.no_quotes)
                .build()
        });
        let mut splitter = Splitter {
            lines,
            csv,
            delimiter,
            width: 0,
            has_passed_empty_row: false,
            bytes: Vec::new(),
            ends: Vec::new(),
            line: 0,
        };
        let (mut ahead, mut sample, mut bytes) = (VecDeque::new(), Vec::<Cells>::new(), 0);
        while ahead.len() < SAMPLE_ROWS
            && bytes < dialect::SAMPLE_BYTES
            && matches!(ahead.back(), None | Some((Ok(Some(_)), _)))
        {
            match splitter.next() {
                // With no first row, nothing can be made of the others.
                Err(cause) | Ok(Some(Err(cause))) if sample.is_empty() => {
                    return Err(cause.context(format!("line {}", splitter.line)));
                }
                next => {
                    if let Ok(Some(Ok(cells))) = &next {
                        bytes += cells.iter().map(String::len).sum::<usize>();
                        sample.push(cells.clone());
                    }
                    ahead.push_back((next, splitter.line));
                }
            }
        }
        let (columns, title, mut above_data) = Columns::of(&sample, delimiter, reading, purpose)?;
        for row in &sample[..title] {
            message(format_args!(
                "{}: passing over {:?}, above the table.",
                splitter.lines.name,
                excerpt(row.join(" ").trim(), 40)
            ));
        }
        ahead.retain(|(next, _)| {
            let is_above = above_data > 0 && matches!(next, Ok(Some(Ok(_))));
            above_data -= usize::from(is_above);
            !is_above
        });
        Ok(Self {
            splitter,
            columns,
            ahead,
            line: 0,
        })
    }
}

impl Reader for Table {
    fn next(&mut self) -> Result<Next> {
        let next;
        (next, self.line) = self
            .ahead
            .pop_front()
            .unwrap_or_else(|| (self.splitter.next(), self.splitter.line));
        Ok(next?.map(|cells| self.columns.row(cells?)))
    }

    fn place(&self) -> String {
        format!("line {}", self.line)
    }

    fn has_columns(&self) -> bool {
        true
    }
}
