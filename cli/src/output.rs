//! Results on standard output, and messages and progress on standard error.

use std::borrow::Cow;
use std::io::{self, Write};

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

pub fn line(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout().lock(), "{text}")
}

/// A message is not worth failing for.
pub fn message(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr().lock(), "{}", printable(&text.to_string()));
}

/// `text`, with the characters that a terminal would act on spelled out.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    let spell = |letter: char| {
        if letter.is_control() {
            letter.escape_default().collect()
        } else {
            String::from(letter)
        }
    };
    text.chars().map(spell).collect()
}

/// The first `length` characters of `text`, and dots if there are more.
pub fn excerpt(text: &str, length: usize) -> Cow<'_, str> {
    match text.char_indices().nth(length) {
        Some((end, _)) => format!("{}...", &text[..end]).into(),
        None => text.into(),
    }
}

/// A number with its thousands set apart.
pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// An `f32` in JSON, with no more digits than it has.
pub fn number(value: f32) -> Value {
    value
        .to_string()
        .parse::<f64>()
        .map_or(Value::Null, Value::from)
}

/// Prints `rows` in columns. Columns of numbers go to the right.
pub fn table(rows: &[Vec<String>]) -> io::Result<()> {
    let rows: Vec<Vec<Cow<'_, str>>> = rows
        .iter()
        .map(|row| row.iter().map(|cell| printable(cell)).collect())
        .collect();
    let cells = |column: usize| rows.iter().filter_map(move |row| row.get(column));
    let is_number = |cell: &Cow<'_, str>| cell.replace(',', "").parse::<f64>().is_ok();
    let shape = |column| {
        (
            cells(column).map(|cell| cell.width()).max(),
            cells(column).skip(1).all(is_number),
        )
    };
    let shapes: Vec<_> = (0..rows.iter().map(Vec::len).max().unwrap_or(0))
        .map(shape)
        .collect();
    for row in &rows {
        let padded = row
            .iter()
            .zip(&shapes)
            .map(|(cell, &(width, to_the_right))| {
                let gap = " ".repeat(width.unwrap_or(0) - cell.width());
                if to_the_right {
                    format!("{gap}{cell}")
                } else {
                    format!("{cell}{gap}")
                }
            });
        line(padded.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

/// A bar that shows only on a terminal, and goes when it is dropped.
pub fn progress(label: &'static str, total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (
            ProgressBar::new(total),
            "{msg} {wide_bar} {human_pos}/{human_len}  {per_sec:0}  {eta} left",
        ),
        None => (ProgressBar::no_length(), "{msg} {human_pos}  {per_sec:0}"),
    };
    let style = ProgressStyle::with_template(template).expect("the template is well formed");
    bar.with_style(style)
        .with_message(label)
        .with_finish(ProgressFinish::AndClear)
}
