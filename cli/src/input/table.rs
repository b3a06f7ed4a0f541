//! CSV, TSV, and text whose cells have white space between them.

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};
use csv_core::{ReadRecordResult, ReaderBuilder};

use super::columns::{Cells, Columns};
use super::lines::{as_text, check_length};
use super::{Lines, Next, Purpose, Reader, Reading, dialect};
use crate::text::{excerpt, message};

const SAMPLE_ROWS: usize = 100;

/// Cuts lines into cells.
struct Splitter {
    lines: Lines,
    /// `None` for white space, which has no quotes.
    csv: Option<csv_core::Reader>,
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
                None => self.lines.next_bytes()?.map(|line| {
                    Ok(as_text(line)?
                        .split_whitespace()
                        .map(str::to_owned)
                        .collect())
                }),
            };
            match cells {
                Some(Ok(cells)) if cells.iter().all(|cell| cell.trim().is_empty()) => {}
                cells => return Ok(cells),
            }
        }
    }

    /// A cell in quotes can go on over several lines.
    fn next_quoted(&mut self) -> Result<Option<Result<Cells>>> {
        let (mut length, mut count, mut is_begun) = (0, 0, false);
        while let (Some(csv), Some(line)) = (&mut self.csv, self.lines.next_bytes()?) {
            if line.is_empty() && !is_begun {
                return Ok(Some(Ok(Vec::new())));
            }
            is_begun = true;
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
        let csv = (delimiter != b' ').then(|| ReaderBuilder::new().delimiter(delimiter).build());
        let mut splitter = Splitter {
            lines,
            csv,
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
