//! A list of labels, one for each vector of another file, as TensorBoard's `metadata.tsv` has them.

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};

use super::lines::as_text;
use super::names::is_column_name;
use super::options::Flag;
use super::{Lines, Next, Reader, Reading, Row, cell, extension, json, table};

const SAMPLE_BYTES: usize = 64 << 10;

/// Makes a document of each value that another reader gives.
pub(super) struct Labels {
    values: Box<dyn Reader>,
    property: &'static str,
}

impl Labels {
    pub fn of(values: Box<dyn Reader>, are_ids: bool) -> Box<dyn Reader> {
        let property = if are_ids { "id" } else { "label" };
        Box::new(Self { values, property })
    }
}

impl Reader for Labels {
    fn next(&mut self) -> Result<Next> {
        let label = |row| match row? {
            Row::Json(Value::Array(_) | Value::Object(_)) | Row::Numbers(_) => {
                bail!("it is not a label")
            }
            Row::Json(label) => Ok(Row::Json(json!({self.property: label}))),
        };
        Ok(self.values.next()?.map(label))
    }

    fn place(&self) -> String {
        self.values.place()
    }
}

/// Each line is a label as it was typed, also if it is blank. Blank lines at the end do not count.
struct LineByLine {
    lines: Lines,
    /// The blank lines that have been passed to see whether any label follows, and that label.
    blank: u64,
    after_blank: Option<Result<String>>,
}

impl Reader for LineByLine {
    fn next(&mut self) -> Result<Next> {
        while self.after_blank.is_none() {
            match self.lines.next_bytes()? {
                None => return Ok(None),
                Some([]) => self.blank += 1,
                Some(line) => self.after_blank = Some(as_text(line).map(str::to_owned)),
            }
        }
        let label = match self.blank.checked_sub(1) {
            Some(fewer) => {
                self.blank = fewer;
                Some(Ok(String::new()))
            }
            None => self.after_blank.take(),
        };
        Ok(label.map(|label| Ok(Row::Json(label?.into()))))
    }

    fn place(&self) -> String {
        format!("line {}", self.lines.number)
    }
}

/// Whether every line has as many cells as the first. A comma with a space after it is prose.
fn has_cells(lines: &[&str]) -> bool {
    let count = |line: &&str| line.replace(", ", "").matches([',', ';', '|']).count();
    lines.first().is_some_and(|first| {
        count(first) > 0 && lines.iter().all(|line| count(line) == count(first))
    })
}

/// Fails if the file looks like anything else than a list of labels.
pub(super) fn open(mut lines: Lines, reading: &Reading) -> Result<Box<dyn Reader>> {
    let extension = extension(&lines.name);
    let sample = String::from_utf8_lossy(lines.sample(SAMPLE_BYTES)?).into_owned();
    let first_lines = Vec::from_iter(sample.lines().take(20));
    let first = first_lines.first().copied().unwrap_or_default();
    let is_json_array = (sample.trim_start().strip_prefix('[')).is_some_and(|rest| {
        rest.trim_start()
            .starts_with(|letter: char| "\"-0123456789".contains(letter))
    });

    let values: Box<dyn Reader> = if is_json_array {
        json::open_rows(lines, json::Layout::Array)
    } else if ["json", "jsonl", "ndjson"].contains(&&*extension) || first.starts_with("{\"") {
        json::open_rows(lines, json::Layout::Lines)
    } else {
        let has_header = reading
            .header
            .unwrap_or(first.split([',', ';']).any(is_column_name));
        let is_table = sample.contains('\t')
            || reading.delimiter.is_some()
            || extension != "tsv" && has_cells(&first_lines);
        ensure!(
            !has_header && !is_table && !cell::looks_like_vector(first),
            "it is a table"
        );
        reading.obey(Flag::Header);
        match &*extension {
            "csv" => table::open_one_column(lines, reading),
            _ => Box::new(LineByLine {
                lines,
                blank: 0,
                after_blank: None,
            }),
        }
    };
    reading.obey(Flag::IdColumn);
    Ok(Labels::of(values, reading.id_column == Some(true)))
}
