//! CSV, TSV, and text whose cells have white space between them.

mod columns;
mod dialect;
mod header;
mod kind;
mod splitter;

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};

use super::cell::is_number;
use super::names::is_column_name;
use super::notes::note;
use super::options::Flag;
use super::{Lines, Next, Origin, Purpose, Reader, Reading, Row, Traits};
use crate::text::excerpt;
use columns::{Columns, Sample};
pub use kind::Kind;
use splitter::{Record, Splitter};

const SAMPLE_ROWS: usize = 100;
/// Above a table there may be this many lines of title, besides comments.
const TITLE_ROWS_MAX: usize = 20;

type Cells = Vec<String>;
/// What was read for the sample, each with its line.
type Ahead = VecDeque<(Result<Option<Result<Record>>>, u64)>;

struct Table {
    splitter: Splitter,
    columns: Columns,
    ahead: Ahead,
    line: u64,
    /// How many more rows the first line promises.
    rows_owed: u64,
    has_doubtful_header: bool,
}

fn cut_short(missing: u64) -> String {
    format!(
        "the file is cut short: it has {missing} fewer rows than its first line says. If that is meant, correct the line"
    )
}

/// Fails unless the file has at least `declared` rows after its first line.
fn check_count(origin: &Origin, reading: &Reading, declared: u64) -> Result<()> {
    let (mut lines, mut count) = (Lines::open(origin.open()?, reading)?, 0);
    while let Some(line) = lines.next_bytes()? {
        count += u64::from(!line.trim_ascii().is_empty());
    }
    ensure!(
        count > declared,
        cut_short(declared - count.saturating_sub(1))
    );
    Ok(())
}

fn read_sample(splitter: &mut Splitter) -> Result<(Ahead, Vec<Record>)> {
    let (mut ahead, mut sample, mut bytes) = (Ahead::new(), Vec::new(), 0);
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
                if let Ok(Some(Ok(record))) = &next {
                    bytes += record.cells.iter().map(String::len).sum::<usize>();
                    sample.push(record.clone());
                }
                ahead.push_back((next, splitter.line));
            }
        }
    }
    Ok((ahead, sample))
}

/// How many of `rows` are a title, and whether a header follows them.
fn find_header(
    name: &str,
    rows: &[Cells],
    reading: &Reading,
    purpose: Purpose<'_>,
) -> Result<(usize, bool)> {
    let title = header::title_rows(
        rows,
        dialect::commonest(rows.iter().map(Vec::len)).0,
        purpose,
    );
    let has_header = reading
        .header
        .map_or_else(|| header::is_header(&rows[title..], purpose), Ok)?
        && title < rows.len();
    let prose = rows[..title]
        .iter()
        .filter(|row| !row[0].starts_with('#'))
        .count();
    let has_data = rows.len() > title + usize::from(has_header);
    ensure!(
        prose <= TITLE_ROWS_MAX && (prose == 0 || has_data),
        "it does not look like a table: its first {prose} lines would be passed over as a title; see --delimiter"
    );
    for row in &rows[..title] {
        note(
            name,
            format_args!(
                "passing over {:?}, above the table.",
                excerpt(row.join(" ").trim(), 40)
            ),
        );
    }
    if has_header && reading.header.is_none() && rows[title].iter().all(|text| is_number(text)) {
        note(
            name,
            "its first row counts the columns, and is taken for a header. If it is data, pass --header no.",
        );
    }
    Ok((title, has_header))
}

pub(super) fn open(
    mut lines: Lines,
    reading: &Reading,
    purpose: Purpose<'_>,
) -> Result<Box<dyn Reader>> {
    reading.obey(Flag::Table);
    reading.obey(Flag::Header);
    let (name, text) = (lines.name.clone(), lines.sample(dialect::SAMPLE_BYTES)?);
    let counts =
        header::declared_counts(text).filter(|_| matches!(reading.delimiter, None | Some(b' ')));
    let delimiter = reading
        .delimiter
        .or(counts.map(|_| b' '))
        .unwrap_or_else(|| dialect::delimiter(text));
    // R puts quotes around all its words. In a vocabulary, they are part of the few words that have them.
    let has_quotes = !reading.no_quotes && (delimiter != b' ' || dialect::quotes_every_word(text));
    if let Some(((declared, _), origin)) = counts.zip(lines.origin.as_ref()) {
        check_count(origin, reading, declared)?;
    }

    let mut splitter = Splitter::new(lines, delimiter, has_quotes);
    let (mut ahead, records) = read_sample(&mut splitter)?;
    let rows = Vec::from_iter(records.iter().map(|record| record.cells.clone()));
    let (title, has_header) = match counts {
        Some(_) => (rows.len().min(1), false),
        None => find_header(&name, &rows, reading, purpose)?,
    };
    let mut above_data = title + usize::from(has_header);
    let sample = Sample {
        file: &name,
        header: has_header.then(|| &rows[title]),
        data: &records[above_data..],
        delimiter,
        has_words: counts
            .zip(rows.get(1))
            .map(|((_, dimensions), row)| row.len() > dimensions),
    };
    // A lone column of words may just as well start with its first value.
    let has_doubtful_header = reading.header.is_none()
        && matches!(sample.header.map(Vec::as_slice), Some([only]) if !is_column_name(only));
    ensure!(
        !has_doubtful_header
            || !sample.data.is_empty()
            || super::names::is_vector_name(&rows[title][0])
            || ahead.len() > above_data + 1,
        "it has one line, and no rows; pass --header yes if that is meant"
    );
    let columns = Columns::of(&sample, reading, purpose)?;
    ahead.retain(|(next, _)| {
        let is_above = above_data > 0 && matches!(next, Ok(Some(Ok(_))));
        above_data -= usize::from(is_above);
        !is_above
    });
    Ok(Box::new(Table {
        splitter,
        columns,
        ahead,
        line: 0,
        rows_owed: counts.map_or(0, |(rows, _)| rows),
        has_doubtful_header,
    }))
}

impl Reader for Table {
    fn next(&mut self) -> Result<Next> {
        let next;
        (next, self.line) = self
            .ahead
            .pop_front()
            .unwrap_or_else(|| (self.splitter.next(), self.splitter.line));
        let next = next?;
        ensure!(
            next.is_some() || self.rows_owed == 0,
            cut_short(self.rows_owed)
        );
        self.rows_owed = self.rows_owed.saturating_sub(1);
        Ok(next.map(|record| self.columns.row(record?)))
    }

    fn place(&self) -> String {
        format!("line {}", self.line)
    }

    fn traits(&self) -> Traits {
        Traits {
            has_columns: true,
            ids_are_an_index: self.columns.ids_are_an_index,
            has_doubtful_header: self.has_doubtful_header,
            ..Traits::default()
        }
    }
}

/// The cells of a CSV file that has one column and no header.
struct OneColumn(Splitter);

pub(super) fn open_one_column(lines: Lines, reading: &Reading) -> Box<dyn Reader> {
    reading.obey(Flag::Table);
    Box::new(OneColumn(Splitter::new(lines, b',', !reading.no_quotes)))
}

impl Reader for OneColumn {
    fn next(&mut self) -> Result<Next> {
        let only = |mut record: Record| record.cells.pop().filter(|_| record.cells.is_empty());
        let label = |record| {
            only(record?)
                .map(|text| Row::Json(text.into()))
                .context("the row has several cells")
        };
        Ok(self.0.next()?.map(label))
    }

    fn place(&self) -> String {
        format!("line {}", self.0.line)
    }
}
